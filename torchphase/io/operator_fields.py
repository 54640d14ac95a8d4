"""Operators to and from the named arrays of a problem file."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchphase._tensors import as_tensor
from torchphase.io.descriptions import build, describe, replace_leaves
from torchphase.io.guards import RefusedError, reading, require
from torchphase.io.size_limits import build_within, check_operators
from torchphase.io.writing import as_arrays
from torchphase.operators.base import Operator
from torchphase.operators.coded_diffraction import CodedDiffraction
from torchphase.operators.dense import DenseOperator, GaussianOperator
from torchphase.operators.fourier import OversampledFourier
from torchphase.operators.fourier_ptychography import FourierPtychography
from torchphase.operators.propagation import Propagation
from torchphase.operators.ptychography import Ptychography
from torchphase.operators.sparse import SparseOperator

Fields = Mapping[str, np.ndarray]

# The arrays of an operator that has no fields of its own are named with this and a number.
ARRAY_PREFIX = "operator_array_"
GEOMETRY = ("wavelength", "pixel_size", "distances")
OPTICS = (*GEOMETRY, "defocus", "numerical_aperture")


def to_fields(operator: Operator) -> dict[str, np.ndarray]:
    """The fields from which `from_fields` builds the same operator."""
    fields: dict[str, Any] = {"signal_shape": operator.signal_shape}
    propagator = getattr(operator, "propagator", None)
    if operator.batched_samples:
        return described(operator)
    if type(operator) is CodedDiffraction:
        fields = {"masks": operator.transmission()}
    elif type(operator) is DenseOperator or type(operator) is GaussianOperator:
        fields["matrix"] = operator.matrix
    elif type(operator) is SparseOperator:
        fields["matrix"] = operator.matrix.to_dense()
    elif type(operator) is OversampledFourier:
        fields["padded_shape"] = operator.padded_shape
    elif _is_plain_propagation(operator):
        fields |= _geometry(operator)
    elif type(operator) is Ptychography and (
        propagator is None or _is_plain_propagation(propagator)
    ):
        fields |= {"probe": operator.probe, "positions": operator.positions}
        fields |= {} if propagator is None else _geometry(propagator)
    else:
        return described(operator)
    return as_arrays(fields)


def _is_plain_propagation(operator: Any) -> bool:
    """Whether the fields say all of it. A reader of version 1 would pass over any others."""
    if type(operator) is not Propagation:
        return False
    return operator.shifts is None and not np.any(operator.border) and not np.ndim(operator.padding)


def _geometry(operator: Any) -> dict[str, Any]:
    return {name: getattr(operator, name) for name in (*GEOMETRY, "padding", "band_limit")}


def described(operator: Operator) -> dict[str, np.ndarray]:
    """The field `operator`, a description of any of our classes, and its arrays."""
    fields: dict[str, np.ndarray] = {}

    def store(tensor: Tensor) -> str:
        key = f"{ARRAY_PREFIX}{len(fields)}"
        fields[key] = tensor.to_dense().numpy(force=True)
        return key

    description = describe(operator)
    try:
        build(description)
    except RefusedError:
        raise ValueError(
            f"a file cannot hold the code of this {type(operator).__name__}; save the problem with "
            "op=None and pass operator= to load_problem"
        ) from None
    text = json.dumps(replace_leaves(description, Tensor, store))
    return fields | {"operator": np.asarray(text)}


def from_fields(fields: Fields, data_shape: tuple[int, ...], max_bytes: int) -> Operator | None:
    """The operator that the fields define, if any.

    Masks must already be stacked first, and `data_shape` must end with the shape of a frame.
    """
    if "masks" in fields and "matrix" in fields:
        raise RefusedError("there are both masks and a matrix; keep the one that made the data")
    shape = _whole_numbers(fields, "signal_shape")
    operator: Operator
    if "masks" in fields:
        operator = CodedDiffraction(fields["masks"])
    elif "matrix" in fields:
        operator = DenseOperator(fields["matrix"], shape)
    elif "operator" in fields:
        with reading("the field 'operator'", "a description"):
            description = json.loads(fields["operator"].item())
        arrays = {k: as_tensor(v, k) for k, v in fields.items() if k.startswith(ARRAY_PREFIX)}
        description = replace_leaves(description, str, lambda text: arrays.get(text, text))
        operator = build_within(description, "the field 'operator'", max_bytes)
        if not isinstance(operator, Operator):
            raise RefusedError("the field 'operator' does not describe an operator")
    elif "directions" in fields:
        operator = _microscope(fields, data_shape[-2:])
    elif "positions" in fields:
        operator = _ptychography(fields, shape, data_shape)
    elif "distances" in fields:
        border = _margin(fields, "border")
        frame = np.array(data_shape[-2:])
        with_border = tuple((frame + 2 * np.asarray(border) * (frame > 1)).tolist())
        operator = _propagation(fields, shape or with_border, border)
    elif shape is not None or "support" in fields or "padded_shape" in fields:
        shape = shape or (fields["support"].shape if "support" in fields else None)
        padded = _whole_numbers(fields, "padded_shape") or data_shape[-len(shape or ()) :]
        operator = OversampledFourier(shape or padded, padded)
    else:
        return None
    check_operators(operator, max_bytes)
    return operator


def _whole_numbers(fields: Fields, name: str) -> tuple[int, ...] | None:
    if name not in fields:
        return None
    values = fields[name].ravel()
    if len(values) > 8 or not np.isfinite(values).all() or (values % 1).any():
        raise RefusedError(f"{name} must be a few whole numbers; got {values[:8].tolist()}")
    return tuple(int(value) for value in values)


def _margin(fields: Fields, name: str) -> int | tuple[int, ...]:
    sizes = _whole_numbers(fields, name) or (0,)
    return sizes if len(sizes) > 1 else sizes[0]


def _microscope(fields: Fields, frame: tuple[int, ...]) -> FourierPtychography:
    require(fields, ("wavelength", "pixel_size", "numerical_aperture"), "Fourier ptychography")
    pixel, pupil = fields["pixel_size"].ravel(), fields.get("pupil")
    if np.ptp(pixel) > 1e-6 * pixel[0]:
        raise RefusedError(f"Fourier ptychography needs square pixels; got {pixel.tolist()}")
    return FourierPtychography(
        frame,
        fields["directions"],
        wavelength=fields["wavelength"].item(),
        pixel_size=pixel[0].item(),
        numerical_aperture=fields["numerical_aperture"].item(),
        defocus=fields["defocus"].item() if "defocus" in fields else 0.0,
        pupil=None if pupil is None or pupil.size == 1 else pupil,  # one number stands for none
        upsampling=(_whole_numbers(fields, "upsampling") or (None,))[0],
    )


def _propagation(
    fields: Fields, shape: tuple[int, ...], border: int | tuple[int, ...] = 0
) -> Propagation:
    require(fields, GEOMETRY, "propagation")
    distances = fields["distances"]
    single = distances.size == 1 and distances.ndim != 1
    return Propagation(
        shape,
        wavelength=fields["wavelength"].item(),
        pixel_size=fields["pixel_size"].ravel().tolist(),
        distances=distances.item() if single else distances.ravel().tolist(),
        padding=_margin(fields, "padding"),
        border=border,
        band_limit=bool(fields["band_limit"].item()) if "band_limit" in fields else None,
    )


def _ptychography(
    fields: Fields, shape: tuple[int, ...] | None, data_shape: tuple[int, ...]
) -> Ptychography:
    probe = fields.get("probe", fields.get("probe_guess"))
    if probe is None:
        probe = np.ones(data_shape[-2:], dtype=np.float32)
    propagator = _propagation(fields, probe.shape[-2:]) if "distances" in fields else None
    return Ptychography(probe, fields["positions"], propagator=propagator, signal_shape=shape)
