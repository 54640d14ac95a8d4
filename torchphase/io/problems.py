"""Problem files: measurements with their operator."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchphase import __version__
from torchphase._arguments import one_of, positive
from torchphase._batch import prepare
from torchphase._tensors import ArrayLike, as_floating, as_tensor
from torchphase.io.arrays import Source, Stored
from torchphase.io.fields import OPERATOR_KINDS, Given, collect
from torchphase.io.guards import FORMAT_VERSION, MAX_BYTES, PathLike, RefusedError
from torchphase.io.layout import STACK_AXES, arrange, mask_axis, readings
from torchphase.io.operator_fields import GEOMETRY, from_fields, guess_probe, to_fields
from torchphase.io.writing import write_arrays
from torchphase.operators.base import Operator
from torchphase.operators.ptychography import Ptychography
from torchphase.priors.combination import as_prior
from torchphase.priors.constraints import Support
from torchphase.reconstruction.driver import reconstruct
from torchphase.reconstruction.inputs import require_far_field, uncenter
from torchphase.reconstruction.result import Result


@dataclasses.dataclass(eq=False, kw_only=True)
class StoredProblem:
    """Measurements in the form that `reconstruct` takes.

    Attributes:
        y: intensities, (..., *measurement_shape), dark-subtracted and with DC at index 0.
        operator: the operator.
        valid: the pixels to trust, if some are not; broadcasts to y.
        truth: the signal, if the file has it.
        support: where the signal may be non-zero, if the file says.
        refine: ("probe",) if the probe is only a guess.
        notes: what was inferred while reading.
    """

    y: Tensor
    operator: Operator
    valid: Tensor | None = None
    truth: Tensor | None = None
    support: Tensor | None = None
    refine: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def reconstruct(self, solver: Any = None, **options: Any) -> Result:
        """`reconstruct` with this problem's valid pixels, support and refinement."""
        if self.support is not None:
            options["prior"] = as_prior(Support(self.support), options.get("prior"))
        options = {"valid": self.valid, "refine": self.refine} | options
        return reconstruct(self.y, self.operator, solver, **options)

    def to(self, device: torch.device | str) -> "StoredProblem":
        """The problem on a device. The operator moves in place, as modules do."""
        tensors = {
            k: v.to(device) for k, v in vars(self).items() if isinstance(v, Tensor | Operator)
        }
        return dataclasses.replace(self, **tensors)  # type: ignore[arg-type]


def save_problem(
    path: PathLike,
    y: ArrayLike,
    op: Operator | None,
    *,
    valid: ArrayLike | None = None,
    truth: ArrayLike | None = None,
    support: ArrayLike | None = None,
    overwrite: bool = False,
) -> None:
    """Write intensities and their operator atomically, as .npz, .mat, .h5 or .hdf5."""
    if op is not None:
        prepare(y, op, valid=valid)
    given = {"intensity": y, "valid": valid, "truth": truth, "support": support}
    arrays = {k: as_tensor(v, k).numpy(force=True) for k, v in given.items() if v is not None}
    record = {"format_version": np.asarray(FORMAT_VERSION), "version": np.asarray(__version__)}
    write_arrays(path, arrays | ({} if op is None else to_fields(op)) | record, overwrite)


