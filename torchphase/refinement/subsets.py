"""A few frames as a problem of their own, so that a trial costs the same however many there are."""

from typing import Any

from torchphase.operators.base import Operator
from torchphase.operators.fourier_ptychography import FourierPtychography
from torchphase.operators.ptychography import Ptychography
from torchphase.problem.frames import Frames

TRIAL_FRAMES = 25


def central_part(operator: Operator, frames: Frames) -> tuple[Operator, Frames] | None:
    """The operator and the frames of the middle of a scan or an LED array; None for any other."""
    kinds = Ptychography | FourierPtychography
    whole: Any = next((part for part in operator.modules() if isinstance(part, kinds)), None)
    if whole is None or whole.measurement_shape != frames.shape or frames.shape[0] < 4:
        return None
    is_scan = isinstance(whole, Ptychography)
    points = (whole.positions if is_scan else whole.directions).detach()
    chosen = (points - is_scan * points.median(0).values).norm(dim=1).argsort()[:TRIAL_FRAMES]
    points, frames = points[chosen], frames.rearranged(lambda y: y[:, chosen])
    if is_scan:
        points = points - points.round().amin(0)
        return Ptychography(
            whole.aperture()[0].detach(), points, propagator=whole.propagator
        ), frames
    lengths = {name: float(getattr(whole, name)) for name in whole._lengths}
    part = FourierPtychography(whole.frame_shape, points, pupil=whole.pupil.detach(), **lengths)  # type: ignore[arg-type]
    part.upsampling = min(part.upsampling, whole.upsampling)
    return part, frames
