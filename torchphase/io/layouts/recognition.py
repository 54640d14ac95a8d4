"""Tells from its keys whose layout a file follows.

Beside the fields of a problem file, a reader may give `translations` (each window's corner, as
(row, column) in metres, up to a constant), `detector_distance`, `detector_pixel`, `orientation`,
`center`, `marker`, `frame_indexes` and `position_indexes`. The steps in `loading/` use them up.
"""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchphase.io.formats.containers import Container, open_container
from torchphase.io.formats.stacks import Stack, joined
from torchphase.io.layouts import cxi, fold_slice, imlow_hdr, nexus, ptychodus, ptylab, ptypy
from torchphase.io.layouts.quantities import Readers, unflagged

FRAME_KEYS = (
    *cxi.FRAME_KEYS,
    nexus.FRAME_KEY,
    ptylab.FRAME_KEY,
    ptychodus.FRAME_KEY,
    fold_slice.FRAME_KEY,
    ptypy.FRAME_KEY,
)
MASK_KEYS = (*cxi.MASK_KEYS, *nexus.MASK_KEYS, "bad_pixels")


@contextlib.contextmanager
def open_file(path: Path, max_bytes: int) -> Iterator[Container]:
    """`open_container`, with frames that are stored in parts joined."""
    with open_container(path, max_bytes) as container:
        for layout in (nexus, ptypy):
            _join(container, layout.FRAME_KEY, layout.parts(container), max_bytes)
        yield container


def _join(file: Container, key: str, parts: list[str], max_bytes: int) -> None:
    """Offer the parts as one stack under a key."""
    if not parts or key in file.keys:
        return
    shapes = [file.shapes[part] for part in parts if part in file.shapes] or [(0,)]
    file.shapes[key] = (sum(shape[0] for shape in shapes), *shapes[0][1:])
    load, stack, name = file.load, file.stack, f"{file.path}:{key}"

    def whole() -> Stack:
        found = [str(file.find(part)) for part in parts]  # refuses a broken link
        return joined([stack(part) or Stack.of(load(part)) for part in found], name)

    file.load = lambda own: whole().whole(name, max_bytes) if own == key else load(own)
    file.stack = lambda own: whole() if own == key else stack(own)


def parameter_file(patterns: Path) -> Path | None:
    """The second file of ptychodus's or fold_slice's pair, if it lies beside the patterns."""
    for ours, theirs in (ptychodus.ENDINGS, fold_slice.ENDINGS):
        if patterns.stem.endswith(ours):
            file = patterns.with_stem(patterns.stem.removesuffix(ours) + theirs)
            return file if file.is_file() else None
    return None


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
    if data == ptypy.FRAME_KEY:
        return "ptypy", ptypy.readers(container)
    if top in (ptychodus.FRAME_KEY, fold_slice.FRAME_KEY):
        return "ptychodus", ptychodus.readers(container)
    return "", {}


def trusted_pixels(key: str, values: np.ndarray) -> Any:
    """A mask as "non-zero is good". In a detector's own mask, a set bit marks a bad pixel."""
    if key.rpartition("/")[2].casefold() == "pixel_mask":
        return unflagged(values, nexus.HARMLESS_BIT)
    if re.search(r"(bad|dead|hot|invalid)[_ ]?pix", key.rpartition("/")[2].casefold()):
        return values == 0
    return unflagged(values, cxi.HARMLESS_BIT) if cxi.is_mask(key) else values
