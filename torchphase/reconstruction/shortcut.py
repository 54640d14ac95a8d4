"""Kaczmarz passes as a shortcut: where to try them, when to leave them, and what follows."""

import copy
import dataclasses
import enum
import math
from typing import Any

from torchphase.operators.base import Operator, mixes_at_random
from torchphase.priors.combination import CombinedPrior
from torchphase.problem.base import Problem
from torchphase.solvers.base import Solver
from torchphase.solvers.kaczmarz import Kaczmarz
from torchphase.solvers.lbfgs import AmplitudeLBFGS

# Measurements for each entry of x from which passes pay, and from which a stall must be noise.
ENOUGH, PLENTY = 2.9, 3.9
# A pass pays if it multiplies the residual by less than the first while far, and the second when
# close. Above the third it has stalled.
PAYING, STILL_PAYING, STALLED = 0.8, 0.88, 0.95
# Below this residual the passes have found the picture.
CLOSE = 0.35
# A signal without a mean is found after a few idle passes, given this many measurements for each
# entry, and a residual below this. The first pair is for a complex field, the second for a real.
PLATEAUS = {False: (7.5, 0.72), True: (5.5, 0.95)}
IDLE_PASSES = 8
# With fewer unknowns, the products with blocks of a matrix take less time than their calls.
LEAST_COLUMNS = 400
# Near a noisy minimum of so well-posed a problem, a smaller gain no longer shows in the picture.
VISIBLE_IMPROVEMENT = 2e-3
# Under a lower limit on the iterations, none are spent on a try.
LEAST_ITERATIONS = 20


class Route(enum.Enum):
    """Where a sample goes from passes that did not solve it."""

    POLISH = enum.auto()
    SEARCH = enum.auto()
    START_AFRESH = enum.auto()


@dataclasses.dataclass(frozen=True)
class Shortcut:
    """The passes, and the solver that finishes noisy data after them."""

    passes: Kaczmarz
    polish: Solver[Any]
    oversampling: float
    is_real: bool

    @staticmethod
    def before(op: Operator, solver: Solver[Any]) -> "Shortcut | None":
        """The shortcut to the default solver, for operators that mix x as a random matrix does."""
        oversampling = math.prod(op.measurement_shape) / math.prod(op.signal_shape)
        traits = op.traits()
        if (
            not isinstance(solver, AmplitudeLBFGS)
            or solver.iterations < LEAST_ITERATIONS
            or oversampling < ENOUGH
            or traits.opaque
            or traits.single_pattern
            or not mixes_at_random(op)
            or CombinedPrior(solver.prior, op.signal_shape).is_soft
        ):
            return None
        polish = copy.copy(solver)
        polish.search, polish.patience, polish.improvement = False, 1, VISIBLE_IMPROVEMENT
        passes = Kaczmarz(iterations=solver.iterations // 2, prior=solver.prior)
        return Shortcut(passes, polish, oversampling, op.is_real)

    def pays(self, problem: Problem) -> bool:
        """Blocks of fewer rows than unknowns cost more to call, and need a long, sure run."""
        blocks = len(problem.row_blocks)
        if blocks <= 1.5 * self.oversampling:
            return blocks > 1
        return problem.size >= LEAST_COLUMNS and self.oversampling >= PLATEAUS[self.is_real][0]

    def leaves(self, history: list[float]) -> bool:
        """Whether a sample with these residuals has had what passes can give it."""
        if len(history) < 2 or history[-1] < PAYING * history[-2]:
            return False
        if history[-1] < CLOSE:
            # One block's residual is a rough measure, so a single slow pass may be chance.
            is_falling = len(history) > 2 and history[-1] < STILL_PAYING**2 * history[-3]
            return not (is_falling and history[-1] < STALLED * history[-2])
        oversampling, residual = PLATEAUS[self.is_real]
        is_hopeful = self.oversampling >= oversampling and history[-1] < residual
        return not is_hopeful or len(history) > IDLE_PASSES

    def route(self, history: list[float]) -> Route:
        if not history[-1] < CLOSE:
            return Route.START_AFRESH
        is_noise = history[-1] > STILL_PAYING * history[-2] and self.oversampling >= PLENTY
        return Route.POLISH if is_noise else Route.SEARCH
