"""NeXus files, and the master file of an Eiger detector. They give no geometry."""

import re

import numpy as np

from torchphase.io.formats.containers import Container
from torchphase.io.guards import check_size
from torchphase.io.layouts.quantities import Readers, unflagged

FRAME_KEY = "entry/data/data"
MASK_KEYS = (
    "entry/instrument/detector/pixel_mask",
    "entry/instrument/detector/detectorSpecific/pixel_mask",
)
HARMLESS_BIT = 0x80000000  # "virtual pixel"


def readers(file: Container) -> Readers:
    """The detector's mask."""
    return {"valid": lambda: unflagged(file.numbers(*MASK_KEYS), HARMLESS_BIT)}


def join_parts(file: Container, max_bytes: int) -> None:
    """Offer the numbered parts to which a master file links as one stack, under `FRAME_KEY`."""
    parts = sorted(filter(re.compile(FRAME_KEY + r"_\d{6}").fullmatch, [*file.keys, *file.broken]))
    if not parts or FRAME_KEY in file.keys:
        return
    shapes = [file.shapes[part] for part in parts if part in file.shapes] or [(0,)]
    file.shapes[FRAME_KEY] = (sum(shape[0] for shape in shapes), *shapes[0][1:])
    load = file.load

    def joined() -> np.ndarray:
        first, *others = (str(file.find(part)) for part in parts)  # refuses a broken link
        frames = load(first)
        check_size(f"{file.path}:{FRAME_KEY}", file.shapes[FRAME_KEY], frames.itemsize, max_bytes)
        return np.concatenate([frames, *map(load, others)])

    file.load = lambda key: joined() if key == FRAME_KEY else load(key)
