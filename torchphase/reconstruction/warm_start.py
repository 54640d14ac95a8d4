"""The Kaczmarz warm start: where its passes pay, when to leave them, and what follows."""

import math
from collections.abc import Sequence
from functools import partial

from torchphase.operators.base import Operator
from torchphase.reconstruction.conditions import stalled_above_the_noise
from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.request import Request, altered
from torchphase.reconstruction.stages import Series, Stage, Start, unsolved
from torchphase.reconstruction.state import State
from torchphase.solvers.kaczmarz import Kaczmarz
from torchphase.solvers.lbfgs import AmplitudeLBFGS

# Measurements for each entry of x from which passes pay. With one more, a stall may be noise.
ENOUGH = 2.9
# Below this residual the passes have found the picture.
CLOSE = 0.35
# A pass pays if it multiplies the residual by less than the first while far, and then the second.
PAYING, STILL_PAYING = 0.8, 0.88
# A signal without a mean is found after a few idle passes, given this many measurements for each
# entry, in a complex field and in a real one.
PLENTY, PLENTY_IF_REAL, IDLE_PASSES = 7.5, 5.5, 8
# With fewer unknowns, the products with blocks of a matrix take less time than their calls.
LEAST_COLUMNS = 400
# Near a noisy minimum of so well-posed a problem, a smaller gain no longer shows in the picture.
VISIBLE_IMPROVEMENT = 2e-3


def warm_start(request: Request, plain: Stage) -> Stage:
    """Kaczmarz passes and what each sample needs after them, where they pay; otherwise `plain`."""
    op, solver = request.operator, request.solver
    is_descent = isinstance(solver, AmplitudeLBFGS) and not request.prior.is_soft
    if not (request.is_automatic and is_descent) or op.traits().opaque or _ratio(op) < ENOUGH:
        return plain
    passes = Kaczmarz(iterations=solver.iterations // 2, prior=solver.prior)
    polish = altered(solver, search=False, patience=1, improvement=VISIBLE_IMPROVEMENT)
    stages = [
        Start(passes),
        Fit(passes, until=partial(_no_longer_pay, _has_plenty(op))),
        Start(solver, afresh=True, when=far_off),
        Series(
            [Fit(polish), Fit(solver, when=stalled_above_the_noise)],
            when=levelled_off,
            otherwise=Fit(solver, when=unsolved),
        ),
    ]
    return Series(stages, when=passes_pay, otherwise=plain)


def passes_pay(state: State) -> list[bool]:
    """Blocks of fewer rows than unknowns cost more to call, and need a long, sure run."""
    problem = state.problem()
    op, blocks = problem.operator, len(problem.row_blocks)
    if blocks <= 2 * _ratio(op):
        return [blocks > 1 and state.samples[0].left > 1] * len(state)
    return [problem.size >= LEAST_COLUMNS and _has_plenty(op)] * len(state)


def far_off(state: State) -> list[bool]:
    """The passes have not found the picture."""
    pairs = zip(state.samples, unsolved(state), strict=True)
    return [is_unsolved and not sample.residual < CLOSE for sample, is_unsolved in pairs]


def levelled_off(state: State) -> list[bool]:
    """They have found it, and then stalled, as they do on noise."""
    is_ample = _ratio(state.operator) >= ENOUGH + 1
    ends = zip((sample.history[-2:] for sample in state.samples), unsolved(state), strict=True)
    return [is_ample and own and STILL_PAYING * end[0] < end[-1] < CLOSE for end, own in ends]


def _no_longer_pay(has_plenty: bool, history: Sequence[float]) -> bool:
    if len(history) < 2 or history[-1] < PAYING * history[-2]:
        return False
    if history[-1] >= CLOSE:
        return not has_plenty or len(history) > IDLE_PASSES
    # One block's residual is a rough measure, so a single slow pass may be chance.
    is_falling = len(history) > 2 and history[-1] < STILL_PAYING**2 * history[-3]
    return not (is_falling and history[-1] < STILL_PAYING**0.5 * history[-2])


def _ratio(op: Operator) -> float:
    return math.prod(op.measurement_shape) / math.prod(op.signal_shape)


def _has_plenty(op: Operator) -> bool:
    return _ratio(op) >= (PLENTY_IF_REAL if op.is_real else PLENTY)
