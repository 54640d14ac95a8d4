"""Makes pictures agree in what intensities cannot show: those of a batch, or of several starts."""

import torch
from torch import Tensor

from torchphase._tensors import power, ratio
from torchphase.metrics import register, registered_error
from torchphase.reconstruction.result import Status
from torchphase.reconstruction.state import Sample, State
from torchphase.reconstruction.trial import CLEARLY

# Two pictures are of one scene if they correlate this well once they are registered.
RELATED = 0.5
# Two runs have found the same picture if their relative difference is below this.
SAME_PICTURE = 0.1


def turned_to_their_means(x: Tensor, ndim: int) -> Tensor:
    """Each sample with the global phase, or sign, that makes its mean positive, in place."""
    total = x.sum(tuple(range(-ndim, 0)), keepdim=True)
    return x.mul_(torch.where(total == 0, 1, total).sgn().conj())


def peers(best: Sample) -> list[Tensor]:
    """The pictures of the other starts that fit about as well."""
    return [own.x for own in best.rivals if CLEARLY**0.5 * own.residual < best.residual]


def unconfirmed(state: State) -> list[bool]:
    """Other starts were tried, and none gives the same picture with as good a fit."""

    def is_alone(best: Sample) -> bool:
        errors = (registered_error(x, best.x, x.ndim) for x in peers(best))
        return not any(error < SAME_PICTURE for error in errors)

    return [bool(s.rivals) and s.status != Status.SOLVED and is_alone(s) for s in state.samples]


def average_with_rivals(state: State) -> State:
    """Register the other starts that fit about as well, and take the mean if that fits too.

    Each has fitted the noise in its own way, so what they share is nearer the truth.
    """
    samples = list(state.samples)
    for row, best in enumerate(samples):
        if others := peers(best):
            mean = register(torch.stack([best.x, *others]), best.x, best.x.ndim).mean(0)
            x, residual = _constrained(state.take([row]), mean)
            if CLEARLY**2 * residual < best.residual:
                samples[row] = best._replace(x=x, history=[*best.history[:-1], residual])
    return state.but(samples=samples)


def _constrained(state: State, x: Tensor) -> tuple[Tensor, float]:
    """A picture for the state's one sample, within its prior, and the residual."""
    problem = state.problem()
    z = problem.prior.project(problem.from_signal(x[None]))
    return problem.to_signal(z)[0], float(problem.residual(problem.field(z)))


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
        x, residual = _constrained(state.take([row]), moved)
        if CLEARLY * residual <= max(sample.residual, CLEARLY * state.run.goal.tolerance):
            samples[row] = sample.continued([residual], x=x)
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
