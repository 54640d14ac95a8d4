"""PGM and PPM counts. Picture libraries stretch these from their stated maximum to 8 or 16 bits."""

import math
import re
from pathlib import Path

import numpy as np

from torchphase.io.guards import check_size

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_HEADER = re.compile(rb"\s*P([2356])" + (_GAP + rb"(\d+)") * 3 + rb"\s")


def read_netpbm(path: Path, max_bytes: int) -> list[np.ndarray]:
    """Each picture of the file, (H, W) or (H, W, 3); none if it is of another kind."""
    check_size(path, [path.stat().st_size], 1, max_bytes)
    content, start, frames = path.read_bytes(), 0, []
    while header := _HEADER.match(content, start):
        kind, width, height, maximum = map(int, header.groups())
        shape = (height, width, 3) if kind in (3, 6) else (height, width)
        dtype = np.dtype(">u2" if maximum > 255 else "u1")
        if kind in (2, 3):
            words = re.sub(rb"#[^\r\n]*", b"", content[header.end() :]).split()
            return [np.array(list(map(int, words)), dtype).reshape(shape)]
        frames.append(np.frombuffer(content, dtype, math.prod(shape), header.end()).reshape(shape))
        start = header.end() + frames[-1].nbytes
    return [frame.copy() for frame in frames]
