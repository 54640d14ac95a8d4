"""Finds the input files behind folders and globs, and names their results."""

import glob
import os
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from torchphase.io.guards import PathLike, RefusedError
from torchphase.io.rasters import IMAGE_SUFFIXES

CONTAINER_SUFFIXES = (".npz", ".mat", ".h5", ".hdf5", ".hdf", ".cxi", ".nxs")
_TIFF = (".tif", ".tiff")
# A folder of frames is taken for the first of these groups that it holds; other files are strays.
FRAME_GROUPS = (_TIFF, (".npy",), IMAGE_SUFFIXES, CONTAINER_SUFFIXES, (".csv",), (".txt",))
_PROBLEM_GROUPS = ((*CONTAINER_SUFFIXES, *_TIFF, ".npy"), (".csv",), IMAGE_SUFFIXES, (".txt",))


def split_key(source: PathLike) -> tuple[Path, str | None]:
    """Part "scan.h5:/entry/data" into file and key, minding drive letters and colons in names."""
    text = os.fspath(source)
    if not os.path.exists(text):
        for index in reversed([i for i, letter in enumerate(text) if letter == ":" and i > 1]):
            head = text[:index]
            if os.path.exists(head) or head.lower().endswith(CONTAINER_SUFFIXES):
                return Path(head), text[index + 1 :]
    return Path(text), None


def is_many(path: Path) -> bool:
    """Whether a path is a folder or a glob."""
    return path.is_dir() or (not path.exists() and glob.has_magic(str(path)))


def list_files(place: PathLike, *groups: Collection[str]) -> list[Path]:
    """The visible files of a folder or glob in natural order, of the first group that has any."""
    from natsort import natsorted, ns

    path = Path(place)
    if not is_many(path):
        raise FileNotFoundError(f"{path} does not exist or is not a folder; check the path")
    found: Iterable[Path] = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))
    files = [file for file in found if file.is_file() and not file.name.startswith(".")]
    for group in groups:
        if chosen := [file for file in files if file.suffix.lower() in group]:
            return natsorted(chosen, key=str, alg=ns.PATH | ns.IGNORECASE)
    if files and not path.is_dir():  # a glob may name any suffix
        return natsorted(files, key=str, alg=ns.PATH | ns.IGNORECASE)
    raise RefusedError(f"found no files such as {', '.join(groups[0])} in {path}; check the path")


def expand_files(places: Sequence[PathLike], *groups: Collection[str]) -> list[Path]:
    """The named files, and the files of the named folders and globs."""
    paths = [Path(place) for place in places]
    for path in paths:
        if not is_many(path) and not path.exists():
            raise FileNotFoundError(f"{path} does not exist; check the path")
    return [file for p in paths for file in (list_files(p, *groups) if is_many(p) else [p])]


def measurement_files(places: Sequence[PathLike], beside: Iterable[object]) -> list[Path]:
    """The files that hold one problem each, but for those named in `beside`, such as the masks."""
    named = [item for item in beside if isinstance(item, str | os.PathLike)]
    others = {split_key(item)[0].resolve() for item in named}
    return [file for file in expand_files(places, *_PROBLEM_GROUPS) if file.resolve() not in others]


def result_names(files: Sequence[Path]) -> list[str]:
    """Each file's stem, or its whole name where stems collide."""
    stems = Counter(file.stem.casefold() for file in files)
    names = [file.stem if stems[file.stem.casefold()] == 1 else file.name for file in files]
    for name, count in Counter(names).items():
        if count > 1:
            raise RefusedError(f"{count} inputs are named {name}; run one folder at a time")
    return names
