"""The MATLAB files of Zheng's group, whose frames are amplitudes lit by an LED array."""

import numpy as np

from torchphase.io.formats.containers import Container
from torchphase.io.guards import RefusedError
from torchphase.io.layouts.quantities import Readers, length, quantity

FRAME_KEY = "imlow_HDR"


def readers(file: Container) -> Readers:
    """The wavelength, the pupil, and the first LED's offset, which is stored in millimetres."""

    def offset() -> np.ndarray | None:
        down, across = (quantity(file, key) for key in ("yint", "xint"))
        if down is None or across is None:
            return None
        if np.any(file.numbers("theta")):
            raise RefusedError(f"{file.path} has a turned LED array (theta); give --directions")
        return 1e-3 * np.array([down.item(), across.item()])

    return {
        "wavelength": lambda: length(file, "wlength"),
        "pupil": lambda: file.numbers("aberration"),
        "led_offset": offset,
    }
