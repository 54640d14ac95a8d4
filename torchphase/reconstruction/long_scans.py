"""The stages of a long scan. Epochs fit the many numbers, and a part of it decides the few."""

import dataclasses
from collections.abc import Collection, Sequence
from functools import partial

from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.parts import Finding, OnPart
from torchphase.reconstruction.request import Request
from torchphase.reconstruction.result import Status
from torchphase.reconstruction.stages import Apply, Series, Stage, unsolved
from torchphase.reconstruction.state import State
from torchphase.reconstruction.trial import CLEARLY, hold_out_pixels
from torchphase.refinement.descent import JointDescent
from torchphase.refinement.epochs import Epochs
from torchphase.refinement.scan_epoch import ScanEpoch
from torchphase.refinement.subsets import has_parts, neighbours

# Epochs that have not settled by then hand over to descent.
MOST_EPOCHS = 80
# The steps that show whether descent would do better.
DESCENT_STEPS = 15


def epochs(request: Request) -> Fit:
    """Until the picture has stopped improving."""
    return Fit(Epochs(MOST_EPOCHS, request.goal.tolerance), ScanEpoch.fits, name="passes")


def trial_of_descent(free: Collection[str] = ()) -> Stage:
    """Call the fit unsettled if descent on a part predicts held-out pixels better than epochs fit.

    It does on clean data, and where the probe and x can nearly stand in for each other.
    """
    fit = Fit(JointDescent(DESCENT_STEPS), free)
    stages = [Apply(hold_out_pixels), fit, Apply(_on_the_held_out_pixels)]
    return OnPart(stages, _unsettled_if_beaten, _small_part, name="trial", when=_is_settled)


def _small_part(state: State) -> State | None:
    """None where a part would be so much of the scan that descent on all costs little more."""
    if not has_parts(state.operator):
        return None
    is_cheap = 4 * len(neighbours(state.operator, 0)) > state.frames.shape[0]
    return None if is_cheap and not state.frames.is_streamed else state.worst_part()


def _on_the_held_out_pixels(state: State) -> State:
    whole, hidden = state.frames.whole, state.frames.hidden
    assert whole is not None and hidden is not None
    return state.but(frames=whole.without(~hidden)).measured()


def _is_settled(state: State) -> list[bool]:
    return [own and not state.is_unsettled for own in unsolved(state)]


def _unsettled_if_beaten(state: State, before: State | None, found: Finding | None) -> State:
    is_beaten = before is None or found is None or found.residual < CLEARLY**0.5 * before.residual
    return state.but(is_unsettled=is_beaten)


@dataclasses.dataclass(repr=False)
class DescentIfBeaten(Series):
    """A trial of which only the verdict is kept, unless it solves the problem.

    It may win just by its further steps, while what it has set free drifts.
    """

    def run(self, state: State) -> State:
        after = super().run(state)
        if after.residual >= state.residual or not any(unsolved(after)):
            return after
        return state.waited(after).but(is_unsettled=True)

    def describe(self) -> tuple[str, Sequence[Stage]]:
        return "Call for descent if this wins", super().describe()[1]


def needs_descent(state: State) -> list[bool]:
    """The samples that epochs have not finished."""
    pairs = zip(state.samples, unsolved(state), strict=True)
    return [own and (state.is_unsettled or s.status != Status.STATIONARY) for s, own in pairs]


def can_descend(state: State) -> list[bool]:
    """Those of them that have iterations left."""
    return [own and s.left > 0 for s, own in zip(state.samples, needs_descent(state), strict=True)]


@dataclasses.dataclass(repr=False)
class EachAlone(Series):
    """The stages on one sample at a time, which then says by its status whether it has settled."""

    def run(self, state: State) -> State:
        samples = []
        for row in range(len(state)):
            after = super().run(state.take([row]))
            (end,), start = after.samples, state.samples[row].start
            status = Status.OUT_OF_ITERATIONS if any(needs_descent(after)) else end.status
            samples.append(end._replace(start=start, status=status))
        return state.but(samples=samples)

    def describe(self) -> tuple[str, Sequence[Stage]]:
        return "For each sample", super().describe()[1]


def with_few_numbers(state: State, before: State | None, found: Finding | None) -> State:
    """Take over from a part what it has dropped, and the quantities that epochs do not fit."""
    assert found is not None
    model = state.model()
    for name in state.free:
        if name not in found.free:
            model.reset(name)
        elif name not in ScanEpoch.fits:
            model.quantities[name].write(found.value(name, model))
    model.rescale()
    return state.with_model(model).but(free=found.free)


def on_the_worst_part(request: Request, *stages: Stage | None) -> Stage:
    """Stages that fit or choose quantities, where the given instrument fits worst."""
    if not has_parts(request.operator):
        return Series(stages)
    return OnPart(stages, with_few_numbers, partial(State.worst_part, as_given=True), share=0.5)
