"""PtyLab's files, of a scan or of an LED array."""

import numpy as np

from torchphase.io.formats.containers import Container
from torchphase.io.layouts.quantities import Readers, length, quantity, rows

FRAME_KEY = "ptychogram"


def readers(file: Container) -> Readers:
    """The geometry. A file with `zled` is of an LED array."""

    def encoder() -> np.ndarray | None:
        values = quantity(file, "encoder")
        return None if values is None else rows(values, 2, f"{file.path}:encoder")

    def directions() -> np.ndarray | None:
        lamps, height = encoder(), length(file, "zled")
        if lamps is None or height is None:
            return None
        return -lamps / np.hypot(np.linalg.norm(lamps, axis=1, keepdims=True), height)

    def sample_pixel() -> np.ndarray | None:
        pixel, magnification = length(file, "dxd"), length(file, "magnification", base="")
        return None if pixel is None or magnification is None else np.asarray(pixel / magnification)

    common: Readers = {
        "wavelength": lambda: length(file, "wavelength"),
        "orientation": lambda: file.numbers("orientation"),
    }
    if file.find("zled"):
        return common | {
            "directions": directions,
            "pixel_size": sample_pixel,
            "numerical_aperture": lambda: length(file, "NA", base=""),
        }
    return common | {
        "translations": encoder,
        "probe_diameter": lambda: length(file, "entrancePupilDiameter"),
        "detector_distance": lambda: length(file, "zo"),
        "detector_pixel": lambda: length(file, "dxd"),
    }
