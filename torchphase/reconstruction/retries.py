"""Runs the later stages of the plan, for all the unsolved samples of a group together."""

import dataclasses
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchphase.diagnosis.misfit import may_be_trapped
from torchphase.problem.base import Problem
from torchphase.reconstruction.outliers import median_misfit
from torchphase.reconstruction.plan import Retry
from torchphase.reconstruction.result import Status
from torchphase.reconstruction.stopping import Outcome, last_points

if TYPE_CHECKING:
    from torchphase.reconstruction.job import Job

# So many of the next best attempts are kept, to see whether they show the same picture.
MOST_RIVALS = 2


@dataclasses.dataclass
class Retries:
    """Makes a job's further attempts, and keeps each sample's best."""

    job: "Job"

    def run(
        self, stage: Retry, problem: Problem, z: Tensor, found: list[Outcome], size: int
    ) -> None:
        """Replace the outcomes that the stage improves. It takes `size` samples at a time."""
        rows = list(range(len(found)))
        for first in range(0, stage.attempts, stage.together):
            rows = [row for row in rows if self._enters(stage, problem, row, found[row])]
            attempts, going = range(first, min(stage.attempts, first + stage.together)), []
            for some in (rows[start : start + size] for start in range(0, len(rows), size)):
                self.job.stages.append(stage.name)
                part = problem.part(some)
                latest = last_points(part, (found[row] for row in some))
                origin = z[torch.tensor(some, device=z.device)]
                starts = [stage.start(part, origin, latest, attempt) for attempt in attempts]
                for row, tried in zip(some, self._attempts(stage, part, starts), strict=True):
                    is_kept = self._keep_best(stage, problem, tried, found, row)
                    going += [row] * (is_kept or stage.persists)
            rows = going

    def _enters(self, stage: Retry, problem: Problem, row: int, best: Outcome) -> bool:
        if best.status == Status.SOLVED or best.residual > stage.below:
            return False
        single = problem.part([row])
        if stage.unless_noise and not may_be_trapped(single, [best]):
            return False
        return stage.enters(single) and not self._fits_inliers(single, best)

    def _attempts(
        self, stage: Retry, problem: Problem, starts: list[Tensor]
    ) -> list[list[Outcome]]:
        """Each sample's outcomes from all the starts. One that is solved needs no more solvers."""
        tried: list[list[Outcome]] = [[] for _ in range(len(problem))]
        rows, z = list(range(len(problem))), torch.cat(starts)
        for solver in stage.solvers or [self.job.solver]:
            copies = problem.part(rows).repeated(len(starts))
            if tried[rows[0]]:
                ends = [tried[row][attempt] for attempt in range(len(starts)) for row in rows]
                z = last_points(copies, ends)
            outcomes = self.job.converge(solver, copies, z)
            for place, row in enumerate(rows):
                tried[row] = outcomes[place :: len(rows)]
            rows = [row for row in rows if all(o.status != Status.SOLVED for o in tried[row])]
            if not rows:
                break
        return tried

    def _keep_best(
        self, stage: Retry, problem: Problem, tried: list[Outcome], found: list[Outcome], row: int
    ) -> bool:
        scores = [self._score(problem, row, outcome) for outcome in tried]
        is_better = min(scores) < stage.gain * self._score(problem, row, found[row])
        everyone = [found[row], *tried]
        best = tried[scores.index(min(scores))] if is_better else found[row]
        if self.job.operator.traits().single_pattern:
            rivals = sorted([*everyone, *found[row].rivals], key=lambda other: other.residual)
            best.rivals = [other for other in rivals if other is not best][:MOST_RIVALS]
        found[row] = best
        return is_better

    def _fits_inliers(self, problem: Problem, outcome: Outcome) -> bool:
        """With outliers no sample is ever solved, but this is as good."""
        return (
            self.job.solver.rejects_outliers
            and self._score(problem, 0, outcome) < self.job.goal.tolerance
        )

    def _score(self, problem: Problem, row: int, outcome: Outcome) -> float:
        robust = self.job.solver.rejects_outliers
        return median_misfit(problem.part([row]), outcome) if robust else outcome.residual
