"""Size limits for what a file only describes: a few bytes can ask for any amount of memory."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchphase.io.descriptions import build
from torchphase.io.guards import RefusedError, check_size
from torchphase.operators.base import Operator

_FACTORIES = (torch.empty, torch.zeros, torch.ones, torch.full, torch.rand, torch.randn)
# Layers cost time and memory however small their weights are.
MOST_TENSORS = 20_000


class _SizeLimit(TorchFunctionMode):
    """Adds up the tensors that constructors ask for, before each is made."""

    def __init__(self, what: str, max_bytes: int) -> None:
        super().__init__()
        self._what, self._max_bytes, self._entries, self._tensors = what, max_bytes, 0, 0

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options = options or {}
        if function in _FACTORIES:
            shape = options.get("size", arguments)
            shape = shape[0] if shape and isinstance(shape[0], Sequence) else shape
            self._entries += math.prod(shape)
            self._tensors += 1
            check_size(f"the weights of {self._what}", [self._entries], 4, self._max_bytes)
            if self._tensors > MOST_TENSORS:
                raise RefusedError(
                    f"{self._what} asks for more than {MOST_TENSORS} tensors, so the file is "
                    "damaged; copy or export it again"
                )
        return function(*arguments, **options)


def build_within(description: Any, what: str, max_bytes: int, classes: Sequence[Any] = ()) -> Any:
    """`build`, for a description that comes from a file."""
    with _SizeLimit(what, max_bytes):
        part = build(description, classes)
    if isinstance(part, nn.Module):
        check_operators(part, max_bytes)
    return part


def check_operators(module: nn.Module, max_bytes: int) -> None:
    """Refuse operators whose signal or single measurement could not be held."""
    for part in module.modules():
        if isinstance(part, Operator):
            padded = np.add(part.signal_shape, 2 * np.asarray(getattr(part, "padding", 0)))
            check_size("the signal", padded.tolist(), 8, max_bytes)
            # A scan's frames may stay on disk, and its positions are real arrays.
            has_positions = part._scan_path is not None
            check_size("the measurement", part.measurement_shape[has_positions:], 1, max_bytes)


def check_tensors(content: Any, what: object, max_bytes: int) -> None:
    """Refuse a nested tensor by its shape, which a stride of zero frees from its stored size."""
    pending, seen = [content], set()
    while pending:
        item = pending.pop()
        if isinstance(item, Tensor):
            check_size(f"a tensor in {what}", item.shape, item.element_size(), max_bytes)
        elif isinstance(item, dict | list | tuple) and id(item) not in seen:
            seen.add(id(item))
            pending += item.values() if isinstance(item, dict) else item
