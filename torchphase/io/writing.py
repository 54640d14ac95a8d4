"""Atomic writes that never replace a file by surprise."""

import contextlib
import json
import os
import secrets
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchphase.io.formats.containers import SHAPES_KEY
from torchphase.io.guards import PathLike

ARRAY_SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")


def check_destination(path: PathLike, suffixes: Collection[str] | None, overwrite: bool) -> Path:
    """Make the folder and try writing in it, so that no work is done for a file that cannot be."""
    file = Path(path)
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder; name a file")
    if suffixes is not None and file.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {file}: its name must end in {', '.join(suffixes)}")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        trial = _scratch(file)
        trial.touch()
        trial.unlink()
    except OSError as error:
        raise PermissionError(
            f"cannot write in {file.parent} ({error.strerror}); choose another destination"
        ) from None
    if file.exists() and not overwrite:
        raise FileExistsError(
            f"{file} exists; choose another name, or replace it with --overwrite (overwrite=True)"
        )
    return file


def _scratch(file: Path) -> Path:
    return file.with_name(f".{secrets.token_hex(6)}.partial{file.suffix}")


@contextlib.contextmanager
def atomic(path: PathLike, suffixes: Collection[str] | None, overwrite: bool) -> Iterator[Path]:
    """A hidden file to write, which takes the destination's name once it is whole."""
    file = check_destination(path, suffixes, overwrite)
    scratch = _scratch(file)
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        check_destination(file, None, overwrite)
        scratch.replace(file)
    finally:
        scratch.unlink(missing_ok=True)


def as_arrays(values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Tensors, numbers and strings as arrays, without the entries that are None."""
    return {
        key: value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
        for key, value in values.items()
        if value is not None
    }


def write_figure(path: PathLike, figure: Any, overwrite: bool) -> None:
    """A matplotlib figure, as PNG."""
    with atomic(path, (".png",), overwrite) as scratch:
        figure.savefig(scratch, dpi=90, format="png", bbox_inches="tight")


def write_arrays(
    path: PathLike,
    arrays: Mapping[str, np.ndarray],
    overwrite: bool,
    add: Callable[[Any], None] | None = None,
) -> None:
    """Named arrays of numbers or strings, as .npz, .mat or HDF5 by the suffix.

    `add` writes another program's layout into the open HDF5 file too.
    """
    with atomic(path, ARRAY_SUFFIXES if add is None else None, overwrite) as scratch:
        suffix = scratch.suffix.lower()
        if suffix == ".npz":
            with scratch.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
        elif suffix == ".mat":
            _write_mat(scratch, arrays)
        else:
            import h5py

            with h5py.File(scratch, "w") as store:
                for key, array in arrays.items():
                    is_text = array.dtype.kind == "U"
                    store[key] = array.astype(h5py.string_dtype()) if is_text else array
                if add is not None:
                    add(store)


def _write_mat(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    import scipy.io

    if any(array.nbytes >= 2**31 for array in arrays.values()):
        raise ValueError("a .mat variable holds at most 2 GiB; write .h5, which MATLAB reads too")
    shapes = json.dumps({key: array.shape for key, array in arrays.items()})
    flat = {key: a.ravel() if a.dtype.kind == "U" else a for key, a in arrays.items()}
    scipy.io.savemat(path, {**flat, SHAPES_KEY: shapes}, appendmat=False, oned_as="column")
