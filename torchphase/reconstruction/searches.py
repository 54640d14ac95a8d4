"""Searches for the few numbers that must be about right before the many can be fitted."""

import dataclasses
import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.recipes import ATTEMPTS
from torchphase.reconstruction.request import Request
from torchphase.reconstruction.stages import Apply, Series, Stage, Start, always
from torchphase.reconstruction.state import State
from torchphase.reconstruction.trial import Try
from torchphase.refinement import led_arrays, probes
from torchphase.refinement.epochs import Epochs
from torchphase.refinement.model import Model
from torchphase.solvers.kaczmarz import Kaczmarz
from torchphase.solvers.lbfgs import AmplitudeLBFGS

# The epochs that show how good a probe is.
EPOCHS = 4


@dataclasses.dataclass(repr=False)
class Search(Series):
    """Trials on the frames in the middle of a scan or an LED array, which show as much as all do.

    Attributes:
        carry: from that part's operator before and after them, gives the whole instrument in a
            model what was found. It returns any names that are now free too.
    """

    carry: Callable[[Any, Any, Model], Sequence[str]]

    def run(self, state: State) -> State:
        if (few := state.central_part()) is None:
            return state
        best, model = super().run(few.but(target=math.inf)), state.model()
        freed = self.carry(few.operator, best.operator, model)
        free = tuple(dict.fromkeys([*state.free, *freed]))
        return state.with_model(model).but(free=free).waited(best)

    def describe(self) -> tuple[str, Sequence[Stage]]:
        return "On the frames in the middle", super().describe()[1]


def search(request: Request, free: Collection[str]) -> Stage | None:
    """The search that suits the set-up and the free quantities, if there is one."""
    op = request.operator
    if "probe" in free and request.reading.is_probe_guessed and op.is_far_field:
        then = Series([Start(Kaczmarz()), Fit(Epochs(EPOCHS, 0), ("probe",), when=always)])
        trial = Try(another_probe, then, attempts=probes.CANDIDATES, together=probes.CANDIDATES)
        return Search([trial], probes.carry, name="probe search", share=0.5)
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
    return Series([sides, Search(trials, led_arrays.carry, name="array search", share=0.5), sides])


def sort_bright_from_dark(state: State) -> State:
    problem, model = state.problem(), state.model()
    pixels = problem.frame_sums(problem.valid or problem.even_weights).clamp_min(1)
    led_arrays.side_with_the_light(model, (problem.frame_sums(problem.intensity) / pixels).mean(0))
    return state.with_model(model)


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
