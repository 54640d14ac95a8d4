"""The measured frames of a batch, which everything else reads one block at a time."""

import copy
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchphase.operators.base import Operator

# On a CPU, samples are solved in groups of at most this many blocks of measurements.
BLOCKS_PER_GROUP = 16
# The share of a device's free memory that a group may take, and the bytes if it will not tell.
MEMORY_SHARE, UNKNOWN_MEMORY = 0.7, 2**31


class Frames:
    """The intensities of B samples, and which of their pixels to trust.

    Args:
        y: (B, *measurement_shape).
        valid: (B or 1, *measurement_shape), or None if every pixel counts.
        members: with a batched operator, which of its samples each one is.

    Attributes:
        whole, hidden: the frames that `without` made these from, and the pixels that it left out.
    """

    def __init__(self, y: Tensor, valid: Tensor | None = None, members: Sequence[int] = ()) -> None:
        self._y, self._valid, self.members = y, valid, members
        self.dtype, self.device, self.shape = y.dtype, y.device, tuple(y.shape[1:])
        self.whole: Frames | None = None
        self.hidden: Tensor | None = None

    def __len__(self) -> int:
        return self._y.shape[0]

    def block(self, rows: slice) -> tuple[Tensor, Tensor | None]:
        """y and `valid` at a slice of the first measurement axis. An invalid pixel reads zero."""
        if self._valid is None:
            return self._y[:, rows], None
        valid = self._valid[:, rows]
        return torch.where(valid, self._y[:, rows], 0), valid

    def valid_counts(self) -> list[int]:
        """The number of valid pixels in each sample."""
        if self._valid is None:
            return [math.prod(self.shape)] * len(self)
        return self._valid.flatten(1).sum(1).expand(len(self)).tolist()

    def take(self, samples: Sequence[int]) -> "Frames":
        """Some of the samples."""
        is_run = list(samples) == list(range(samples[0], samples[-1] + 1))
        index: Any = slice(samples[0], samples[-1] + 1) if is_run else torch.tensor(samples)
        valid = self._valid if self._valid is None or len(self._valid) == 1 else self._valid[index]
        return Frames(self._y[index], valid, [self.members[k] for k in samples if self.members])

    def without(self, pixels: Tensor) -> Self:
        """The same frames, with these pixels (B or 1, *measurement_shape) invalid too."""
        fewer = copy.copy(self)
        fewer._valid = ~pixels if self._valid is None else self._valid & ~pixels
        fewer.whole, fewer.hidden = self, pixels
        return fewer

    def all_hidden(self) -> Tensor | None:
        """The pixels that every `without` so far has left out, if any."""
        earlier = None if self.whole is None else self.whole.all_hidden()
        return self.hidden if earlier is None else earlier | self.hidden  # type: ignore[operator]

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Frames":
        """Other intensities in the same pixels, such as the squares of these."""
        return Frames(change(self._y), self._valid, self.members)

    def rearranged(self, move: Callable[[Tensor], Tensor]) -> "Frames":
        """The pixels in another order, or only some of the frames."""
        valid = None if self._valid is None else move(self._valid)
        return Frames(move(self._y), valid, self.members)

    def operator(self, whole: Operator) -> Operator:
        """The operator of these samples."""
        if not self.members:
            return whole
        if len(self.members) == 1:
            return whole.for_samples(self.members[0])
        if list(self.members) == list(range(whole.batched_samples or 0)):
            return whole
        return whole.for_samples(torch.tensor(self.members).to(self.device))

    def group_size(self, operator: Operator) -> int:
        """How many samples to solve together so that their vectors stay in cache."""
        if self.members and not operator._sweeps_batches:
            return 1
        budget = operator.block_budget(self.device)
        pixels, entries = math.prod(self.shape), math.prod(operator.signal_shape)
        # Solving one sample holds copies of its data, and vectors.
        by_memory = _free_bytes(self.device) // (self.dtype.itemsize * (12 * pixels + 80 * entries))
        return max(1, min(budget // entries, BLOCKS_PER_GROUP * budget // pixels, by_memory))

    def groups(self, operator: Operator) -> list[range]:
        """The samples in order, in groups of that size."""
        return even_groups(range(len(self)), self.group_size(operator))


def even_groups(samples: range, capacity: int) -> list[range]:
    """The fewest, nearly equal groups that hold the samples."""
    size = math.ceil(len(samples) / math.ceil(len(samples) / capacity))
    return [samples[start : start + size] for start in range(0, len(samples), size)]


def _free_bytes(device: torch.device) -> int:
    """What a group may take of a device's memory. A CPU's groups are far smaller anyway."""
    backend = None if device.type in ("cpu", "meta") else getattr(torch, device.type, None)
    if backend is not None and hasattr(backend, "mem_get_info"):
        cached = backend.memory_reserved(device) - backend.memory_allocated(device)
        return int(MEMORY_SHARE * (backend.mem_get_info(device)[0] + cached))
    if backend is not None and hasattr(backend, "recommended_max_memory"):
        return int(
            MEMORY_SHARE * (backend.recommended_max_memory() - backend.current_allocated_memory())
        )
    return sys.maxsize if backend is None else UNKNOWN_MEMORY
