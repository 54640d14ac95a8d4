"""Files of named arrays: NumPy, MATLAB and HDF5. The kind is told by content, not by name."""

import contextlib
import dataclasses
import json
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchphase.io.formats.rasters import IMAGE_SUFFIXES
from torchphase.io.formats.stacks import Stack, raw_stack
from torchphase.io.guards import RefusedError, check_size, reading

# MATLAB has no arrays of fewer than two axes, so our .mat files list the true shapes here.
SHAPES_KEY = "array_shapes"
CONTAINERS = ("npz", "mat", "hdf5")
_SIGNATURES = {
    "npz": (b"PK",),
    "npy": (b"\x93NUMPY",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "picture": (b"\x89PNG",),
    "hdf5": (b"\x89HDF",),
}
_MATLAB_TYPES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclasses.dataclass
class Container:
    """Arrays that are read when they are asked for, by a key in any letter case.

    Attributes:
        shapes: the shape of each array, known without reading it.
        load: reads the array under a stored key.
        origin: "array", or "matlab", where vectors have two axes and stacks tend to come last.
        broken: a refusal for each link that leads nowhere. Only HDF5 has this and the rest.
        attribute: gives the named attribute of an array or group, or None.
        measured: gives where an array has values, if it has gaps.
        stack: gives an array of frames without reading it, or None if that cannot be done.
    """

    path: Path
    shapes: dict[str, tuple[int, ...]]
    load: Callable[[str], np.ndarray]
    origin: str = "array"
    broken: Mapping[str, str] = dataclasses.field(default_factory=dict)
    attribute: Callable[[str, str], Any] = lambda key, name: None
    measured: Callable[[str], np.ndarray | None] = lambda key: None
    stack: Callable[[str], Stack | None] = lambda key: None

    def __post_init__(self) -> None:
        self._true_shapes: dict[str, list[int]] = {}
        if SHAPES_KEY in self.shapes:
            with reading(self.path, "a .mat file"):
                self._true_shapes = dict(json.loads(str(self.read(SHAPES_KEY).item())))

    @property
    def keys(self) -> list[str]:
        """The names of the arrays."""
        return [key for key in self.shapes if key != SHAPES_KEY]

    def find(self, *names: str) -> str | None:
        """The stored key for the first of the names that is there."""
        for name in (name.strip("/") for name in names):
            if name in self.shapes:
                return name
            matches = [key for key in self.keys if _folded(key) == _folded(name)]
            if len(matches) > 1:
                raise RefusedError(
                    f"{self.path} holds {' and '.join(matches)}, which differ only in letter case; "
                    f"name one, as in {self.path}:{matches[0]}"
                )
            if matches:
                return matches[0]
            for link, refusal in self.broken.items():
                if f"{_folded(name)}/".startswith(f"{_folded(link)}/"):
                    raise RefusedError(refusal)
        return None

    def choose(self, given: str | None, usual: Sequence[str]) -> str:
        """The given key; else the only one, or one of the usual names."""
        if given is None and self.broken and not self.find(*usual):
            raise RefusedError(next(iter(self.broken.values())))  # it may have been the array
        if given is None and len(self.keys) == 1:
            return self.keys[0]
        key = self.find(*([given] if given else usual))
        if key is not None:
            return key
        missing = f"{self.path} has no {given or usual[0]!r}; {self.listing()}"

        def promise(key: str) -> tuple[int, bool]:
            return math.prod(self.shapes[key]), _is_mask(key) == _is_mask(usual[0])

        largest = max(self.keys, key=promise, default=None)
        if largest is None or math.prod(self.shapes[largest]) <= 1:
            raise RefusedError(f"{missing}, and none is an array; check that it is the right file")
        raise RefusedError(
            f"{missing}. Name one, as in {self.path}:{largest}, which has shape "
            f"{self.shapes[largest]}"
        )

    def listing(self) -> str:
        """The keys, for a message."""
        more = ", ..." if len(self.keys) > 40 else ""
        return f"its keys are {', '.join(self.keys[:40]) or '(none)'}{more}"

    def read(self, key: str) -> np.ndarray:
        """One array, in native byte order."""
        with reading(self.path, "a file of arrays"):
            array = self.load(key)
            shape = self._true_shapes.get(key)
            if shape is not None and math.prod(shape) in (0, array.size):
                array = array.ravel()[: math.prod(shape)].reshape(shape)
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def numbers(self, *names: str) -> np.ndarray | None:
        """The first of the named arrays that is there. It must hold numbers."""
        key = self.find(*names)
        return None if key is None else numeric(self.read(key), f"{self.path}:{key}")


def numeric(array: np.ndarray, name: object) -> np.ndarray:
    """The array in native byte order, if it holds numbers."""
    if array.dtype.kind not in "biufc" or array.size == 0:
        raise RefusedError(
            f"{name} must hold numbers, but has type {array.dtype} and shape {array.shape}"
        )
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _is_mask(key: str) -> bool:
    return any(word in key.casefold() for word in ("mask", "valid"))


def _folded(key: str) -> str:
    return key.replace("\\", "/").strip("/").casefold()


def file_kind(path: Path) -> str:
    """One of `CONTAINERS`, "npy", "tiff", "picture" or "text": by content, or else by name."""
    with path.open("rb") as file:
        head = file.read(1024)
    for kind, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    if head[512:516] == b"\x89HDF":  # behind MATLAB's header
        return "hdf5"
    if head[126:128] in (b"IM", b"MI") and b"\0" in head[124:126]:
        return "mat"
    by_name = {".mat": "mat", ".npz": "npz", ".h5": "hdf5", ".hdf5": "hdf5", ".cxi": "hdf5"}
    return (by_name | dict.fromkeys(IMAGE_SUFFIXES, "picture")).get(path.suffix.lower(), "text")


@contextlib.contextmanager
def open_container(path: Path, max_bytes: int) -> Iterator[Container]:
    """Open a file whose kind is one of `CONTAINERS`."""
    kind = file_kind(path)
    opener = {"npz": _open_npz, "mat": _open_mat, "hdf5": _open_hdf5}[kind]
    with contextlib.ExitStack() as stack:
        with reading(path, f"a valid {kind} file"):
            container = opener(path, max_bytes, stack)
        yield container


def read_npy(file: IO[bytes], size: int, name: object, max_bytes: int) -> np.ndarray:
    """An array in NumPy's format from a stream of `size` bytes."""
    shape, _, dtype = _npy_header(file)
    if dtype.hasobject:
        raise RefusedError(
            f"{name} holds pickled objects, which could run code; save plain numeric arrays"
        )
    check_size(name, shape, dtype.itemsize, max_bytes)
    if file.tell() + math.prod(shape) * dtype.itemsize > size:
        raise RefusedError(f"{name} is truncated: too short for its shape {shape}; copy it again")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def npy_stack(path: Path) -> Stack | None:
    """The frames of a .npy file without reading them; None if it does not hold them in order."""
    with path.open("rb") as file, reading(path, "a .npy file"):
        shape, is_transposed, dtype = _npy_header(file)
        offset = file.tell()
    is_whole = offset + math.prod(shape) * dtype.itemsize <= path.stat().st_size
    if len(shape) < 3 or 0 in shape or is_transposed or dtype.kind not in "biuf" or not is_whole:
        return None
    return raw_stack(path, offset, shape, dtype)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _open_npz(path: Path, max_bytes: int, stack: contextlib.ExitStack) -> Container:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
    if not members:
        raise RefusedError(f"{path} is an archive without arrays; save it with numpy.savez")

    def load(key: str) -> np.ndarray:
        with archive.open(members[key]) as file:
            return read_npy(file, members[key].file_size, f"{path}:{key}", max_bytes)

    def shape(key: str) -> tuple[int, ...]:
        with archive.open(members[key]) as file:
            return _npy_header(file)[0]

    return Container(path, {key: shape(key) for key in members}, load)


def _open_mat(path: Path, max_bytes: int, stack: contextlib.ExitStack) -> Container:
    import scipy.io
    import scipy.sparse

    variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}

    def load(key: str) -> np.ndarray:
        shape, kind = variables[key]
        if kind not in (*_MATLAB_TYPES, "char", "sparse"):
            raise RefusedError(
                f"{path}:{key} is a MATLAB {kind}; save its arrays as variables of their own, as "
                "with save(file, '-struct', name)"
            )
        dtype = np.dtype(_MATLAB_TYPES.get(kind, "f8"))
        check_size(f"{path}:{key}", shape, dtype.itemsize, max_bytes)
        array = scipy.io.loadmat(path, variable_names=[key])[key]
        if kind == "char":
            return np.char.rstrip(array)
        array = array.toarray() if scipy.sparse.issparse(array) else array
        # MATLAB stores whole doubles as small integers, and SciPy's own cure drops imaginary parts.
        return array if np.iscomplexobj(array) else array.astype(dtype, copy=False)

    shapes = {name: () if kind == "char" else shape for name, (shape, kind) in variables.items()}
    return Container(path, shapes, load, "matlab")


