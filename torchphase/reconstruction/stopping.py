"""Stops each sample on its own, without seeing the truth."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from torchphase._tensors import length
from torchphase.problem.base import Problem, select
from torchphase.reconstruction.result import Status
from torchphase.solvers.base import Solver, State, iterate

# A residual this many times both 1 and its first value means divergence.
DIVERGENCE = 1e3
# With a denoiser the residual settles before the picture does, and then creeps on for ever.
SOFT_PRIOR_PATIENCE, SOFT_PRIOR_IMPROVEMENT = 30, 3e-3
# The steps at which a preconditioner is fitted to the point.
ADAPTATIONS = (10, 25, 50, 100, 200, 400, 800)
# From this step on, the error that is left is also judged from the last quarter of the run.
LONG_RUN = 30
# A residual seldom falls this many times further than its last step would have it.
SURPRISE = 30
# A sample that fits is not solved if its estimated error is this many times the goal.
UNSOLVED_ERROR = 2.5
Report = Callable[[float], None] | None
Leaves = Callable[[list[float]], bool] | None


class Goal(NamedTuple):
    """Solved means residual ≤ tolerance; such a sample goes on to the estimated `error`, if set."""

    tolerance: float
    error: float | None = None

    @staticmethod
    def default(precision: torch.dtype) -> "Goal":
        """What clean data reaches in a precision, with a margin."""
        return Goal(1e-10, 2e-10) if precision == torch.float64 else Goal(1e-5, 1.3e-5)


@dataclasses.dataclass
class Outcome:
    """The end of one sample's run; x is in the caller's units."""

    x: Tensor
    status: Status
    history: list[float]
    error: float = 0.0  # how far x still was from where the run was heading
    rivals: list["Outcome"] = dataclasses.field(default_factory=list)  # the next best attempts

    @property
    def residual(self) -> float:
        return self.history[-1]

    def after(self, earlier: "Outcome") -> "Outcome":
        """This outcome, with the history of the run that it took over from in front of its own."""
        return dataclasses.replace(self, history=earlier.history[:-1] + self.history)


def last_points(problem: Problem, outcomes: Iterable[Outcome]) -> Tensor:
    """Where each of the problem's samples ended, as z."""
    return problem.from_signal(torch.stack([outcome.x for outcome in outcomes]))


@dataclasses.dataclass
class _Running:
    index: int
    spent: int  # steps of earlier stages, which count towards the limit
    history: list[float] = dataclasses.field(default_factory=list)
    record: float = float("inf")
    idle: int = 0
    error: float = 0.0


