"""How the probe and the positions of a scan are fitted."""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from torchphase._tensors import power, ratio, root
from torchphase.operators.base import ILLUMINATION_FLOOR
from torchphase.operators.ptychography.modes import orthogonalized
from torchphase.operators.refinable import Evidence, Refinable, Transmission
from torchphase.operators.scanning.windows import Scan


class Probe(Transmission):
    """The modes of the beam."""

    leads = True

    def curvature(self, evidence: Evidence) -> Tensor:
        seen = self.owner.seen_by_aperture(evidence.x)
        return seen.clamp_min(ILLUMINATION_FLOOR * seen.max())

    def moved(self, before: Tensor, after: Tensor) -> float:
        """The change of shape, since the brightness of a probe is arbitrary."""
        overlap = (before.conj() * after).sum().abs()
        cosine = ratio(overlap, root(power(before).sum()) * root(power(after).sum()))
        return float(root(2 - 2 * cosine))

    def fix_gauge(self, x: Tensor, before: Tensor, is_free: bool) -> Tensor:
        """The probe takes the brightness, so that the lit object has a root mean square of one."""
        light = self.owner.coverage(shifted=False)
        size = root(ratio((light * power(x).mean(0)).sum(), light.sum()))
        probe = self.read() * size
        self.write(orthogonalized(probe) if probe.ndim == 3 else probe)
        return x * ratio(1, size)


class Positions(Refinable):
    """The positions of a `Ptychography`, whose object must stay where it is while they move."""

    needs_room = True
    jumps = True

    def hop(self, frame_losses: Callable[[], Tensor]) -> None:
        """Move each window to the whole pixel beside its position at which its frame fits best.

        A probe that is bright at the edge of its window makes the loss jump at every half pixel,
        so descent alone would leave a position that is near one on the wrong side.
        """
        scan = self.owner
        corners = scan.corners() - self._drift()
        best = scan.anchors = scan.whole_corners(corners)
        doubtful = (corners - best).sign()
        if not doubtful.any():
            return
        nearest, lowest = best, frame_losses()
        if len(lowest) != len(best):  # other stages have added frames of their own
            return
        for axes in ([1, 0], [0, 1], [1, 1]):
            scan.anchors = scan.whole_corners(nearest + doubtful * doubtful.new_tensor(axes))
            losses = frame_losses()
            # Other frames change too little to tell, and would only be dragged over the edge.
            better = losses < 0.9 * lowest
            best = torch.where(better[:, None], scan.anchors, best)
            lowest = torch.where(better, losses, lowest)
        scan.anchors = best

    def _drift(self) -> Tensor | float:
        """How far all the positions have moved together, off the pixels that their windows keep."""
        if self.owner.anchors is None:
            return 0.0
        low, high = (self.owner.corners() - self.owner.anchors).aminmax(dim=0)
        excess = (high - 0.49).relu() - (-0.49 - low).relu()
        return torch.where(high - low < 0.98, excess, (high + low) / 2 * (high - low < 1.3))

    def write(self, value: Tensor) -> Tensor:
        self.owner._held = self.owner._origin().cpu()
        self.owner.positions.data = value
        return self.owner.positions

    def release(self, others: Collection[Refinable]) -> None:
        """In the far field a fitted probe can take over the drift, so no window has to jump."""
        scan = self.owner
        if scan.anchors is not None and scan.propagator is None:
            for probe in others:
                if isinstance(probe, Probe) and probe.owner is scan:
                    drift = torch.as_tensor(self._drift())
                    mover = Scan((1, 1), scan.probe.shape[-2:], drift[None].long(), drift[None])
                    probe.write(
                        mover.shift(scan.aperture()).reshape(scan.probe.shape).to(scan.probe.dtype)
                    )
                    self.write(scan.positions - drift)
        scan.anchors = None

    def confine(self) -> None:
        scan = self.owner
        first = scan.positions.new_tensor(scan.origin)
        last = first + first.new_tensor(scan.signal_shape) - first.new_tensor(scan.probe.shape[-2:])
        self.write(scan.positions.detach().clamp(first - 0.499, last + 0.499))
