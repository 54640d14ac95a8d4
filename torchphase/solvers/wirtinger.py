"""Wirtinger flow."""

import math
from typing import Unpack

from torch import Tensor

from torchphase.initializers.base import Initializer
from torchphase.initializers.eigensolvers import PowerIteration
from torchphase.initializers.spectral import PlainSpectral
from torchphase.problem.base import Problem
from torchphase.solvers.gradient import (
    GradientSolver,
    GradientState,
    Options,
    Step,
    per_initial_energy,
)
from torchphase.solvers.losses import IntensityLoss
from torchphase.solvers.schedule import Setting


class WirtingerFlow(GradientSolver):
    """z ← z + μₜ/(m‖z₀‖²) · Aᴴ((y − |w|²) ⊙ w), with w = Az and μₜ = min(1 − e^(−t/330), 0.2).

    Starts from `PlainSpectral` with 50 power iterations. Candès, Li and Soltanolkotabi, "Phase
    retrieval via Wirtinger flow: theory and algorithms". For the arguments see `Solver` and
    `ScheduledSolver`.
    """

    loss = IntensityLoss()
    single_pass = True
    patience = 100  # the first steps are tiny

    def __init__(
        self,
        *,
        iterations: int = 1000,
        step: Step | None = None,
        momentum: Setting = 0.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, step, {"momentum": momentum}, **options)

    def default_initializer(self) -> Initializer:
        return PlainSpectral(eigensolver=PowerIteration(50))

    def default_step(self, problem: Problem, index: int) -> float:
        return min(1 - math.exp(-(index + 1) / 330), 0.2)

    def scaled(self, problem: Problem, state: GradientState, gradient: Tensor) -> Tensor:
        return per_initial_energy(problem, state, gradient)
