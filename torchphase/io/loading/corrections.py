"""Detector corrections: from raw counts to intensities, and the pixels to trust."""

import functools
from collections.abc import Mapping

import numpy as np
from torch import Tensor

from torchphase._arguments import positive
from torchphase._tensors import as_floating, as_tensor
from torchphase.io.arrays import Stored
from torchphase.io.guards import RefusedError
from torchphase.io.loading.axes import Axes

# A pixel with less than this share of the flat field's typical level is dead, or in a shadow.
DEAD_LEVEL = 0.01


def corrected(
    raw: np.ndarray,
    fields: Mapping[str, Stored],
    axes: Axes,
    saturation: float | None,
    are_amplitudes: bool,
) -> tuple[Tensor, Tensor | None]:
    """Mark saturated pixels, subtract the dark, divide by the flat field and square amplitudes.

    Args:
        raw: (..., *axes.shape).
    """
    names = fields.keys() & {"valid", "measured", "dark"}
    beside = {name: _per_pixel(fields[name], name, raw.shape, axes) for name in names}
    trusted = [beside[name] != 0 for name in beside.keys() - {"dark"}]
    limit = None if saturation is None else positive(saturation, "saturation")
    if limit is not None:
        trusted.append(raw < limit)
    exact_in_single = raw.dtype.kind == "f" or max(int(raw.max()), -int(raw.min())) <= 2**24
    y = as_floating(raw if exact_in_single else raw.astype(np.float64), "y")
    if "dark" in beside:
        y = y - as_tensor(beside["dark"], "dark").to(y.dtype)
    if "flat" in fields:
        flat, alive = _flat(fields["flat"], beside.get("dark"), axes, limit)
        y = y / as_tensor(flat, "flat").to(y.dtype)
        trusted += [] if alive.all() else [alive]
    y = y.relu().square() if are_amplitudes else y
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
