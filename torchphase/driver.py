"""`reconstruct`: it checks the input, runs the recipe, and examines the result."""

import contextlib
import dataclasses
import math
import threading
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from torchphase._arguments import positive, whole_number
from torchphase._precision import full_precision
from torchphase._tensors import ArrayLike
from torchphase.diagnosis.examination import Report, examine
from torchphase.noise import NoiseLike
from torchphase.operators.base import Operator
from torchphase.operators.caching import unchanging
from torchphase.priors.combination import PriorLike
from torchphase.problem.batch import Batch, prepare
from torchphase.problem.lazy import LazyFrames
from torchphase.problem.team import Team
from torchphase.reconstruction.alignment import align_twins, turned_to_their_means
from torchphase.reconstruction.assembly import as_given, assemble, stacked_wavefronts
from torchphase.reconstruction.calibration import calibration
from torchphase.reconstruction.implicit import check_differentiable, with_gradients
from torchphase.reconstruction.inputs import check_range, check_sharing, check_values, uncentered
from torchphase.reconstruction.led_arrays import damp_grazed_frequencies
from torchphase.reconstruction.progress import Callback, StoppedError, Watcher, progress_bar
from torchphase.reconstruction.pupils import pupil
from torchphase.reconstruction.recipes import ATTEMPTS, recipe
from torchphase.reconstruction.request import (
    Reading,
    Request,
    configured,
    default_solver,
    plain_solver,
)
from torchphase.reconstruction.result import ReconstructionWarning, Result, Status
from torchphase.reconstruction.stages import Apply, InGroups, Series, Stage, unsolved
from torchphase.reconstruction.state import Goal, Run, Sample, State
from torchphase.reconstruction.trial import Better, Try
from torchphase.reconstruction.unwrapping import many_turns
from torchphase.solvers.base import Solver

_BORROWING, _BORROWED = threading.Lock(), dict[nn.Module, tuple[int, bool]]()


def reconstruct(
    y: ArrayLike | LazyFrames | Reading,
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
    callback: Callback | None = None,
    distributed: bool = False,
    differentiable: bool = False,
) -> Result:
    """Recover x from y ≈ |Ax|². Each sample stops on its own, and by default no graph is kept.

    Args:
        y: intensities, (..., *op.measurement_shape). Negative values count as zero light. The
            frames of a scan or an LED array may be lazy, or on the host while op is on a GPU.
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
        max_iterations: the most for each sample in the whole run. Every step counts, also in a
            trial that is not kept, but starts that run side by side count once. By default each
            fit has the solver's `iterations`.
        seed: for the first guess and the restarts.
        progress: show a progress bar.
        restarts: more attempts for each unsolved sample; the best fit is kept. None by default,
            but 8 for a single pattern with the default solver and no x0.
        refine: quantities of the instrument to fit too, one value for the whole batch: "probe",
            "positions", "distances", "shifts", "masks", "gains", "background", "blur", or a name
            from `op.named_parameters()`. "auto" tries what the operator offers, and keeps what
            predicts held-out pixels better. See `Result.operator` and `Result.refined`.
        centered: y and `valid` have DC in the middle of each pattern, as detectors store them.
        drop_outliers: run again without the pixels and frames that look bad; see `Result.suspect`.
        callback: called with a `Progress` after every iteration. If it returns True, the run stops
            and gives the estimate so far, with the status "interrupted".
        distributed: share one scan or LED array among the processes of `torch.distributed`. All
            make the same call and get the same result, and each reads only its own frames.
        differentiable: give `result.x` implicit gradients to y, and to the tensors of the operator
            and the prior. Their memory does not grow with the iterations.

    Warns:
        ReconstructionWarning: the picture may be wrong, for the reason that it gives.
    """
    y, reading = (y.intensity, y) if isinstance(y, Reading) else (y, Reading(None))
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument; got {callback!r}")
    wants_graph = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.no_grad():  # refinement needs autograd
        batch = prepare(y, op, x0, valid)
        if distributed:
            batch = dataclasses.replace(batch, team=Team.of_all_processes())
        check_range(y, batch)
        batch = uncentered(batch, op) if centered else batch
        is_lit = check_values(batch)
        names = [refine] if isinstance(refine, str) else list(refine)
        if names and op.batched_samples:
            raise ValueError(
                "refine fits one instrument to the whole batch, but this operator is batched; "
                "reconstruct sample k on its own, with op.for_samples(k)"
            )
        goal = Goal.default(batch.accuracy)
        goal = goal if tolerance is None else Goal(positive(tolerance, "tolerance", or_zero=True))
        is_own = solver is not None
        if solver is None:  # message passing and annealing have no fixed point to differentiate
            is_plain = differentiable and noise is None
            solver = (
                plain_solver(op, prior)
                if is_plain
                else default_solver(op, prior, noise, bool(names))
            )
        request = Request(
            operator=op,
            solver=configured(solver, op, prior, max_iterations, noise if is_own else None),
            own_solver=is_own,
            has_prior=bool(prior is not None or (is_own and solver.prior is not None)),
            x0=batch.x0,
            is_limited=max_iterations is not None,
            restarts=None if restarts is None else whole_number(restarts, "restarts", 0),
            refine=names,
            drop_outliers=drop_outliers,
            differentiable=differentiable,
            goal=goal,
            seed=seed,
            reading=reading._replace(is_centered=centered),
        )
        check_sharing(request, batch)
        if differentiable:
            check_differentiable(request, batch)
        with (
            full_precision(batch.like.device),
            unchanging(op),
            _evaluating(request.solver),
            progress_bar(progress and not batch.team.rank, goal.tolerance) as bar,
        ):
            result = _solve(
                request, batch, is_lit, [own for own in (bar, callback) if own is not None]
            )
    if differentiable:
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(wants_graph),
            full_precision(batch.like.device),
            _evaluating(request.solver),
        ):
            batch = prepare(y, op, valid=valid)  # again, with its graph
            result = with_gradients(result, request, uncentered(batch, op) if centered else batch)
    for note in result.notes:
        warnings.warn(note, ReconstructionWarning, stacklevel=2)
    return result


