"""Gradient descent on the amplitude loss: truncated, and robust to outliers."""

from typing import Unpack

import torch
from torch import Tensor

from torchphase.initializers.base import Initializer
from torchphase.initializers.eigensolvers import PowerIteration
from torchphase.initializers.spectral import OrthogonalityPromoting, RobustSpectral
from torchphase.problem.base import Field, Problem
from torchphase.problem.blocks import Blocks, each
from torchphase.problem.statistics import median
from torchphase.solvers.gradient import GradientSolver, GradientState, Options, Step
from torchphase.solvers.losses import AmplitudeLoss
from torchphase.solvers.schedule import Schedule, Setting
from torchphase.solvers.straight_through import at_most


class TruncatedAmplitudeFlow(GradientSolver):
    """z ← z − (μ/m)·Aᴴ(w − √y·w/|w|) over the terms with |w| ≥ √y/(1 + γ), where w = Az.

    Starts from `OrthogonalityPromoting` with 100 power iterations. Wang, Giannakis and Eldar,
    "Solving systems of random quadratic equations via truncated amplitude flow". See also
    `Solver` and `ScheduledSolver`.

    Args:
        step: μ; by default 0.6 for a real operator and 1 for a complex one.
        gamma: γ.
    """

    loss = AmplitudeLoss()
    gamma: Schedule
    single_pass = True

    def __init__(
        self,
        *,
        iterations: int = 1000,
        step: Step | None = None,
        gamma: Setting = 0.7,
        momentum: Setting = 0.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, step, {"gamma": gamma, "momentum": momentum}, **options)

    def default_initializer(self) -> Initializer:
        return OrthogonalityPromoting(eigensolver=PowerIteration(100))

    def default_step(self, problem: Problem, index: int) -> float:
        return 0.6 if problem.operator.is_real else 1.0

    def truncation(self, problem: Problem, z: Tensor, field: Field, index: int) -> Blocks:
        limit = (1 + self.gamma(index, z)) ** 2
        return each(
            lambda p, y: at_most(y.detach().relu() / (p.detach() + problem.floor), limit),
            field.power,
            problem.intensity,
        )


class RobustAmplitudeFlow(GradientSolver):
    """Amplitude flow that weighs each residual ρ = |Az| − √y by 1/(1 + (ρ/s)²).

    s = width·median|ρ| shrinks as the fit improves, so outliers lose all their weight and their
    share need not be known. This is reweighted descent on the Cauchy loss: Holland and Welsch,
    "Robust regression using iteratively reweighted least-squares". Steps are preconditioned as in
    `AmplitudeLBFGS`, and the start is `RobustSpectral`. See also `Solver` and `ScheduledSolver`.

    Args:
        step: 1 by default for a real operator and 1.5 for a complex one.
        width: s in units of the median residual.
        momentum: on by default, as reweighting alone converges slowly on complex fields.
    """

    loss = AmplitudeLoss()
    width: Schedule
    rejects_outliers = True
    patience = 40

    def __init__(
        self,
        *,
        iterations: int = 1000,
        step: Step | None = None,
        width: Setting = 1.5,
        momentum: Setting = 0.6,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, step, {"width": width, "momentum": momentum}, **options)

    def default_initializer(self) -> Initializer:
        return RobustSpectral()

    def default_step(self, problem: Problem, index: int) -> float:
        return 1.0 if problem.operator.is_real else 1.5

    def truncation(self, problem: Problem, z: Tensor, field: Field, index: int) -> Blocks:
        rows = problem.row_weights
        squares = each(torch.square, problem.misfit(field))
        squares = (squares if rows is None else each(torch.mul, squares, rows)).stored()
        scale = self.width(index, z) ** 2 * median(problem, squares) + 100 * problem.floor
        weights = each(lambda square: scale / (scale + square), squares)
        return weights if rows is None else each(torch.mul, weights, rows)

    def scaled(self, problem: Problem, state: GradientState, gradient: Tensor) -> Tensor:
        return problem.precondition(gradient)
