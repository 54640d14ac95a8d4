"""Measures of fit that outliers cannot move."""

import math

import torch
from torch import Tensor

from torchphase._tensors import ratio, root
from torchphase.problem.base import Problem
from torchphase.problem.blocks import Blocks, each
from torchphase.problem.statistics import median
from torchphase.reconstruction.stopping import Outcome

# σ/median|ρ| of Gaussian residuals.
MEDIAN_TO_SIGMA = 1.4826


def _distances(problem: Problem, x: Tensor) -> Blocks:
    misfit = problem.misfit(problem.field(problem.from_signal(x)))
    return problem.masked(each(torch.abs, misfit)).stored()


def median_misfit(problem: Problem, outcome: Outcome) -> float:
    """median||Ax| − √y| of a single sample: the measure of fit that outliers cannot move."""
    return float(median(problem, _distances(problem, outcome.x[None])))


def find_outliers(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The pixels (B, m) that miss by five standard deviations, and the residual of the rest."""
    blocks = _distances(problem, x)
    rounding = math.sqrt(torch.finfo(problem.precision).eps)
    limit = (5 * MEDIAN_TO_SIGMA * median(problem, blocks)).clamp_min(rounding)
    distances = blocks.joined()
    rejected = (distances > limit) & ~problem.dark
    energy = (problem.amplitude.joined().square() * ~rejected).sum(1)
    return rejected, root(ratio((distances.square() * ~rejected).sum(1), energy))
