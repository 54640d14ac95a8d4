"""Makes the samples of a batch agree in what intensities cannot show."""

import torch
from torch import Tensor

from torchphase._tensors import power, ratio
from torchphase.metrics import register
from torchphase.problem.frames import Batch
from torchphase.reconstruction.job import Job
from torchphase.reconstruction.stopping import Outcome

# Two pictures are of one scene if they correlate this well once they are registered.
RELATED = 0.5


def turned_to_their_means(x: Tensor, ndim: int) -> Tensor:
    """Each sample with the global phase, or sign, that makes its mean positive, in place."""
    total = x.sum(tuple(range(-ndim, 0)), keepdim=True)
    return x.mul_(torch.where(total == 0, 1, total).sgn().conj())


def align_twins(job: Job, batch: Batch, outcomes: list[Outcome]) -> str | None:
    """Give single patterns of one scene, such as colours, one orientation and place.

    A sample changes only to a twin or a shift that fits its own data as well. If there is none
    though the pictures match that way, the note says so.
    """
    reference, note = (
        min(outcomes, key=lambda outcome: outcome.residual + (not outcome.x.any())).x,
        None,
    )
    for row, outcome in enumerate(outcomes):
        moved = register(outcome.x, reference, reference.ndim)
        likeness = _correlation(moved, reference)
        if likeness < max(RELATED, _correlation(outcome.x, reference) + 0.01):
            continue
        problem = job.problem(batch.take(slice(row, row + 1)))
        z = problem.prior.project(problem.from_signal(moved[None]))
        residual = float(problem.residual(problem.field(z)))
        if residual <= 1.05 * outcome.residual + 0.1 * job.goal.tolerance:
            outcome.x, outcome.history[-1] = problem.to_signal(z)[0], residual
        else:
            note = (
                "The samples look like one scene, but some came out as the twin image or shifted. "
                "Line them up with tp.register(result.x, result.x[0])."
            )
    return note


def _correlation(first: Tensor, second: Tensor) -> float:
    first, second = (x / x.abs().max().clamp_min(1e-30) for x in (first, second))
    first, second = first - first.mean(), second - second.mean()
    return float(
        ratio(
            (first.conj() * second).sum().abs(), (power(first).sum() * power(second).sum()).sqrt()
        )
    )
