"""Result files, and the figure of a result."""

import contextlib
import functools
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchphase import __version__
from torchphase.io.descriptions import describe, replace_leaves
from torchphase.io.formats.containers import CONTAINERS, file_kind, open_container
from torchphase.io.formats.rasters import open_picture, read_tiff
from torchphase.io.guards import (
    FORMAT_VERSION,
    MAX_BYTES,
    PathLike,
    RefusedError,
    check_version,
    existing_file,
    reading,
)
from torchphase.io.layouts import cxi, ptychodus
from torchphase.io.layouts.exports import scan_result
from torchphase.io.operator_fields import described
from torchphase.io.photographs import write_image
from torchphase.io.writing import (
    ARRAY_SUFFIXES,
    as_arrays,
    atomic,
    check_destination,
    write_arrays,
    write_figure,
)
from torchphase.metrics import align_phase
from torchphase.plotting.pictures import length_unit
from torchphase.reconstruction.result import Result, Status

RESULT_SUFFIXES = (*ARRAY_SUFFIXES, ".cxi", ".tif", ".tiff", ".png")
# The share of an image that may be imaginary or negative for its modulus to say it all.
NEGLIGIBLE_PHASE = 0.01
# The line of an ImageJ description that holds our metadata.
_IMAGEJ_KEY = "torchphase_record"
# The attributes of a result that every format holds, and those that only files of arrays do.
_RECORDED = (
    "seed",
    "tolerance",
    "residual",
    "iterations",
    "solved",
    "estimated_error",
    "pixel_size",
)
_ARRAYS = ("history", "rejected", "suspect", "inlier_residual", "over_noise")
NOMINAL_POSITIONS = "nominal_positions"


def phase_picture(path: Path) -> Path:
    """Where the phase goes when a result is written as PNG."""
    return path.with_name(f"{path.stem}_phase{path.suffix}")


def check_result_destination(path: PathLike, overwrite: bool) -> Path:
    """Find out before the work whether `save_result` could write here."""
    file = check_destination(path, RESULT_SUFFIXES, overwrite)
    if file.suffix.lower() == ".png":
        check_destination(phase_picture(file), None, overwrite)
    return file


def other_layout(file: Path, product: bool) -> str | None:
    """In words, the other program's layout that a result's file is to have, if any."""
    if product and file.suffix.lower() not in (".h5", ".hdf5"):
        raise ValueError(f"a ptychodus product is an HDF5 file; write {file.with_suffix('.h5')}")
    return "ptychodus product" if product else {".cxi": "CXI image"}.get(file.suffix.lower())


def save_result(
    path: PathLike, result: Result, *, overwrite: bool = False, product: bool = False
) -> None:
    """Write a result atomically, with its solver, settings, seed and version.

    x is stored with the global phase that makes it most nearly real and positive.

    Args:
        path: .npz, .mat, .h5 and .hdf5 hold everything. A float .tif holds x, or its amplitude and
            then its phase, and gives ImageJ the pixel size. A .png shows the amplitude, and
            NAME_phase.png any phase. A .cxi file of a scan holds what .h5 does, and CXI images of
            the probe and the object.
        result: from `reconstruct`.
        overwrite: replace an existing file.
        product: make the .h5 file of a scan a ptychodus product too.
    """
    file = check_result_destination(path, overwrite)
    x = align_phase(result.x, ndim=len(result.operator.signal_shape))
    phase = result.phase
    if phase is not None:  # it turns with x
        phase = phase + (x * result.x.conj()).sum((-2, -1), keepdim=True).angle()
    settings = replace_leaves(describe(result.solver), Tensor, lambda t: f"array {tuple(t.shape)}")
    moves = {name: {"moved": c.moved, "unit": c.unit} for name, c in result.refined.items()}
    texts = {"settings": settings, "notes": result.notes, "stages": result.stages, "refined": moves}
    record = as_arrays(
        {"format_version": FORMAT_VERSION, "version": __version__}
        | {"solver": type(result.solver).__name__, "status": np.asarray(result.status).tolist()}
        | {name: json.dumps(text) for name, text in texts.items()}
        | {name: getattr(result, name) for name in _RECORDED}
    )
    layout, add = other_layout(file, product), None
    if layout is not None:
        writer = ptychodus.write_product if product else cxi.write_images
        add = functools.partial(writer, scan=scan_result(result, x, layout))
    if add is not None or file.suffix.lower() in ARRAY_SUFFIXES:
        write_arrays(file, _arrays(result, x, record) | as_arrays({"phase": phase}), overwrite, add)
    else:
        write = _write_png if file.suffix.lower() == ".png" else _write_tiff
        write(file, x, phase, {key: value.tolist() for key, value in record.items()}, overwrite)