def _open_hdf5(path: Path, max_bytes: int, stack: contextlib.ExitStack) -> Container:
    import h5py

    from torchphase.io.formats import hdf5

    file = stack.enter_context(h5py.File(path, "r"))
    keys, broken = hdf5.list_datasets(file)
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    from_matlab |= any("MATLAB_class" in file[key].attrs for key in keys[:1])
    shapes = {key: (file[key].shape or ())[:: -1 if from_matlab else 1] for key in keys}

    def attribute(key: str, name: str) -> Any:
        value = file[key].attrs.get(name) if key in file else None
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def measured(key: str) -> np.ndarray | None:
        return hdf5.mapped_pixels(file[key]) if key in file else None

    def load(key: str) -> np.ndarray:
        check_size(f"{path}:{key}", shapes[key], file[key].dtype.itemsize, max_bytes)
        array = hdf5.read_dataset(file[key], f"{path}:{key}")
        if not from_matlab or array.dtype.kind == "U":
            return array
        if attribute(key, "MATLAB_empty"):
            return np.zeros((0, 0))
        if attribute(key, "MATLAB_class") == "char":
            return np.array(["".join(map(chr, row)).rstrip() for row in array.T])
        return array.T  # MATLAB writes its first axis fastest

    def frames(key: str) -> Stack | None:
        with reading(path, "a file of arrays"):
            return None if from_matlab else hdf5.open_stack(path, key)

    origin = "matlab" if from_matlab else "array"
    return Container(path, shapes, load, origin, broken, attribute, measured, frames)
