"""Makes the samples of a batch agree in what intensities cannot show."""

import torch
from torch import Tensor

from torchphase._tensors import power, ratio
from torchphase.metrics import register
from torchphase.reconstruction.state import State
from torchphase.reconstruction.trial import CLEARLY

# Two pictures are of one scene if they correlate this well once they are registered.
RELATED = 0.5


def turned_to_their_means(x: Tensor, ndim: int) -> Tensor:
    """Each sample with the global phase, or sign, that makes its mean positive, in place."""
    total = x.sum(tuple(range(-ndim, 0)), keepdim=True)
    return x.mul_(torch.where(total == 0, 1, total).sgn().conj())


def align_twins(state: State) -> State:
    """Give single patterns of one scene, such as colours, one orientation and place.

    A sample changes only to a twin or a shift that fits its own data as well. If there is none
    though the pictures match that way, a note says so.
    """
    samples, reference = list(state.samples), min(state.samples, key=lambda own: own.residual).x
    for row, sample in enumerate(samples):
        moved = register(sample.x, reference, reference.ndim)
        if _correlation(moved, reference) < max(RELATED, _correlation(sample.x, reference) + 0.01):
            continue
        problem = state.take([row]).problem()
        z = problem.prior.project(problem.from_signal(moved[None]))
        residual = float(problem.residual(problem.field(z)))
        if CLEARLY * residual <= max(sample.residual, CLEARLY * state.run.goal.tolerance):
            samples[row] = sample.continued([residual], x=problem.to_signal(z)[0])
        else:
            state.run.notes.append(
                "The samples look like one scene, but some came out as the twin image or shifted. "
                "Line them up with tp.register(result.x, result.x[0])."
            )
    return state.but(samples=samples)


def _correlation(first: Tensor, second: Tensor) -> float:
    first, second = (x / x.abs().max().clamp_min(1e-30) for x in (first, second))
    first, second = first - first.mean(), second - second.mean()
    return float(
        ratio(
            (first.conj() * second).sum().abs(), (power(first).sum() * power(second).sum()).sqrt()
        )
    )
