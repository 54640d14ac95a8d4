"""The step from a field to expected counts."""

import dataclasses
import math
from functools import cached_property

from torch import Tensor

from torchphase.operators.blur import blurred


@dataclasses.dataclass(frozen=True)
class Readout:
    """counts = response ⊙ Σ blur(|w|²) + background, with the sum over modes and binned pixels.

    Attributes:
        field_shape: of one sample's field w.
        modes: the axes of the field that add incoherently.
        binning: a detector's bin size on each axis of a frame.
        response, background: broadcast to the measurement shape; None for 1 and 0.
        subpixels: the operator's own samples along each side of a pixel, before any binning.
        blur: the σ of a Gaussian, in binned pixels.
        wraps: the blur wraps round the edges, as suits a pattern with DC at index 0.
    """

    field_shape: tuple[int, ...]
    modes: tuple[int, ...] = ()
    binning: tuple[int, ...] = ()
    response: Tensor | None = None
    background: Tensor | None = None
    subpixels: int = 1
    blur: Tensor | None = None
    wraps: bool = False

    @cached_property
    def _bins(self) -> list[int]:
        """The entries of the field that make a pixel, along each axis."""
        bins = [1] * (len(self.field_shape) - len(self.binning)) + list(self.binning)
        return bins[:-2] + [width * self.subpixels for width in bins[-2:]]

    @cached_property
    def _views(self) -> tuple[list[int], list[int]]:
        """The field's shape with each bin as an axis, and the same with one for summed axes."""
        whole, pooled = [], []
        for axis, (size, width) in enumerate(zip(self.field_shape, self._bins, strict=True)):
            whole += [size // width, width]
            pooled += [1 if axis in self.modes else size // width, 1]
        return whole, pooled

    @cached_property
    def measurement_shape(self) -> tuple[int, ...]:
        """The shape of one sample's counts."""
        return tuple(n for axis, n in enumerate(self._views[1][::2]) if axis not in self.modes)

    @property
    def keeps_rows(self) -> bool:
        """Whether a slice of the field's first axis makes the same slice of the counts."""
        is_blurred = self.blur is not None and len(self.binning) == len(self.field_shape)
        return 0 not in self.modes and self._bins[0] == 1 and not is_blurred

    def pool(self, terms: Tensor) -> Tensor:
        """Sum flat terms (B, k) of some rows of the field into those of their pixels."""
        modes = [2 * axis + 1 for axis in self.modes]
        bins = [2 * axis + 2 for axis, width in enumerate(self._bins) if width > 1]
        if self.blur is None:
            return self.grouped(terms).sum(modes + bins).flatten(1) if modes or bins else terms
        light = self.grouped(terms)
        light = self._blurred(light.sum(modes, keepdim=True) if modes else light)
        return (light.sum(bins) if bins else light).flatten(1)

    def grouped(self, terms: Tensor) -> Tensor:
        """Flat terms of the field, in a shape to which `spread` broadcasts."""
        return terms.reshape(len(terms), -1, *self._views[0][1:])

    def spread(self, terms: Tensor) -> Tensor:
        """The adjoint of `pool`, for flat terms of the pixels. It broadcasts to `grouped`."""
        whole, pooled = self._views
        if terms.shape[1] == 1:
            return terms.reshape(len(terms), *[1] * len(pooled))
        terms = terms.reshape(len(terms), -1, *pooled[1:])
        if self.blur is None:
            return terms
        frame = whole[-2 * len(self.binning) :]
        return self._blurred(terms.expand(*terms.shape[: -len(frame)], *frame))

    @cached_property
    def _radius(self) -> int:
        """Of the blur, with room for σ to grow while it is refined."""
        sigma = 1.0 if self.blur is None or self.blur.is_meta else float(self.blur.detach())
        return math.ceil((5 * sigma + 4) * max(self._bins))

    def _blurred(self, grouped: Tensor) -> Tensor:
        assert self.blur is not None
        ndim = len(self.binning)
        light = grouped.reshape(-1, *self.field_shape[-ndim:])
        light = blurred(light, self.blur, self._bins[-ndim:], self._radius, self.wraps)
        return light.reshape(grouped.shape)

    def counts(self, intensity: Tensor) -> Tensor:
        """The expected counts for |w|² of shape (..., *field_shape)."""
        batch = intensity.shape[: -len(self.field_shape)]
        light = self.pool(intensity.reshape(-1, math.prod(self.field_shape)))
        light = light.reshape(*batch, *self.measurement_shape)
        light = light if self.response is None else light * self.response
        return light if self.background is None else light + self.background
