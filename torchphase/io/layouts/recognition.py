"""Tells from its keys whose layout a file follows.

Beside the fields of a problem file, a reader may give `translations` (each window's corner, as
(row, column) in metres, up to a constant), `detector_distance`, `detector_pixel`, `orientation`
and `frame_indexes`. `loading/geometry.py` turns those into pixels.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchphase.io.formats.containers import Container, open_container
from torchphase.io.layouts import cxi, imlow_hdr, nexus, ptychodus, ptylab
from torchphase.io.layouts.quantities import Readers, unflagged

FRAME_KEYS = (*cxi.FRAME_KEYS, nexus.FRAME_KEY, ptylab.FRAME_KEY, ptychodus.FRAME_KEY)
MASK_KEYS = (*cxi.MASK_KEYS, *nexus.MASK_KEYS)


@contextlib.contextmanager
def open_file(path: Path, max_bytes: int) -> Iterator[Container]:
    """`open_container`, with frames that are stored in parts joined."""
    with open_container(path, max_bytes) as container:
        nexus.join_parts(container, max_bytes)
        yield container


def recognise(container: Container, data: str) -> tuple[str, Readers]:
    """The name of the layout to which the frames under a key belong, and its fields."""
    top = data.partition("/")[0].casefold()
    if top.startswith("entry_"):
        return "CXI", cxi.Entry(container, data).readers()
    if top == "entry":
        return "NeXus", nexus.readers(container)
    if top == ptylab.FRAME_KEY:
        return "PtyLab", ptylab.readers(container)
    if top == imlow_hdr.FRAME_KEY.casefold():
        return imlow_hdr.FRAME_KEY, imlow_hdr.readers(container)
    return "ptychodus" if top == ptychodus.FRAME_KEY else "", {}


def trusted_pixels(key: str, values: np.ndarray) -> Any:
    """A mask as "non-zero is good". In a detector's own mask, a set bit marks a bad pixel."""
    if key.rpartition("/")[2].casefold() == "pixel_mask":
        return unflagged(values, nexus.HARMLESS_BIT)
    return unflagged(values, cxi.HARMLESS_BIT) if cxi.is_mask(key) else values
