"""A few frames as a problem of their own, so that a trial costs the same however many there are."""

import math
from typing import Any

import torch
from torch import Tensor

from torchphase.operators.base import Operator
from torchphase.operators.detector import Detector
from torchphase.operators.fourier_ptychography import FourierPtychography
from torchphase.operators.ptychography import Ptychography, padded
from torchphase.operators.wrapper import overrides
from torchphase.problem.frames import Frames
from torchphase.refinement.joint import LARGE_ENTRIES
from torchphase.refinement.led_arrays import small_field

TRIAL_FRAMES = 25
# A scan of this many frames is long: epochs fit it, and a part of it stands for the whole.
LONG_SCAN = 128
# The pixels of such a part, unless that would be less than a quarter of so many frames.
PART_ENTRIES = 2**19


def central_part(operator: Operator, frames: Frames) -> tuple[Operator, Frames] | None:
    """The operator and the frames of the middle of a scan or an LED array; None for any other."""
    kinds = Ptychography | FourierPtychography
    whole: Any = next((part for part in operator.modules() if isinstance(part, kinds)), None)
    if whole is None or whole.measurement_shape != frames.shape or frames.shape[0] < 4:
        return None
    is_scan = isinstance(whole, Ptychography)
    points = (whole.positions if is_scan else whole.directions).detach()
    chosen = nearest(points, is_scan * points.median(0).values, TRIAL_FRAMES)
    points, frames = points[torch.tensor(chosen, device=points.device)], frames.subset(chosen)
    if is_scan:
        points, probe = points - points.round().amin(0), whole.aperture()[0].detach()
        return Ptychography(probe, points, propagator=whole.propagator), frames
    return small_field(whole, points, frames)


def nearest(points: Tensor, centre: Tensor, count: int) -> list[int]:
    """The numbers of the points (J, 2) that lie nearest to a centre."""
    return (points.detach() - centre).norm(dim=1).cpu().argsort(stable=True)[:count].tolist()


def is_long_scan(operator: Operator) -> bool:
    """Whether it has many positions and a dear sweep, and steps that an epoch can take."""
    path = operator._scan_path
    if path is None or not operator.traits().scan or operator.batched_samples:
        return False
    stage = operator.detector_stage()
    if overrides(path.scan, "aperture", "corners") or (stage and not stage.keeps_rows):
        return False
    shape = operator.measurement_shape
    return shape[0] >= LONG_SCAN and math.prod(shape) >= LARGE_ENTRIES


def has_parts(operator: Operator) -> bool:
    """Whether it is a long scan with no other stage than a detector, so that it can be cut."""
    scan = operator.operator if isinstance(operator, Detector) else operator
    return type(scan) is Ptychography and is_long_scan(operator)


def neighbours(operator: Operator, frame: int) -> list[int]:
    """The frames of the part around one frame of a long scan, in order."""
    count = PART_ENTRIES // math.prod(operator.measurement_shape[1:])
    points = operator._scan_path.scan.positions.detach()
    return sorted(nearest(points, points[frame], min(max(count, LONG_SCAN // 4), LONG_SCAN - 1)))


def scan_part(operator: Any, rows: list[int]) -> Any:
    """The operator of some frames. Its object is only as large as their windows need."""
    index = torch.tensor(rows, device="cpu")
    if isinstance(operator, Detector):
        ndim, own = len(operator.measurement_shape), dict[str, Tensor]()
        for name in operator._inputs:
            value = getattr(operator, name)
            by_frame = value is not None and value.ndim == ndim - 2 * (name == "gains")
            own |= {name: value.detach()[index]} if by_frame and len(value) > 1 else {}
        return operator._sibling(operator=scan_part(operator.operator, rows), **own)
    positions = operator.positions.detach()[index]
    part = operator._sibling(positions=positions, _held=None, _is_far_off=True)
    part.signal_shape = part._needed()
    return part


def signal_part(x: Tensor, whole: Any, part: Any) -> Tensor:
    """The pixels of x (B, H, W) that the operator of a part sees."""
    margins = []
    for axis in (1, 0):
        before = whole.origin[axis] - part.origin[axis]
        margins += [before, part.signal_shape[axis] - x.shape[axis + 1] - before]
    return padded(x, margins)
