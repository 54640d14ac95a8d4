"""L-BFGS on a `JointProblem`, run by the one loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchphase.problem.base import Problem
from torchphase.refinement.joint import JointProblem
from torchphase.solvers.base import Solver, iterate
from torchphase.solvers.quasi_newton import Descent, Objective, descend

MEMORY = 24
# The preconditioner is rebuilt before these steps, and then at this interval.
EARLY_REFRESHES, REFRESH_INTERVAL = (4, 10, 20), 20


class JointDescent(Solver[Descent]):
    """Minimises the loss of a `JointProblem` over x and the refined quantities at once."""

    def start(self, problem: Any, z: Tensor) -> Descent:
        loss, gradient, residual = problem.evaluate(z)
        ones = torch.ones_like(loss)
        return self._refreshed(problem, Descent(z, loss, gradient, residual, None, 2 * ones, ones))

    def _refreshed(self, problem: JointProblem, state: Descent) -> Descent:
        problem.refresh(state.z, state.residual)
        loss, gradient, residual = problem.evaluate(state.z)
        return dataclasses.replace(state, loss=loss, gradient=gradient, residual=residual)

    def advance(self, problem: Any, state: Descent, index: int) -> Descent:
        if index in EARLY_REFRESHES or (index and index % REFRESH_INTERVAL == 0):
            state = self._refreshed(problem, state)
        precondition = problem.precondition_all
        objective = Objective(
            problem.evaluate, precondition, problem.lowest(state.z), problem.floor
        )
        return descend(objective, state, 1.0, MEMORY)


def run_descent(
    problem: JointProblem, x: Tensor, iterations: int, is_done: Callable[[list[list[float]]], bool]
) -> tuple[Tensor, list[list[float]]]:
    """The signals, and each step's residuals. The operator is left at the last point."""
    history: list[list[float]] = []
    latest = [problem.pack(x)]

    def watch(same: Problem, state: Descent, step: int) -> tuple[Problem, Descent] | None:
        history.append(state.residual[0].tolist())
        latest[0] = state.z
        return None if is_done(history) else (same, state)

    iterate(JointDescent(iterations), problem, latest[0], watch)
    return problem.to_signal(problem.unpack(latest[0])), history
