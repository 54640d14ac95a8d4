"""Finds the input files behind folders and globs, and names their results."""

import glob
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from torchphase.io.formats.rasters import IMAGE_SUFFIXES
from torchphase.io.guards import PathLike, RefusedError
from torchphase.io.layouts.recognition import parameter_file

CONTAINER_SUFFIXES = (".npz", ".mat", ".h5", ".hdf5", ".hdf", ".cxi", ".nxs", ".ptyd")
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
                # A source that has been a Windows path has had its slashes turned.
                return Path(head), text[index + 1 :].replace("\\", "/")
    return Path(text), None


def is_many(path: Path) -> bool:
    """Whether a path is a folder or a glob."""
    return path.is_dir() or (not path.exists() and glob.has_magic(str(path)))


def natural_order(files: Sequence[Path]) -> list[Path]:
    """2 before 10, 0.25 before 0.5, and −2 before 1 where only some names have the minus."""
    from natsort import natsort_keygen, ns

    stems = [file.stem for file in files]
    rules: int = ns.IGNORECASE
    if any(re.search(r"\d\.\d", stem) for stem in stems):
        rules |= ns.FLOAT | ns.NOEXP
    if len({len(re.findall(r"-\d", stem)) for stem in stems}) > 1:
        rules |= ns.SIGNED
    key = natsort_keygen(alg=rules)
    return sorted(files, key=lambda file: (key(str(file.parent)), key(file.stem), file.suffix))


def is_source(value: object) -> bool:
    """Whether a value is a path or a list of paths, and not numbers."""
    items = value if isinstance(value, list | tuple) else [value]
    return bool(items) and all(isinstance(item, str | os.PathLike) for item in items)


def named_files(values: Iterable[Any]) -> set[Path]:
    """The files behind those of the values that are sources, with folders and globs listed."""
    files: list[Path] = []
    for value in filter(is_source, values):
        for path, _ in map(split_key, value if isinstance(value, list | tuple) else [value]):
            files += _visible_files(path) if is_many(path) else [path]
    return {file.resolve() for file in files}


def _visible_files(path: Path) -> list[Path]:
    found: Iterable[Path] = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))
    return [file for file in found if file.is_file() and not file.name.startswith(".")]


def _suffix(file: Path) -> str:
    """That of the content, if the file is gzipped."""
    return Path(file.name.lower().removesuffix(".gz")).suffix


def list_files(
    place: PathLike, *groups: Collection[str], without: Collection[Path] = ()
) -> list[Path]:
    """The visible files of a folder or glob in natural order, of the first group that has any."""
    path = Path(place)
    if not is_many(path):
        raise FileNotFoundError(f"{path} does not exist or is not a folder; check the path")
    files = _visible_files(path)
    files = [file for file in files if file.resolve() not in without] if without else files
    for group in groups:
        if chosen := [file for file in files if _suffix(file) in group]:
            return natural_order(chosen)
    if files and not path.is_dir():  # a glob may name any suffix
        return natural_order(files)
    raise RefusedError(f"found no files such as {', '.join(groups[0])} in {path}; check the path")


def expand_files(
    places: Sequence[PathLike], *groups: Collection[str], without: Collection[Path] = ()
) -> list[Path]:
    """The named files, and the files of the named folders and globs, each with any ":key"."""
    sources = []
    for path, key in map(split_key, places):
        if not is_many(path) and not path.exists():
            raise FileNotFoundError(f"{path} does not exist; check the path")
        files = list_files(path, *groups, without=without) if is_many(path) else [path]
        sources += [Path(f"{file}:{key}") if key else file for file in files]
    return sources


def measurement_files(places: Sequence[PathLike], beside: Iterable[object]) -> list[Path]:
    """The files that hold one problem each, but for those named in `beside`, such as the masks."""
    sources = expand_files(places, *_PROBLEM_GROUPS, without=named_files(beside))
    companions = {parameter_file(split_key(source)[0]) for source in sources}
    return [source for source in sources if split_key(source)[0] not in companions]


def result_names(sources: Sequence[Path]) -> list[str]:
    """Each file's stem, or its whole name where stems collide."""
    files = [split_key(source)[0] for source in sources]
    stems = Counter(file.stem.casefold() for file in files)
    names = [file.stem if stems[file.stem.casefold()] == 1 else file.name for file in files]
    for name, count in Counter(names).items():
        if count > 1:
            raise RefusedError(f"{count} inputs are named {name}; run one folder at a time")
    return names


def frames_in_order(words: list[str]) -> str | Sequence[str | Path]:
    """A shell lists a glob alphabetically, frame 10 before 2. Any other order is the user's."""
    if len(words) == 1:
        return words[0]
    return natural_order([*map(Path, words)]) if words == sorted(words) else words


def refuse_to_replace(destination: Path, sources: Iterable[object]) -> None:
    """A result must not take the place of one of its inputs."""
    if destination.resolve() in named_files(sources):
        raise ValueError(f"the result would replace its input {destination}; choose another name")
