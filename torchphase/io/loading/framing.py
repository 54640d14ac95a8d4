"""Turns, crops and bins detector frames, and the geometry with them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchphase._arguments import as_shape, finite, whole_number
from torchphase.io.guards import RefusedError
from torchphase.io.orientations import NO_TURN, orientation_number, turn
from torchphase.operators.planes import resize_about_center

Frame = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Framing:
    """What is done to frames of the shape `stored`, in the order turn, crop, bin.

    Attributes:
        center: the pixel of a turned frame that goes to the middle.
        crop: the size that is kept of a turned frame; whole bins only.
    """

    stored: Frame
    orientation: int
    center: Frame | None
    crop: Frame
    bin: int

    @classmethod
    def checked(
        cls,
        stored: Frame,
        orientation: str | int | None,
        center: Sequence[float] | None,
        crop: int | Sequence[int] | None,
        bin: int,
    ) -> "Framing":
        """From the options, whose `center` and `crop` refer to the frames as they are stored."""
        number, factor = orientation_number(orientation), whole_number(bin, "bin")
        if number == NO_TURN and center is None and crop is None and factor == 1:
            return cls(stored, number, None, stored, 1)
        if len(stored) != 2:
            raise RefusedError(f"crop, bin, center and orientation need pictures; got {stored}")
        sizes = stored if crop is None else as_shape(crop, "crop")
        sizes = sizes * 2 if len(sizes) == 1 else sizes
        if len(sizes) != 2 or not all(factor <= a <= b for a, b in zip(sizes, stored, strict=True)):
            raise RefusedError(
                f"frames of shape {stored} cannot be cropped to {sizes} and binned by {factor}; "
                "give a smaller --crop or --bin"
            )
        kept = tuple(size - size % factor for size in sizes)
        middle = None if center is None else _turned_pixel(center, stored, number)
        return cls(stored, number, middle, kept[::-1] if number & 4 else kept, factor)

    @property
    def turned(self) -> Frame:
        """The shape of a frame before it is cropped."""
        return self.by_axis(self.stored)

    @property
    def shape(self) -> Frame:
        """The shape of a finished frame."""
        return tuple(size // self.bin for size in self.crop)

    @property
    def is_idle(self) -> bool:
        """Whether the frames stay as they are."""
        return self.orientation == NO_TURN and self.center is None and self.shape == self.stored

    def by_axis(self, pair: Any) -> Any:
        """A (row, column) pair of the stored frames, for the turned ones."""
        return pair[::-1] if self.orientation & 4 else pair

    def apply(self, y: Tensor, valid: Tensor | None, far: bool) -> tuple[Tensor, Tensor | None]:
        """The finished frames, with bins summed. Far-field frames have DC in the middle."""
        y = _binned(self._window(turn(y, self.orientation), far), self.bin)
        trusted = torch.ones(self.stored, dtype=torch.bool) if valid is None else valid
        trusted = self._window(turn(trusted, self.orientation), far)
        trusted = _binned(~trusted, self.bin) == 0
        return y, None if valid is None and trusted.all() else trusted

    def _window(self, frames: Tensor, far: bool) -> Tensor:
        """The crop, with zeros where it reaches past the detector."""
        margins: list[int] = []
        for axis in (1, 0):
            size, kept = self.turned[axis], self.crop[axis]
            middle = size // 2 if self.center is None else self.center[axis]
            # The middle bin of a pattern must hold DC.
            before = self.shape[axis] // 2 * self.bin + (self.bin - 1) // 2 if far else kept // 2
            margins += [before - middle, middle - before + kept - size]
        return torch.nn.functional.pad(frames, margins) if any(margins) else frames

    def grid_change(self, far: bool) -> np.ndarray:
        """How many times larger the object's pixel becomes, (row, column)."""
        return np.divide(self.turned, self.crop) if far else np.full(2, float(self.bin))

    def fit_probe(self, probe: np.ndarray, far: bool) -> np.ndarray:
        """The probe (..., h, w) of the whole frames, for the finished ones."""
        if probe.shape[-2:] != self.turned or (self.shape == self.turned):
            return probe
        field = torch.from_numpy(np.array(probe, dtype=np.result_type(probe, np.complex64)))
        if not far:
            return (_binned(self._window(field, far), self.bin) / self.bin).numpy()
        # Cropping a pattern coarsens the probe, and binning it narrows the probe's window.
        axes = (-2, -1)
        spectrum = torch.fft.fft2(torch.fft.ifftshift(field, axes), norm="ortho")
        kept = resize_about_center(torch.fft.fftshift(spectrum, axes), self.crop)
        coarse = torch.fft.ifft2(torch.fft.ifftshift(kept, axes), norm="ortho")
        coarse = torch.fft.fftshift(coarse, axes)
        return resize_about_center(coarse, self.shape).contiguous().numpy()

    def fit_pupil(self, pupil: np.ndarray) -> np.ndarray:
        """The centred pupil of the whole frames, at the frequencies of the finished ones."""
        from scipy.ndimage import map_coordinates

        sizes = zip(self.shape, self.turned, self.crop, strict=True)
        lines = [(np.arange(new) - new // 2) * old / kept + old // 2 for new, old, kept in sizes]
        return map_coordinates(pupil, np.meshgrid(*lines, indexing="ij"), order=1)


def _turned_pixel(center: Sequence[float], stored: Frame, orientation: int) -> Frame:
    pixel = [round(finite(value, "center")) for value in np.ravel(center).tolist()]
    if len(pixel) != 2 or not all(0 <= at < size for at, size in zip(pixel, stored, strict=True)):
        raise RefusedError(f"center must be a row and a column of a frame {stored}; got {center}")
    marked = torch.zeros(stored, dtype=torch.bool)
    marked[pixel[0], pixel[1]] = True
    return tuple(turn(marked, orientation).nonzero()[0].tolist())


def _binned(frames: Tensor, factor: int) -> Tensor:
    if factor == 1:
        return frames
    return frames.unflatten(-1, (-1, factor)).unflatten(-3, (-1, factor)).sum((-3, -1))
