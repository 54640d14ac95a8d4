"""The one state that every stage takes and returns."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchphase.operators.base import Operator
from torchphase.problem.base import Problem
from torchphase.problem.blocks import each
from torchphase.problem.frames import Frames
from torchphase.problem.outliers import distances
from torchphase.reconstruction.result import Status
from torchphase.refinement.model import Model
from torchphase.refinement.subsets import (
    central_part,
    has_parts,
    neighbours,
    scan_part,
    signal_part,
)
from torchphase.solvers.base import Solver


class Goal(NamedTuple):
    """Solved means residual ≤ tolerance; such a sample goes on to the estimated `error`, if set."""

    tolerance: float
    error: float | None = None

    @staticmethod
    def default(precision: torch.dtype) -> "Goal":
        """What clean data reaches in a precision, with a margin."""
        return Goal(1e-10, 2e-10) if precision == torch.float64 else Goal(1e-5, 1.3e-5)

    @property
    def negligible(self) -> float:
        """A residual below which no other model could be told to fit better."""
        rounding = Goal.default(torch.float32).tolerance
        return max(self.tolerance, 10 * min(self.tolerance, rounding))


class Sample(NamedTuple):
    """How one sample stands.

    Attributes:
        place: in the batch.
        x: the estimate in the caller's units, or None before there is one.
        history: the residual before the first iteration and after each.
        limit: the number of iterations at which it must stop.
        error: how far x still was from where its last fit was heading.
        start: the first guess.
        rivals: the next best ends of a trial's other starts.
    """

    place: int
    x: Any = None
    history: Sequence[float] = (math.inf,)
    status: Status = Status.OUT_OF_ITERATIONS
    limit: float = math.inf
    error: float = 0.0
    start: Any = None
    rivals: Sequence["Sample"] = ()

    @property
    def residual(self) -> float:
        return self.history[-1]

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def left(self) -> float:
        """The iterations that it may still take."""
        return self.limit - self.iterations

    def continued(self, history: Sequence[float], **changes: Any) -> "Sample":
        """The sample after a fit, whose history begins with the residual of its start."""
        return self._replace(history=[*self.history[:-1], *history], **changes)

    def waited(self, iterations: int) -> "Sample":
        """The sample as it is, once other candidates have brought the count to `iterations`."""
        return self.continued([self.residual] * (1 + iterations - self.iterations))


class Observer(Protocol):
    """Follows a run; see `progress.Watcher`."""

    def step(
        self, state: "State", residuals: Iterable[tuple[int, float]], now: Callable[[], "State"]
    ) -> None:
        """Hear of one iteration: each running sample's place and residual, and a way to see it."""

    def settle(self, state: "State") -> None:
        """Hear how some samples stand after a stage."""


