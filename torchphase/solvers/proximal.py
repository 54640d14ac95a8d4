"""Heavy-ball steps on the smoothed amplitude loss, with a prior between them."""

import dataclasses
from typing import Unpack

from torch import Tensor

from torchphase._tensors import root
from torchphase.problem.base import Problem
from torchphase.solvers.amplitude_loss import amplitude_sweep
from torchphase.solvers.gradient import Options, Step
from torchphase.solvers.smoothed import SmoothedSolver, SmoothedState

# The gradient gets the rest, so that steady steps add up to one preconditioned step each.
MOMENTUM = 0.5


class ProximalAmplitudeFlow(SmoothedSolver):
    """z ← prior(z − ½μ·P∇f(z) + ½(z − z_previous)), with the operator's preconditioner P.

    f, its two phases and the start are those of `AmplitudeLBFGS`. A prior that is not a constraint
    leaves no loss for a quasi-Newton method to model, so the steps are fixed. See also `Solver`
    and `ScheduledSolver`.

    Args:
        step: μ.
        search: False polishes from the first step, which suits a start that is close already.
    """

    def __init__(
        self,
        *,
        iterations: int = 1000,
        step: Step | None = None,
        search: bool = True,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, step, **options)
        self.search = search

    def move(
        self, problem: Problem, state: SmoothedState, step: Tensor | float, staying: Tensor | None
    ) -> SmoothedState:
        return proximal_step(problem, state, step)


def proximal_step(problem: Problem, state: SmoothedState, length: Tensor | float) -> SmoothedState:
    """One step of `ProximalAmplitudeFlow`."""
    z = state.z - problem.precondition(state.gradient, weighted=True) * ((1 - MOMENTUM) * length)
    if state.velocity is not None:
        z = z + MOMENTUM * state.velocity
    rotation = problem.prior.rotation(z)
    # To first order, the loss of either stage is the squared misfit.
    z = problem.prior.apply(z * rotation, problem.scale, root(state.loss / problem.energy))
    loss, gradient, residual = amplitude_sweep(problem, z, state.stage)
    velocity = z - state.z * rotation
    return dataclasses.replace(
        state, z=z, loss=loss, gradient=gradient, residual=residual, velocity=velocity
    )
