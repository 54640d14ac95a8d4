"""Collects the named fields of a problem from its main file and any separate ones."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchphase._tensors import ArrayLike
from torchphase.io import arrays, folders
from torchphase.io.arrays import Source, Stored, read_stored
from torchphase.io.formats.compressed import is_compressed, uncompressed
from torchphase.io.formats.containers import CONTAINERS, Container, file_kind, npy_stack, numeric
from torchphase.io.formats.stacks import Stack
from torchphase.io.guards import MAX_BYTES, RefusedError, check_version, existing_file
from torchphase.io.layouts import fold_slice, imlow_hdr, ptychodus
from torchphase.io.layouts.position_tables import as_pairs
from torchphase.io.layouts.recognition import (
    MASK_KEYS,
    open_file,
    parameter_file,
    recognise,
    trusted_pixels,
)
from torchphase.io.operator_fields import ARRAY_PREFIX, GEOMETRY

_PLAIN = (
    "masks", "matrix", "valid", "invalid", "dark", "flat", "truth", "support", "probe",
    "probe_guess", "wavelength", "padding", "band_limit", "signal_shape", "padded_shape",
    "focus_distance", "directions", "numerical_aperture", "pupil", "defocus", "upsampling",
    "border", "led_pitch", "led_height", "led_offset", "led_shape", "glass_thickness",
    "glass_index", "centered",
)  # fmt: skip
# Each field, and the keys under which it is found. Any key but the first is a guess.
NAMES = {name: (name,) for name in _PLAIN} | {
    "positions": ("positions", "positions_px"),
    "pixel_size": ("pixel_size", "pixel", "pixel_eff"),
    "distances": ("distances", "z", "z_eff"),
}
OPERATOR_KINDS = {"masks", "matrix", "operator", "positions", "directions"}
# What a file may say about its optics, which is idle once masks or a matrix stand for them.
_OPTICS = {*GEOMETRY, "focus_distance", "translations", "detector_distance", "detector_pixel"}
# The second file of ptychodus or fold_slice. It is given like a field, and holds several.
PARAMETERS = "parameters"

Given = Source | ArrayLike | float | Stored | dict[str, Stored]


@dataclasses.dataclass
class Found:
    """What the files hold, before any of it is interpreted.

    Attributes:
        data: the measurements.
        fields: all the other arrays.
        given: the fields that the caller gave apart from the main file.
        guessed: for each field that was taken from a key of another name, that key.
        layout: whose conventions the file follows, such as "CXI".
        listing: the keys of the main file, for a message.
        stack: reads the frames, while `data` only stands in for them.
        notes: what was inferred.
    """

    data: Stored
    fields: dict[str, Stored]
    given: set[str] = dataclasses.field(default_factory=set)
    guessed: dict[str, str] = dataclasses.field(default_factory=dict)
    layout: str = ""
    listing: str = ""
    stack: Stack | None = None
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def are_amplitudes(self) -> bool:
        """Whether the key or the layout says that the data are amplitudes."""
        name = self.data.key.rpartition("/")[2].casefold()
        return name in arrays.AMPLITUDE_NAMES or self.layout == imlow_hdr.FRAME_KEY


def read_shared(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options of `load_problem` with their files read, once for all the problems of a job."""
    decimal, max_bytes = options.get("decimal"), options.get("max_bytes", MAX_BYTES)
    return dict(options) | {
        name: _read_given(name, value, decimal, max_bytes)
        for name, value in options.items()
        if name in (*NAMES, PARAMETERS) and folders.is_source(value)
    }


def collect(
    source: Source,
    given: Mapping[str, Given | None],
    decimal: str | None,
    max_bytes: int,
    may_be_lazy: bool = False,
) -> Found:
    """The measurements, or a `stack` of them that has not been read, and all the fields."""
    for name in given.keys() - {*NAMES, PARAMETERS}:
        raise ValueError(f"there is no field {name!r}; the fields are {', '.join(NAMES)}")
    source = _without_corrections(source, given)
    separate = {
        name: _read_given(name, value, decimal, max_bytes)
        for name, value in given.items()
        if value is not None
    }
    parameters = dict(separate.pop(PARAMETERS, {}))
    path, key = folders.split_key(source) if isinstance(source, str | os.PathLike) else (None, None)
    found = None
    if path is not None and path.is_file():
        if not parameters and (beside := parameter_file(path)):
            parameters = _parameters(beside, max_bytes)
        may_be_lazy = may_be_lazy and not is_compressed(existing_file(path))
        with uncompressed(existing_file(path), max_bytes) as file:
            if file_kind(file) in CONTAINERS:
                with open_file(file, max_bytes) as container:
                    found = _from_container(container, key, set(separate), may_be_lazy)
            elif (
                may_be_lazy and not key and file_kind(file) == "npy" and (stack := npy_stack(file))
            ):
                found = Found(Stored(stack.stand_in(), "array"), {}, stack=stack)
    found = found or Found(read_stored(source, arrays.DATA_NAMES, decimal, max_bytes), {})
    found.layout = next((own.key for own in parameters.values()), found.layout)
    if "positions" in separate:  # the file's own numbers do not go with them
        parameters.pop("position_indexes", None)
    found.fields |= {name: own._replace(key="") for name, own in parameters.items()} | separate
    found.given = set(separate)
    return found


