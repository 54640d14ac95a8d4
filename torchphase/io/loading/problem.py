"""`load_problem`: from files to measurements with their operator."""

import copy
import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchphase._arguments import one_of, whole_number
from torchphase._tensors import as_tensor
from torchphase.io.arrays import Source, Stored
from torchphase.io.guards import MAX_BYTES, PathLike, RefusedError
from torchphase.io.loading.axes import STACK_AXES, Axes, frames_last, mask_axis
from torchphase.io.loading.corrections import Corrections
from torchphase.io.loading.fields import OPERATOR_KINDS, Found, Given, collect, read_tables
from torchphase.io.loading.framing import Framing
from torchphase.io.loading.geometry import (
    Arrays,
    check_sense,
    frame_count,
    move_sample,
    overlap_note,
    resolve,
)
from torchphase.io.loading.intensities import pipeline, read_later, read_now
from torchphase.io.loading.leds import add_directions
from torchphase.io.loading.selection import select_frames
from torchphase.io.loading.summary import load_summary
from torchphase.io.operator_fields import from_fields
from torchphase.io.orientations import ORIENTATIONS
from torchphase.io.problems import StoredProblem
from torchphase.io.stored_calibration import Calibration
from torchphase.operators.base import Operator
from torchphase.problem.batch import prepare
from torchphase.problem.lazy import LazyFrames
from torchphase.reconstruction.autofocus import autofocus as find_focus
from torchphase.reconstruction.result import ReconstructionWarning
from torchphase.refinement.probes import disc_probe, focused_probe, mean_amplitude

# A mask that keeps less than this share of the pixels may well mark the bad ones.
LEAST_KEPT = 0.1


