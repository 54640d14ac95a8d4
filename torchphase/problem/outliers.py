"""Measures of fit that outliers cannot move."""

import math

import torch
from torch import Tensor

from torchphase._tensors import ratio, root
from torchphase.problem.base import Problem
from torchphase.problem.blocks import Blocks, each
from torchphase.problem.statistics import median

# σ/median|ρ| of Gaussian residuals.
MEDIAN_TO_SIGMA = 1.4826
# What stands out is this many standard deviations off, or this many times the typical value.
OUTSTANDING = 5.0


def distances(problem: Problem, x: Tensor) -> Blocks:
    """||Ax| − √y| at the valid pixels, in the problem's units."""
    misfit = problem.misfit(problem.field(problem.from_signal(x)))
    return problem.masked(each(torch.abs, misfit))


def median_misfit(problem: Problem, x: Tensor) -> list[float]:
    """Its median for each sample."""
    return median(problem, distances(problem, x))[:, 0].tolist()


def find_outliers(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The pixels (B, *measurement_shape) that stand out, and the residual (B, 1) of the rest."""
    misses = distances(problem, x).stored()
    rounding = math.sqrt(torch.finfo(problem.precision).eps)
    limit = (OUTSTANDING * MEDIAN_TO_SIGMA * median(problem, misses)).clamp_min(rounding)
    rejected = each(lambda miss: (miss > limit) & ~problem.dark, misses).stored()
    squares, energy = (
        each(lambda value, out: value.square() * ~out, values, rejected).total()
        for values in (misses, problem.amplitude)
    )
    return problem.sweep.assembled(rejected), root(ratio(squares, energy))


def outstanding_frames(
    problem: Problem, x: Tensor, factor: float = OUTSTANDING
) -> tuple[Tensor, Tensor]:
    """Which frames' loss, over all the samples, is `factor` times the median; and each loss."""
    losses = problem.frame_sums(each(torch.square, distances(problem, x))).sum(0)
    # Among few frames, x shares out the misfit of a bad one.
    return losses > min(factor, 1 + len(losses) / 8) * losses.median(), losses
