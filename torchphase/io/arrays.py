"""One array from any source: a file, a key in a file, or a folder or glob of frames."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchphase.io.folders import FRAME_GROUPS, expand_files, is_many, split_key
from torchphase.io.formats.compressed import uncompressed
from torchphase.io.formats.containers import CONTAINERS, file_kind, numeric, read_npy
from torchphase.io.formats.rasters import (
    read_frames,
    read_tiff_frames,
)
from torchphase.io.formats.text import read_text
from torchphase.io.guards import (
    MAX_BYTES,
    PathLike,
    RefusedError,
    check_size,
    existing_file,
    reading,
)
from torchphase.io.layouts.recognition import FRAME_KEYS, open_file

Source = PathLike | Sequence[PathLike]

# What is read from a file of several arrays when no key is given.
INTENSITY_NAMES, AMPLITUDE_NAMES = ("intensity", "intensities"), ("amplitude", "amplitudes")
DATA_NAMES = (*INTENSITY_NAMES, *AMPLITUDE_NAMES, *FRAME_KEYS)


class Stored(NamedTuple):
    """An array as it was found.

    Attributes:
        origin: "matlab", "frames" (stacked along the first axis) or "array".
        key: its name in a file of several arrays.
        columns: their names, if it is a table with a header.
    """

    values: np.ndarray
    origin: str
    key: str = ""
    columns: tuple[str, ...] = ()


def read_array(
    source: Source, *, decimal: str | None = None, max_bytes: int = MAX_BYTES
) -> np.ndarray:
    """Read numbers with their stored type and values.

    Args:
        source: a .npy, .npz, .mat, HDF5, CXI, TIFF, PNG, CSV or text file, which may be gzipped;
            "file:key" for one array of several; or a folder, a glob or a list of frames, stacked
            along a new first axis.
            Folders and globs are taken in natural order, 2 before 10.
        decimal: the decimal mark of a text file, "." or ","; needed only where it is ambiguous.
        max_bytes: refuse an array whose declared size is larger.
    """
    return read_stored(source, DATA_NAMES, decimal, max_bytes).values


def read_stored(
    source: Source, names: Sequence[str], decimal: str | None, max_bytes: int
) -> Stored:
    """`read_array` for a field that may be stored under any of `names`."""
    if not isinstance(source, str | os.PathLike):
        return _stack(list(source), names, decimal, max_bytes)
    path, key = split_key(source)
    if is_many(path):
        return _stack(expand_files([source], *FRAME_GROUPS), names, decimal, max_bytes)
    with uncompressed(existing_file(path), max_bytes) as file:
        stored = _read_file(file, key, names, decimal, max_bytes)
    return stored._replace(values=numeric(stored.values, source))


def _read_file(
    path: Path, key: str | None, names: Sequence[str], decimal: str | None, max_bytes: int
) -> Stored:
    kind = file_kind(path)
    if kind in CONTAINERS:
        with open_file(path, max_bytes) as container:
            key = container.choose(key, names)
            return Stored(container.read(key), container.origin, key)
    if key is not None:
        raise RefusedError(f"{path} holds a single array and no keys; leave out ':{key}'")
    if kind == "npy":
        with path.open("rb") as file, reading(path, "a .npy file"):
            return Stored(read_npy(file, path.stat().st_size, path, max_bytes), "array")
    if kind in ("tiff", "picture"):
        read = read_tiff_frames if kind == "tiff" else read_frames
        return Stored(read(path, max_bytes), "frames")
    if path.suffix.lower() == ".npy":
        raise RefusedError(f"{path} is truncated, pickled or not a .npy file; use numpy.save")
    columns_expected = bool({"matrix", "positions"} & set(names))
    values, columns = read_text(path, decimal, columns_expected, max_bytes)
    return Stored(values, "matlab", columns=columns)


def _stack(
    sources: Sequence[PathLike], names: Sequence[str], decimal: str | None, max_bytes: int
) -> Stored:
    if not sources:
        raise RefusedError("the list of frames is empty")
    first, _, key, _ = read_stored(sources[0], names, decimal, max_bytes)
    check_size(
        f"the stack from {sources[0]}", (len(sources), *first.shape), first.itemsize, max_bytes
    )
    frames = [first]
    for source in sources[1:]:
        frames.append(read_stored(source, names, decimal, max_bytes).values)
        if frames[-1].shape != first.shape:
            raise RefusedError(
                f"{source} has shape {frames[-1].shape} but {sources[0]} has {first.shape}; move "
                "it away, or choose the frames with a glob"
            )
    return Stored(np.stack(frames), "frames", key)
