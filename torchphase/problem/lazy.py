"""Frames that are read when they are needed, a chunk ahead of the solver."""

import copy
import itertools
import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

import torch
from torch import Tensor

# Pixels that are read at once: enough for a disk, and for an epoch to pick its batches among.
CHUNK_ENTRIES = 2**22

Chunk = tuple[Tensor, Tensor | None]


def chunks(rows: range, shape: tuple[int, ...]) -> list[slice]:
    """Frames of this shape in order, in the fewest chunks of nearly equal size."""
    count = math.ceil(len(rows) / max(1, CHUNK_ENTRIES // math.prod(shape)))
    ends = [rows.start + len(rows) * k // count for k in range(count + 1)] if rows else []
    return [slice(*pair) for pair in itertools.pairwise(ends)]


class LazyFrames:
    """The intensities (J, h, w) of a scan or an LED array, which stay in their file.

    `load_problem(..., lazy=True)` gives these as `y`, and `reconstruct` takes them in place of a
    tensor. `frames[k]` and `frames[a:b]` read some, with every correction applied.

    Attributes:
        shape: (J, h, w).
        dtype, device: of the tensors that are read.
    """

    def __init__(
        self, read: Callable[[slice], Chunk], shape: tuple[int, ...], dtype: torch.dtype
    ) -> None:
        self._read, self.shape = read, torch.Size(shape)
        self.dtype, self.device = dtype, torch.device("cpu")
        self._limit(range(shape[0]))

    def _limit(self, rows: range) -> None:
        """Read ahead within these frames."""
        self._chunks = chunks(rows, self.shape[1:])
        self._held: dict[int, Future[Chunk]] = {}
        self._reader = ThreadPoolExecutor(1, "torchphase-reader")

    def _within(self, rows: range) -> Self:
        other = copy.copy(self)
        other._limit(rows)
        return other

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int | slice) -> Tensor:
        rows = range(len(self))[index]
        if isinstance(rows, int):
            return self[rows : rows + 1][0]
        if rows.step != 1 and rows:
            return torch.stack([self[row] for row in rows])
        return self._read(slice(rows.start, rows.start + len(rows)))[0].to(self.device, self.dtype)

    def to(self, *places: torch.device | str | torch.dtype) -> Self:
        """The same frames, to be read onto a device or in a precision."""
        other, like = copy.copy(self), torch.empty(0, dtype=self.dtype, device=self.device)
        like = like.to(*places)  # type: ignore[call-overload]
        other.dtype, other.device = like.dtype, like.device
        return other

    def __repr__(self) -> str:
        return f"LazyFrames(shape={tuple(self.shape)})"

    def _block(self, rows: slice) -> Chunk:
        """Some frames on the host, and their valid pixels if they have bad ones of their own."""
        start, stop, _ = rows.indices(len(self))
        pieces = []
        for index, chunk in enumerate(self._chunks):
            if chunk.start <= start < min(chunk.stop, stop):
                place = slice(start - chunk.start, stop - chunk.start)
                pieces.append(
                    [None if part is None else part[place] for part in self._chunk(index)]
                )
                start = min(chunk.stop, stop)
            elif start < chunk.start < stop:  # it begins among another process's frames
                return self._read(rows)
        if start < stop or not pieces:
            pieces.append(list(self._read(slice(start, stop))))
        if len(pieces) == 1:
            return tuple(pieces[0])  # type: ignore[return-value]
        masks = [torch.ones_like(y).bool() if valid is None else valid for y, valid in pieces]  # type: ignore[arg-type]
        has_masks = any(valid is not None for _, valid in pieces)
        return torch.cat([y for y, _ in pieces]), torch.cat(masks) if has_masks else None  # type: ignore[misc]

    def _chunk(self, index: int) -> Chunk:
        """One chunk. The next is read meanwhile, and after the last the first."""
        self._held = {
            own: self._held.get(own) or self._reader.submit(self._read, self._chunks[own])
            for own in dict.fromkeys([index, (index + 1) % len(self._chunks)])
        }
        return self._held[index].result()