def _arrays(result: Result, x: Tensor, record: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Everything: each refined quantity under its name, and the operator unless it holds code."""
    arrays = as_arrays({"x": x} | {name: getattr(result, name) for name in _ARRAYS}) | record
    taken = {*arrays, "operator"}
    if result.operator.traits().scan:
        arrays |= as_arrays({"probe": getattr(result.operator, "probe", None)})
    for name, change in result.refined.items():
        key = re.sub(r"\W", "_", name)  # MATLAB's names have no dots
        arrays[f"refined_{key}" if key in taken else key] = change.after.numpy(force=True)
    if "positions" in result.refined:
        arrays[NOMINAL_POSITIONS] = result.refined["positions"].before.numpy(force=True)
    if result.wavefront is not None:
        arrays |= as_arrays({f"wavefront_{k}": v for k, v in vars(result.wavefront).items()})
    with contextlib.suppress(ValueError):
        arrays |= described(result.operator) if result.refined or result.wavefront else {}
    return arrays


def _has_phase(x: Tensor) -> bool:
    """Whether an aligned signal differs visibly from its modulus."""
    return bool((x - x.abs()).norm() > NEGLIGIBLE_PHASE * x.norm())


def _write_png(
    file: Path, x: Tensor, phase: Tensor | None, record: dict[str, Any], overwrite: bool
) -> None:
    text = {"torchphase": json.dumps(record)}
    if _has_phase(x) or phase_picture(file).exists():  # never leave the phase of an earlier result
        low, high = (-math.pi, math.pi) if phase is None else map(float, phase.aminmax())
        shown = (x.angle() if phase is None else phase) - low
        ends = text | {"radians": f"{low:.6g} to {high:.6g}"}
        write_image(phase_picture(file), shown, white=high - low, text=ends, overwrite=overwrite)
    write_image(file, x.abs(), text=text, overwrite=overwrite)


def _write_tiff(
    file: Path, x: Tensor, phase: Tensor | None, record: dict[str, Any], overwrite: bool
) -> None:
    import tifffile

    planes = torch.stack([x.abs(), x.angle() if phase is None else phase]) if x.is_complex() else x
    metadata = {"torchphase": record, "polar": x.is_complex(), "planes": list(planes.shape)}
    with atomic(file, None, overwrite) as scratch:
        pages = np.atleast_2d(planes.float().numpy(force=True))  # ImageJ opens no doubles
        options = {"metadata": metadata}
        if "pixel_size" in record and len(record["pixel_size"]) == 2:
            options = _for_imagej(pages.shape, record["pixel_size"], metadata)
            pages = pages.reshape(-1, *pages.shape[-2:])
        tifffile.imwrite(scratch, pages, photometric="minisblack", **options)  # type: ignore[arg-type]


def _for_imagej(
    shape: tuple[int, ...], pixel_size: list[float], metadata: dict[str, Any]
) -> dict[str, Any]:
    """Options for a TIFF that ImageJ opens to scale. tifffile's own mode would drop the record."""
    size, unit = length_unit(min(pixel_size))
    count = math.prod(shape[:-2])
    lines = {
        "ImageJ": "1.11a",
        "images": count,
        "slices": count,
        "unit": "micron" if unit == "µm" else unit,
        _IMAGEJ_KEY: json.dumps(metadata).replace("=", "\\u003d"),  # "=" parts key from value
    }
    return {
        "description": "".join(f"{key}={value}\n" for key, value in lines.items()),
        "resolution": (size / pixel_size[1], size / pixel_size[0]),
        "resolutionunit": "NONE",
        "metadata": None,
    }


def draw_result(
    path: PathLike,
    result: Result,
    *,
    unwrap: bool = False,
    overwrite: bool = False,
    measured: Tensor | None = None,
) -> None:
    """Write a PNG of the first sample's amplitude and phase, the convergence and any refinement.

    The phase is shown without its linear ramp, whose size the title gives. A scale bar is drawn
    where the result knows its pixel size. A volume is shown as three slices through its middle,
    and a pupil as its wavefront, its Zernike terms and the spots that it makes.

    Args:
        path: ends in .png.
        result: from `reconstruct`.
        unwrap: show the phase without its jumps of 2π.
        overwrite: replace an existing file.
        measured: for a pupil, the frames to show beside the fitted ones.
    """
    from torchphase.plotting import pupils, results  # matplotlib is slow to import

    if result.wavefront is not None:
        write_figure(path, pupils.pupil_figure(result, measured), overwrite)
    else:
        write_figure(path, results.result_figure(result, unwrap), overwrite)


def is_pending(path: Path, overwrite: bool, resume: bool, cure: str) -> bool:
    """Whether a job must make this result: resuming keeps one unless some of it is unfinished.

    Refuses now what could not be written later. `cure` says what to do about an existing file.
    """
    if resume and path.exists():
        try:
            status = read_fields(path, MAX_BYTES, "status")["status"]
        except (RefusedError, KeyError):
            raise FileExistsError(
                f"{path} is not a result of torchphase, so resuming will not replace it; move it "
                "away"
            ) from None
        if not np.isin(status, [Status.DIVERGED, Status.INTERRUPTED]).any():
            return False
    try:
        return bool(check_result_destination(path, overwrite or resume))
    except FileExistsError:
        raise FileExistsError(f"{path} exists; {cure}") from None


def can_go_on(path: Path) -> bool:
    """Whether an interrupted run has left its x here."""
    if not path.exists() or path.suffix.lower() == ".png":
        return False
    return bool(np.any(read_fields(path, MAX_BYTES, "status")["status"] == Status.INTERRUPTED))


def read_fields(path: PathLike, max_bytes: int, pattern: str = ".*") -> dict[str, np.ndarray]:
    """What a result in any format holds. Of a container, only the keys that match are read."""
    file = existing_file(path)
    kind = file_kind(file)
    if kind in CONTAINERS:
        with open_container(file, max_bytes) as container:
            return {
                key: container.read(key) for key in container.keys if re.fullmatch(pattern, key)
            }
    if kind == "picture":
        with open_picture(file, max_bytes) as image:
            return as_arrays(json.loads(image.info.get("torchphase", "{}")))
    if kind != "tiff":
        return {}
    planes, metadata = read_tiff(file, max_bytes)
    if _IMAGEJ_KEY in metadata:
        with reading(file, "a result"):
            metadata = json.loads(metadata[_IMAGEJ_KEY])
    planes = planes.reshape(metadata.get("planes", planes.shape))
    x = planes[0] * np.exp(1j * planes[1]) if metadata.get("polar") else planes
    return as_arrays(metadata.get("torchphase", {}) | {"x": x})


def load_result(path: PathLike, *, max_bytes: int = MAX_BYTES) -> dict[str, Any]:
    """The fields of a .npz, .mat, HDF5 or TIFF result.

    Arrays come as NumPy arrays, single values as Python's, `settings` and `refined` as dicts, and
    `notes` and `stages` as lists. `load_operator` builds the refined operator.
    """
    fields: dict[str, Any] = read_fields(path, max_bytes)
    if not {"x", "format_version", "settings", "notes"} <= fields.keys():
        raise RefusedError(f"{path} is not a result that torchphase wrote as arrays or TIFF")
    for key in fields.keys() & {"solved", "rejected", "suspect"}:
        fields[key] = fields[key].astype(bool)
    fields = {key: value if value.ndim else value.item() for key, value in fields.items()}
    check_version(path, fields["format_version"])
    texts = fields.keys() & {"settings", "notes", "stages", "refined"}
    return fields | {key: json.loads(fields[key]) for key in texts}
