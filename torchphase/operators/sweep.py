"""The hot primitive Aᴴ(c ⊙ Ax), with real pointwise weights c, done block by block."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchphase._heap import keep_freed_blocks
from torchphase._tensors import tracks_gradient
from torchphase.operators.blocks import Blocks, LazyBlocks

if TYPE_CHECKING:
    from torchphase.operators.base import Operator


keep_freed_blocks()


class Part(NamedTuple):
    """The rows of an operator at a slice of its first measurement axis.

    `forward(x)` maps (B, *signal_shape) to a new tensor (B, rows, ...). `add_adjoint(w, total)`
    returns total + Aᴴw, where total is None for the first part; it may overwrite both arguments.
    """

    rows: slice
    forward: Callable[[Tensor], Tensor]
    add_adjoint: Callable[[Tensor, Tensor | None], Tensor]


class Sweep:
    """An operator on flat samples: signals are (B, n) and measurements are `Blocks`."""

    def __init__(
        self, operator: "Operator", batch: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        self.signal_shape = operator.signal_shape
        self.measurement_shape = operator.measurement_shape
        self.parts = operator.parts(batch, dtype.to_real(), device)
        self._scale = operator.part_scale
        self._real_signal = not dtype.is_complex
        self._input_dtype = dtype if operator.is_real else dtype.to_complex()

    def split(self, data: Tensor) -> Blocks:
        """Cut data that broadcasts to (B, *measurement_shape) into blocks."""
        batch = len(data) if data.ndim > len(self.measurement_shape) else 1
        whole = data.expand(batch, *self.measurement_shape)
        return Blocks([whole[:, part.rows].reshape(batch, -1) for part in self.parts])

    def packed(self, terms: Blocks) -> Blocks:
        """`terms.stored()` in one allocation, so that lasting data does not fragment the heap."""
        first = terms[0]
        if len(terms) == 1 or tracks_gradient(first):
            return terms.stored()
        store = first.new_empty(len(first) * math.prod(self.measurement_shape))
        blocks = []
        for block in terms:
            blocks.append(store[: block.numel()].view_as(block).copy_(block))
            store = store[block.numel() :]
        return Blocks(blocks)

    def forward(self, x: Tensor) -> Blocks:
        """Ax, computed lazily."""
        signal = x.to(self._input_dtype).reshape(len(x), *self.signal_shape)
        signal = signal if self._scale == 1 else signal * self._scale
        return LazyBlocks(
            lambda index: self.parts[index].forward(signal).reshape(len(x), -1), len(self.parts)
        )

    def adjoint(self, field: Blocks, weights: Blocks) -> Tensor:
        """Aᴴ(weights ⊙ field), or its real part for a real signal. Consumes a lazy field."""
        total = None
        for index, part in enumerate(self.parts):
            total = part.add_adjoint(self.weighted_block(field, weights, index), total)
        assert total is not None
        total = total.real.contiguous() if self._real_signal else total.resolve_conj()
        total = total if self._scale == 1 else total.mul_(self._scale)
        return total.reshape(len(total), math.prod(self.signal_shape))

    def weighted_block(self, field: Blocks, weights: Blocks, index: int) -> Tensor:
        """One block of weights ⊙ field, in the shape that its part expects."""
        weight, block = weights[index], field[index]
        disposable = isinstance(field, LazyBlocks) and not tracks_gradient(block, weight)
        block = block.mul_(weight) if disposable else block * weight
        # Freed now, their memory is still in cache when the next temporary takes it.
        field.release()
        weights.release()
        return block.reshape(len(block), -1, *self.measurement_shape[1:])
