"""What every reader checks: that a file is there, whole, of a known version and not too large."""

import contextlib
import math
import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]

FORMAT_VERSION = 1
MAX_BYTES = 16 * 2**30


class RefusedError(ValueError):
    """A message that is already fit for the user."""


def require(fields: Collection[str], names: Sequence[str], setup: str) -> None:
    """Refuse a set-up that lacks some of its fields, and name their options."""
    if missing := [name for name in names if name not in fields]:
        flags = " and ".join(f"--{name.replace('_', '-')}" for name in missing)
        raise RefusedError(
            f"{setup} also needs {' and '.join(missing)}; give {flags}, with lengths in metres"
        )


def existing_file(path: PathLike) -> Path:
    """The path of a file that has some content."""
    file = Path(path)
    if file.is_dir():
        raise RefusedError(f"{file} is a folder; name a file")
    if not file.exists():
        raise FileNotFoundError(f"{file} does not exist; check the path")
    if file.stat().st_size == 0:
        raise RefusedError(f"{file} is empty; copy or export it again")
    return file


def check_size(what: object, shape: Sequence[int], itemsize: int, max_bytes: int) -> None:
    """Refuse an array by its declared shape, before any memory is taken for it."""
    size = math.prod(map(int, shape)) * itemsize
    if size > max_bytes:
        raise RefusedError(
            f"{what} has shape {tuple(shape)} and needs {size / 2**30:.3g} GiB, past the limit of "
            f"{max_bytes / 2**30:.3g} GiB; raise it with --max-gigabytes or max_bytes="
        )


def check_version(path: object, version: Any) -> None:
    """Refuse what a later release wrote."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise RefusedError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade torchphase"
        )


@contextlib.contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Turn whatever a file library raises on damaged content into one line."""
    try:
        yield
    except (RefusedError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # the libraries raise nearly every type on damaged input
        detail = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise RefusedError(
            f"{path} is truncated, damaged or not {kind} ({detail[:160]}); copy or export it again"
        ) from error
