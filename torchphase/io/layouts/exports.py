"""A scan's result in metres, as other programs' files hold it."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchphase.operators.lengths import as_double
from torchphase.reconstruction.result import Result


class ScanResult(NamedTuple):
    """The picture (H, W), the probe's modes (M, h, w) and the geometry.

    Attributes:
        pixel: the object's, (row, column).
        centres: (J, 2), of each window from the centre of the picture, as (row, column).
        indexes: the number that each frame had in its file.
        wavelength, detector_distance: None where they are not known.
    """

    picture: np.ndarray
    probe: np.ndarray
    pixel: np.ndarray
    centres: np.ndarray
    indexes: np.ndarray
    is_far_field: bool
    wavelength: float | None
    detector_distance: float | None


def check_exportable(operator: Any, samples: int, pixel: Any, layout: str) -> None:
    """Refuse what such a file cannot hold."""
    if operator._scan_path is None or not operator.traits().scan or samples != 1:
        raise ValueError(f"a {layout} holds one scan; write this result as .npz, .h5 or .tif")
    if pixel is None:
        raise ValueError(
            f"a {layout} needs the object's pixel in metres; give --pixel-size (pixel_size=), or "
            "write .npz or .h5"
        )


def scan_result(result: Result, x: Tensor, layout: str) -> ScanResult:
    """The result of one scan, with the picture x."""
    check_exportable(result.operator, result.residual.numel(), result.pixel_size, layout)
    scan, stated = result.operator._scan_path.scan, dict(result.acquisition)
    picture, probe = x.reshape(x.shape[-2:]).numpy(force=True), scan.aperture().numpy(force=True)
    pixel, corners = np.array(result.pixel_size), scan.corners().numpy(force=True).astype(float)
    if not scan.is_far_field and hasattr(scan.propagator, "distances"):
        for name, own in (("wavelength", "wavelength"), ("detector_distance", "distances")):
            stated[name] = float(as_double(getattr(scan.propagator, own)).detach().flatten()[0])
    return ScanResult(
        picture.astype(np.result_type(picture, np.complex64)),
        probe,
        pixel,
        (corners + np.subtract(probe.shape[-2:], picture.shape) / 2) * pixel,
        np.asarray(stated.get("indexes", np.arange(len(corners)))),
        scan.is_far_field,
        stated.get("wavelength"),
        stated.get("detector_distance"),
    )
