"""The solvers of a `JointProblem`, and the one that suits any of them."""

import dataclasses
from typing import Any

from torch import Tensor

from torchphase.refinement.joint import JointProblem
from torchphase.solvers.base import Solver
from torchphase.solvers.quasi_newton import Descent, Objective, descend

MEMORY = 24
# The preconditioner is rebuilt at this interval, and at first after a quarter and a half of it.
REFRESH_INTERVAL = 20


def is_time_to_refresh(index: int) -> bool:
    """Whether the preconditioner is rebuilt before this step."""
    return index > 0 and (index % REFRESH_INTERVAL == 0 or REFRESH_INTERVAL / index in (2, 4))


class JointSolver(Solver[Any]):
    """A method whose z is the vector of a `JointProblem`. Its state has a `residual`, (1, B)."""

    def is_finished(self, state: Any) -> bool:
        """Whether the method has run its course."""
        return False

    def after_a_stall(self, state: Any) -> Any:
        """The state from which a method takes its last steps; None if it has none to take."""
        return None


class JointDescent(JointSolver):
    """L-BFGS over x and the refined quantities at once."""

    def start(self, problem: Any, z: Tensor) -> Descent:
        residual, ones = problem.residuals(problem.unpack(z)), z.new_ones(1, 1)
        return self._refreshed(problem, Descent(z, ones, z, residual, None, 2 * ones, ones))

    def _refreshed(self, problem: JointProblem, state: Descent) -> Descent:
        problem.refresh(state.z, state.residual)
        loss, gradient, residual = problem.evaluate(state.z)
        return dataclasses.replace(state, loss=loss, gradient=gradient, residual=residual)

    def advance(self, problem: Any, state: Descent, index: int) -> Descent:
        if is_time_to_refresh(index):
            state = self._refreshed(problem, state)
        precondition = problem.precondition_all
        objective = Objective(
            problem.evaluate, precondition, problem.lowest(state.z), problem.floor
        )
        return descend(objective, state, 1.0, MEMORY)
