"""Turns a state into a `Result`."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchphase.operators.base import Operator
from torchphase.priors.combination import CombinedPrior
from torchphase.problem.batch import Batch
from torchphase.problem.outliers import find_outliers
from torchphase.reconstruction.calibration import fix_the_instrument
from torchphase.reconstruction.result import Refinement, Result, Status, Wavefront
from torchphase.reconstruction.stages import Apply, InGroups
from torchphase.reconstruction.state import State
from torchphase.refinement import instrument


def signals(state: State) -> Tensor:
    """The estimates (B, *signal_shape), with zero where there is none."""
    op, frames = state.operator, state.frames
    is_real = op.is_real or CombinedPrior(state.run.solver.prior, op.signal_shape).is_real
    dtype = frames.dtype if is_real else frames.dtype.to_complex()
    zero = torch.zeros((), dtype=dtype, device=frames.device).expand(op.signal_shape)
    return torch.stack([zero if sample.x is None else sample.x for sample in state.samples])


def users_operator(state: State) -> Operator:
    """The state's operator, without what refinement put around it."""
    return instrument.without_idle_detector(state.operator, state.run.operator)


def interrupted(state: State) -> State:
    """The state of a run that ends here, with the true residuals of the unsolved samples."""
    run = copy.copy(state.run)
    run.observer = None
    run.notes = [
        "The run was interrupted, so the picture is unfinished and has not been checked. Go on "
        "from it with x0=result.x and result.operator (--start RESULT)."
    ]
    state = state.but(run=run)
    if state.free:
        lit = [row for row, sample in enumerate(state.samples) if sample.x is not None]
        state = state.through(fix_the_instrument, lit)
    while state.frames.whole is not None:
        state = state.but(frames=state.frames.whole)
    rows = [row for row, sample in enumerate(state.samples) if sample.status != Status.SOLVED]
    ended = [
        sample._replace(x=x, status=Status.INTERRUPTED)
        if sample.status != Status.SOLVED
        else sample
        for sample, x in zip(state.samples, signals(state), strict=True)
    ]
    if state.frames.is_streamed:  # that would take a sweep, and the help of any other processes
        return state.but(samples=ended)
    return state.but(samples=ended).through(InGroups([Apply(State.measured)]), rows)


def assemble(state: State, batch: Batch, names: Sequence[str], centered: bool) -> Result:
    """The result, in the caller's batch shape, order of pixels and names for what was refined."""
    run, longest = state.run, max(sample.iterations for sample in state.samples)
    history = batch.like.new_tensor([sample.waited(longest).history for sample in state.samples])
    # The last steps of x say nothing of an instrument that was still moving.
    unfinished = {Status.STATIONARY: Status.OUT_OF_ITERATIONS} if state.is_unsettled else {}
    ends = [unfinished.get(sample.status, sample.status).value for sample in state.samples]
    status, x = np.array(ends).reshape(batch.shape), signals(state)
    steps = torch.tensor([sample.iterations for sample in state.samples], device=history.device)
    rejected = inlier_residual = None
    if run.solver.rejects_outliers:
        groups = state.frames.groups(state.operator)
        found = [find_outliers(state.take(k).problem(), x[k.start : k.stop]) for k in groups]
        flags, residuals = (torch.cat(parts) for parts in zip(*found, strict=True))
        rejected = as_given(flags, batch, state.operator, centered)
        inlier_residual = batch.restore(residuals[:, 0])
    return Result(
        x=batch.restore(x),
        residual=batch.restore(history[:, -1]),
        iterations=batch.restore(steps),
        status=status[()],
        solved=torch.as_tensor(np.asarray(status == Status.SOLVED), device=history.device),
        history=batch.restore(history),
        operator=state.operator,
        solver=run.solver,
        tolerance=run.goal.tolerance,
        seed=run.seed,
        notes=tuple(dict.fromkeys(run.notes)),
        rejected=rejected,
        inlier_residual=inlier_residual,
        refined=_changes(state, names) if state.refined else {},
        stages=tuple(dict.fromkeys(run.stages)),
        pixel_size=state.operator.signal_pixel_size,
    )


def _changes(state: State, names: Sequence[str]) -> dict[str, Refinement]:
    nominal, refined = (instrument.with_detector(op) for op in (state.run.operator, state.operator))
    given = instrument.resolve(nominal, [name for name in names if name != "auto"])
    called, changes = {key: name for name, key in given.items()}, {}
    for key in state.refined:
        quantity = instrument.offered(refined)[key]
        after = quantity.read().detach().clone()
        before = instrument.offered(nominal)[key].read().detach().to(after, copy=True)
        moved = quantity.moved(before, after)
        changes[called.get(key, key)] = Refinement(before, after, moved, quantity.unit)
    return changes


def stacked_wavefronts(found: dict[int, Wavefront], count: int, batch: Batch) -> Wavefront | None:
    """Those of the samples, by their places, as one. A sample without light gets NaN."""
    if not found:
        return None
    blank = [own * torch.nan for own in vars(next(iter(found.values()))).values()]
    rows = [vars(found[place]).values() if place in found else blank for place in range(count)]
    return Wavefront(*(batch.restore(torch.stack(own)) for own in zip(*rows, strict=True)))


def as_given(pixels: Tensor, batch: Batch, operator: Operator, centered: bool) -> Tensor:
    """Flags for the pixels of a batch, in the caller's batch shape and order."""
    axes = tuple(range(-operator.frame_ndim, 0))
    return batch.restore(torch.fft.fftshift(pixels, dim=axes) if centered else pixels)
