"""Turns the outcomes of a job into a `Result`."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchphase.operators.base import Operator
from torchphase.problem.frames import Batch
from torchphase.reconstruction.job import Job
from torchphase.reconstruction.outliers import find_outliers
from torchphase.reconstruction.result import Result, Status
from torchphase.reconstruction.stopping import Outcome


def assemble(job: Job, batch: Batch, outcomes: list[Outcome], centered: bool) -> Result:
    """The result, in the caller's batch shape and order of pixels."""
    histories = [outcome.history for outcome in outcomes]
    longest = max(map(len, histories))
    history = batch.y.new_tensor([h + h[-1:] * (longest - len(h)) for h in histories])
    status = np.array([outcome.status.value for outcome in outcomes]).reshape(batch.shape)
    steps = torch.tensor([len(h) - 1 for h in histories], device=history.device)
    result = Result(
        x=batch.restore(torch.stack([outcome.x for outcome in outcomes])),
        residual=batch.restore(history[:, -1]),
        iterations=batch.restore(steps),
        status=status[()],
        solved=torch.as_tensor(np.asarray(status == Status.SOLVED), device=history.device),
        history=batch.restore(history),
        operator=job.operator,
        solver=job.solver,
        tolerance=job.goal.tolerance,
        seed=job.seed,
        notes=tuple(dict.fromkeys(filter(None, job.notes))),
        stages=tuple(dict.fromkeys(job.stages)),
        pixel_size=job.operator.signal_pixel_size,
    )
    return _with_outliers(job, result, batch, centered) if job.solver.rejects_outliers else result


def _with_outliers(job: Job, result: Result, batch: Batch, centered: bool) -> Result:
    operator = job.operator
    fitted = dataclasses.replace(batch, x0=result.x.reshape(-1, *operator.signal_shape))
    found = [
        find_outliers(job.problem(group), group.x0)
        for group in fitted.groups(operator)
        if group.x0 is not None
    ]
    rejected, residual = (torch.cat(parts) for parts in zip(*found, strict=True))
    rejected = as_given(rejected.view(batch.y.shape), batch, operator, centered)
    return dataclasses.replace(result, rejected=rejected, inlier_residual=batch.restore(residual))


def as_given(pixels: Tensor, batch: Batch, operator: Operator, centered: bool) -> Tensor:
    """Flags for the pixels of a batch, in the caller's batch shape and order."""
    axes = tuple(range(-operator.frame_ndim, 0))
    return batch.restore(torch.fft.fftshift(pixels, dim=axes) if centered else pixels)
