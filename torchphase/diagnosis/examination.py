"""Runs the checks that a batch calls for, the cheap ones on every sample."""

import dataclasses
import math
from collections.abc import Collection

import torch
from torch import Tensor

from torchphase.diagnosis import bad_data, conventions, model, uniqueness, user_code
from torchphase.diagnosis.misfit import Excess, summarise
from torchphase.diagnosis.uncertainty import (
    count_unknowns,
    noise_error,
    seen_variances,
)
from torchphase.metrics import registered_error
from torchphase.operators.base import Operator, mixes_at_random
from torchphase.problem.frames import Batch
from torchphase.reconstruction.job import Job
from torchphase.reconstruction.outliers import find_outliers
from torchphase.reconstruction.plan import has_few_measurements
from torchphase.reconstruction.result import Status
from torchphase.reconstruction.stopping import Outcome

# Below these residuals not even a wrong model can spoil the picture.
HARMLESS, HARMLESS_IN_IMAGING = 1.5e-3, 1e-4
# An estimated error is worth a note above one of these sizes and that many times the residual.
MISLEADING = ((1e-3, 30.0), (0.1, 10.0), (0.2, 5.0))
POOR_PICTURE, DROWNED = 0.2, 0.9
# So many of the samples that fit worst are looked into.
MOST_INVESTIGATED = 3
# An attempt within this factor of the best residual fits as well, and its picture is another if it
# differs by this many times what the noise explains, and by this much.
AS_WELL, RIVAL_SPREAD, LEAST_SPREAD = 1.5, 2.5, 0.1


