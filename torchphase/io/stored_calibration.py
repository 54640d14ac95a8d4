"""The refined operator in a result file, and its use on the next sample."""

import contextlib

import numpy as np
import torch

from torchphase._tensors import as_tensor
from torchphase.io.guards import PathLike, RefusedError, check_version
from torchphase.io.operator_fields import ARRAY_PREFIX, from_fields
from torchphase.io.results import NOMINAL_POSITIONS, read_fields
from torchphase.operators.base import Operator
from torchphase.operators.detector import Detector
from torchphase.operators.ptychography import Ptychography


def is_result(path: PathLike, max_bytes: int) -> bool:
    """Whether a file is one of our results."""
    with contextlib.suppress(RefusedError):
        return {"format_version", "solver"} <= read_fields(
            path, max_bytes, "format_version|solver"
        ).keys()
    return False


def read_calibration(path: PathLike, max_bytes: int) -> tuple[Operator, np.ndarray | None]:
    """The operator in a result, and for a scan the positions from which they were refined."""
    keys = f"format_version|solver|{NOMINAL_POSITIONS}|operator|{ARRAY_PREFIX}.*"
    fields, operator = read_fields(path, max_bytes, keys), None
    if {"format_version", "solver", "operator"} <= fields.keys():
        check_version(path, fields["format_version"].ravel()[0])
        operator = from_fields(fields, (), max_bytes)
    if operator is None:
        raise RefusedError(
            f"{path} holds no refined operator. A result has one if something was refined, it is "
            "a .npz, .mat or .h5 file, and the operator has no code of your own"
        )
    return operator, fields.get(NOMINAL_POSITIONS)


def calibrated(own: Operator | None, stored: Operator, nominal: np.ndarray | None) -> Operator:
    """The stored operator; for a scan along another path, only its probe and its background."""
    scan = stored.operator if isinstance(stored, Detector) else stored
    if not (isinstance(own, Ptychography) and isinstance(scan, Ptychography)):
        return stored
    before = scan.positions if nominal is None else as_tensor(nominal, NOMINAL_POSITIONS)
    if own.positions.shape == before.shape and torch.allclose(
        own.positions.double(), before.double(), atol=1e-3
    ):
        return stored
    moved = Ptychography(scan.probe, own.positions, propagator=scan.propagator)
    if not isinstance(stored, Detector) or (
        stored.background is None and stored.flat_field is None
    ):
        return moved
    return Detector(
        moved, binning=stored.binning, flat_field=stored.flat_field, background=stored.background
    )
