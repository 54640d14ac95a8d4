"""Measurement-sized data, held and computed one cache-sized block at a time."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchphase._tensors import is_traced
from torchphase.problem.team import ALONE, Team


class Blocks:
    """A (B, m) array as column blocks (B, k). A block may be (1, k) or (B, 1) and broadcast.

    In a `team`, each process has only its own blocks.
    """

    def __init__(self, tensors: Sequence[Tensor], team: Team = ALONE) -> None:
        self._tensors, self.team = list(tensors), team

    def __len__(self) -> int:
        return len(self._tensors)

    def __getitem__(self, index: int) -> Tensor:
        return self._tensors[index]

    def __iter__(self) -> Iterator[Tensor]:
        return (self[index] for index in range(len(self)))

    def stored(self) -> "Blocks":
        """Compute every block now and keep it, for data that is read more than once."""
        return Blocks(list(self), self.team)

    def remembered(self) -> "Blocks":
        """Like `stored`, but each block is computed when first read, and so is still in cache."""
        return LazyBlocks(functools.cache(self.__getitem__), len(self), team=self.team)

    def release(self) -> None:
        """Drop whatever was kept only for the block in hand."""

    def joined(self) -> Tensor:
        """A new (B, m) tensor."""
        if self.team.size > 1:
            raise ValueError(
                "this solver, start or prior needs all the frames at once, so several processes "
                "cannot share them; use the defaults, or one process"
            )
        return torch.cat(list(self), dim=1)

    def columns(self, start: int, stop: int) -> Tensor:
        """A range of the measurements; a view where it lies in one block."""
        pieces = []
        for block in self:
            if start < block.shape[1] and stop > 0:
                pieces.append(block[:, max(start, 0) : stop])
            start, stop = start - block.shape[1], stop - block.shape[1]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim=1)

    def total(self) -> Tensor:
        """The sum over measurements, (B, 1)."""
        # A running sum: small tensors kept from each block would pin the freed memory around them.
        add = Tensor.add if is_traced() else Tensor.add_
        return self.team.sum(functools.reduce(add, (block.sum(1, keepdim=True) for block in self)))

    def highest(self) -> Tensor:
        """The maximum over measurements, (B, 1)."""
        own = functools.reduce(torch.maximum, (block.amax(1, keepdim=True) for block in self))
        return own if self.team.size == 1 else self.team.gathered(own).amax(0)


class LazyBlocks(Blocks):
    """Blocks computed on demand. Only the latest is kept, so a chain of them stays in cache."""

    def __init__(
        self,
        compute: Callable[[int], Tensor],
        count: int,
        sources: Sequence[Blocks] = (),
        team: Team = ALONE,
    ) -> None:
        self._compute, self._sources, self.team = compute, sources, team
        self._count = count
        self._latest: tuple[int, Tensor] | None = None

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Tensor:
        if self._latest is None or self._latest[0] != index:
            self._latest = None  # lets the allocator hand the same memory back
            self._latest = index, self._compute(index)
        return self._latest[1]

    def release(self) -> None:
        self._latest = None
        for source in self._sources:
            source.release()


def each(kernel: Callable[..., Tensor], *arguments: Any) -> Blocks:
    """Apply a pointwise kernel lazily, block by block; other arguments pass through whole."""
    sources = [argument for argument in arguments if isinstance(argument, Blocks)]

    def compute(index: int) -> Tensor:
        return kernel(*(item[index] if isinstance(item, Blocks) else item for item in arguments))

    team = next((source.team for source in sources if source.team is not ALONE), ALONE)
    return LazyBlocks(compute, len(sources[0]), sources, team)
