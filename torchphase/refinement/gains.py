"""Gains that take their best value at every point of a descent, and so are no unknowns of it.

A dark-field frame shows only its gain times the strength of some detail of x. Descent on both
crawls along that curved valley, which becomes straight once the gain is eliminated. Golub and
Pereyra, "Separable nonlinear least squares: the variable projection method and its applications".
"""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchphase._tensors import ratio
from torchphase.operators.base import Operator
from torchphase.operators.fourier_ptychography import FourierPtychography
from torchphase.operators.lengths import as_double
from torchphase.problem.sweep import Sweep

# A gain that is e² from the others costs this share of its frame's loss.
RIDGE = 0.5


def dark_frames(detector: Operator) -> Tensor | None:
    """Which frames (J,) of an LED array are dark; None unless each block holds whole frames."""
    path, stage = detector._scan_path, detector.detector_stage()
    if not (path and isinstance(array := path.scan, FourierPtychography)):
        return None
    if detector.measurement_shape[:-2] != (len(array.directions),) or (
        stage and not stage.keeps_rows
    ):
        return None
    return array.directions.detach().norm(dim=1) > float(
        as_double(array.numerical_aperture).detach()
    )


class EliminatedGains:
    """The gains (J,) that minimise the loss plus ½·RIDGE·Σ (squared misfit of a dark frame)·t².

    t is log √(gain/nominal), less its median over the dark frames, since these are often exposed
    far longer than the bright ones. Without that term a frame that fits badly would let its gain
    fall to zero, while the detail that only it sees grew without bound.

    Attributes:
        values: the very tensor that the detector uses.
    """

    def __init__(self, values: Tensor, nominal: Tensor, is_dark: Tensor) -> None:
        self.values = values.detach()
        self._best, self._lowest = self.values.clone(), self.values.new_full((1,), math.inf)
        self._squares, self._ridge = torch.zeros_like(self._best), torch.zeros_like(self._best)
        self._centre = _log_root(nominal.to(self.values))
        self._dark = is_dark.cpu().nonzero()[:, 0].to(values.device)

    def correct(self, rows: slice, slope: Tensor, misfit: Tensor, weights: Tensor | None) -> Tensor:
        """A Gauss-Newton step on √gain of K frames. Returns their part of the added term.

        Args:
            slope: of the modelled amplitudes (B, K·pixels) in log √gain.
            misfit: the measured amplitudes less the modelled ones. Both are zero where invalid.
            weights: of the frames in the loss, (B, K).
        """
        gains, ridge, centre = self.values[rows], self._ridge[rows], self._centre[rows]
        slope, misfit = (terms.view(len(terms), len(gains), -1) for terms in (slope, misfit))
        sums = torch.stack([t.sum(2) for t in (misfit * slope, slope.square_(), misfit.square_())])
        pull, curvature, squares = (sums if weights is None else sums * weights).sum(1)
        self._squares[rows] = (squares - pull * ratio(pull, curvature)).relu()
        step = ratio(pull - ridge * (_log_root(gains) - centre), curvature + ridge)
        # A frame that x does not light yet would get an infinite gain.
        gains.mul_((1 + step).clamp_(0.5, 2).square_())
        return (ridge * (_log_root(gains) - centre).square()).sum() / 2

    def settle(self, sweep: Sweep, loss: Tensor) -> None:
        """After a sweep: take in the other processes' gains, and keep those of the best point."""
        if sweep.team.size > 1:
            own = torch.zeros_like(self.values)
            for part in sweep.parts:
                own[part.rows] = self.values[part.rows]
            self.values.copy_(sweep.team.sum(own))
        self._best = torch.where(loss[0] <= self._lowest, self.values, self._best)
        self._lowest = torch.fmin(self._lowest, loss[0])

    def restart(self) -> None:
        """Go back to the best point, whose loss is about to be defined anew."""
        self.values.copy_(self._best)
        self._lowest.fill_(math.inf)
        if count := len(self._dark):
            self._ridge[self._dark] = RIDGE * self._squares[self._dark]
            offsets = (_log_root(self.values) - self._centre)[self._dark]
            self._centre = self._centre + offsets.sort().values[count // 2]

    @contextlib.contextmanager
    def at_their_best(self) -> Iterator[None]:
        """Descent stands at the best point, though its last step may have tried another."""
        latest = self.values.clone()
        self.values.copy_(self._best)
        yield
        self.values.copy_(latest)


def _log_root(gains: Tensor) -> Tensor:
    return gains.clamp_min(torch.finfo(gains.dtype).tiny).log() / 2
