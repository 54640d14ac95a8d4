"""fold_slice's pair of files: NAME_dp with the patterns, and NAME_para with the scan."""

import numpy as np

from torchphase.io.formats.containers import Container
from torchphase.io.layouts.quantities import length, pairs

FRAME_KEY = "dp"
ENDINGS = ("_dp", "_para")


def read_parameters(file: Container) -> dict[str, np.ndarray] | None:
    """The scan; None if the file is not fold_slice's, since ptychodus exports such pairs too."""
    if (corners := pairs(file, "ppY", "ppX")) is None:
        return None
    lengths = {"pixel_size": length(file, "dx"), "wavelength": length(file, "lambda")}
    return {"translations": corners} | {k: v for k, v in lengths.items() if v is not None}
