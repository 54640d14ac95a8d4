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
from torchphase.problem.sweep import Sweep


def slows_descent(detector: Operator) -> bool:
    """Whether there is such a valley, and each block of measurements holds whole frames."""
    is_stack = len(detector.measurement_shape) == detector.frame_ndim + 1
    stage = detector.detector_stage()
    return detector.traits().dark_field and is_stack and (stage is None or stage.keeps_rows)


class EliminatedGains:
    """`values` (J,) is the very tensor that the detector uses."""

    def __init__(self, values: Tensor) -> None:
        self.values = values.detach()
        self._best, self._lowest = self.values.clone(), self.values.new_full((1,), math.inf)

    def correct(self, rows: slice, slope: Tensor, misfit: Tensor, weights: Tensor | None) -> None:
        """A Gauss-Newton step on √gain of K frames, which is exact for the plain amplitude loss.

        Args:
            slope: of the modelled amplitudes (B, K·pixels) in log √gain; zero at invalid pixels.
            misfit: the measured amplitudes less the modelled ones.
            weights: of the frames in the loss, (B, K).
        """
        gains = self.values[rows]
        slope, misfit = (terms.view(len(terms), len(gains), -1) for terms in (slope, misfit))
        sums = torch.stack([misfit.mul_(slope).sum(2), slope.square_().sum(2)])
        step = ratio(*(sums if weights is None else sums * weights).sum(1))
        # A frame that x does not light yet would get an infinite gain.
        gains.mul_((1 + step).clamp_(0.5, 2).square_())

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

    @contextlib.contextmanager
    def at_their_best(self) -> Iterator[None]:
        """Descent stands at the best point, though its last step may have tried another."""
        latest = self.values.clone()
        self.values.copy_(self._best)
        yield
        self.values.copy_(latest)
