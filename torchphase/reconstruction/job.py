"""Runs the groups of a batch and assembles the result."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchphase._batch import Batch
from torchphase._heap import return_freed_pages
from torchphase.operators.base import Operator
from torchphase.operators.ptychography import Ptychography
from torchphase.problem import Problem
from torchphase.reconstruction import diagnosis
from torchphase.reconstruction.refinement import refine_probe
from torchphase.reconstruction.restarts import escape, retry
from torchphase.reconstruction.result import Result, Status
from torchphase.reconstruction.stopping import Goal, Outcome, converge
from torchphase.solvers.base import Solver

Report = Callable[[float], None] | None

# Above this much data in a group, memory matters more than a few page faults.
LARGE_BYTES = 2**25


@dataclasses.dataclass
class Job:
    """The settings of one call, and what it has found so far."""

    operator: Operator
    solver: Solver[Any]
    goal: Goal
    seed: int
    restarts: int
    report: Report
    escapes: bool
    notes: list[str | None] = dataclasses.field(default_factory=list)
    earlier_history: list[float] = dataclasses.field(default_factory=list)

    def refine(self, batch: Batch, names: Sequence[str], lit: list[bool]) -> Batch:
        """Replace the operator by a refined copy, and start from the object that was found."""
        if not names:
            return batch
        if list(names) != ["probe"] or not isinstance(self.operator, Ptychography):
            raise ValueError(
                f"refine can only be ['probe'], with a Ptychography operator; got {list(names)} "
                f"with {type(self.operator).__name__}"
            )
        if len(batch.y) > 1:
            raise ValueError("refine takes one scan at a time, as each has its own probe; loop")
        if not lit[0] or self.solver.iterations == 0:
            return batch
        self.operator, x0, self.earlier_history = refine_probe(
            batch, self.operator, self.goal, self.solver.iterations, self.report
        )
        self.solver.iterations -= len(self.earlier_history)
        return dataclasses.replace(batch, x0=x0)

    def problem(self, batch: Batch) -> Problem:
        return Problem(batch.y, self.operator, batch.valid, prior=self.solver.prior, seed=self.seed)

    def converge(self, problem: Problem, z: Tensor) -> list[Outcome]:
        return converge(self.solver, problem, z, self.goal, self.report)

    def score(self, problem: Problem, outcome: Outcome) -> float:
        robust = self.solver.rejects_outliers
        return diagnosis.median_misfit(problem, outcome) if robust else outcome.residual

    def solve(self, group: Batch, lit: list[bool]) -> list[Outcome]:
        """One group of samples. Those without light are zero, and cost nothing."""
        problem, samples = self.problem(group), group.y
        zero = torch.zeros(self.operator.signal_shape, dtype=problem.dtype, device=problem.device)
        found: list[Outcome] = []
        if any(lit):
            if not all(lit):
                rows = torch.tensor(lit, device=problem.device).nonzero()[:, 0]
                problem, group = problem.select(rows), group.take(rows)
            if self.solver.needs_oversampling and not any(self.notes):
                self.notes.append(diagnosis.too_few_measurements(problem))
                self.notes.append(diagnosis.conjugate_ambiguity(problem))
            z = self.solver.first_guess(problem, group.x0)
            if group.y.is_cpu and group.y.nbytes > LARGE_BYTES:
                return_freed_pages()  # what the start, and the group before, left behind
            found = self.converge(problem, z)
            if self.escapes and not problem.prior.is_soft:
                found = escape(problem, found, self.converge)
            found = retry(problem, z, found, self.restarts, self.converge, self.score)
        remaining = iter(found)
        return [
            next(remaining) if light else Outcome(zero, self._dark_status(sample), [0.0])
            for light, sample in zip(lit, samples, strict=True)
        ]

    def _dark_status(self, y: Tensor) -> Status:
        """Zero explains a frame of zeros, but not one of negative values."""
        if not (y < 0).any():
            return Status.SOLVED
        self.notes.append(
            "A sample has negative values and no positive ones, so its result is zero. Check the "
            "sign of the data and the dark frame."
        )
        return Status.STATIONARY

    def run(self, batch: Batch, lit: list[bool], centered: bool) -> Result:
        outcomes: list[Outcome] = []
        for group in batch.groups(self.operator):
            outcomes += self.solve(group, lit[len(outcomes) : len(outcomes) + len(group.y)])
        self.solver.iterations += len(self.earlier_history)
        if any(lit):
            worst = max(np.flatnonzero(lit).tolist(), key=lambda row: outcomes[row].residual)
            sample, outcome = batch.take(slice(worst, worst + 1)), outcomes[worst]
            self.notes.append(diagnosis.explain(sample, self.operator, self.solver, outcome))
            if not centered:
                self.notes.append(diagnosis.looks_centered(self.operator, sample.y, outcome))
        return self._with_outliers(self._result(batch, outcomes), batch, centered)

    def _result(self, batch: Batch, outcomes: list[Outcome]) -> Result:
        histories = [self.earlier_history + outcome.history for outcome in outcomes]
        longest = max(map(len, histories))
        history = batch.y.new_tensor([h + h[-1:] * (longest - len(h)) for h in histories])
        status = np.array([outcome.status.value for outcome in outcomes]).reshape(batch.shape)
        steps = torch.tensor([len(h) - 1 for h in histories], device=history.device)
        return Result(
            x=batch.restore(torch.stack([outcome.x for outcome in outcomes])),
            residual=batch.restore(history[:, -1]),
            iterations=batch.restore(steps),
            status=status[()],
            solved=torch.as_tensor(np.asarray(status == Status.SOLVED), device=history.device),
            history=batch.restore(history),
            operator=self.operator,
            solver=self.solver,
            tolerance=self.goal.tolerance,
            seed=self.seed,
            notes=tuple(dict.fromkeys(filter(None, self.notes))),
        )

    def _with_outliers(self, result: Result, batch: Batch, centered: bool) -> Result:
        if not self.solver.rejects_outliers:
            return result
        fitted = dataclasses.replace(batch, x0=result.x.reshape(-1, *self.operator.signal_shape))
        found = [
            diagnosis.find_outliers(self.problem(group), group.x0)
            for group in fitted.groups(self.operator)
            if group.x0 is not None
        ]
        rejected, residual = (torch.cat(parts) for parts in zip(*found, strict=True))
        rejected = rejected.view(batch.y.shape)
        if centered:
            rejected = torch.fft.fftshift(rejected, dim=tuple(range(-self.operator.frame_ndim, 0)))
        return dataclasses.replace(
            result, rejected=batch.restore(rejected), inlier_residual=batch.restore(residual)
        )