class Monitor(Generic[State]):
    """Watches the loop, records the samples that finish and takes them out of the batch."""

    def __init__(
        self,
        solver: Solver[State],
        z: Tensor,
        goal: Goal,
        report: Report,
        spent: Sequence[int],
        leaves: Leaves,
    ) -> None:
        self._solver, self._goal, self._report, self._leaves = solver, goal, report, leaves
        self._first = self._previous = z
        self._origin = z.new_zeros(())
        self._marks = [(0, z)]  # earlier steps and their points
        self._running = [_Running(*pair) for pair in enumerate(spent or [0] * len(z))]
        self.outcomes: dict[int, Outcome] = {}

    def __call__(self, problem: Problem, state: State, step: int) -> tuple[Problem, State] | None:
        state, assessment = self._solver.assess(problem, state, step)
        # A device is read once a step, so what may be needed of it comes along.
        ahead = not state.z.is_cpu and any(map(self._is_near, self._running))
        if step >= 1.3 * self._marks[-1][0] + 4:
            self._marks = [self._marks[-1], (step, state.z)]
        extra = [self._distances(problem, state.z, step)] if ahead else []
        rows = torch.cat([*assessment, *extra], dim=1).tolist()
        creeps = problem.prior.is_soft and self._solver.creeps
        improvement = max(self._solver.improvement, SOFT_PRIOR_IMPROVEMENT * creeps)
        patience = max(self._solver.patience, SOFT_PRIOR_PATIENCE * creeps)
        for sample, (residual, progress, *_) in zip(self._running, rows, strict=True):
            sample.history.append(residual)
            if progress == float("inf") or progress < (1 - improvement) * sample.record:
                sample.record, sample.idle = progress, 0
            else:
                sample.idle += 1
        if self._report is not None:
            self._report(max(row[0] for row in rows))

        if step in ADAPTATIONS and self._solver.adapts:
            problem.adapt(state.z, assessment.residual)
        reasons = [self._reason_to_stop(sample, step, patience) for sample in self._running]
        distances = [row[2:] for row in rows] if ahead else None
        for row in self._converged(problem, state.z, step, distances):
            reasons[row] = reasons[row] or Status.SOLVED
        self._previous = state.z
        if not any(reasons):
            return problem, state
        self._finish(problem, state.z, {row: why for row, why in enumerate(reasons) if why})
        going = [
            row for row, sample in enumerate(self._running) if sample.index not in self.outcomes
        ]
        if len(going) in (0, len(reasons)):
            return (problem, state) if going else None
        keep = torch.tensor(going, device=problem.device)
        self._running = [self._running[row] for row in going]
        state = select(state, keep)
        self._previous = state.z
        self._marks = [(when, z[keep]) for when, z in self._marks]
        return problem.select(keep), state

    def _reason_to_stop(self, sample: _Running, step: int, patience: int) -> Status | None:
        if not sample.history[-1] <= DIVERGENCE * max(1, sample.history[0]):
            return Status.DIVERGED
        # With outliers the residual stays large when all the other pixels fit exactly.
        fits_inliers = self._solver.rejects_outliers and sample.record < self._goal.tolerance / 30
        if (
            sample.idle >= patience
            or fits_inliers
            or (self._leaves and self._leaves(sample.history))
        ):
            return Status.STATIONARY
        return Status.OUT_OF_ITERATIONS if step + sample.spent >= self._solver.iterations else None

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

    def _finish(self, problem: Problem, z: Tensor, reasons: dict[int, Status]) -> None:
        """Measure the true residual of these rows; it alone decides what is solved."""
        rows = torch.tensor(list(reasons), device=problem.device)
        if len(rows) < len(z):
            problem, z = problem.select(rows), z[rows]
        if Status.DIVERGED in reasons.values():
            pairs = zip(reasons.items(), z, strict=True)
            z = torch.stack([
                self._first[self._running[row].index] if why == Status.DIVERGED else latest
                for (row, why), latest in pairs
            ])  # fmt: skip
        residuals = [self._running[row].history[-1] for row in reasons]
        is_exact = self._solver.knows_residual and not problem.prior.is_soft
        is_handed_on = self._leaves is not None and min(residuals) > 2 * self._goal.tolerance
        if Status.DIVERGED in reasons.values() or not (is_exact or is_handed_on):
            residuals = problem.residual(problem.field(z))[:, 0].tolist()
        signals = problem.to_signal(z)
        for (row, why), residual, x in zip(reasons.items(), residuals, signals, strict=True):
            sample = self._running[row]
            tolerance, goal = self._goal
            is_true = goal is None or sample.error <= UNSOLVED_ERROR * goal
            status = Status.SOLVED if residual <= tolerance and is_true else why
            if why != Status.SOLVED or residual <= tolerance:
                is_kept = self._leaves is not None and status != Status.SOLVED
                history = sample.history if is_kept else [*sample.history[:-1], residual]
                error = max(sample.error, 2 * residual * (residual <= tolerance))
                self.outcomes[sample.index] = Outcome(x, status, history, error)


def converge(
    solver: Solver[State],
    problem: Problem,
    z: Tensor,
    goal: Goal,
    report: Report = None,
    spent: Sequence[int] = (),
    leaves: Leaves = None,
) -> list[Outcome]:
    """Run until every sample has stopped.

    Args:
        report: hears the worst residual at each step.
        spent: the steps that each sample has had already.
        leaves: tells from its residuals whether a sample should go on to another solver.
    """
    monitor = Monitor(solver, z, goal, report, spent, leaves)
    iterate(solver, problem, z, monitor)
    return [monitor.outcomes[index] for index in range(len(z))]