def read_tables(found: Found, columns: str | Sequence[str] | None, unit: str | None) -> None:
    """Put positions and directions in our order and unit, by their header or the caller's words."""
    fields = found.fields
    names = columns.split(",") if isinstance(columns, str) else columns
    if (names or unit) and "positions" not in fields:
        raise RefusedError("--position-columns and --position-unit describe --positions; give them")
    if (table := fields.get("directions")) and table.columns:
        sines = as_pairs(table.values, table.columns, "px", "the table of directions")[0]
        fields["directions"] = Stored(sines, "array")
    table = fields.get("positions")
    if table is None or not (names or unit or table.columns or table.values.shape[1:] == (3,)):
        return
    if table.values.shape == (2, 3) and not (names or table.columns):  # three points, in columns
        table = table._replace(values=table.values.T)
    points, are_lengths = as_pairs(
        table.values, names or table.columns, unit, "the table of positions"
    )
    del fields["positions"]
    fields["positions_in_metres" if are_lengths else "positions"] = Stored(points, "array")


def _without_corrections(source: Source, given: Mapping[str, Given | None]) -> Source:
    """Dark frames, flat fields and masks may lie among the frames."""
    if not isinstance(source, str | os.PathLike):
        apart = folders.named_files(given.get(name) for name in ("dark", "flat"))
        listed = list(source)
        frames = [item for item in source if Path(item).resolve() not in apart]
    elif folders.is_many(folders.split_key(source)[0]):
        apart = folders.named_files(given.values())
        listed = list(folders.expand_files([source], *folders.FRAME_GROUPS))
        frames = list(folders.expand_files([source], *folders.FRAME_GROUPS, without=apart))
    else:
        return source
    return frames[0] if len(frames) == 1 and frames != listed else frames


def _read_given(name: str, value: Any, decimal: str | None, max_bytes: int) -> Any:
    if isinstance(value, Stored | dict):
        return value
    if name == PARAMETERS:
        return _parameters(value, max_bytes)
    if not folders.is_source(value):
        array = value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
        return Stored(numeric(array, name), "array")
    if name != "valid":
        return read_stored(value, NAMES[name], decimal, max_bytes)
    stored = read_stored(value, (name, *MASK_KEYS), decimal, max_bytes)
    return stored._replace(values=trusted_pixels(stored.key, stored.values))


def _parameters(path: Any, max_bytes: int) -> dict[str, Stored]:
    """The fields of a second file, each with the name of its layout as the key."""
    with uncompressed(existing_file(path), max_bytes) as file:
        if file_kind(file) not in CONTAINERS:
            raise RefusedError(f"{file} is not the second file that ptychodus or fold_slice writes")
        with open_file(file, max_bytes) as container:
            scan = fold_slice.read_parameters(container)
            layout = "ptychodus" if scan is None else "fold_slice"
            scan = scan or ptychodus.read_parameters(container)
    return {name: Stored(array, "frames", layout) for name, array in scan.items()}


def _from_container(
    container: Container, key: str | None, given: set[str], may_be_lazy: bool
) -> Found:
    origin = container.origin
    version = container.find("format_version")
    if version is not None:
        check_version(container.path, container.read(version).ravel()[0])
        origin = "frames"  # we wrote it, so its axes are in our order

    def read(name: str) -> Stored:
        return Stored(numeric(container.read(name), f"{container.path}:{name}"), origin, name)

    intensity = container.find(*arrays.INTENSITY_NAMES) if key is None else None
    if intensity and container.find(*arrays.AMPLITUDE_NAMES):
        raise RefusedError(
            f"{container.path} holds both intensity and amplitude; name one, as in "
            f"{container.path}:{intensity}"
        )
    data = container.choose(key, (*arrays.DATA_NAMES, imlow_hdr.FRAME_KEY))
    stack = container.stack(data) if may_be_lazy else None
    frames = read(data) if stack is None else Stored(stack.stand_in(), origin, data)
    found = Found(frames, {}, listing=container.listing(), stack=stack)
    unwanted = given | (OPERATOR_KINDS if given & OPERATOR_KINDS else set())
    if given & {"masks", "matrix"} or container.find("masks", "matrix"):
        unwanted |= _OPTICS
    found.layout, readers = recognise(container, data)
    group = data[: data.rfind("/") + 1]  # fields may lie beside the data or at the top
    for name in sorted(NAMES.keys() - unwanted):
        own = container.find(*(prefix + alias for prefix in (group, "") for alias in NAMES[name]))
        if own is not None and own != data:
            found.fields[name] = read(own)
            if own.rpartition("/")[2].casefold() != name:
                found.guessed[name] = own
    unwanted |= {"led_offset"} if "directions" in given else set()
    for name in sorted(readers.keys() - unwanted - found.fields.keys()):
        if (array := readers[name]()) is not None:
            found.fields[name] = Stored(array, "array")
    if (measured := container.measured(data)) is not None:
        measured = measured if stack else np.broadcast_to(measured, container.shapes[data])
        found.fields["measured"] = Stored(measured, origin)
    if "operator" in container.keys and version is not None and "operator" not in unwanted:
        found.fields["operator"] = Stored(container.read("operator"), origin)
        found.fields |= {key: read(key) for key in container.keys if key.startswith(ARRAY_PREFIX)}
    return found
