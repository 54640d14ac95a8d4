"""Windows of a plane at sub-pixel positions: the machinery that all scans share."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchphase._tensors import is_readable, is_traced, tracks_gradient

# On a CPU, windows of this many entries are copied faster one by one than through an index.
SMALLEST_SLICED = 2**11


class Scan:
    """A run of K windows: whole-pixel corners (K, 2), and the remainders if there are any."""

    def __init__(
        self,
        shape: Sequence[int],
        window: Sequence[int],
        corners: Tensor,
        remainder: Tensor | None,
        rows: slice = slice(None),
    ) -> None:
        self._shape, self._window = tuple(shape), tuple(window)
        self._corners, self.remainder, self.rows = corners, remainder, rows
        self._is_sliced = is_readable(corners) and math.prod(window) >= SMALLEST_SLICED

    @cached_property
    def _places(self) -> list[list[int]]:
        return self._corners.tolist()

    def _views(self, plane: Tensor) -> list[Tensor]:
        """As slicing would give them, which takes five times as long."""
        shape, strides = (*plane.shape[:-2], *self._window), plane.stride()
        first = plane.storage_offset()
        return [
            plane.as_strided(shape, strides, first + row * strides[-2] + column * strides[-1])
            for row, column in self._places
        ]

    def __len__(self) -> int:
        return len(self._corners)

    @property
    def is_whole(self) -> bool:
        """Whether every position is a whole pixel."""
        return self.remainder is None

    def ramps(self, back: bool = False) -> Tensor:
        """What the remainders, or their negatives, multiply a spectrum by: (K, 1, h, w)."""
        assert self.remainder is not None
        shifts = -self.remainder if back else self.remainder
        down, across = map(_ramp, shifts.unbind(1), self._window)
        return down[:, None, :, None] * across[:, None, None, :]

    def shift(self, planes: Tensor, back: bool = False) -> Tensor:
        """Move modes (M, h, w) or (..., K, M, h, w) by each remainder, or back again."""
        if self.is_whole:
            return planes
        spectra = torch.fft.fft2(planes, norm="forward") * self.ramps(back)
        return torch.fft.ifft2(spectra, norm="forward")

    def _indices(self) -> Tensor:
        down, across = (torch.arange(size, device=self._corners.device) for size in self._window)
        starts = self._corners[:, 0] * self._shape[1] + self._corners[:, 1]
        return (starts[:, None] + (down[:, None] * self._shape[1] + across).flatten()).flatten()

    def windows(self, x: Tensor) -> Tensor:
        """The plane under each position, (..., K, h, w)."""
        is_sliced = self._is_sliced and not is_traced()
        if tracks_gradient(x) and (is_sliced or hasattr(x, "gradient_sink")):
            return _Windows.apply(x, self)
        if not is_sliced:
            flat = x.flatten(-2)
            picked = flat.gather(-1, self._indices().expand(*flat.shape[:-1], -1))
            return picked.unflatten(-1, (-1, *self._window))
        return torch.stack(self._views(x), dim=-3)

    def add_windows(self, windows: Tensor, total: Tensor | None) -> Tensor:
        """The adjoint of `windows`, added into `total`."""
        if total is None:
            total = windows.new_zeros(*windows.shape[:-3], *self._shape)
        if not self._is_sliced or tracks_gradient(windows, total):
            flat = windows.flatten(-3)
            total.flatten(-2).scatter_add_(-1, self._indices().expand_as(flat), flat)
        else:
            for view, window in zip(self._views(total), windows.unbind(-3), strict=True):
                view.add_(window)
        return total


class _Windows(torch.autograd.Function):
    """Autograd would give each slice a whole plane of zeros.

    A plane with the attribute `gradient_sink` gets its gradient added there instead, which
    spares even the one plane for each run of windows.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, scan: Scan) -> Tensor:
        return scan.windows(x)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, Scan], output: Tensor) -> None:
        context.scan, context.sink = inputs[1], getattr(inputs[0], "gradient_sink", None)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, None]:  # type: ignore[override]
        total = context.scan.add_windows(gradient, context.sink)
        return total if context.sink is None else None, None


def _ramp(shifts: Tensor, size: int) -> Tensor:
    frequencies = torch.fft.fftfreq(size, dtype=shifts.dtype, device=shifts.device)
    angles = shifts[:, None] * (-2 * math.pi * frequencies)
    return torch.complex(angles.cos(), angles.sin())
