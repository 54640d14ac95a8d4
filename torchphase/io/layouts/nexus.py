"""NeXus files, and the master file of an Eiger detector. They give no geometry."""

import re

import numpy as np

from torchphase.io.formats.containers import Container
from torchphase.io.layouts.quantities import Readers, unflagged

FRAME_KEY = "entry/data/data"
MASK_KEYS = (
    "entry/instrument/detector/pixel_mask",
    "entry/instrument/detector/detectorSpecific/pixel_mask",
)
HARMLESS_BIT = 0x80000000  # "virtual pixel"


def readers(file: Container) -> Readers:
    """The detector's mask, and the count with which an Eiger marks a bad pixel in any frame."""

    def marker() -> np.ndarray | None:
        bits = file.numbers("entry/instrument/detector/bit_depth_image")
        return None if bits is None else np.asarray(2 ** int(bits.ravel()[0]) - 1)

    return {"valid": lambda: unflagged(file.numbers(*MASK_KEYS), HARMLESS_BIT), "marker": marker}


def parts(file: Container) -> list[str]:
    """The keys of the numbered parts to which a master file links, in order."""
    return sorted(filter(re.compile(FRAME_KEY + r"_\d{6}").fullmatch, [*file.keys, *file.broken]))