@dataclasses.dataclass
class Examination:
    """The findings on a batch: notes, an estimated error for each sample, and suspect pixels."""

    job: Job
    batch: Batch
    outcomes: list[Outcome]
    centered: bool
    refined: Collection[str]
    notes: list[str | None] = dataclasses.field(default_factory=list)
    errors: list[float] = dataclasses.field(default_factory=list)
    suspect: Tensor | None = None

    def run(self, lit: list[bool], every_sample: bool = False) -> None:
        """Examine the samples that have light. `every_sample` looks for bad data in them all."""
        if self.batch.members:
            return self._run_singly(lit, every_sample)
        self.errors = [outcome.error for outcome in self.outcomes]
        rows = [row for row, light in enumerate(lit) if light]
        if not rows:
            return
        operator = self.job.operator
        misfits = self._misfits([row for row in rows if self.outcomes[row].status != Status.SOLVED])
        worst = sorted(misfits, key=lambda row: -self.outcomes[row].residual)
        parts = [part for part in operator.modules() if isinstance(part, Operator)]
        self.notes += [note for part in parts for note in part.doubts(bool(worst))]
        first = worst[0] if worst else max(rows, key=lambda row: self.outcomes[row].residual)
        sample, outcome = self._sample(first), self.outcomes[first]
        self.notes.append(conventions.centring(sample, operator, outcome, self.centered))
        self._check_code(first, len(rows) > 1)
        is_explained = any(self.notes)
        for row in (
            [] if is_explained else worst[: len(worst) if every_sample else MOST_INVESTIGATED]
        ):
            self._investigate(row, misfits[row], only_data=row != worst[0])
        if not self._check_uniqueness(rows):
            fitting = [row for row in rows if row not in misfits]
            doubted = self._check_rivals(fitting)
            self._check_conditioning([row for row in fitting if row not in doubted])

    def _run_singly(self, lit: list[bool], every_sample: bool) -> None:
        """With a batched operator, each sample is a case of its own."""
        for row, light in enumerate(lit):
            sample = self._sample(row)
            job = dataclasses.replace(self.job, operator=sample.operator(self.job.operator))
            sample = dataclasses.replace(sample, members=())
            own = Examination(job, sample, [self.outcomes[row]], self.centered, self.refined)
            own.run([light], every_sample)
            self.errors += own.errors
            if not any(self.notes):
                self.notes += [f"Sample {row}: {note}" for note in own.notes if note]
            if own.suspect is not None:
                if self.suspect is None:
                    self.suspect = torch.zeros_like(self.batch.y, dtype=torch.bool)
                self.suspect[row] = own.suspect[0]

    def _sample(self, row: int) -> Batch:
        return self.batch.take(slice(row, row + 1))

    def _misfits(self, rows: list[int]) -> dict[int, Excess]:
        """Estimate the errors, and return the samples whose misfit is not noise."""
        found: dict[int, Excess] = {}
        operator = self.job.operator
        harmless = (
            HARMLESS
            if mixes_at_random(operator) or operator.traits().dark_field
            else HARMLESS_IN_IMAGING
        )
        size = self.batch.group_size(operator)
        for chosen in (rows[start : start + size] for start in range(0, len(rows), size)):
            is_run = chosen[-1] - chosen[0] == len(chosen) - 1
            index = slice(chosen[0], chosen[-1] + 1) if is_run else torch.tensor(chosen)
            group = self.batch.take(index)
            problem = self.job.problem(group)
            x = torch.stack([self.outcomes[row].x for row in chosen])
            residual = problem.scale.new_tensor([[self.outcomes[row].residual] for row in chosen])
            if self.job.solver.rejects_outliers:
                rejected, inliers = find_outliers(problem, x)
                kept = ~rejected.view(group.y.shape)
                valid = kept if group.valid is None else kept & group.valid
                problem, residual = (
                    self.job.problem(dataclasses.replace(group, valid=valid)),
                    inliers[:, None],
                )
            z, variances = problem.from_signal(x), seen_variances(problem)
            if getattr(self.job.solver, "shrink_wrap", None) is not None:
                variances = variances * (z != 0).any(0)
            # A soft prior keeps x from fitting the noise.
            absorbing = 0 if problem.prior.is_soft else count_unknowns(problem, variances)
            misfit = summarise(problem, z, residual, absorbing)
            estimates = noise_error(problem, z, misfit.variance, variances).nan_to_num(math.inf)
            # Without direct evidence, noise is no excuse for a picture that is this poor.
            is_excused = misfit.is_explained | (misfit.is_noise & (estimates < POOR_PICTURE))
            verdicts, errors = (
                (is_excused | (residual[:, 0] < harmless)).tolist(),
                estimates.tolist(),
            )
            for place, row in enumerate(chosen):
                self.errors[row] = min(max(self.errors[row], errors[place]), math.sqrt(2))
                outcome = self.outcomes[row]
                is_cut_short = model.is_unfinished(outcome) and outcome.residual > harmless
                if not verdicts[place] or is_cut_short or outcome.status == Status.DIVERGED:
                    found[row] = Excess.of(misfit, place)
        return found

    def _check_code(self, row: int, is_batch: bool) -> None:
        operator, outcome = self.job.operator, self.outcomes[row]
        is_ours = all(type(part).__module__.startswith("torch") for part in operator.modules())
        if is_ours and self.job.solver.prior is None:
            return
        problem = self.job.problem(self._sample(row))
        z, residual = problem.from_signal(outcome.x[None]), outcome.residual + 0 * problem.scale
        self.notes.append(user_code.operator_fault(problem))
        self.notes.append(user_code.prior_fault(self._sample(row), problem, z, residual, is_batch))

    def _investigate(self, row: int, excess: Excess, only_data: bool) -> None:
        job, sample, outcome = self.job, self._sample(row), self.outcomes[row]
        name = f"Sample {row}: " * (len(self.outcomes) > 1)
        if outcome.status == Status.DIVERGED:
            self.notes.append(
                f"{type(job.solver).__name__} diverged, so its first guess is returned. Use a "
                "smaller step, step=tp.Backtracking(), or the default solver."
            )
            return
        if outcome.residual > DROWNED and getattr(job.solver, "noise", None) is not None:
            self.notes.append(
                "The noise that was given would drown these data, so the result is nearly zero. "
                "PoissonNoise() takes y to be in photons. Check the level, or leave out noise=."
            )
            return
        if model.is_unfinished(outcome):
            self.notes += [
                f"The run ended at its limit of {job.solver.iterations} iterations with the "
                "residual still falling. Raise max_iterations (--iterations)."
            ]
            return
        problem = job.problem(sample)
        is_robust = job.solver.rejects_outliers
        bad = None if is_robust else bad_data.find(problem, outcome)
        power = (
            None
            if bad or only_data
            else conventions.wrong_power(sample, job.operator, job.solver.prior, outcome)
        )
        if not (bad or power or is_robust or (only_data and self.suspect is None)):
            bad = bad_data.scattered(problem, outcome)
        if bad is not None:
            if self.suspect is None:
                self.suspect = torch.zeros_like(self.batch.y, dtype=torch.bool)
                self.notes.append(name + bad[0])
            self.suspect[row] = bad[1]
        elif not only_data:
            if not power and mixes_at_random(job.operator) and has_few_measurements(problem):
                self.notes.append(
                    f"{name}Too few measurements for the search to be sure, so this may be a local "
                    f"minimum. {uniqueness.cure(job.operator)}"
                )
            self.notes.append(
                power or name + model.poor_fit(job, sample, outcome, excess, self.refined)
            )

    def _check_uniqueness(self, rows: list[int]) -> bool:
        """Test the sample with the fewest valid pixels, and tell whether it failed."""
        job, valid = self.job, self.batch.valid
        counts = [math.prod(job.operator.measurement_shape)] * len(self.outcomes)
        if valid is not None:
            counts = valid.flatten(1).sum(1).expand(len(self.outcomes)).tolist()
        row = min(rows, key=counts.__getitem__)
        x = self.outcomes[row].x
        if uniqueness.is_plainly_determined(job.operator, counts[row], not x.is_complex()):
            return False
        problem = job.problem(self._sample(row))
        finding = uniqueness.unseen_entries(problem)
        if finding is None and job.solver.needs_oversampling and not problem.prior.adds_knowledge:
            finding = uniqueness.not_unique(problem, problem.from_signal(x[None]))
        if finding is None:
            return False
        self.notes.append(finding[0])
        for other in rows:
            if counts[other] <= 1.1 * counts[row]:
                self.errors[other] = max(self.errors[other], finding[1])
        return True

    def _check_rivals(self, rows: list[int]) -> list[int]:
        """Other starts that fit as well show how far the picture can be trusted."""
        doubted = []
        for row in rows:
            best = self.outcomes[row]
            rivals = [other for other in best.rivals if other.residual < AS_WELL * best.residual]
            if best.status == Status.SOLVED:
                continue
            spreads = [float(registered_error(o.x, best.x, best.x.ndim)) for o in rivals]
            if spreads and min(spreads) > max(RIVAL_SPREAD * self.errors[row], LEAST_SPREAD):
                self.errors[row] = min(spreads)
                self.notes.append(
                    "Other starts fit about as well but give other pictures, so this one may be a "
                    "local minimum. Give a tighter support, tp.NonNegative() if it holds, or more "
                    "restarts. Outliers or a background that the model does not fit do this too."
                )
                doubted.append(row)
        return doubted

    def _check_conditioning(self, rows: list[int]) -> None:
        for row in rows:
            error, residual = self.errors[row], self.outcomes[row].residual
            if any(error > max(least, factor * residual) for least, factor in MISLEADING):
                self.notes.append(
                    f"The fit is better than the picture: the problem is ill-conditioned, and a "
                    f"residual of {residual:.1g} leaves an error of about {error:.1g}. "
                    f"{uniqueness.cure(self.job.operator)}"
                )
                return