def load_problem(
    source: Source,
    *,
    operator: Operator | None = None,
    amplitude: bool = False,
    centered: bool = False,
    phase_masks: bool = False,
    saturation: float | None = None,
    stack_axis: str | None = None,
    decimal: str | None = None,
    max_bytes: int = MAX_BYTES,
    **fields: Given | None,
) -> StoredProblem:
    """Read measurements and their operator, from one file or several.

    Args:
        source: a problem file, or anything that `read_array` takes.
        operator: used if neither the source nor `fields` define one.
        amplitude: the data are amplitudes, whatever their key says.
        centered: the patterns, `valid` and `dark` have DC in the middle.
        phase_masks: the masks are phases in radians.
        saturation: raw values at or above this are not valid.
        stack_axis: "first" or "last", where the shapes do not show how masks or frames are stacked.
        decimal: the decimal mark of text files, where they do not show it.
        max_bytes: refuse any array whose declared size is larger.
        **fields: `masks`, `matrix`, `valid`, `dark` or any other field of a problem file, as a
            source or as a value. They take the place of the file's own.
    """
    if stack_axis is not None:
        one_of(stack_axis, "stack_axis", STACK_AXES)
    found = collect(source, fields, decimal, max_bytes)
    data = found.get("intensity") or found["amplitude"]
    if data.values.dtype.kind == "c":
        raise RefusedError(f"{source} holds complex values; measurements must be real")
    notes = []
    values = {name: stored.values for name, stored in found.items()}
    if "masks" in found:
        values["masks"], stack_axis = _masks(found, data, phase_masks, stack_axis)
        if stack_axis == "last":
            notes.append(f"The masks of shape {found['masks'].values.shape} are stacked last.")
    elif phase_masks:
        raise RefusedError("there are no masks to read as phases; give them with --masks")
    _check_geometry(fields, found)
    # A support or a shape alone means one far-field pattern only if nothing else is on offer.
    if operator is None or found.keys() & {*OPERATOR_KINDS, "distances", "padded_shape"}:
        operator = from_fields(values, data.values.shape, max_bytes)
    if (
        "matrix" in found
        and found["matrix"].origin == "matlab"
        and np.size(values.get("signal_shape", 0)) > 1
    ):
        notes.append(
            "signal_shape is filled row by row. If the matrix acts on MATLAB's X(:), reverse "
            "signal_shape and transpose the result."
        )
    if operator is None:
        raise RefusedError(
            f"{source} has no masks, matrix or other operator ({values.get('keys', 'no keys')}); "
            "give --masks or --matrix, for one far-field pattern --support or --signal-shape, or "
            "for a folder of problem files a folder as -o"
        )

    shape = operator.measurement_shape
    stacked = len(shape) > operator.frame_ndim
    raw = arrange(data, f"the data in {source}", shape, stacked, stack_axis)
    beside = {
        name: _per_pixel(found[name], name, raw.shape, operator, stack_axis)
        for name in found.keys() & {"valid", "dark"}
    }
    y, valid = _calibrate(raw, beside, saturation, amplitude or "amplitude" in found)
    if centered or bool(values.get("centered", np.zeros(1)).any()):
        require_far_field(operator)
        y = uncenter(y, operator)
        valid = None if valid is None else uncenter(valid, operator)
    is_scan = "positions" in found and isinstance(operator, Ptychography)
    if is_scan and not found.keys() & {"probe", "probe_guess"}:
        guess_probe(operator, y, valid)  # type: ignore[arg-type]
    signals = {
        name: as_tensor(arrange(found[name], name, operator.signal_shape, False, stack_axis), name)
        for name in found.keys() & {"truth", "support"}
    }
    batch = y.shape[: -len(shape)]
    if "truth" in signals and signals["truth"].shape[: -len(operator.signal_shape)] not in (
        batch,
        (),
        (1,),
    ):
        raise RefusedError(
            f"truth has shape {tuple(signals['truth'].shape)}, but the batch is {tuple(batch)}"
        )
    refine = ("probe",) if is_scan and "probe" not in found else ()
    return StoredProblem(
        y=y, operator=operator, valid=valid, refine=refine, notes=tuple(notes), **signals
    )


def _check_geometry(given: dict[str, Given | None], found: dict[str, Stored]) -> None:
    """Lengths that the caller went to the trouble of giving must not go unused."""
    lengths = [name for name in GEOMETRY if given.get(name) is not None]
    if lengths and found.keys() & {"masks", "matrix"}:
        raise RefusedError(f"masks and matrices take no {lengths[0]}; leave it out")
    if lengths and "distances" not in found:
        raise RefusedError(f"{lengths[0]} is for near-field data, which also needs distances")


def _masks(
    found: dict[str, Stored], data: Stored, are_phases: bool, stack_axis: str | None
) -> tuple[np.ndarray, str]:
    masks = found["masks"].values
    if are_phases:
        if masks.dtype.kind == "c":
            raise RefusedError("the masks are complex, so they are not phases; drop --phase-masks")
        masks = np.exp(1j * masks.astype(np.result_type(masks, np.float32)))
    if masks.ndim < 2:
        raise RefusedError(f"masks must have shape (L, *signal_shape); got {masks.shape}")
    stack_axis = stack_axis or mask_axis(found["masks"], data, found.get("truth"))
    moves = stack_axis == "last" and found["masks"].origin != "frames"
    return np.moveaxis(masks, -1, 0) if moves else masks, stack_axis


def _per_pixel(
    stored: Stored, name: str, shape: tuple[int, ...], operator: Operator, stack_axis: str | None
) -> np.ndarray:
    """`valid` or `dark`, for all the data, one sample or one frame, so that it broadcasts."""
    sample, frame = operator.measurement_shape, shape[-operator.frame_ndim :]
    options = [
        *readings(stored, sample, len(sample) > len(frame), stack_axis).values(),
        stored.values,
        stored.values.squeeze(),
    ]
    for array in options:
        sizes = zip(array.shape[::-1], shape[::-1], strict=False)
        if array.ndim <= len(shape) and all(size in (1, full) for size, full in sizes):
            return np.broadcast_to(array, np.broadcast_shapes(array.shape, frame))
    if name == "dark":  # several exposures of the dark frame
        for array in readings(stored, frame, False, stack_axis).values():
            return array.reshape(-1, *frame).mean(0)
    raise RefusedError(
        f"{name} has shape {stored.values.shape}; it must match one frame {frame} or the "
        f"data {shape}"
    )


def _calibrate(
    raw: np.ndarray, beside: dict[str, np.ndarray], saturation: float | None, are_amplitudes: bool
) -> tuple[Tensor, Tensor | None]:
    valid = beside["valid"] != 0 if "valid" in beside else None
    if saturation is not None:
        unsaturated = raw < positive(saturation, "saturation")
        valid = unsaturated if valid is None else valid & unsaturated
    exact_in_single = raw.dtype.kind == "f" or max(int(raw.max()), -int(raw.min())) <= 2**24
    y = as_floating(raw if exact_in_single else raw.astype(np.float64), "y")
    if "dark" in beside:
        y = y - as_tensor(beside["dark"], "dark").to(y.dtype)
    y = y.relu().square() if are_amplitudes else y
    return y, None if valid is None else as_tensor(valid, "valid")
