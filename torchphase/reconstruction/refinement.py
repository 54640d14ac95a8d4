"""The run with `refine`: let x take shape, fit the instrument with it, then follow the plan."""

import copy
import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchphase.operators.base import Operator, mixes_at_random
from torchphase.priors.combination import without_denoisers
from torchphase.problem.frames import Batch
from torchphase.reconstruction import plan
from torchphase.reconstruction.job import Job
from torchphase.reconstruction.restarts import escaped
from torchphase.reconstruction.result import Refinement, Status
from torchphase.reconstruction.stopping import Outcome
from torchphase.refinement import instrument, selection
from torchphase.refinement.fitting import Calibration, History, Setting
from torchphase.refinement.strays import free_strays
from torchphase.solvers.smoothed import SmoothedSolver

# Steps in which x takes shape: from a spectral start, and then with the quantities that lead.
SEARCHING_STEPS, LEADING_STEPS = 25, 10
# The share of the iterations that is kept for the caller's solver and prior.
RESERVE = 0.1
# A trapped fit is a local flaw: its residual is below this, and some frames fit this much worse.
TRAPPED_RESIDUAL, TRAPPED_CONTRAST = 0.02, 3.0


def refine_and_solve(
    job: Job, batch: Batch, lit: list[bool], names: Sequence[str]
) -> tuple[list[Outcome], dict[str, Refinement]]:
    """The outcomes and what was refined. The job is left with the refined copy of its operator."""
    with torch.inference_mode(False), torch.no_grad():  # the fit needs autograd
        nominal = instrument.with_detector(instrument.detached_copy(job.operator))
        given = instrument.resolve(nominal, [name for name in names if name != "auto"])
        always, kept = list(dict.fromkeys(given.values())), list[str]()
        rows = torch.tensor(lit, device=batch.y.device).nonzero()[:, 0]
        if len(rows) and job.solver.iterations:
            samples = batch if all(lit) else batch.take(rows)
            calibration, kept = _calibrate(job, samples, nominal, always, "auto" in names)
    if not kept:
        return job.run(batch, lit), {}

    operator = calibration.operator
    job.operator = instrument.without_idle_detector(operator, job.operator)
    x0 = calibration.x.new_zeros(len(lit), *operator.signal_shape).index_copy(
        0, rows, calibration.x
    )
    earlier = calibration.history[:-1]
    solver = copy.copy(job.solver)
    solver.iterations = max(solver.iterations - len(earlier), int(RESERVE * solver.iterations))
    if isinstance(solver, SmoothedSolver):
        solver.search = False
    restarts = [stage for stage in job.retries if stage.name == "restart"]
    finishing = dataclasses.replace(job, solver=solver, shortcut=None, retries=restarts)
    if job.stages == ["passes"] and all(lit) and job.solver.prior is None:  # they met the tolerance
        ends = zip(calibration.x, calibration.history[-1], strict=True)
        outcomes = [Outcome(x, Status.SOLVED, [residual], 2 * residual) for x, residual in ends]
    else:
        outcomes = finishing.run(dataclasses.replace(batch, x0=x0), lit)
    for column, row in enumerate(rows.tolist()):
        outcomes[row].history[:0] = [step[column] for step in earlier]
    called = {key: name for name, key in given.items()}
    return outcomes, {called.get(key, key): _change(key, nominal, operator) for key in kept}


def _change(key: str, nominal: Operator, refined: Operator) -> Refinement:
    quantity = instrument.offered(refined)[key]
    after = quantity.read().detach().clone()
    before = instrument.offered(nominal)[key].read().detach().to(after.device, after.dtype)
    return Refinement(before, after, quantity.moved(before, after), quantity.unit)


