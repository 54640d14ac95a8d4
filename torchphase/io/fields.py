"""Collects the named fields of a problem from its main file and any separate ones."""

import os
from collections.abc import Mapping

import numpy as np
from torch import Tensor

from torchphase._tensors import ArrayLike
from torchphase.io.arrays import DATA_NAMES, Source, Stored, numeric, read_stored
from torchphase.io.containers import Container, container_kind, open_container
from torchphase.io.folders import FRAME_GROUPS, expand_files, is_many, named_files, split_key
from torchphase.io.guards import RefusedError, check_version, existing_file
from torchphase.io.operator_fields import ARRAY_PREFIX, GEOMETRY

_PLAIN = (
    "masks", "matrix", "valid", "dark", "truth", "support", "probe", "probe_guess", "wavelength",
    "padding", "band_limit", "signal_shape", "padded_shape", "centered",
)  # fmt: skip
# Each field, and the keys under which it is found.
NAMES = {name: (name,) for name in _PLAIN} | {
    "positions": ("positions", "positions_px"),
    "pixel_size": ("pixel_size", "pixel", "pixel_eff"),
    "distances": ("distances", "z", "z_eff"),
}
OPERATOR_KINDS = {"masks", "matrix", "operator", "positions"}

Given = Source | ArrayLike | float


def collect(
    source: Source, given: Mapping[str, Given | None], decimal: str | None, max_bytes: int
) -> dict[str, Stored]:
    """All the fields, with the measurements under "intensity" or "amplitude"."""
    for name in given.keys() - NAMES.keys():
        raise ValueError(f"there is no field {name!r}; the fields are {', '.join(NAMES)}")
    separate = {
        name: _separate(name, value, decimal, max_bytes)
        for name, value in given.items()
        if value is not None
    }
    path, key = split_key(source) if isinstance(source, str | os.PathLike) else (None, None)
    if path is not None and is_many(path):  # the dark frame may lie among the others
        source = expand_files([source], *FRAME_GROUPS, without=named_files(given.values()))  # type: ignore[list-item]
    if path is None or not path.is_file() or not container_kind(existing_file(path)):
        return {"intensity": read_stored(source, DATA_NAMES, decimal, max_bytes)} | separate
    replaced = separate.keys() | (OPERATOR_KINDS if separate.keys() & OPERATOR_KINDS else set())
    with open_container(path, max_bytes) as container:
        return _from_container(container, key, replaced) | separate


def _separate(name: str, value: Given, decimal: str | None, max_bytes: int) -> Stored:
    if isinstance(value, str | os.PathLike):
        return read_stored(value, NAMES[name], decimal, max_bytes)
    array = value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
    return Stored(numeric(array, name), "array")


def _from_container(container: Container, key: str | None, replaced: set[str]) -> dict[str, Stored]:
    origin = container.origin
    version = container.find("format_version")
    if version is not None:
        check_version(container.path, container.read(version).ravel()[0])
        origin = "frames"  # we wrote it, so its axes are in our order

    def read(name: str) -> Stored:
        return Stored(numeric(container.read(name), f"{container.path}:{name}"), origin)

    if key is None and all(map(container.find, DATA_NAMES)):
        raise RefusedError(
            f"{container.path} holds both intensity and amplitude; name one, as in "
            f"{container.path}:intensity"
        )
    data = container.choose(key, DATA_NAMES)
    kind = "amplitude" if data.rpartition("/")[2].casefold() == "amplitude" else "intensity"
    fields = {kind: read(data)}
    group = data[: data.rfind("/") + 1]  # fields may lie beside the data or at the top
    for name in NAMES.keys() - replaced:
        found = container.find(*(prefix + alias for prefix in (group, "") for alias in NAMES[name]))
        is_idle = name in GEOMETRY and (container.find("masks", "matrix") or "masks" in replaced)
        if found not in (None, data) and not is_idle:
            fields[name] = read(str(found))
    if "operator" in container.keys and version is not None and "operator" not in replaced:
        fields["operator"] = Stored(container.read("operator"), origin)
        fields |= {name: read(name) for name in container.keys if name.startswith(ARRAY_PREFIX)}
    fields["keys"] = Stored(np.asarray(container.listing()), origin)
    return fields
