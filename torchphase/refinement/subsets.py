"""A few frames of a scan as a problem of their own, so that a trial costs the same for any scan."""

from torchphase.operators.base import Operator
from torchphase.operators.ptychography import Ptychography
from torchphase.problem.frames import Frames

TRIAL_FRAMES = 25


def central_part(operator: Operator, frames: Frames) -> tuple[Ptychography, Frames] | None:
    """The operator and the frames of the middle of a scan; None for any other set-up."""
    scan = next((part for part in operator.modules() if isinstance(part, Ptychography)), None)
    if scan is None or scan.measurement_shape != frames.shape or len(scan.positions) < 4:
        return None
    positions = scan.positions.detach()
    chosen = (positions - positions.median(0).values).norm(dim=1).argsort()[:TRIAL_FRAMES]
    positions = positions[chosen] - positions[chosen].round().amin(0)
    part = Ptychography(scan.aperture()[0].detach(), positions, propagator=scan.propagator)
    return part, frames.rearranged(lambda y: y[:, chosen])
