"""Frames in a file, of which any run can be read without the rest."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from torchphase.io.guards import RefusedError, check_size


@dataclasses.dataclass(frozen=True)
class Stack:
    """An array (..., h, w) that is read by the frame. Frames are counted over all the first axes.

    Attributes:
        read: from the number of a first frame and of the one after the last, to (count, h, w).
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int, int], np.ndarray]

    @staticmethod
    def of(array: np.ndarray) -> "Stack":
        """Frames that are in memory already."""
        frames = array.reshape(-1, *array.shape[-2:])
        return Stack(array.shape, array.dtype, lambda start, stop: frames[start:stop])

    @property
    def count(self) -> int:
        return math.prod(self.shape[:-2])

    def stand_in(self) -> np.ndarray:
        """Zeros of the same shape and type, which take no memory."""
        return np.broadcast_to(np.zeros((), self.dtype), self.shape)

    def whole(self, name: object, max_bytes: int) -> np.ndarray:
        """All of it."""
        check_size(name, self.shape, self.dtype.itemsize, max_bytes)
        return self.read(0, self.count).reshape(self.shape)

    def picked(self, numbers: np.ndarray) -> "Stack":
        """Some of the frames, in this order."""

        def read(start: int, stop: int) -> np.ndarray:
            wanted = numbers[start:stop]
            runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
            return _joined([self.read(run[0], run[-1] + 1) for run in runs if len(run)], self)

        return Stack((len(numbers), *self.shape[-2:]), self.dtype, read)


def joined(parts: Sequence[Stack], name: object) -> Stack:
    """Stacks, one after another."""
    if len({part.shape[-2:] for part in parts}) > 1:
        raise RefusedError(f"the parts of {name} hold frames of different shapes; export it again")
    ends = np.cumsum([part.count for part in parts]).tolist()

    def read(start: int, stop: int) -> np.ndarray:
        pieces = [
            part.read(max(start - end + part.count, 0), min(stop, end) - end + part.count)
            for part, end in zip(parts, ends, strict=True)
            if end - part.count < stop and start < end
        ]
        return _joined(pieces, like)

    # A stack whose reader named it would keep its files open until the garbage is collected.
    like = dataclasses.replace(parts[0], dtype=np.result_type(*(part.dtype for part in parts)))
    return Stack((ends[-1], *like.shape[-2:]), like.dtype, read)


def _joined(pieces: list[np.ndarray], like: Stack) -> np.ndarray:
    if len(pieces) == 1:
        return pieces[0].astype(like.dtype, copy=False)
    return np.concatenate([np.empty((0, *like.shape[-2:]), like.dtype), *pieces])


def raw_stack(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Stack:
    """Frames that lie one after another from a byte of a file on."""
    pixels = math.prod(shape[-2:])

    def read(start: int, stop: int) -> np.ndarray:
        place = offset + int(start) * pixels * dtype.itemsize
        values = np.fromfile(path, dtype, (stop - start) * pixels, offset=place)
        if len(values) < (stop - start) * pixels:
            raise RefusedError(f"{path} is truncated: it ends before frame {stop}; copy it again")
        return values.reshape(-1, *shape[-2:]).astype(dtype.newbyteorder("="), copy=False)

    return Stack(shape, dtype.newbyteorder("="), read)