def load_problem(
    source: Source,
    *,
    operator: Operator | None = None,
    amplitude: bool = False,
    centered: bool = False,
    phase_masks: bool = False,
    saturation: float | None = None,
    orientation: str | int | None = None,
    center: Sequence[float] | None = None,
    crop: int | Sequence[int] | None = None,
    bin: int = 1,
    modes: int = 1,
    calibration: PathLike | None = None,
    led_order: str | None = None,
    autofocus: bool | Sequence[float] = False,
    stack_axis: str | None = None,
    decimal: str | None = None,
    max_bytes: int = MAX_BYTES,
    lazy: bool | None = False,
    position_columns: str | Sequence[str] | None = None,
    position_unit: str | None = None,
    **fields: Given | None,
) -> StoredProblem:
    """Read measurements and their operator, from one file or several.

    Args:
        source: a problem file, another program's file, or anything that `read_array` takes.
        operator: used if neither the source nor `fields` define one.
        amplitude: the data are amplitudes, whatever their key says.
        centered: the patterns, `valid`, `dark` and `flat` have DC in the middle.
        phase_masks: the masks are phases in radians.
        saturation: raw values at or above this are not valid.
        orientation: how to turn the frames: "none", "flip-columns", "flip-rows", "flip-both",
            "transpose", or "transpose-" and one of the flips.
        center: the (row, column) of DC in a stored pattern; in the near field, of the crop.
        crop: keep this many pixels of each stored frame, N or (H, W), around the centre.
        bin: sum squares of this many pixels a side; with `flat`, average them.
        modes: give the probe of a scan this many incoherent modes, and refine it.
        calibration: a result file. What was refined there and still applies goes into the source's
            operator. A source without one takes the whole stored operator.
        led_order: "raster" or "spiral"; by default told from the brightness of the frames.
        autofocus: find the distance of holograms: True, or the nearest and farthest to try.
        stack_axis: "first" or "last", where the shapes do not show how masks or frames are stacked.
        decimal: the decimal mark of text files, where they do not show it.
        max_bytes: refuse any array that would take more memory.
        lazy: leave the frames of a scan or an LED array in their HDF5 or .npy file, and give `y` as
            `LazyFrames`. Those of other files are held in their stored type. None chooses by size.
        position_columns: the columns of `positions`, such as "index,x,y", in place of a header.
        position_unit: that of `positions`, such as "um". By default the header's, or else pixels.
        **fields: `masks`, `matrix`, `valid`, `dark`, `flat`, `focus_distance` or any other field of
            a problem file, as a source or as a value. They take the place of the file's own.
            `parameters` is the second file of ptychodus or fold_slice.
    """
    if stack_axis is not None:
        one_of(stack_axis, "stack_axis", STACK_AXES)
    found = collect(source, fields, decimal, max_bytes, lazy is not False)
    name = source if isinstance(source, str | os.PathLike) else f"{source[0]} and the rest"
    described = f"the data in {name} has shape {found.data.values.shape}"
    if found.data.values.dtype.kind == "c":
        raise RefusedError(f"{name} holds complex values; measurements must be real")
    read_tables(found, position_columns, position_unit)
    select_frames(found, lazy, name, max_bytes)
    add_directions(found, led_order)
    if autofocus and not found.fields.keys() & {"distances", "directions"} and calibration is None:
        stated = found.fields.get("detector_distance") if "focus_distance" in found.fields else None
        found.fields["distances"] = stated or Stored(np.zeros(()), "array")
    check_sense(found, name)
    notes = found.notes
    if "masks" in found.fields:
        stack_axis = _stack_masks(found, phase_masks, stack_axis, notes)
    elif phase_masks:
        raise RefusedError("there are no masks to read as phases; give them with --masks")
    layout = frames_last(found.data, frame_count(found), stack_axis, _signal_ndim(found))
    if orientation is None and "orientation" in found.fields:
        orientation = found.fields["orientation"].values.ravel()[0].item()
    if center is None and "center" in found.fields:
        stored = found.fields["center"].values.ravel().round().tolist()
        center = None if stored == [size // 2 for size in layout[-2:]] else stored
    framing = Framing.checked(layout[-2:], orientation, center, crop, bin)
    values = resolve(found, framing)

    # A support or a shape alone means one far-field pattern only if nothing else is on offer.
    if (
        values.keys() & {*OPERATOR_KINDS, "distances", "padded_shape"}
        or operator is calibration is None
    ):
        operator = from_fields(values, (*layout[:-2], *framing.shape), max_bytes)
    calibrated: list[str] = []
    if calibration is not None:
        operator, calibrated = _calibrated(
            operator, Calibration(calibration, max_bytes), values, notes
        )
    if operator is None:
        raise _no_operator(found, name)
    if "positions" in values and (note := overlap_note(values, framing)):
        notes.append(note)
    matrix = found.fields.get("matrix")
    if matrix and matrix.origin == "matlab" and np.size(values.get("signal_shape", 0)) > 1:
        notes.append(
            "signal_shape is filled row by row. If the matrix acts on MATLAB's X(:), reverse "
            "signal_shape and transpose the result."
        )

    sample = _stored_sample(operator, framing, described)
    axes = Axes(sample, sample[-operator.frame_ndim :], stack_axis)
    amplitude = amplitude or found.are_amplitudes
    data = axes.arrange(found.data, f"the data in {name}")
    corrections = Corrections(data, not found.stack, found.fields, axes, saturation, amplitude)
    centered = centered or bool(values.get("centered", np.zeros(1)).any())
    finish = pipeline(corrections, framing, operator, centered)
    y: Any
    if found.stack is None:
        y, valid = read_now(data, finish, operator)
    elif data.shape == found.stack.shape and len(data) == operator.measurement_shape[0]:
        y, valid = read_later(found.stack, finish, corrections.has_frame_masks)
    else:
        raise RefusedError("only one stack of frames, stacked first, can be lazy; leave out lazy")
    if corrections.kept_share < LEAST_KEPT:
        notes.append(
            f"The mask keeps only {corrections.kept_share:.1%} of the pixels. If it marks the bad "
            "ones, give it as --invalid (invalid=) in place of --valid."
        )

    if autofocus:
        operator = _focused(y, valid, operator, autofocus, values, notes)
    is_scan = "positions" in values and hasattr(operator, "probe") and "operator" not in calibrated
    is_blind = is_scan and not values.keys() & {"probe", "probe_guess"}
    if is_blind:
        _guess_probe(operator, y, valid, values)
    gains_modes = whole_number(modes, "modes") > getattr(operator, "modes", 1)
    if gains_modes:
        if not hasattr(operator, "probe"):
            raise RefusedError("modes are for the probe of a scan; leave out --modes")
        operator = copy.deepcopy(operator)  # it may be the caller's
        operator.modes = modes  # type: ignore[assignment]
    steps = {
        "frames stacked last": sample != axes.frame
        and data.squeeze().shape != found.data.values.squeeze().shape,
        "dark subtracted": "dark" in values,
        "flat field divided out": "flat" in values,
        "amplitudes squared": amplitude,
        "DC in the middle": centered,
        f"{0 if valid is None else int((~valid).sum())} invalid pixels": valid is not None,
        "probe guessed from the mean frame": is_blind,
        "read as needed": isinstance(y, LazyFrames),
        "distance found by autofocus": bool(autofocus),
        f"calibration from {calibration} ({', '.join(calibrated) or 'none applies'})": bool(
            calibration
        ),
    }
    taken = [step for step, is_taken in steps.items() if is_taken]
    return StoredProblem(
        y=y,
        operator=operator,
        valid=valid,
        refine=("probe",) if gains_modes or (is_scan and "probe" not in values) else (),
        notes=tuple(notes),
        pixel_size=_object_pixel(values, operator),
        orientation=ORIENTATIONS[framing.orientation],
        probe_from_data=is_blind,
        acquisition=_acquisition(values),
        understood=load_summary(found, values, framing, operator, y.shape, taken),
        **_signals(found, values, operator, y, stack_axis),
    )


def _calibrated(
    own: Operator | None, calibration: Calibration, values: Arrays, notes: list[str]
) -> tuple[Operator, list[str]]:
    """The operator to use, and the names of what it took from the calibration."""
    if own is None:
        return calibration.operator, ["operator"]
    has_probe = "positions" not in values or "probe" in values
    operator, reasons = calibration.applied(own, _object_pixel(values, own), has_probe)
    notes += [
        f"The calibration of the {name} is not used, since this data has {reason}."
        for name, reason in reasons.items()
        if reason
    ]
    if "probe" in reasons:  # so it is neither guessed nor refined again
        values["probe"] = operator.probe.numpy(force=True)  # type: ignore[operator]
    return operator, [name for name, reason in reasons.items() if not reason]


def _guess_probe(scan: Any, y: Tensor, valid: Tensor | None, values: Arrays) -> None:
    """A disc if the file gives its size, and else the mean frame sent back from the detector."""
    frames = prepare(y, scan, valid=valid).frames
    if isinstance(y, LazyFrames):  # a few hundred frames give the mean as well as all
        frames = frames.subset(range(0, len(y), 1 + len(y) // 256))
    scan.probe = focused_probe(scan, mean_amplitude(scan, frames))
    if "probe_diameter" in values and (pixel := _object_pixel(values, scan)) is not None:
        disc = disc_probe(scan, [values["probe_diameter"].item() / size for size in pixel])
        scan.probe = disc * (scan.probe.norm() / disc.norm())


def _focused(
    y: Tensor,
    valid: Tensor | None,
    operator: Operator,
    search: bool | Sequence[float],
    values: Arrays,
    notes: list[str],
) -> Operator:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReconstructionWarning)  # the problem's notes hold it
        focus = find_focus(y, operator, search=None if search is True else search, valid=valid)  # type: ignore[arg-type]
    notes += [focus.note] if focus.note else []
    if "directions" in values:
        values["defocus"] = np.asarray(focus.distance)
    elif "magnification" in values:
        move_sample(values, focus.distance, max(operator.signal_shape))
        focus.operator.pixel_size = values["pixel_size"].ravel().tolist()
        distances: Any = operator.distances
        focus.operator.distances = values["distances"].reshape(np.shape(distances)).tolist()
    return focus.operator


def _stack_masks(found: Found, are_phases: bool, stack_axis: str | None, notes: list[str]) -> str:
    """Make the masks transmissions, stacked first, and tell where they were stacked."""
    stored = found.fields["masks"]
    masks = stored.values
    if are_phases:
        if masks.dtype.kind == "c":
            raise RefusedError("the masks are complex, so they are not phases; drop --phase-masks")
        masks = np.exp(1j * masks.astype(np.result_type(masks, np.float32)))
    if masks.ndim < 2:
        raise RefusedError(f"masks must have shape (L, *signal_shape); got {masks.shape}")
    stack_axis = stack_axis or mask_axis(stored, found.data, found.fields.get("truth"))
    if stack_axis == "last" and stored.origin != "frames":
        notes.append(f"The masks of shape {masks.shape} are stacked last.")
        masks = np.moveaxis(masks, -1, 0)
    found.fields["masks"] = stored._replace(values=masks)
    return stack_axis


def _signal_ndim(found: Found) -> int:
    fields = found.fields
    if "signal_shape" in fields:
        return fields["signal_shape"].values.size
    return fields["support"].values.ndim if "support" in fields else 2


def _no_operator(found: Found, name: object) -> RefusedError:
    lacks = f"{name} has no masks, matrix or other operator"
    if found.layout == "ptychodus":
        return RefusedError(
            f"{lacks}; give the second file of ptychodus or fold_slice with --parameters"
        )
    if found.fields.keys() & {"probe", "probe_guess"}:
        return RefusedError(f"{lacks}; a probe also needs --positions")
    if not found.listing and found.data.key and not found.given:
        return RefusedError(
            f"{lacks}, as only {found.data.key!r} is read from several files. For one result from "
            "each file give a folder as -o; for frames give --masks, --positions or --distances"
        )
    return RefusedError(
        f"{lacks}{f' ({found.listing})' * bool(found.listing)}; give --masks or --matrix, for a "
        "scan --positions, for holograms --distances, --wavelength and --pixel-size, or for one "
        "far-field pattern --support or --signal-shape"
    )


def _stored_sample(operator: Operator, framing: Framing, described: str) -> tuple[int, ...]:
    """The operator's measurement shape, for frames as they are stored."""
    shape = operator.measurement_shape
    if framing.is_idle:
        return shape
    if operator.frame_ndim != 2 or shape[-2:] != framing.shape:
        raise RefusedError(
            f"{described}, and its frames become {framing.shape}, but the operator needs "
            f"{shape[-operator.frame_ndim :]}; check --crop, --bin and --orientation"
        )
    return (*shape[:-2], *framing.stored)


def _acquisition(values: Arrays) -> dict[str, Any]:
    found: dict[str, Any] = {
        name: float(values[name].ravel()[0])
        for name in values.keys() & {"wavelength", "detector_distance"}
    }
    return found | ({"indexes": values["position_indexes"]} if "position_indexes" in values else {})


def _object_pixel(values: Arrays, operator: Operator) -> tuple[float, ...] | None:
    if operator.signal_pixel_size is not None:
        return operator.signal_pixel_size
    if "pixel_size" not in values or len(operator.signal_shape) > 2:
        return None
    pixel = values["pixel_size"].ravel()[: len(operator.signal_shape)]
    return tuple(np.broadcast_to(pixel, len(operator.signal_shape)).tolist())


def _signals(
    found: Found, values: Arrays, operator: Operator, y: Tensor, stack_axis: str | None
) -> dict[str, Tensor]:
    shape = operator.signal_shape
    signals = {
        name: as_tensor(Axes(shape, shape, stack_axis).arrange(found.fields[name], name), name)
        for name in values.keys() & {"truth", "support"}
    }
    batch = y.shape[: -len(operator.measurement_shape)]
    if "truth" in signals and signals["truth"].shape[: -len(shape)] not in (batch, (), (1,)):
        raise RefusedError(
            f"truth has shape {found.fields['truth'].values.shape}, but the batch is {tuple(batch)}"
        )
    return signals
