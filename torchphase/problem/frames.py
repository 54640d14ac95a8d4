"""The measured frames of a batch, which everything else reads one block at a time."""

import copy
import math
import sys
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchphase._heap import return_freed_pages
from torchphase._tensors import tracks_gradient
from torchphase.operators.base import Operator
from torchphase.problem.lazy import LazyFrames, chunks
from torchphase.problem.team import ALONE, Team

# On a CPU, samples are solved in groups of at most this many blocks of measurements.
BLOCKS_PER_GROUP = 16
# The share of a device's free memory that a group may take, and the bytes if it will not tell.
MEMORY_SHARE, UNKNOWN_MEMORY = 0.7, 2**31
# Of a sample with more pixels no second copy is made: each block is converted when it is used.
LARGEST_COPIED = 2**25


class Totals(NamedTuple):
    """For each sample and each index of the first measurement axis, (B, J), over valid pixels.

    `light` leaves out negative values, and is not finite if any value is not.
    """

    light: Tensor
    pixels: Tensor
    negatives: Tensor
    negative_squares: Tensor


class Frames:
    """The intensities of B samples, and which of their pixels to trust.

    Args:
        y: (B, *measurement_shape), in any real type and on any device; or one sample's lazy frames.
        valid: (B or 1, *measurement_shape), or None if every pixel counts.
        members: with a batched operator, which of its samples each one is.
        like: has the type and the device in which blocks are wanted; by default y's.
        team: the processes that share the frames. Each asks only for blocks of its own.

    Attributes:
        whole, hidden: the frames that `without` made these from, and the pixels that it left out.
    """

    def __init__(
        self,
        y: Tensor | LazyFrames,
        valid: Tensor | None = None,
        members: Sequence[int] = (),
        like: Tensor | None = None,
        team: Team = ALONE,
    ) -> None:
        self._y, self._valid, self.members, self.team = y, valid, members, team
        self.dtype, self.device = (y.dtype, y.device) if like is None else (like.dtype, like.device)
        self.shape = tuple(y.shape if isinstance(y, LazyFrames) else y.shape[1:])
        self.whole: Frames | None = None
        self.hidden: Tensor | None = None

    def __len__(self) -> int:
        return 1 if isinstance(self._y, LazyFrames) else self._y.shape[0]

    @property
    def is_streamed(self) -> bool:
        """Whether nothing as large as the data may be kept."""
        y = self._y
        if isinstance(y, LazyFrames) or y.device != self.device or self.team.size > 1:
            return True
        return math.prod(self.shape) > LARGEST_COPIED and not tracks_gradient(y)

    def chunks(self) -> list[slice]:
        """This process's part of the first measurement axis, in pieces that memory holds."""
        return chunks(self.team.share(self.shape[0]), (len(self), *self.shape[1:]))

    def block(self, rows: slice) -> tuple[Tensor, Tensor | None]:
        """y and `valid` at a slice of the first measurement axis. An invalid pixel reads zero."""
        if isinstance(self._y, LazyFrames):
            if not rows.start and math.prod(self.shape) > LARGEST_COPIED:
                return_freed_pages()  # what the last pass over the frames left behind
            counts, valid = self._y._block(rows)
            counts, valid = counts[None], None if valid is None else valid[None]
        else:
            counts, valid = self._y[:, rows], None
        if self.device.type == "cuda" and not counts.is_floating_point():
            counts = counts.to(self.device)  # fewer bytes to send; other devices lack some types
        y, valid = counts.to(self.dtype).to(self.device), self._trusted(rows, valid)
        return y if valid is None else torch.where(valid, y, 0), valid

    def _trusted(self, rows: slice, read: Tensor | None) -> Tensor | None:
        masks = [read, None if self._valid is None else self._valid[:, rows]]
        masks += [~hidden[:, rows] for hidden in self._hidden_masks()]
        given = [_uploaded(mask, self.device) for mask in masks if mask is not None]
        return reduce(torch.logical_and, given) if given else None

    def _hidden_masks(self) -> list[Tensor]:
        return [] if self.hidden is None else [*self.whole._hidden_masks(), self.hidden]  # type: ignore[union-attr]

    @cached_property
    def totals(self) -> Totals:
        """From one pass over the data."""
        sums = torch.zeros(4, len(self), self.shape[0], dtype=self.dtype, device=self.device)
        for rows in self.chunks():
            y, valid = self.block(rows)
            y = y.detach().reshape(*y.shape[:2], -1)
            sums[0, :, rows] = y.sum(2)
            sums[1, :, rows] = y.shape[2] if valid is None else _counted(valid)
            if not y.is_cpu or y.min() < 0:
                below = y.clamp_max(0)
                sums[0, :, rows] -= below.sum(2)
                sums[2:, :, rows] = torch.stack([-below.sign().sum(2), below.square_().sum(2)])
        return Totals(*self.team.sum(sums))

    def valid_counts(self) -> list[int]:
        """The number of valid pixels in each sample."""
        if isinstance(self._y, Tensor) and self._valid is self.hidden is None:
            return [math.prod(self.shape)] * len(self)
        return self.totals.pixels.cpu().long().sum(1).tolist()

    def _like(self, y: Tensor | LazyFrames, valid: Tensor | None, **changes: Any) -> "Frames":
        like = torch.empty(0, dtype=self.dtype, device=self.device)
        settings: dict[str, Any] = {"members": self.members, "like": like} | changes
        return Frames(y, valid, **settings)

    def take(self, samples: Sequence[int]) -> "Frames":
        """Some of the samples."""
        if list(samples) == list(range(len(self))):
            return self
        is_run = list(samples) == list(range(samples[0], samples[-1] + 1))
        index: Any = slice(samples[0], samples[-1] + 1) if is_run else torch.tensor(samples)

        def own(mask: Any) -> Any:
            return mask if mask is None or len(mask) == 1 else mask[index]

        members = [self.members[k] for k in samples if self.members]
        taken = self._like(self._y[index], own(self._valid), members=members, team=self.team)
        return reduce(Frames.without, map(own, self._hidden_masks()), taken)

    def without(self, pixels: Tensor) -> Self:
        """The same frames, with these pixels (B or 1, *measurement_shape) invalid too."""
        fewer = copy.copy(self)
        fewer.whole, fewer.hidden = self, pixels
        vars(fewer).pop("totals", None)
        return fewer

    def all_hidden(self) -> Tensor | None:
        """The pixels that every `without` so far has left out, if any."""
        return reduce(torch.logical_or, masks) if (masks := self._hidden_masks()) else None

    def picked(self, rows: Sequence[int]) -> tuple[Tensor, Tensor | None]:
        """`block`, for frames in any order. y is a copy."""
        reader = copy.copy(self)
        if isinstance(self._y, LazyFrames):
            reader._y = self._y._within(range(0))  # single frames, without their chunks
        blocks = [reader.block(slice(row, row + 1)) for row in rows]
        y = torch.cat([own for own, _ in blocks], 1)
        if all(valid is None for _, valid in blocks):
            return y, None
        masks = [torch.ones_like(own, dtype=torch.bool) if v is None else v for own, v in blocks]
        return y, torch.cat([mask.expand(len(y), *mask.shape[1:]) for mask in masks], 1)

    def subset(self, rows: Sequence[int]) -> "Frames":
        """A few of the frames, in memory on every process. Each sends those that are its own."""
        shape = (2, len(self), len(rows), *self.shape[1:])
        both = torch.zeros(shape, dtype=self.dtype, device=self.device)
        own = [place for place, row in enumerate(rows) if row in self.team.share(self.shape[0])]
        valid = None
        if own:
            y, valid = self.picked([rows[place] for place in own])
            trusted = torch.ones_like(y) if valid is None else valid.to(y.dtype)
            both.index_copy_(2, torch.tensor(own).to(self.device), torch.stack([y, trusted]))
        y, trusted = self.team.sum(both)
        return self._like(y.clone(), trusted > 0 if self.team.any(valid is not None) else None)

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Frames":
        """Other intensities in the same pixels, such as the squares of these."""
        y, valid = self.block(slice(None))
        return self._like(change(y), valid)

    def rearranged(self, move: Callable[[Tensor], Tensor]) -> "Frames":
        """The pixels in another order."""
        y, valid = self.block(slice(None))
        return self._like(move(y), None if valid is None else move(valid))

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


def _uploaded(mask: Tensor, device: torch.device) -> Tensor:
    """One mask for all the frames stays one."""
    return mask[:, :1].to(device).expand(mask.shape) if mask.stride(1) == 0 else mask.to(device)


def _counted(valid: Tensor) -> Tensor:
    distinct = valid[:, :1] if valid.stride(1) == 0 else valid
    return distinct.reshape(*distinct.shape[:2], -1).sum(2)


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
