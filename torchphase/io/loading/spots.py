"""`load_spot`: from a raw stack through focus to the problem of its pupil."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchphase._arguments import finite, positive, whole_number
from torchphase._tensors import ArrayLike, as_tensor
from torchphase.io.arrays import Source, read_array
from torchphase.io.guards import MAX_BYTES, RefusedError
from torchphase.io.problems import StoredProblem
from torchphase.operators.point_spread import PointSpread
from torchphase.problem.outliers import MEDIAN_TO_SIGMA, OUTSTANDING

# The crop reaches this many times λ/NA beyond the cone of light, for the rings and aberrations.
MARGIN = 4


def load_spot(
    source: Source | ArrayLike,
    *,
    wavelength: float,
    pixel_size: float,
    numerical_aperture: float,
    step: float | None = None,
    defocus: Sequence[float] | None = None,
    refractive_index: float = 1.0,
    vectorial: bool = False,
    center: Sequence[float] | None = None,
    crop: int | None = None,
    saturation: float | None = None,
    max_bytes: int = MAX_BYTES,
) -> StoredProblem:
    """Find the brightest spot in a stack through focus, and crop the frames around it.

    The counts stay as they are, since `reconstruct` fits the camera's offset. Lengths are in
    metres, and the optics are those of `PointSpread`.

    Args:
        source: the planes (K, H, W), as an array or as anything that `read_array` takes.
        step: the defocus from one plane to the next. The sharpest plane counts as zero. The other
            sign reverses the wavefront's even terms.
        defocus: that of each plane, in place of `step`.
        center: the (row, column) of the spot, where the brightest is not the one wanted.
        crop: the side of the frames to keep. By default they hold the widest spot.
        saturation: counts at or above this are not valid. By default, those that fill their type.
        max_bytes: refuse a stack that would take more memory.
    """
    is_file = isinstance(source, str | os.PathLike) or isinstance(source[0], str | os.PathLike)
    raw = read_array(source, max_bytes=max_bytes) if is_file else source  # type: ignore[arg-type]
    raw = raw.numpy(force=True) if isinstance(raw, torch.Tensor) else np.asarray(raw)
    raw = raw.squeeze()[None] if raw.squeeze().ndim == 2 else raw.squeeze()
    if raw.ndim != 3 or raw.dtype.kind == "c":
        raise RefusedError(f"the stack must be real planes (K, H, W); got shape {raw.shape}")
    if (step is None) == (defocus is None):
        raise RefusedError("give either the step between the planes (--step) or their --defocus")
    if defocus is not None and np.size(defocus) != len(raw):
        raise RefusedError(
            f"there are {len(raw)} planes but {np.size(defocus)} defocus distances; give one for "
            "each plane, or the --step between them"
        )
    sharpest, row, column = _find_spot(raw, center)
    if step is not None:
        defocus = ((np.arange(len(raw)) - sharpest) * finite(step, "step")).tolist()
    optics: dict[str, Any] = {
        "wavelength": wavelength,
        "pixel_size": pixel_size,
        "numerical_aperture": numerical_aperture,
        "refractive_index": refractive_index,
        "defocus": np.ravel(defocus).tolist(),  # type: ignore[arg-type]
    }
    PointSpread(1, **optics)  # it checks them
    slope = numerical_aperture / math.sqrt(refractive_index**2 - numerical_aperture**2)
    radius = np.abs(optics["defocus"]).max() * slope + MARGIN * wavelength / numerical_aperture
    side = 2 * math.ceil(radius / pixel_size) if crop is None else whole_number(crop, "crop", 8)
    spans = [_span(at, side, size) for at, size in zip((row, column), raw.shape[1:], strict=True)]
    frames = raw[:, spans[0], spans[1]]
    if saturation is None and raw.dtype.kind in "iu":
        saturation = np.iinfo(raw.dtype).max
    valid = np.isfinite(frames) & (frames < positive(saturation or np.finfo("f").max, "saturation"))
    height, width = frames.shape[1:]
    return StoredProblem(
        y=as_tensor(np.where(valid, frames, 0), "the stack").float(),
        operator=PointSpread((height, width), vectorial=vectorial, **optics),
        valid=None if valid.all() else torch.from_numpy(valid),
        understood=(
            f"a spot through focus; {len(raw)} planes, the sharpest being number {sharpest} from "
            f"zero; cropped to {height} × {width} around row {row}, column {column}"
            + f"; {int((~valid).sum())} invalid pixels"
            * (not valid.all())
        ),
    )


def _find_spot(raw: np.ndarray, center: Sequence[float] | None) -> tuple[int, int, int]:
    """The plane, the row and the column of the brightest light that is more than a hot pixel."""
    from scipy.ndimage import grey_opening

    planes = np.nan_to_num(raw.astype(np.float32), posinf=0, neginf=0)
    planes -= np.median(planes, axis=(1, 2), keepdims=True)
    wide = grey_opening(planes, size=(1, 2, 2))
    if center is None:
        row, column = np.unravel_index(wide.max(0).argmax(), wide.shape[1:])
    else:
        row, column = (round(finite(at, "center")) for at in center)  # type: ignore[assignment]
        if not (0 <= row < raw.shape[1] and 0 <= column < raw.shape[2]):
            raise RefusedError(f"center {center} lies outside the frames {raw.shape[1:]}")
    near = (slice(None), slice(max(row - 2, 0), row + 3), slice(max(column - 2, 0), column + 3))
    if not wide[near].max() > OUTSTANDING * MEDIAN_TO_SIGMA * np.median(np.abs(planes)):
        raise RefusedError(
            "no spot stands out from the noise of the stack; check that it shows a bright bead or "
            "star on a dark ground, and any --center"
        )
    return int(np.square(wide[near]).sum((1, 2)).argmax()), int(row), int(column)


def _span(middle: int, side: int, size: int) -> slice:
    """Near an edge the spot is off the middle, which the fit takes as a tilt."""
    side = min(side, size)
    start = min(max(middle - side // 2, 0), size - side)
    return slice(start, start + side)
