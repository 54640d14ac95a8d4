"""Runs that did not get as far as the data allow."""

from torchphase.diagnosis.evidence import Evidence, Finding
from torchphase.reconstruction.result import Status
from torchphase.reconstruction.state import Sample, State
from torchphase.reconstruction.trial import CLEARLY

# A residual is still falling if this many steps have lowered it by this share.
LAST_STEPS, FALLING = 5, 0.01


def is_cut_off(state: State, sample: Sample) -> bool:
    """Whether the limit came while x or the instrument was still improving the fit."""
    earlier = sample.history[-LAST_STEPS] if len(sample.history) >= LAST_STEPS else float("inf")
    is_falling = sample.residual < (1 - FALLING) * earlier
    return state.is_unsettled or (sample.status == Status.OUT_OF_ITERATIONS and is_falling)


def diverged(evidence: Evidence) -> Finding | None:
    """The residual grew without bound."""
    if evidence.sample.status != Status.DIVERGED:
        return None
    return Finding(
        f"{type(evidence.request.solver).__name__} diverged, so its first guess is returned. Use a "
        "smaller step, step=tp.Backtracking(), or the default solver."
    )


def drowned(evidence: Evidence) -> Finding | None:
    """With the noise that it was told of, the solver does hardly better than x = 0."""
    if (
        evidence.sample.residual < CLEARLY
        or getattr(evidence.request.solver, "noise", None) is None
    ):
        return None
    return Finding(
        "The noise that was given would drown these data, so the result is nearly zero. "
        "PoissonNoise() takes y to be in photons. Check the level, or leave out noise=."
    )


def cut_off(evidence: Evidence) -> Finding | None:
    """The limit on the iterations came too soon."""
    if not is_cut_off(evidence.state, evidence.sample):
        return None
    return Finding(
        f"The run ended at its limit of {evidence.request.solver.iterations} iterations, "
        "before the fit had settled. Raise max_iterations (--iterations)."
    )
