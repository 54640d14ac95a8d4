"""The hot primitive Aᴴ(c ⊙ Ax), with real pointwise weights c, done block by block."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchphase._heap import keep_freed_blocks
from torchphase._tensors import tracks_gradient
from torchphase.operators.base import Operator
from torchphase.operators.sweep import Part
from torchphase.problem.blocks import Blocks, LazyBlocks, each
from torchphase.problem.frames import Frames
from torchphase.problem.team import ALONE, Team

keep_freed_blocks()


class Sweep:
    """An operator on flat samples: signals are (B, n) and measurements are `Blocks`.

    Behind a detector stage a field has more entries than there are pixels. Solvers then pass terms
    of the field through `detected`, and give weights for the pixels, so they need not know of it.
    Of frames that several processes share, it visits this one's, and adds up the adjoints of all.
    """

    def __init__(
        self,
        operator: Operator,
        batch: int,
        dtype: torch.dtype,
        device: torch.device,
        frames: Frames | None = None,
    ) -> None:
        self.team = ALONE if frames is None else frames.team
        self.is_streamed = frames is not None and frames.is_streamed
        self.signal_shape = operator.signal_shape
        self.measurement_shape = operator.measurement_shape
        self.parts = operator.parts(batch, dtype.to_real(), device)
        if self.team.size > 1:
            self.parts = _own(self.parts, self.team, self.measurement_shape[0])
        self.readout = readout = operator.detector_stage()
        self.field_shape = self.measurement_shape if readout is None else readout.field_shape
        self.response = None
        if readout is not None and readout.response is not None:
            self.response = self.split(readout.response.to(dtype.to_real()))
        self._operator = operator
        self._real_signal = not dtype.is_complex
        self._input_dtype = dtype if operator.is_real else dtype.to_complex()

    def split(self, data: Tensor) -> Blocks:
        """Cut data that broadcasts to (B, *measurement_shape) into blocks."""
        batch = len(data) if data.ndim > len(self.measurement_shape) else 1
        whole = data.expand(batch, *self.measurement_shape)
        return self.kept(self.by_part(lambda part: whole[:, part.rows].reshape(batch, -1)))

    def by_part(self, block: Callable[[Part], Tensor]) -> Blocks:
        """Lazy blocks, one for each part."""
        return LazyBlocks(lambda index: block(self.parts[index]), len(self.parts), team=self.team)

    def kept(self, terms: Blocks) -> Blocks:
        """Terms that never change: stored, unless the data is too large for that."""
        return terms if self.is_streamed else terms.stored()

    def assembled(self, blocks: Blocks) -> Tensor:
        """The inverse of `split`, for a result or a user's hook, which need the whole."""
        if not self.is_streamed:
            return blocks.joined().unflatten(1, self.measurement_shape)
        whole = blocks[0].new_zeros(len(blocks[0]), *self.measurement_shape)
        for part, block in zip(self.parts, blocks, strict=True):
            whole[:, part.rows] = block.view(len(block), -1, *self.measurement_shape[1:])
        self.team.sum(whole.view(torch.uint8) if whole.dtype == torch.bool else whole)
        return whole

    def split_field(self, field: Tensor) -> Blocks:
        """Cut one sample's field into blocks."""
        return self.by_part(lambda part: field[part.rows].reshape(1, -1)).stored()

    def detected(self, terms: Blocks) -> Blocks:
        """What terms that add up like |w|² contribute to each pixel's counts."""
        terms = terms if self.readout is None else each(self.readout.pool, terms)
        return terms if self.response is None else each(torch.mul, terms, self.response)

    def weighted(self, field: Tensor, weight: Tensor, in_place: bool = False) -> Tensor:
        """One block of a field, with each entry multiplied by the weight of its pixel."""
        if self.readout is not None:
            field, weight = self.readout.grouped(field), self.readout.spread(weight)
        return (field.mul_(weight) if in_place else field * weight).flatten(1)

    def packed(self, terms: Blocks, finish: Callable[..., Tensor] | None = None) -> Blocks:
        """`terms.stored()` in one allocation, so that lasting data does not fragment the heap.

        `finish` is a last pointwise step that takes `out=`, and so spares the copy.
        """
        if self.is_streamed or len(terms) == 1 or tracks_gradient(terms[0]):
            return self.kept(terms if finish is None else each(finish, terms))
        first = terms[0]
        store = first.new_empty(len(first) * math.prod(self.measurement_shape))
        blocks = []
        for block in terms:
            place = store[: block.numel()].view_as(block)
            blocks.append(place.copy_(block) if finish is None else finish(block, out=place))
            store = store[block.numel() :]
        return Blocks(blocks)

    def prepared(self, x: Tensor) -> Tensor:
        """Flat signals as the parts take them."""
        signal = x.to(self._input_dtype).reshape(len(x), *self.signal_shape)
        return self._operator.before_parts(signal.contiguous())  # old MKL refuses a stride of zero

    def forward(self, x: Tensor) -> Blocks:
        """Ax, computed lazily."""
        signal = self.prepared(x)
        return self.by_part(lambda part: part.forward(signal).reshape(len(x), -1))

    def adjoint(self, field: Blocks, weights: Blocks) -> Tensor:
        """Aᴴ(weights ⊙ field), or its real part for a real signal. Consumes a lazy field."""
        total = None
        weights = weights if self.response is None else each(torch.mul, weights, self.response)
        for index, part in enumerate(self.parts):
            total = part.add_adjoint(self.weighted_block(field, weights, index), total)
        assert total is not None
        return self.finished(total)

    def finished(self, total: Tensor) -> Tensor:
        """The flat signals for what the parts' adjoints have added up."""
        total = self._operator.after_parts(self.team.sum(total.resolve_conj()))
        total = total.real.contiguous() if self._real_signal else total
        return total.reshape(len(total), math.prod(self.signal_shape))

    def weighted_block(self, field: Blocks, weights: Blocks, index: int) -> Tensor:
        """One block of weights ⊙ field, in the shape that its part expects."""
        weight, block = weights[index], field[index]
        disposable = isinstance(field, LazyBlocks) and not tracks_gradient(block, weight)
        block = self.weighted(block, weight, disposable)
        # Freed now, their memory is still in cache when the next temporary takes it.
        field.release()
        weights.release()
        return block.reshape(len(block), -1, *self.field_shape[1:])


def _own(parts: list[Part], team: Team, count: int) -> list[Part]:
    """This process's parts. Every process must have some."""
    for rank in range(team.size):
        if not any(Team(rank, team.size).owns(part.rows, count) for part in parts):
            raise ValueError(
                f"these {count} frames make only {len(parts)} blocks, which {team.size} processes "
                "cannot share; use fewer processes"
            )
    return [part for part in parts if team.owns(part.rows, count)]
