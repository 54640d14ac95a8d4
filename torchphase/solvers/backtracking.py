"""The backtracking line search."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torchphase._arguments import fraction, positive, whole_number
from torchphase._tensors import any_true, real_product
from torchphase.operators.blocks import Blocks, each
from torchphase.problem import Field, Problem
from torchphase.solvers.losses import Loss


@dataclasses.dataclass(frozen=True)
class Backtracking:
    """Take the first τ = initial·shrinkᵏ at which the loss falls by at least ½·τ·slope.

    Pass it as `step=`. Chen and Candès, "Solving random quadratic systems of equations is nearly
    as easy as solving linear systems", equation (34). However many trials it makes, it applies
    the operator once, and it reads one flag per trial back from the device.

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

    def search(self, decrease: Callable[[float], Tensor], slope: Tensor) -> Tensor:
        """τ for each sample, (B, 1), given the fall of the loss as a function of τ."""
        step = torch.full_like(slope, self.initial)
        searching = torch.ones_like(slope, dtype=torch.bool)
        for trial in range(self.max_trials - 1):
            tried = self.initial * self.shrink**trial
            searching = searching & ~(decrease(tried) >= tried * slope / 2)
            if not any_true(searching):
                break
            step = step.masked_fill(searching, tried * self.shrink)
        return step


class Ray:
    """A loss along z + τ·direction, from the fields w of z and q of the direction.

    Attributes:
        turn: q, stored.
    """

    def __init__(
        self, problem: Problem, loss: Loss, field: Field, turn: Field, terms: Blocks | None
    ) -> None:
        self._problem, self._loss, self._power = problem, loss, field.power
        inverse = each(lambda p: (p.detach() + problem.floor).reciprocal_(), field.power)
        inverse = problem.masked(inverse if terms is None else each(torch.mul, inverse, terms))
        # |w + τq|² = |w|²·(1 + 2τ·linear + τ²·quadratic), with both zero outside the objective.
        values, linear, quadratic = [], [], []
        for index, w in enumerate(field.values):
            values.append(turn.values[index])
            with torch.no_grad():
                linear.append(real_product(w, values[-1]).mul_(inverse[index]))
                quadratic.append(turn.power[index] * inverse[index])
        self.turn, self._linear, self._quadratic = Blocks(values), Blocks(linear), Blocks(quadratic)

    def decrease(self, step: float) -> Tensor:
        """How far the loss falls from τ = 0 to τ = step, (B, 1)."""
        problem = self._problem
        change = each(
            lambda a, b: a.add(b, alpha=step / 2).mul_(2 * step), self._linear, self._quadratic
        )
        return each(
            self._loss.decrease, change, self._power, problem.intensity, problem.floor
        ).total()
