"""The backtracking line search."""

import dataclasses
import functools
import operator
from collections.abc import Callable

import torch
from torch import Tensor

from torchphase._arguments import fraction, positive, whole_number
from torchphase._tensors import any_true
from torchphase.problem.base import Field, Problem
from torchphase.problem.blocks import Blocks, each
from torchphase.solvers.losses import Loss

# The first two trials nearly always settle it, and share one pass over the measurements.
TRIALS_PER_PASS = 2


@dataclasses.dataclass(frozen=True)
class Backtracking:
    """Take the first τ = initial·shrinkᵏ at which the loss falls by at least ½·τ·slope.

    Pass it as `step=`. Chen and Candès, "Solving random quadratic systems of equations is nearly
    as easy as solving linear systems", equation (34). However many trials it makes, it applies
    the operator once, and it reads one flag per two trials back from the device.

    Args:
        initial: the first τ.
        shrink: the factor between trials.
        max_trials: the last of these is taken if none succeeds.
    """

    initial: float = 1.0
    shrink: float = 0.5
    max_trials: int = 12

    def __post_init__(self) -> None:
        positive(self.initial, "initial")
        fraction(positive(self.shrink, "shrink"), "shrink")
        whole_number(self.max_trials, "max_trials")

    def search(self, decrease: Callable[[list[float]], list[Tensor]], slope: Tensor) -> Tensor:
        """τ for each sample, (B, 1), given the fall of the loss at several values of τ."""
        step = torch.full_like(slope, self.initial)
        searching = torch.ones_like(slope, dtype=torch.bool)
        trials = [self.initial * self.shrink**k for k in range(self.max_trials - 1)]
        for first in range(0, len(trials), TRIALS_PER_PASS):
            tried = trials[first : first + TRIALS_PER_PASS]
            for length, fall in zip(tried, decrease(tried), strict=True):
                searching = searching & ~(fall >= length * slope / 2)
                step = step.masked_fill(searching, length * self.shrink)
            if not any_true(searching):
                break
        return step


def decrease_along(
    problem: Problem,
    loss: Loss,
    field: Field,
    turn: Field,
    terms: Blocks | None,
    steps: list[float],
) -> list[Tensor]:
    """How far the loss over `terms` falls from the field w to w + τ·turn, for each τ."""
    terms = problem.valid if terms is None else problem.masked(terms)

    def falls(cross: Tensor, p: Tensor, r: Tensor, y: Tensor, kept: Tensor | None) -> Tensor:
        inverse = (p + problem.floor).reciprocal_() if kept is None else kept / (p + problem.floor)
        # |w + τq|² = |w|²·(1 + 2τ·linear + τ²·quadratic), with both zero outside the objective.
        linear, quadratic = cross.mul_(inverse), inverse.mul_(r)
        changes = (_times(quadratic.add(linear, alpha=2 / step), step**2) for step in steps)
        return torch.stack([loss.decrease(change, p, y, problem.floor) for change in changes])

    cross = problem.light(field.values, turn.values)
    blocks = each(falls, cross, field.power, turn.power, problem.intensity, terms)
    return list(functools.reduce(operator.iadd, blocks))


def _times(values: Tensor, factor: float) -> Tensor:
    return values if factor == 1 else values.mul_(factor)
