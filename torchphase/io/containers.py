"""Files of named arrays: NumPy, MATLAB and HDF5. The kind is told by content, not by name."""

import contextlib
import json
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchphase.io.guards import RefusedError, check_size, reading

# Where CXI and NeXus files keep their frames.
STANDARD_DATASETS = ("entry_1/data_1/data", "entry/data/data")
# MATLAB has no arrays of fewer than two axes, so our .mat files list the true shapes here.
SHAPES_KEY = "array_shapes"
_MATLAB_TYPES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class Container:
    """Arrays that are read when they are asked for, by a key in any letter case.

    Attributes:
        origin: "array", or "matlab", where vectors have two axes and stacks tend to come last.
    """

    def __init__(
        self, path: Path, keys: Sequence[str], load: Callable[[str], np.ndarray], from_matlab: bool
    ) -> None:
        self.path, self.keys, self._load = path, list(keys), load
        self.origin = "matlab" if from_matlab else "array"
        self._shapes: dict[str, list[int]] = {}
        if SHAPES_KEY in self.keys:
            with reading(path, "a .mat file"):
                self._shapes = dict(json.loads(str(self.read(SHAPES_KEY).item())))
            self.keys.remove(SHAPES_KEY)

    def find(self, *names: str) -> str | None:
        """The stored key for the first of the names that is there."""
        for name in (name.strip("/") for name in names):
            if name in self.keys:
                return name
            matches = [key for key in self.keys if key.casefold() == name.casefold()]
            if len(matches) > 1:
                raise RefusedError(
                    f"{self.path} holds {' and '.join(matches)}, which differ only in letter case; "
                    f"name one, as in {self.path}:{matches[0]}"
                )
            if matches:
                return matches[0]
        return None

    def choose(self, given: str | None, usual: Sequence[str]) -> str:
        """The given key; else the only one, one of the usual names, or a standard dataset."""
        if given is None and len(self.keys) == 1:
            return self.keys[0]
        names = [given] if given else [*usual, *STANDARD_DATASETS]
        key = self.find(*names)
        if key is None:
            raise RefusedError(
                f"{self.path} has no {' or '.join(map(repr, names[:2]))}; {self.listing()}. Name "
                f"one, as in {self.path}:{self.keys[0] if self.keys else 'KEY'}"
            )
        return key

    def listing(self) -> str:
        """The keys, for a message."""
        more = ", ..." if len(self.keys) > 40 else ""
        return f"its keys are {', '.join(self.keys[:40]) or '(none)'}{more}"

    def read(self, key: str) -> np.ndarray:
        """One array, in native byte order."""
        with reading(self.path, "a file of arrays"):
            array = self._load(key)
            shape = self._shapes.get(key)
            if shape is not None and math.prod(shape) in (0, array.size):
                array = array.ravel()[: math.prod(shape)].reshape(shape)
        return array.astype(array.dtype.newbyteorder("="), copy=False)


def container_kind(path: Path) -> str | None:
    """The format, if the file holds named arrays: "npz", "mat" or "hdf5"."""
    with path.open("rb") as file:
        head = file.read(1024)
    if head.startswith(b"PK"):
        return "npz"
    if b"\x89HDF" in (head[:4], head[512:516]):
        return "hdf5"
    if head.startswith((b"\x93NUMPY", b"II*", b"MM\0*", b"\x89PNG")):
        return None
    suffix = path.suffix.lower()
    if head[126:128] in (b"IM", b"MI") and b"\0" in head[124:126]:
        return "mat"
    by_name = {".mat": "mat", ".npz": "npz", ".h5": "hdf5", ".hdf5": "hdf5", ".cxi": "hdf5"}
    return by_name.get(suffix)


@contextlib.contextmanager
def open_container(path: Path, max_bytes: int) -> Iterator[Container]:
    """Open a file for which `container_kind` has an answer."""
    kind = container_kind(path)
    with contextlib.ExitStack() as stack:
        with reading(path, f"a valid {kind} file"):
            opener = {"npz": _open_npz, "mat": _open_mat, "hdf5": _open_hdf5}[str(kind)]
            container = opener(path, max_bytes, stack)
        yield container


def read_npy(file: IO[bytes], size: int, name: object, max_bytes: int) -> np.ndarray:
    """An array in NumPy's format from a stream of `size` bytes."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise RefusedError(
            f"{name} holds pickled objects, which could run code; save plain numeric arrays"
        )
    check_size(name, shape, dtype.itemsize, max_bytes)
    if file.tell() + math.prod(shape) * dtype.itemsize > size:
        raise RefusedError(f"{name} is truncated: too short for its shape {shape}; copy it again")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _open_npz(path: Path, max_bytes: int, stack: contextlib.ExitStack) -> Container:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
    if not members:
        raise RefusedError(f"{path} is an archive without arrays; save it with numpy.savez")

    def load(key: str) -> np.ndarray:
        with archive.open(members[key]) as file:
            return read_npy(file, members[key].file_size, f"{path}:{key}", max_bytes)

    return Container(path, list(members), load, from_matlab=False)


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

    return Container(path, list(variables), load, from_matlab=True)


def _open_hdf5(path: Path, max_bytes: int, stack: contextlib.ExitStack) -> Container:
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    keys: list[str] = []

    def collect(group: Any, prefix: str, parents: list[Any]) -> None:
        # h5py's own visitor skips the soft links through which CXI files name their frames.
        for name in group:
            item = group.get(name)
            if isinstance(item, h5py.Dataset):
                keys.append(prefix + name)
            elif isinstance(item, h5py.Group) and item not in parents and name[0] != "#":
                collect(item, f"{prefix}{name}/", [*parents, item])

    collect(file, "", [file])
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    from_matlab = from_matlab or any("MATLAB_class" in file[key].attrs for key in keys[:1])

    def load(key: str) -> np.ndarray:
        dataset = file[key]
        check_size(f"{path}:{key}", dataset.shape, dataset.dtype.itemsize, max_bytes)
        if h5py.check_string_dtype(dataset.dtype):
            return np.asarray(dataset.asstr()[()]).astype(str)
        array = np.asarray(dataset[()])
        if array.dtype.names is not None and len(array.dtype.names) == 2:
            first, second = sorted(array.dtype.names, key=lambda name: name[0] in "iI")
            array = array[first] + 1j * array[second]
        if not from_matlab:
            return array
        if dataset.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if dataset.attrs.get("MATLAB_class") == b"char":
            return np.array(["".join(map(chr, row)).rstrip() for row in array.T])
        return array.T  # MATLAB writes its first axis fastest

    return Container(path, keys, load, from_matlab)
