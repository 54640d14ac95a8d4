"""Searches for the few numbers that must be about right before the many can be fitted."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from torchphase._tensors import ratio
from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.parts import Finding, OnPart
from torchphase.reconstruction.recipes import ATTEMPTS
from torchphase.reconstruction.request import Request
from torchphase.reconstruction.stages import Apply, Series, Stage, Start, always
from torchphase.reconstruction.state import State
from torchphase.reconstruction.trial import Try
from torchphase.refinement import led_arrays, probes
from torchphase.refinement.epochs import Epochs
from torchphase.refinement.instrument import led_array, with_detector
from torchphase.refinement.model import Model
from torchphase.solvers.kaczmarz import Kaczmarz
from torchphase.solvers.lbfgs import AmplitudeLBFGS

# The epochs that show how good a probe is.
EPOCHS = 4


def _carried(
    carry: Callable[[Any, Any, Model], Sequence[str]],
    state: State,
    few: State | None,
    found: Finding | None,
) -> State:
    """`carry` takes the part's operator before and after, and returns any names that it frees."""
    if few is None or found is None:
        return state
    model = state.model()
    freed = carry(few.operator, found.operator.to(state.frames.device), model)
    return state.with_model(model).but(free=tuple(dict.fromkeys([*state.free, *freed])))


def _in_the_middle(name: str, trials: Sequence[Stage | None], carry: Any) -> Stage:
    return OnPart(trials, partial(_carried, carry), State.central_part, name=name, share=0.5)


def search(request: Request, free: Collection[str]) -> Stage | None:
    """The search that suits the set-up and the free quantities, if there is one."""
    op = request.operator
    if "probe" in free and request.reading.is_probe_guessed and op.is_far_field:
        then = Series(
            [Start(Kaczmarz()), Fit(Epochs(EPOCHS, 0, shrinking=1), ("probe",), when=always)]
        )
        trial = Try(another_probe, then, attempts=probes.CANDIDATES, together=probes.CANDIDATES)
        return _in_the_middle("probe search", [trial], probes.carry)
    focuses, turns = "pupil" in free or "defocus" in free, "directions" in free
    if not (op.traits().dark_field and (focuses or turns)) or request.x0 is not None:
        return None
    moves = 2 * len(led_arrays.DISTORTIONS)
    geometry = Try(another_geometry, _short_run(), attempts=moves * ATTEMPTS, together=moves)
    trials = [
        focus_trial(led_arrays.FOCUS_OFFSETS if focuses else [0]),
        geometry if turns else None,
    ]
    sides = Apply(sort_bright_from_dark) if turns else None
    return Series([sides, _in_the_middle("array search", trials, led_arrays.carry), sides])


def sort_bright_from_dark(state: State) -> State:
    model = state.model()
    led_arrays.side_with_the_light(model, _frame_light(state))
    return state.with_model(model)


def leave_out_half_lit_frames(state: State) -> State:
    light, gains = _frame_light(state), with_detector(state.operator).gains
    light = light if gains is None else ratio(light, gains.detach().to(light))
    if not (flags := led_arrays.half_lit(led_array(state.operator), light)).any():
        return state
    return state.but(
        frames=state.frames.without(state.problem().over_frames(flags.to(light.device)))
    )


def _frame_light(state: State) -> Tensor:
    """The mean of each frame's valid pixels, (J,); NaN for one that has none."""
    problem = state.problem()
    pixels = problem.frame_sums(problem.valid or problem.even_weights)
    return (problem.frame_sums(problem.intensity) / pixels).nanmean(0)


def focus_trial(offsets: Sequence[float]) -> Try:
    """Of an LED array with each of these added to its defocus, in units of λ/NA²."""
    count = len(offsets)
    return Try(partial(another_defocus, offsets), _short_run(), attempts=count, together=count)


def _short_run() -> Stage:
    """Passes find the picture soonest, and descent then takes out the last frame's noise."""
    passes, descent = Kaczmarz(iterations=EPOCHS // 2, step=1.0), AmplitudeLBFGS(search=False)
    return Series([Start(passes, afresh=True), Fit(passes, share=0.5), Fit(descent, steps=EPOCHS)])


def another_probe(state: State, attempt: int) -> State:
    scan: Any = state.operator
    return state.but(operator=scan._sibling(probe=probes.candidate(scan, state.frames, attempt)))


def another_defocus(offsets: Sequence[float], state: State, attempt: int) -> State:
    array: Any = state.operator
    defocus = array.defocus + offsets[attempt] * led_arrays.depth_of_focus(array)
    return state.but(operator=array._sibling(defocus=defocus))


def another_geometry(state: State, attempt: int) -> State | None:
    array = led_arrays.distorted(state.operator, attempt % (2 * len(led_arrays.DISTORTIONS)))
    return None if array is None else state.but(operator=array)
