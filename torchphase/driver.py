"""`reconstruct`."""

import contextlib
import dataclasses
import math
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchphase._arguments import positive, whole_number
from torchphase._precision import full_precision
from torchphase._tensors import ArrayLike
from torchphase.diagnosis.examination import Examination
from torchphase.noise import NoiseLike, as_noise
from torchphase.operators.base import Operator
from torchphase.operators.caching import unchanging
from torchphase.priors.combination import CombinedPrior, PriorLike
from torchphase.problem.frames import Batch, prepare
from torchphase.reconstruction import plan
from torchphase.reconstruction.alignment import align_twins, turned_to_their_means
from torchphase.reconstruction.assembly import as_given, assemble
from torchphase.reconstruction.inputs import check_range, check_values, uncentered
from torchphase.reconstruction.job import Job
from torchphase.reconstruction.refinement import refine_and_solve
from torchphase.reconstruction.result import ReconstructionWarning, Result
from torchphase.reconstruction.shortcut import Shortcut
from torchphase.reconstruction.stopping import Goal, Report
from torchphase.solvers.base import Solver, with_prior

# Bad pixels hide each other, so dropping them may take several runs.
DROPPING_ROUNDS = 5
_BORROWING, _BORROWED = threading.Lock(), dict[nn.Module, tuple[int, bool]]()


def reconstruct(
    y: ArrayLike,
    op: Operator,
    solver: Solver[Any] | None = None,
    *,
    x0: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    prior: PriorLike | None = None,
    noise: NoiseLike | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    seed: int = 0,
    progress: bool = False,
    restarts: int | None = None,
    refine: str | Sequence[str] = (),
    centered: bool = False,
    drop_outliers: bool = False,
) -> Result:
    """Recover x from y ≈ |Ax|². Keeps no graph, and stops each sample on its own.

    Args:
        y: intensities, (..., *op.measurement_shape). Negative values count as zero light.
        op: the operator. If it holds tensors, they set the precision and the device.
        solver: by default `AmplitudeLBFGS`, after `Kaczmarz` passes where they pay; for a single
            pattern, `HybridInputOutput`. `Result.stages` says what ran.
        x0: a first guess, (..., *op.signal_shape).
        valid: True for the pixels to trust; broadcasts to y. The others may hold anything.
        prior: a module or a list of them, applied after the solver's own. With one or two
            holograms, the default solver smooths in proportion to the residual; [] turns that off.
        noise: the noise in y, such as `PoissonNoise()`, or a list of its sources. By default it
            is estimated where it is needed.
        tolerance: the residual at which a sample is solved. By default 1e-5 in float32 and 1e-10
            in float64, and a solved sample goes on until its estimated error is as small.
        max_iterations: the solver's `iterations` by default.
        seed: for the first guess and the restarts.
        progress: show a progress bar.
        restarts: more attempts for each unsolved sample; the best fit is kept. None by default,
            but 8 for a single pattern with the default solver and no x0.
        refine: quantities of the instrument to fit too, one value for the whole batch: "probe",
            "positions", "distances", "shifts", "masks", "gains", "background", or a name from
            `op.named_parameters()`. "auto" tries what the operator offers, and keeps what
            predicts held-out pixels better. See `Result.operator` and `Result.refined`.
        centered: y and `valid` have DC in the middle of each pattern, as detectors store them.
        drop_outliers: run again without the pixels and frames that look bad; see `Result.suspect`.

    Warns:
        ReconstructionWarning: the picture may be wrong, for the reason that it gives.
    """
    with torch.no_grad():
        batch = prepare(y, op, x0, valid)
        check_range(y, batch)
        batch = uncentered(batch, op) if centered else batch
        lit = check_values(batch)
        names = [refine] if isinstance(refine, str) else list(refine)
        if names and op.batched_samples:
            raise ValueError(
                "refine fits one instrument to the whole batch, but this operator is batched; "
                "reconstruct sample k on its own, with op.for_samples(k)"
            )
        own_solver, own_start = solver is not None, x0 is not None
        solver = plan.default_solver(op, prior, noise, bool(names)) if solver is None else solver
        solver = _configured(solver, op, prior, max_iterations, noise if own_solver else None)
        openings = [] if own_solver and own_start else plan.earlier_stages(op, solver)
        shortcut = None if own_solver or own_start else Shortcut.before(op, solver)
        retries = plan.later_stages(
            op,
            solver,
            own_solver=own_solver,
            own_start=own_start,
            limited=max_iterations is not None,
            restarts=None if restarts is None else whole_number(restarts, "restarts", 0),
        )
        goal = Goal.default(batch.accuracy)
        goal = goal if tolerance is None else Goal(positive(tolerance, "tolerance", or_zero=True))
        with (
            full_precision(batch.y.device),
            unchanging(op),
            _evaluating(solver),
            _bar(progress) as report,
        ):
            dropped = None
            for _ in range(DROPPING_ROUNDS if drop_outliers else 1):
                job = Job(
                    op, solver, retries, goal, seed, report, openings=openings, shortcut=shortcut
                )
                result, suspect = _attempt(job, batch, lit, names, centered, drop_outliers)
                if suspect is None:
                    break
                dropped = suspect if dropped is None else dropped | suspect
                valid = ~suspect if batch.valid is None else batch.valid & ~suspect
                batch = dataclasses.replace(batch, valid=valid)
            if dropped is not None:
                result = dataclasses.replace(result, suspect=as_given(dropped, batch, op, centered))
            if not own_solver and x0 is None and not result.refined and prior is None:
                turned_to_their_means(result.x, len(op.signal_shape))
    for note in result.notes:
        warnings.warn(note, ReconstructionWarning, stacklevel=2)
    return result


