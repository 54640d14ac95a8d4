"""The default solver: preconditioned L-BFGS on a smoothed amplitude loss."""

import math
from functools import partial
from typing import Unpack

from torch import Tensor

from torchphase._arguments import whole_number
from torchphase.problem.base import Problem
from torchphase.solvers.amplitude_loss import amplitude_sweep
from torchphase.solvers.gradient import Options, Step
from torchphase.solvers.proximal import proximal_step
from torchphase.solvers.quasi_newton import Objective, descend
from torchphase.solvers.smoothed import SmoothedSolver, SmoothedState


class AmplitudeLBFGS(SmoothedSolver):
    """Minimises ½(1 + ε) Σ ωᵢ(√(|wᵢ|² + εyᵢ + b) − √((1 + ε)yᵢ + b))² over z, where w = Az.

    Each sample first *searches* with ε > 0, b = 0 and the row weights ω of the operator's
    `balance`. That loss is from Gao et al., "Perturbed amplitude flow for phase retrieval", and has
    few local minima: Cai, Huang, Li and Wang, "The global landscape of phase retrieval I: perturbed
    amplitude models". Clean data is solved there. A sample that stalls goes on to *polish*
    with ε = 0, ω = 1 and b at the level of the noise. That is the amplitude loss after
    Anscombe's transform, which is close to optimal for photon noise down to single counts.

    Directions are those of Liu and Nocedal, "On the limited memory BFGS method for large scale
    optimization", around the operator's preconditioner. A step is one sweep; one that fails to
    lower the loss is undone and shortened, so `Backtracking()` changes nothing. Starts from
    `OptimalSpectral`. Given a prior that is not a constraint, it hands its steps
    to `ProximalAmplitudeFlow`. See also `Solver` and `ScheduledSolver`.

    Args:
        step: a factor on the quasi-Newton step.
        memory: the number of curvature pairs.
        search: False polishes from the first step, which suits a start that is close already.
    """

    adapts = True
    knows_residual = True

    def __init__(
        self,
        *,
        iterations: int = 1000,
        step: Step | None = None,
        memory: int = 4,
        search: bool = True,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, step, **options)
        self.memory = whole_number(memory, "memory")
        self.search = search

    def move(
        self, problem: Problem, state: SmoothedState, step: Tensor | float, staying: Tensor | None
    ) -> SmoothedState:
        if problem.prior.is_soft:
            return proximal_step(problem, state, step)
        objective = Objective(
            partial(amplitude_sweep, problem, stage=state.stage),
            partial(problem.precondition, weighted=True),
            0.0 if problem.prior.is_non_negative else None,
            problem.floor * math.prod(problem.operator.measurement_shape),
        )
        # A sample that changes its loss stands still for one step, to evaluate the new one.
        return descend(objective, state, step, self.memory, moving=staying)