def _calibrate(
    job: Job, batch: Batch, nominal: Operator, always: list[str], automatic: bool
) -> tuple[Calibration, list[str]]:
    choices = instrument.offered(nominal)
    tried = [key for key in choices if automatic and choices[key].automatic and key not in always]
    held_out = selection.hold_out(batch, job.seed) if tried else None
    budget = job.solver.iterations - int(RESERVE * job.solver.iterations)
    x, history = _first_picture(job, batch, nominal, held_out, budget)
    setting = Setting(batch, job.solver.prior, job.seed, job.goal.tolerance, job.report)
    calibration = Calibration(setting, nominal, nominal, x, history).copy()
    leaders = [key for key in (*always, *tried) if choices[key].leads]
    if calibration.open([*always, *tried], budget // 3, held_out):
        job.stages.append("passes")
    elif len(leaders) < len(always) + len(tried):
        calibration.fit(leaders, min(LEADING_STEPS, budget // 3), held_out)

    kept = always
    if held_out is not None:
        job.stages.append("trial")
        steps = (budget - calibration.steps) // 2
        calibration, kept = selection.select(calibration, always, tried, held_out, steps)
    if job.stages == ["passes"] and max(calibration.history[-1]) <= job.goal.tolerance:
        calibration.fix_gauges(kept)
    elif kept:
        job.stages.append("refinement")
        calibration.fit(kept, budget - calibration.steps)
        # A plan with an escape has no limit of the caller's, and each attempt starts afresh.
        overtime = budget * (3 if any(stage.start is escaped for stage in job.retries) else 1)
        calibration = free_strays(calibration, kept, overtime)
        calibration = _escape(job, calibration, kept, budget)
        calibration = selection.try_other_forms(calibration, kept, overtime - calibration.steps)
        calibration.fix_gauges(kept)
    return calibration, kept


def _first_picture(
    job: Job, batch: Batch, nominal: Operator, held_out: Tensor | None, budget: int
) -> tuple[Tensor, History]:
    """The start; after a spectral one, the default solver's search with the nominal operator."""
    if held_out is not None:
        valid = ~held_out if batch.valid is None else batch.valid & ~held_out
        batch = dataclasses.replace(batch, valid=valid)
    prior = without_denoisers(job.solver.prior)
    solver = plan.plain_solver(nominal, prior or [])
    solver.initializer, solver.prior = job.solver.initializer, prior
    steps = min(SEARCHING_STEPS, budget // 3) * mixes_at_random(nominal)
    # Feedback says nothing until it has run its course.
    solver.iterations = steps if isinstance(solver, SmoothedSolver) else budget
    first = dataclasses.replace(
        job, solver=solver, openings=[], shortcut=None, retries=[], notes=[], stages=[]
    )
    if solver.iterations == 0:
        problem = first.problem(batch)
        z = solver.first_guess(problem, batch.x0)
        return problem.to_signal(z), [problem.residual(problem.field(z))[:, 0].tolist()]
    outcomes = first.run(batch, [True] * len(batch.y))
    length = min(steps + 1, max(len(outcome.history) for outcome in outcomes))
    columns = [(outcome.history + outcome.history[-1:] * length)[:length] for outcome in outcomes]
    x = torch.stack([outcome.x for outcome in outcomes])
    return x, [list(step) for step in zip(*columns, strict=True)]


def _escape(job: Job, best: Calibration, names: list[str], budget: int) -> Calibration:
    """The plan's escape, with the instrument fitted again after each attempt."""
    for stage in (stage for stage in job.retries if stage.start is escaped):
        for attempt in range(stage.attempts):
            is_flawed = 10 * job.goal.tolerance < best.residual < TRAPPED_RESIDUAL
            if not is_flawed or best.frame_contrast() < TRAPPED_CONTRAST:
                break
            job.stages.append(stage.name)
            other = best.copy()
            problem = other.problem((), None)
            z = problem.from_signal(other.x).to(problem.dtype)
            other.x = problem.to_signal(stage.start(problem, z, z, attempt))
            other.fit(names, budget)
            if not other.residual < stage.gain * best.residual:
                break
            best = other
    return best