@dataclasses.dataclass
class Run:
    """What stays the same in one call, and what its stages have run and noticed.

    Attributes:
        operator, solver: the caller's, or the default solver, with the prior of this call.
    """

    operator: Operator
    solver: Solver[Any]
    goal: Goal
    seed: int
    observer: Observer | None = None
    stages: list[str] = dataclasses.field(default_factory=list, init=False)
    notes: list[str] = dataclasses.field(default_factory=list, init=False)
    _latest: tuple[Frames, Operator, dict[int, int], Problem] | None = dataclasses.field(
        default=None, init=False
    )

    def problem(self, frames: Frames, operator: Operator, places: list[int]) -> Problem:
        """The normalised problem of some samples. Stage after stage asks for the same ones."""
        known = self._latest
        if not (known and known[:2] == (frames, operator) and known[2].keys() >= set(places)):
            known = self._latest = None  # frees its memory first
            distinct = sorted(set(places))
            problem = Problem(
                frames.take(distinct), operator, prior=self.solver.prior, seed=self.seed
            )
            rows = {place: row for row, place in enumerate(distinct)}
            known = self._latest = frames, operator, rows, problem
        return known[3].part([known[2][place] for place in places])


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """Some samples of a batch, with the data and the operator that they are being fitted to.

    No stage edits a state, its tensors or its operator, so any earlier one can be gone back to.

    Attributes:
        frames: of the whole batch; a sample's `place` finds its own.
        free: the quantities of the instrument that are being fitted. They tie the samples together.
        refined: those that have been.
        coarse: those of which only a part may change as yet; see `coarse_projection`.
        is_unsettled: the limit came while they were still improving the fit.
        stage: the name under which iterations are reported.
        target: in a trial, the residual that a candidate must reach; otherwise None.
    """

    run: Run
    frames: Frames
    operator: Operator
    samples: Sequence[Sample]
    free: tuple[str, ...] = ()
    refined: tuple[str, ...] = ()
    coarse: tuple[str, ...] = ()
    is_unsettled: bool = False
    stage: str | None = None
    target: float | None = None

    def __len__(self) -> int:
        return len(self.samples)

    def but(self, **changes: Any) -> "State":
        """The state with some fields replaced."""
        return dataclasses.replace(self, **changes)

    @property
    def x(self) -> Tensor:
        """The estimates, (B, *signal_shape)."""
        signals = [sample.x for sample in self.samples]
        return signals[0][None] if len(signals) == 1 else torch.stack(signals)

    @property
    def residual(self) -> float:
        """The root mean square over the samples."""
        return overall([sample.residual for sample in self.samples])

    def problem(self) -> Problem:
        """The normalised problem of these samples."""
        return self.run.problem(self.frames, self.operator, [s.place for s in self.samples])

    def with_x(self, x: Iterable[Tensor | None]) -> "State":
        """Other estimates, which the next fit will measure."""
        pairs = zip(self.samples, x, strict=True)
        fresh = {"status": Status.OUT_OF_ITERATIONS, "error": 0.0}
        return self.but(samples=[s.continued([math.inf], x=own, **fresh) for s, own in pairs])

    def model(self) -> Model:
        """A copy of the instrument and the estimates, which may be edited."""
        frames = self.frames.take([sample.place for sample in self.samples])
        run = self.run
        return Model(self.operator, run.operator, self.x, frames, run.solver.prior, run.seed)

    def with_model(self, model: Model) -> "State":
        """The state with the instrument and the estimates of a model. The residuals stay."""
        pairs = zip(self.samples, model.x, strict=True)
        samples = [sample._replace(x=x, start=x) for sample, x in pairs]
        return self.but(operator=model.operator, samples=samples)

    def central_part(self) -> "State | None":
        """A few frames that overlap, as a problem of their own and not yet started, if any do."""
        if (part := central_part(self.operator, self.frames)) is None:
            return None
        run = copy.copy(self.run)
        run.operator, frames = part
        return self.with_x([None] * len(self)).but(run=run, frames=frames, operator=run.operator)

    def worst_part(self, as_given: bool = False) -> "State | None":
        """The frames of a long scan around the one that fits worst, with their part of x.

        `as_given` judges the fit with the caller's positions, where a fault of these would show.
        """
        if not has_parts(self.operator):
            return None
        judged = self
        if as_given and "positions" in self.free:
            (model := self.model()).reset("positions")
            judged = self.with_model(model)
        problem = judged.problem()
        losses = problem.frame_sums(each(torch.square, distances(problem, judged.x))).sum(0)
        rows = neighbours(self.operator, int(losses.nan_to_num(math.inf).argmax()))
        run, operator = copy.copy(self.run), scan_part(self.operator, rows)
        run.operator = scan_part(self.run.operator, rows)
        part = self.but(run=run, frames=self.frames.subset(rows), operator=operator)
        part = part.with_x(signal_part(self.x, self.operator, operator))
        return part.measured()

    def measured(self) -> "State":
        """The state with the true residual of each sample's x."""
        problem = self.problem()
        residuals = problem.residual(problem.field(problem.from_signal(self.x)))[:, 0].tolist()
        pairs = zip(self.samples, residuals, strict=True)
        return self.but(samples=[sample.continued([residual]) for sample, residual in pairs])

    def waited(self, other: "State") -> "State":
        """The state, with the iterations that the same samples have spent in another."""
        pairs = zip(self.samples, other.samples, strict=True)
        return self.but(samples=[s.waited(max(s.iterations, o.iterations)) for s, o in pairs])

    def take(self, rows: Iterable[int]) -> "State":
        """Some of the samples."""
        return self.but(samples=[self.samples[row] for row in rows])

    def through(self, stage: Callable[["State"], "State"], rows: Sequence[int]) -> "State":
        """Send some of the samples through a stage, while the others wait."""
        if not rows:
            return self
        after, samples = stage(self.take(rows)), list(self.samples)
        for row, sample in zip(rows, after.samples, strict=True):
            samples[row] = sample
        return after.but(samples=samples, stage=self.stage, target=self.target)


def overall(residuals: Sequence[float]) -> float:
    """The root mean square."""
    return math.hypot(*residuals) / len(residuals) ** 0.5
