"""Detector corrections: from raw counts to intensities, and the pixels to trust."""

import functools
import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchphase._arguments import positive
from torchphase._tensors import as_counts, as_tensor
from torchphase.io.arrays import Stored
from torchphase.io.guards import RefusedError
from torchphase.io.loading.axes import Axes

# A pixel with less than this share of the flat field's typical level is dead, or in a shadow.
DEAD_LEVEL = 0.01


class Corrections:
    """Marks bad pixels, subtracts the dark, divides by the flat field and squares amplitudes.

    Args:
        raw: (..., *axes.shape).
        is_read: `raw` has its values, and does not just stand in for frames in a file.
    """

    def __init__(
        self,
        raw: np.ndarray,
        is_read: bool,
        fields: Mapping[str, Stored],
        axes: Axes,
        saturation: float | None,
        are_amplitudes: bool,
    ) -> None:
        names = fields.keys() & {"valid", "invalid", "measured", "dark"}
        beside = {name: _per_pixel(fields[name], name, raw.shape, axes) for name in names}
        self._ndim, self._are_amplitudes, self._dark = raw.ndim, are_amplitudes, beside.get("dark")
        self._trusted = [(beside[name] != 0) ^ (name == "invalid") for name in names - {"dark"}]
        self.kept_share = min((float(mask.mean()) for mask in self._trusted), default=1.0)
        self.has_frame_masks = any(math.prod(m.shape[:-2]) > 1 for m in self._trusted)
        self._limit = None if saturation is None else positive(saturation, "saturation")
        self._flat, self.has_flat = None, "flat" in fields
        if self.has_flat:
            self._flat, alive = _flat(fields["flat"], self._dark, axes, self._limit)
            self._trusted += [] if alive.all() else [alive]
        self._dtype = torch.float64 if raw.dtype == np.float64 else torch.float32
        if raw.dtype.kind != "f":
            self._look_at_the_counts(raw if is_read else None, raw.dtype, fields.get("marker"))

    def _look_at_the_counts(
        self, raw: np.ndarray | None, dtype: np.dtype, stated: Stored | None
    ) -> None:
        """Photon counters mark a bad pixel with the highest number that they can hold."""
        marker = stated.values.item() if stated else 2**32 - 1 if dtype == np.uint32 else math.inf
        highest = marker if raw is None else int(raw.max())
        if marker <= highest and marker < math.inf:
            self._limit = min(marker, self._limit or marker)
            highest = 0 if raw is None else int(raw.max(initial=0, where=raw < marker))
        if raw is not None and max(highest, -int(raw.min())) > 2**24:  # single would round them
            self._dtype = torch.float64

    def apply(self, raw: np.ndarray, rows: slice) -> tuple[Tensor, Tensor | None]:
        """The intensities and the pixels to trust, for these rows of the first axis."""

        def own(values: np.ndarray) -> np.ndarray:
            return values[rows] if values.ndim == self._ndim and len(values) > 1 else values

        trusted = [*map(own, self._trusted), *([] if self._limit is None else [raw < self._limit])]
        y = as_counts(raw, "y").to(self._dtype)
        if self._dark is not None:
            y = y - as_tensor(own(self._dark), "dark").to(y.dtype)
        if self._flat is not None:
            y = y / as_tensor(self._flat, "flat").to(y.dtype)
        y = y.relu().square() if self._are_amplitudes else y
        return y, as_tensor(functools.reduce(np.logical_and, trusted), "valid") if trusted else None


def _flat(
    stored: Stored, dark: np.ndarray | None, axes: Axes, saturation: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean flat field, with 1 in its dead pixels, and the pixels that are alive."""
    exposures, frame = axes.frames(stored), axes.frame
    if exposures is None:
        raise RefusedError(
            f"flat has shape {stored.values.shape}; it must be one or more frames {frame}, as they "
            "are stored"
        )
    flat = exposures.mean(0, dtype=np.float64)
    flat = flat if dark is None else flat - dark.reshape(-1, *frame).mean(0)
    alive = np.isfinite(flat) & (flat > 0)
    if saturation is not None:
        alive &= (exposures < saturation).all(0)
    if not alive.any():
        raise RefusedError(
            "the flat field is dark or saturated everywhere; check --flat, --dark and --saturation"
        )
    alive &= flat > DEAD_LEVEL * np.median(flat[alive])
    return np.where(alive, flat, 1), alive


def _per_pixel(stored: Stored, name: str, shape: tuple[int, ...], axes: Axes) -> np.ndarray:
    """`valid` or `dark`, for all the data, one sample or one frame, so that it broadcasts."""
    frame = axes.frame
    for array in (*axes.readings(stored).values(), stored.values, stored.values.squeeze()):
        sizes = zip(array.shape[::-1], shape[::-1], strict=False)
        if array.ndim <= len(shape) and all(size in (1, full) for size, full in sizes):
            return np.broadcast_to(array, np.broadcast_shapes(array.shape, frame))
    if name == "dark" and (exposures := axes.frames(stored)) is not None:
        return exposures.mean(0)
    raise RefusedError(
        f"{name} has shape {stored.values.shape}; it must match one frame {frame} or all the frames"
    )