def _solve(request: Request, batch: Batch, is_lit: list[bool], callbacks: list[Callback]) -> Result:
    state, lit = _first_state(request, batch, is_lit), [k for k, own in enumerate(is_lit) if own]
    finish = partial(_result, request, batch)
    if batch.team.any(bool(callbacks)):
        state.run.observer = Watcher(callbacks, state, finish, batch.shape)
    try:
        state = state.through(whole_recipe(request), lit)
    except StoppedError as stop:
        return stop.result
    return finish(state, examine(state.take(lit), request, request.drop_outliers))


def whole_recipe(request: Request) -> Stage:
    """All that `reconstruct` runs for a request."""
    usual = calibration if request.refine else recipe
    stages = [(pupil if request.is_smooth_pupil else usual)(request)]
    if request.drop_outliers:
        # Bad pixels hide each other, so dropping them may take several runs.
        propose, again = partial(without_suspect_pixels, request), Series(stages, share=0.5)
        dropping = Try(propose, again, Better(math.inf), ATTEMPTS)
        stages = [again, dropping]
    if request.operator.traits().single_pattern:
        stages.append(Apply(align_twins))
    is_plain = request.prior.is_empty and not (request.own_solver or request.differentiable)
    if request.operator.traits().dark_field and is_plain and request.limit:
        stages.append(InGroups([Apply(damp_grazed_frequencies)], when=unsolved))
    return Series(stages)


def without_suspect_pixels(request: Request, state: State, attempt: int) -> State | None:
    """A new start without the pixels and frames that the checks call bad."""
    suspect = examine(state, request, every_sample=True).suspect(len(state.frames))
    if suspect is None:
        return None
    fresh = state.with_x(request.starts([sample.place for sample in state.samples]))
    frames = state.frames.without(suspect)
    return fresh.but(frames=frames, operator=request.operator, refined=(), is_unsettled=False)


def _first_state(request: Request, batch: Batch, is_lit: list[bool]) -> State:
    """Samples without light are zero, and cost nothing."""
    run, samples = Run(request.operator, request.solver, request.goal, request.seed), []
    frames, starts = batch.frames, request.starts(range(len(is_lit)))
    for place, (x, has_light) in enumerate(zip(starts, is_lit, strict=True)):
        if has_light:
            samples.append(Sample(place, x, limit=request.limit))
        elif frames.take([place]).totals.negatives.any():
            samples.append(Sample(place, history=[0.0], status=Status.STATIONARY))
            run.notes.append(
                "A sample has negative values and no positive ones, so its result is zero. Check "
                "the sign of the data and the dark frame."
            )
        else:
            samples.append(Sample(place, history=[0.0], status=Status.SOLVED))
    return State(run, frames, request.operator, samples)


def _result(request: Request, batch: Batch, state: State, report: Report | None = None) -> Result:
    centered = request.reading.is_centered
    result = assemble(state, batch, request.refine, centered)
    if request.is_automatic and not (result.refined or request.has_prior):
        turned_to_their_means(result.x, len(state.operator.signal_shape))
    if (phase := many_turns(state, result.x.view(-1, *state.operator.signal_shape))) is not None:
        result = dataclasses.replace(result, phase=batch.restore(phase))
    if report is None:
        return result
    errors = batch.like.new_tensor([report.errors.get(place, 0.0) for place in range(len(state))])
    times = [report.over_noise.get(place, math.nan) for place in range(len(state))]
    suspect = state.frames.all_hidden()
    suspect = report.suspect(len(state)) if suspect is None else suspect
    return dataclasses.replace(
        result,
        notes=tuple(dict.fromkeys([*result.notes, *report.notes])),
        over_noise=batch.restore(batch.like.new_tensor(times)),
        estimated_error=batch.restore(errors),
        wavefront=stacked_wavefronts(report.wavefronts, len(state), batch),
        suspect=None if suspect is None else as_given(suspect, batch, state.operator, centered),
    )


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
