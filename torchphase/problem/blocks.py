"""Measurement-sized data, held and computed one cache-sized block at a time."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchphase._tensors import is_traced


class Blocks:
    """A (B, m) array as column blocks (B, k). A block may be (1, k) or (B, 1) and broadcast."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._tensors = list(tensors)

    def __len__(self) -> int:
        return len(self._tensors)

    def __getitem__(self, index: int) -> Tensor:
        return self._tensors[index]

    def __iter__(self) -> Iterator[Tensor]:
        return (self[index] for index in range(len(self)))

    def stored(self) -> "Blocks":
        """Compute every block now and keep it, for data that is read more than once."""
        return Blocks(list(self))

    def remembered(self) -> "Blocks":
        """Like `stored`, but each block is computed when first read, and so is still in cache."""
        return LazyBlocks(functools.cache(self.__getitem__), len(self))

    def release(self) -> None:
        """Drop whatever was kept only for the block in hand."""

    def joined(self) -> Tensor:
        """A new (B, m) tensor."""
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
        return functools.reduce(
            Tensor.add if is_traced() else Tensor.add_,
            (block.sum(1, keepdim=True) for block in self),
        )


class LazyBlocks(Blocks):
    """Blocks computed on demand. Only the latest is kept, so a chain of them stays in cache."""

    def __init__(
        self, compute: Callable[[int], Tensor], count: int, sources: Sequence[Blocks] = ()
    ) -> None:
        self._compute, self._sources = compute, sources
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

    return LazyBlocks(compute, len(sources[0]), sources)
