"""Takes the groups of a batch through the plan."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchphase._heap import return_freed_pages
from torchphase.diagnosis.misfit import may_be_trapped
from torchphase.operators.base import Operator
from torchphase.priors.combination import CombinedPrior
from torchphase.problem.base import Problem
from torchphase.problem.frames import Batch, even_size
from torchphase.reconstruction.plan import Opening, Retry, dropped_phase
from torchphase.reconstruction.result import Status
from torchphase.reconstruction.retries import Retries
from torchphase.reconstruction.shortcut import Route, Shortcut
from torchphase.reconstruction.stopping import Goal, Outcome, Report, converge, last_points
from torchphase.solvers.base import Solver

# Above this much data in a group, memory matters more than a few page faults.
LARGE_BYTES = 2**25


@dataclasses.dataclass
class Job:
    """The settings of one call, the stages that have run, and what it has noticed so far."""

    operator: Operator
    solver: Solver[Any]
    retries: Sequence[Retry]
    goal: Goal
    seed: int
    report: Report
    stages: list[str] = dataclasses.field(default_factory=list)
    notes: list[str | None] = dataclasses.field(default_factory=list)
    openings: Sequence[Opening] = ()
    shortcut: Shortcut | None = None

    def problem(self, batch: Batch) -> Problem:
        return Problem(
            batch.y,
            batch.operator(self.operator),
            batch.valid,
            prior=self.solver.prior,
            seed=self.seed,
        )

    def run(self, batch: Batch, lit: list[bool]) -> list[Outcome]:
        """The outcome of each sample."""
        outcomes: list[Outcome] = []
        capacity = batch.group_size(self.operator)
        while (done := len(outcomes)) < len(lit):
            size = even_size(len(lit) - done, capacity)
            rows = slice(done, done + size)
            try:
                outcomes += self._solve(batch.take(rows), lit[rows], capacity)
            except torch.OutOfMemoryError as error:
                if capacity == 1:
                    error.add_note("One sample does not fit: crop or bin it, or use the CPU.")
                    raise
                capacity = max(1, size // 2)
        return outcomes

    def _solve(self, group: Batch, lit: list[bool], capacity: int) -> list[Outcome]:
        """One group of samples. Those without light are zero, and cost nothing."""
        problem, samples = self.problem(group), group.y
        zero = torch.zeros(self.operator.signal_shape, dtype=problem.dtype, device=problem.device)
        found: list[Outcome] = []
        if any(lit):
            if not all(lit):
                rows = torch.tensor(lit, device=problem.device).nonzero()[:, 0]
                problem, group = problem.select(rows), group.take(rows)
            self.notes.append(dropped_phase(self.operator, self.solver))
            if self.shortcut is not None and self.shortcut.pays(problem):
                found, z = self._cut_short(self.shortcut, problem)
            else:
                z = self._first_guess(problem, group.x0)
                found = self._descend(self.openings, problem, z)
            for stage in self.retries:
                size = max(1, capacity // min(stage.together, max(1, stage.attempts)))
                Retries(self).run(stage, problem, z, found, size)
        remaining = iter(found)
        return [
            next(remaining) if light else Outcome(zero, self._dark_status(sample), [0.0])
            for light, sample in zip(lit, samples, strict=True)
        ]

    def _first_guess(self, problem: Problem, x0: Tensor | None) -> Tensor:
        first = self.openings[0].solver if self.openings else self.solver
        z = first.first_guess(self._seen_by(first, problem), x0)
        entries = len(problem) * math.prod(self.operator.measurement_shape)
        if z.is_cpu and entries * problem.precision.itemsize > LARGE_BYTES:
            return_freed_pages()  # what the start, and the group before, left behind
        return z

    def _cut_short(self, shortcut: Shortcut, problem: Problem) -> tuple[list[Outcome], Tensor]:
        """The passes and what each sample needs after them; and where its last solver started."""
        passes = shortcut.passes
        self.stages.append(type(passes).__name__)
        z = passes.first_guess(problem)
        found = converge(passes, problem, z, self.goal, self.report, leaves=shortcut.leaves)
        routes = [None if o.status == Status.SOLVED else shortcut.route(o.history) for o in found]
        for route in Route:
            if not (rows := [row for row, taken in enumerate(routes) if taken is route]):
                continue
            part = problem.part(rows)
            if route is Route.START_AFRESH:
                start = self._first_guess(part, None)
            else:
                start = last_points(part, (found[row] for row in rows))
            solver = shortcut.polish if route is Route.POLISH else self.solver
            self.stages.append(type(solver).__name__)
            spent = [len(found[row].history) - 1 for row in rows]
            ends = converge(solver, part, start, self.goal, self.report, spent)
            doubtful = may_be_trapped(part, ends) if route is Route.POLISH else []
            for place, (row, outcome) in enumerate(zip(rows, ends, strict=True)):
                found[row] = outcome.after(found[row])
                routes[row] = Route.SEARCH if place in doubtful else None
            z = z.index_copy(0, torch.tensor(rows, device=z.device), start)
        return found, z

    def _seen_by(self, solver: Solver[Any], problem: Problem) -> Problem:
        """The problem with a stage's own prior, which holds the same constraints as the job's."""
        if solver.prior is self.solver.prior:
            return problem
        problem = copy.copy(problem)
        problem.prior = CombinedPrior(solver.prior, self.operator.signal_shape)
        return problem

    def converge(self, solver: Solver[Any], problem: Problem, z: Tensor) -> list[Outcome]:
        """Run a solver, with its own prior, to this job's goal."""
        return converge(solver, self._seen_by(solver, problem), z, self.goal, self.report)

    def _descend(self, openings: Sequence[Opening], problem: Problem, z: Tensor) -> list[Outcome]:
        """The openings and then the solver, each from where the one before left a sample."""
        solver = openings[0].solver if openings else self.solver
        self.stages.append(type(solver).__name__)
        found = self.converge(solver, problem, z)
        ends = not openings or openings[0].suffices
        going = [row for row, last in enumerate(found) if not ends or last.status != Status.SOLVED]
        if not openings or not going:
            return found
        problem = problem.part(going)
        z = last_points(problem, (found[row] for row in going))
        for row, outcome in zip(going, self._descend(openings[1:], problem, z), strict=True):
            found[row] = outcome.after(found[row])
        return found

    def _dark_status(self, y: Tensor) -> Status:
        """Zero explains a frame of zeros, but not one of negative values."""
        if not (y < 0).any():
            return Status.SOLVED
        self.notes.append(
            "A sample has negative values and no positive ones, so its result is zero. Check the "
            "sign of the data and the dark frame."
        )
        return Status.STATIONARY
