"""When a fit stops, without seeing the truth."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchphase._tensors import length
from torchphase.problem.base import Problem, select
from torchphase.problem.sensitivity import adapt
from torchphase.reconstruction.result import Status
from torchphase.reconstruction.state import Sample, State
from torchphase.solvers.base import Solver

# A residual this many times both 1 and its first value means divergence.
DIVERGENCE = 1e3
# With free quantities the residual creeps on for ever, so a fit has stalled once this many steps
# lower it by less than this share.
PATIENCE, IMPROVEMENT = 20, 4e-3
# It does with a soft prior too, but there it settles before the picture does.
SOFT_PATIENCE, SOFT_IMPROVEMENT = 30, 3e-3
# A preconditioner is fitted to the point at this step, and again whenever the count has doubled.
FIRST_ADAPTATION = 12
# From this step on, the error that is left is also judged from the last quarter of the run.
LONG_RUN = 30
# A residual seldom falls this many times further than its last step would have it.
SURPRISE = 30
# A sample that fits is not solved if its estimated error is this many times the goal.
UNSOLVED_ERROR = 2.5

Until = Callable[[Sequence[float]], bool]


def has_stalled(
    history: Sequence[float], improvement: float = IMPROVEMENT, patience: int = PATIENCE
) -> bool:
    """Whether the last steps have gained less than a share of the residual."""
    return len(history) > patience and history[-1] > (1 - improvement) * history[-1 - patience]


def is_decided(history: Sequence[float], target: float, left: int) -> bool:
    """Whether the residual is well below a target, or too slow to reach it in the steps left."""
    window = min(PATIENCE, max(PATIENCE // 5, len(history) // 3))
    if len(history) <= window + 1:
        return False
    now = history[-1]
    rate = min(1.0, now / history[-1 - window]) ** (1 / window)
    # A candidate that is ahead goes on while it gains fast, so that the verdict is clear.
    aim = target if now > target else target / 2
    return now <= aim or now * rate**left > aim


@dataclasses.dataclass
class _Running:
    row: int
    allowed: int
    history: list[float] = dataclasses.field(default_factory=list)
    record: float = math.inf
    idle: int = 0
    error: float = 0.0


class Monitor:
    """Watches the loop, records the samples that finish and takes them out of the batch.

    Args:
        allowed: the most steps for each sample.
        until: ends a sample's fit early. Its last residual may then be the solver's estimate.
    """

    def __init__(
        self,
        solver: Solver[Any],
        state: State,
        z: Tensor,
        allowed: Sequence[int],
        until: Until | None,
    ) -> None:
        self._solver, self._state, self._goal, self._until = solver, state, state.run.goal, until
        self._first = self._previous = z
        self._origin = z.new_zeros(())
        self._marks = [(0, z)]  # earlier steps and their points
        self._running = [_Running(*pair) for pair in enumerate(allowed)]
        self.samples = list(state.samples)

    def __call__(self, problem: Problem, state: Any, step: int) -> tuple[Problem, Any] | None:
        state, assessment = self._solver.assess(problem, state, step)
        # A device is read once a step, so what may be needed of it comes along.
        ahead = not state.z.is_cpu and any(map(self._is_near, self._running))
        if step >= 1.3 * self._marks[-1][0] + 4:
            self._marks = [self._marks[-1], (step, state.z)]
        extra = [self._distances(problem, state.z, step)] if ahead else []
        rows = torch.cat([*assessment, *extra], dim=1).tolist()
        creeps = problem.prior.is_soft and self._solver.creeps
        improvement = max(self._solver.improvement, SOFT_IMPROVEMENT * creeps)
        patience = max(self._solver.patience, SOFT_PATIENCE * creeps)
        for sample, (residual, progress, *_) in zip(self._running, rows, strict=True):
            sample.history.append(residual)
            if progress == float("inf") or progress < (1 - improvement) * sample.record:
                sample.record, sample.idle = progress, 0
            else:
                sample.idle += 1
        if step and (observer := self._state.run.observer) is not None:
            running = ((self.samples[own.row].place, own.history[-1]) for own in self._running)
            observer.step(self._state, running, partial(self._now, problem, state.z))

        doublings, beyond = divmod(step, FIRST_ADAPTATION)
        if self._solver.adapts and not beyond and doublings.bit_count() == 1:
            adapt(problem, state.z, assessment.residual)
        reasons = [self._reason_to_stop(sample, step, patience) for sample in self._running]
        distances = [row[2:] for row in rows] if ahead else None
        for row in self._converged(problem, state.z, step, distances):
            reasons[row] = reasons[row] or Status.SOLVED
        self._previous = state.z
        if not any(reasons):
            return problem, state
        ended = self._finish(problem, state.z, {row: why for row, why in enumerate(reasons) if why})
        # The other starts of a sample that has been solved have nothing left to find.
        solved = {sample.place for sample in ended.values() if sample.status == Status.SOLVED}
        places = [self.samples[own.row].place for own in self._running]
        spare = [row for row, place in enumerate(places) if place in solved and row not in ended]
        if spare:
            ended |= self._finish(problem, state.z, dict.fromkeys(spare, Status.STATIONARY))
        for row, end in ended.items():
            self.samples[self._running[row].row] = end
        going = [row for row in range(len(reasons)) if row not in ended]
        if len(going) in (0, len(reasons)):
            return (problem, state) if going else None
        keep = torch.tensor(going, device=problem.device)
        self._running = [self._running[row] for row in going]
        state = select(state, keep)
        self._previous = state.z
        self._marks = [(when, z[keep]) for when, z in self._marks]
        return problem.select(keep), state

    def _now(self, problem: Problem, z: Tensor) -> State:
        samples = list(self.samples)
        for own, x in zip(self._running, problem.to_signal(z), strict=True):
            samples[own.row] = samples[own.row].continued(own.history, x=x)
        return self._state.but(samples=samples)

    def _reason_to_stop(self, sample: _Running, step: int, patience: int) -> Status | None:
        if not sample.history[-1] <= DIVERGENCE * max(1, sample.history[0]):
            return Status.DIVERGED
        # With outliers the residual stays large when all the other pixels fit exactly.
        fits_inliers = (
            self._solver.rejects_outliers and sample.record < self._goal.tolerance / SURPRISE
        )
        if sample.idle >= patience or fits_inliers or (self._until and self._until(sample.history)):
            return Status.STATIONARY
        return Status.OUT_OF_ITERATIONS if step >= sample.allowed else None

    def _is_near(self, sample: _Running) -> bool:
        """Whether the next residual may be small enough for the error to be estimated."""
        if self._goal.error is None or not sample.history:
            return False
        before, now = sample.history[-2:][0], sample.history[-1]
        return now * min(now, before) <= SURPRISE * self._goal.tolerance * before

    def _converged(
        self, problem: Problem, z: Tensor, step: int, distances: list[list[float]] | None
    ) -> list[int]:
        """The rows whose residual, and estimated error if there is a goal for it, are small."""
        tolerance, goal = self._goal
        rows = [row for row, sample in enumerate(self._running) if sample.history[-1] <= tolerance]
        if goal is None or not rows:
            return rows
        distances = distances or self._distances(problem, z, step).tolist()
        shares = [[far / size if size else 0.0 for far in rest] for size, *rest in distances]
        if step >= LONG_RUN:
            when = self._marks[0][0]
            for row in rows:
                before, now = (self._running[row].history[index] for index in (when, -1))
                self._running[row].error = shares[row][1] * now / max(before - now, now / 2, 1e-30)
            rows = [row for row in rows if self._running[row].error < goal]
        rounding = 4 * torch.finfo(problem.precision).eps

        def settled(history: list[float], move: float) -> bool:
            if history[-1] <= rounding:
                return True
            if len(history) < 2 or history[-1] >= history[-2]:
                return False
            # The last step shows how far z moves per unit of residual, hence how far is left.
            # Slow convergence hides still slower modes, so it earns a wider margin.
            fall = 1 - history[-1] / history[-2]
            return move * (1 - fall) / fall**1.5 < goal

        return [row for row in rows if settled(self._running[row].history, shares[row][0])]

    def _distances(self, problem: Problem, z: Tensor, step: int) -> Tensor:
        """(B, 2 or 3): how far z is from zero, the last point and, in a long run, an earlier one.

        What the data say nothing of is left out.
        """
        points = [self._origin.expand_as(z), self._previous]
        points += [self._marks[0][1]] if step >= LONG_RUN else []
        changes = torch.stack(points, dim=1).sub_(z[:, None])
        return length(problem.visible(changes.flatten(0, 1))).view(len(z), -1)

    def _finish(self, problem: Problem, z: Tensor, reasons: dict[int, Status]) -> dict[int, Sample]:
        """Measure the true residual of these rows; it alone decides what is solved."""
        running = [self._running[row] for row in reasons]
        if len(running) < len(z):
            rows = torch.tensor([*reasons], device=z.device)
            problem, z = problem.select(rows), z[rows]
        if has_diverged := Status.DIVERGED in reasons.values():
            triples = zip(running, reasons.values(), z, strict=True)
            z = torch.stack(
                [self._first[own.row] if why == Status.DIVERGED else at for own, why, at in triples]
            )
        (tolerance, goal), residuals = self._goal, [own.history[-1] for own in running]
        is_exact = self._solver.knows_residual and not problem.prior.is_soft
        is_handed_on = self._until is not None and min(residuals) > 2 * tolerance
        if has_diverged or not (is_exact or is_handed_on):
            residuals = problem.residual(problem.field(z))[:, 0].tolist()
        ended = {}
        ends = zip(reasons.items(), running, residuals, problem.to_signal(z), strict=True)
        for (row, why), own, residual, x in ends:
            fits = residual <= tolerance
            is_true = goal is None or own.error <= UNSOLVED_ERROR * goal
            if why != Status.SOLVED or fits:
                ended[row] = self.samples[own.row].continued(
                    [*own.history[:-1], residual],
                    x=x,
                    status=Status.SOLVED if fits and is_true else why,
                    error=max(own.error, 2 * residual * fits),
                )
        return ended
