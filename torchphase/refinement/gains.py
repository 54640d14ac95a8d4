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
from torchphase.problem.sweep import Sweep

# A gain that is e times that of its peers costs half as much as its frame's misfit.
RIDGE = 2.0
# A frame's peers are this share of the frames, and at least so many.
PEERS, FEWEST_PEERS = 1 / 8, 5
# On √gain in one step, since a frame that x does not light yet would get an infinite gain.
LARGEST_FACTOR = 10


class EliminatedGains:
    """The gains (J,) that minimise the loss plus ½·RIDGE·Σ (squared misfit of a frame)·t².

    t is log √(gain/nominal), less its median over the LEDs at about the same angle, since outer
    ones are dimmer and often exposed far longer. Without that term a frame that fits badly would
    let its gain fall to zero, while the detail that only it sees grew without bound.

    Args:
        slopes: (J,), how far each LED is from the axis.

    Attributes:
        values: the very tensor that the detector uses.
    """

    def __init__(self, values: Tensor, nominal: Tensor, slopes: Tensor) -> None:
        self.values, count = values.detach(), len(values)
        self._best, self._lowest = self.values.clone(), self.values.new_full((1,), math.inf)
        self._squares, self._ridge = torch.zeros_like(self._best), torch.zeros_like(self._best)
        self._centre = self._nominal = _log_root(nominal.to(self.values))
        order = slopes.cpu().argsort(stable=True)
        width = min(count, max(FEWEST_PEERS, int(PEERS * count)))
        firsts = (order.argsort() - width // 2).clamp(0, count - width)
        self._peers = order.unfold(0, width, 1)[firsts].to(values.device)

    def correct(
        self, rows: slice | Tensor, slope: Tensor, misfit: Tensor, weights: Tensor | None
    ) -> Tensor:
        """A Gauss-Newton step on √gain of K frames. Returns the factors (K,) on their gains.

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
        factors = (1 + step).clamp_(1 / LARGEST_FACTOR, LARGEST_FACTOR).square_()
        self.values[rows] = gains * factors
        return factors

    def penalty(self) -> Tensor:
        """The added term."""
        return (self._ridge * (_log_root(self.values) - self._centre).square()).sum() / 2

    def share(self, sweep: Sweep) -> None:
        """After a pass over the frames, take in what the other processes have found."""
        if sweep.team.size > 1:
            both = torch.stack([self.values, self._squares])
            own = torch.zeros_like(both)
            for part in sweep.parts:
                own[:, part.rows] = both[:, part.rows]
            self.values[:], self._squares = sweep.team.sum(own)

    def remember(self, loss: Tensor) -> None:
        """Keep the gains if this loss, (1, 1), is the lowest so far."""
        self._best = torch.where(loss[0] <= self._lowest, self.values, self._best)
        self._lowest = torch.fmin(self._lowest, loss[0])

    def restart(self) -> None:
        """Go back to the best point, whose loss is about to be defined anew."""
        self.values.copy_(self._best)
        self._lowest.fill_(math.inf)
        self._centre = self._nominal
        self.anchor()

    def anchor(self) -> None:
        """Weigh the added term anew. Its medians stay those of the first call since a `restart`.

        The noise of sequential steps always asks for lower gains, which would then slide for ever.
        """
        self._best, self._ridge = self.values.clone(), RIDGE * self._squares
        if self._centre is self._nominal:
            offsets = (_log_root(self.values) - self._nominal)[self._peers].sort().values
            self._centre = self._nominal + offsets[:, offsets.shape[1] // 2]

    @contextlib.contextmanager
    def at_their_best(self) -> Iterator[None]:
        """Descent stands at the best point, though its last step may have tried another."""
        latest = self.values.clone()
        self.values.copy_(self._best)
        yield
        self.values.copy_(latest)


def _log_root(gains: Tensor) -> Tensor:
    return gains.clamp_min(torch.finfo(gains.dtype).tiny).log() / 2