def _attempt(
    job: Job, batch: Batch, lit: list[bool], names: list[str], centered: bool, thorough: bool
) -> tuple[Result, Tensor | None]:
    """The result of the plan, and any pixels that its examination found bad."""
    outcomes, refined = (
        refine_and_solve(job, batch, lit, names) if names else (job.run(batch, lit), {})
    )
    if job.operator.traits().single_pattern and len(outcomes) > 1:
        job.notes.append(align_twins(job, batch, outcomes))
    findings = Examination(job, batch, outcomes, centered, [*refined, *names])
    findings.run(lit, every_sample=thorough)
    job.notes += findings.notes
    errors = batch.restore(batch.y.new_tensor(findings.errors))
    result = assemble(job, batch, outcomes, centered)
    return dataclasses.replace(result, refined=refined, estimated_error=errors), findings.suspect


def _configured(
    solver: Solver[Any],
    op: Operator,
    prior: PriorLike | None,
    max_iterations: int | None,
    noise: NoiseLike | None,
) -> Solver[Any]:
    """A shallow copy of the solver, with the prior, limit and noise of this run."""
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as tp.AmplitudeLBFGS(); got {solver!r}")
    solver = with_prior(solver, prior)
    if noise is not None:
        if not hasattr(solver, "noise"):
            raise ValueError(
                f"{type(solver).__name__} has no use for the noise; leave out the noise or the "
                "solver, or use MessagePassing or PlugAndPlay"
            )
        solver.noise = as_noise(noise)  # type: ignore[assignment]
    if max_iterations is not None:
        solver.iterations = whole_number(max_iterations, "max_iterations", minimum=0)
    traits = op.traits()
    # Other stages, or a user's code, may confine the object in ways that cannot be seen here.
    is_bare = traits.single_pattern and op.has_orthogonal_columns and not traits.opaque
    if is_bare and getattr(solver, "shrink_wrap", None) is None:
        supported = CombinedPrior(solver.prior, op.signal_shape).support(torch.device("cpu"))
        if supported is None and math.prod(op.measurement_shape) < 1.5 * math.prod(op.signal_shape):
            raise ValueError(
                f"one pattern of shape {op.measurement_shape} cannot determine a signal of shape "
                f"{op.signal_shape} without a support. Pass prior=tp.Support(mask), a signal_shape "
                "of half the pattern, or solver=tp.RAAR(shrink_wrap=tp.ShrinkWrap())"
            )
    return solver


@contextlib.contextmanager
def _evaluating(solver: Solver[Any]) -> Iterator[None]:
    """Keep a prior's dropout and batch statistics from mixing samples or being updated."""
    modules = list(solver.modules())
    with _BORROWING:  # several threads may share a prior, and the last to finish puts it back
        for module in modules:
            users, mode = _BORROWED.get(module, (0, module.training))
            _BORROWED[module] = users + 1, mode
        solver.eval()
    try:
        yield
    finally:
        with _BORROWING:
            for module in modules:
                users, mode = _BORROWED.pop(module)
                if users > 1:
                    _BORROWED[module] = users - 1, mode
                else:
                    module.training = mode


@contextlib.contextmanager
def _bar(shown: bool) -> Iterator[Report]:
    if not shown:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="Reconstructing", unit=" steps", leave=False) as bar:

        def report(residual: float) -> None:
            bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            bar.update()

        yield report
