"""The recipe with `refine`: let x take shape, fit the instrument with it, and finish x."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Sequence
from functools import partial

from torchphase.operators.base import Operator, mixes_at_random
from torchphase.priors.combination import without_denoisers
from torchphase.problem.outliers import outstanding_frames
from torchphase.reconstruction import conditions, led_arrays, long_scans, recipes
from torchphase.reconstruction.conditions import ahead, has_free
from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.long_scans import can_descend, needs_descent
from torchphase.reconstruction.request import Request, altered, plain_solver
from torchphase.reconstruction.searches import leave_out_half_lit_frames, search
from torchphase.reconstruction.selection import WORTHWHILE, fix_gauges, roughly, selection
from torchphase.reconstruction.stages import (
    Apply,
    InGroups,
    Series,
    Stage,
    Start,
    always,
    unsolved,
)
from torchphase.reconstruction.state import State
from torchphase.reconstruction.stopping import PATIENCE
from torchphase.reconstruction.trial import (
    CLEARLY,
    LEAST_GAIN,
    Better,
    Try,
    use_all_pixels,
)
from torchphase.refinement import instrument
from torchphase.refinement.descent import JointDescent
from torchphase.refinement.epochs import Epochs
from torchphase.refinement.position_search import place_anew
from torchphase.refinement.scan_epoch import ScanEpoch
from torchphase.refinement.subsets import is_long_scan
from torchphase.solvers.smoothed import SmoothedSolver

# Steps in which x takes shape from a spectral start, and the most of any warm-up after that.
SEARCHING_STEPS, WARM_UP_STEPS = 25, 12
# The share of the iterations that is kept to finish x.
RESERVE = 0.1


def calibration(request: Request) -> Stage:
    """The recipe. If "auto" keeps nothing, it ends in the recipe without `refine`."""
    detector = instrument.with_detector(request.operator)
    choices = instrument.offered(detector)
    named = instrument.resolve(detector, [name for name in request.refine if name != "auto"])
    tried = instrument.automatic(detector, named.values()) if "auto" in request.refine else []
    free = tuple(dict.fromkeys([*named.values(), *tried]))
    # A search may find that the defocus has to be free too.
    fit = Fit(JointDescent(request.solver.iterations), (*free, "defocus"))
    opening = [first_picture(request), Apply(partial(set_free, free)), search(request, free)]
    descent = [
        Series(
            [roughly(fit) if "pupil" in free else fit], name="refinement", when=has_free_quantities
        ),
        *(finer_fit(fit, name) for name in coarse_names(free)),
        Series([fit], name="refinement", when=is_rough) if "pupil" in free else None,
        position_search(fit) if any(choices[name].jumps for name in free) else None,
        Series([recipes.escape(request, fit), other_forms(fit)], when=has_free_quantities),
        led_arrays.escape(request, fit) if _is_an_array(detector, free) else None,
    ]
    is_long = is_long_scan(detector) and _owns(detector, free)
    if is_long:
        stages = [*opening, *long_scan(request, fit, tried, Series(descent, when=needs_descent))]
    else:
        opening.append(warm_up(request, free))
        # In the dark field gains can soak up any misfit, by letting the detail of x grow wild.
        pliant = ["gains"] * detector.traits().dark_field
        stages = [selection(opening, fit, tried, pliant) if tried else Series(opening), *descent]
    if "auto" in request.refine and _is_an_array(detector, free):
        stages.insert(0, Apply(leave_out_half_lit_frames))
    plain = Series([Apply(partial(return_to_the_given_model, request)), recipes.recipe(request)])
    # Epochs minimise the default solver's own loss, so they leave it nothing to finish.
    is_done = is_long and recipes.suits_epochs(request) and request.prior.is_empty
    return Series(
        [
            Series([*stages, Apply(fix_the_instrument)], share=1 if is_done else 1 - RESERVE),
            Series([finish(request, is_done)], when=refined, otherwise=plain),
        ]
    )


def long_scan(
    request: Request, fit: Fit, tried: Sequence[str], descent: Stage
) -> list[Stage | None]:
    """Epochs, with the choice of quantities and the fit of any others on a part in between."""
    epochs, few = long_scans.epochs(request), set(fit.free) - {*ScanEpoch.fits, "defocus"}
    on_part = partial(long_scans.on_the_worst_part, request)
    short = JointDescent(long_scans.DESCENT_STEPS)
    stages: list[Stage | None] = [_early_epochs(request) if tried or few else None]
    if few:
        others, free = [name for name in tried if name in few], (*few, "probe")
        choice = selection([], Fit(short, free), others) if others else None
        rest = Series([fit, other_forms(fit)], name="refinement", when=partial(has_free, few))
        stages.append(on_part(choice, rest))
    if many := [name for name in tried if name not in few]:
        # These have soaked up any error of the few, and must shed it before they are judged.
        stages.append(Series([_early_epochs(request)], when=partial(has_free, few)))
        # On so few frames a free probe would soak up the errors of the positions and the gains.
        stages.append(on_part(selection([], Fit(short, ("positions", "gains")), many)))
    return [
        *stages,
        epochs,
        position_search(epochs) if "positions" in fit.free else None,
        reshaping(epochs) if "positions" in coarse_names(fit.free) else None,
        long_scans.trial_of_descent(fit.free),
        descent,
    ]


def reshaping(epochs: Fit) -> Stage:
    """Epochs show whether the scan may be stretched or turned, but only descent finds how much."""
    return long_scans.DescentIfBeaten([finer_fit(epochs, "positions")], name="passes")


def _owns(detector: Operator, free: Collection[str]) -> bool:
    """Whether any free probe, pupil, positions and directions are those of the scan itself."""
    choices, path = instrument.offered(detector), detector._scan_path
    names = {"probe", "positions", "pupil", "directions"}.intersection(free)
    return path is not None and all(choices[name].owner is path.scan for name in names)


def _is_an_array(detector: Operator, free: Collection[str]) -> bool:
    return instrument.led_array(detector) is not None and _owns(detector, free)


def _early_epochs(request: Request) -> Stage:
    epochs = Epochs(WARM_UP_STEPS + 2, request.goal.tolerance, shrinking=led_arrays.FEW_EPOCHS)
    return Fit(epochs, ScanEpoch.fits, share=1 / 3, name="passes")


def first_picture(request: Request) -> Stage:
    """The start; after a spectral one, a search with the nominal operator."""
    prior = without_denoisers(request.solver.prior)
    solver = plain_solver(request.operator, prior or [])
    solver.initializer, solver.prior = request.solver.initializer, prior
    fit: Fit | None = Fit(solver, share=1 / 3)  # feedback says nothing until it has run its course
    if isinstance(solver, SmoothedSolver):
        is_random = mixes_at_random(request.operator)
        fit = Fit(solver, steps=SEARCHING_STEPS, share=1 / 3) if is_random else None
    return InGroups([Start(solver), fit or Apply(State.measured)], name="refinement")


def warm_up(request: Request, free: Sequence[str]) -> Stage | None:
    """Epochs for a guessed probe or an LED array. Otherwise descent on what x cannot do without."""
    detector = instrument.with_detector(request.operator)
    choices, is_guessed = instrument.offered(detector), request.reading.is_probe_guessed
    if "probe" in free and is_guessed and _owns(detector, free) and detector.mode_axis is None:
        return _early_epochs(request)
    leaders = [name for name in free if choices[name].leads]
    if len(leaders) == len(free):
        return None
    if not _is_an_array(detector, free):
        return Fit(JointDescent(WARM_UP_STEPS - 2), leaders, share=1 / 3, name="refinement")
    # Held-out pixels judge the pupil while it is smooth.
    is_chosen = "pupil" in free and "auto" not in request.refine
    finer = finer_fit(led_arrays.epochs(request), "pupil") if is_chosen else None
    return led_arrays.warm_up(request, finer)


def coarse_names(free: Collection[str]) -> tuple[str, ...]:
    """A pupil is smooth at first, or it would turn to speckle. A scan keeps its shape at first,
    since an unknown probe makes up for a wrong one so well that the positions would drift that way.
    """
    return ("positions",) * ({"probe", "positions"} <= set(free)) + ("pupil",) * ("pupil" in free)


def finer_fit(fit: Fit, name: str) -> Stage:
    """Let all of a quantity change, if that fits better. A pupil gains far more entries by it."""
    keep = Better(CLEARLY if name == "pupil" else 1 - LEAST_GAIN / 2)
    return Try(partial(all_of, name), fit, keep, name="refinement", when=conditions.imperfect)


def all_of(name: str, state: State, attempt: int) -> State | None:
    if name not in state.coarse:
        return None
    coarse = tuple(other for other in state.coarse if other != name)
    return state.but(coarse=coarse, free=tuple(dict.fromkeys([*state.free, name])))


def position_search(fit: Fit) -> Stage:
    """Fit without the frames that fit far worse than the rest, and then place them anew."""
    forget = Fit(fit.solver, fit.free, 2 * PATIENCE, share=0.5, when=always)
    return Try(
        leaving_out_misplaced_frames,
        Series([forget, Apply(place_those_frames), fit]),
        Better(1 - WORTHWHILE),
        recipes.ATTEMPTS,
        name="position search",
        when=conditions.imperfect,
    )


def other_forms(fit: Fit) -> Stage:
    """Give each quantity another start and a finer form, where it offers them."""
    race = Fit(fit.solver, fit.free, recipes.SHORT_RUN, races=True)
    return Try(
        another_form,
        Series([race, dataclasses.replace(fit, when=ahead)]),
        Better(CLEARLY),
        attempts=2 * len(fit.free),
        persists=True,
        name="refinement",
        when=conditions.imperfect,
    )


def finish(request: Request, is_done: bool) -> Stage:
    """The solver with its whole prior, from the refined x. Epochs may have done its work."""
    solver = request.solver
    solver = altered(solver, search=False) if isinstance(solver, SmoothedSolver) else solver
    request = dataclasses.replace(request, solver=solver)
    first = recipes.first_fit(request)
    if recipes.is_feedback(request):
        first = Series([recipes.descent(request)], when=conditions.blurred, otherwise=first)
    stages = [Series([first], when=can_descend if is_done else always), recipes.restarts(request)]
    return InGroups([Series(stages, when=always if request.prior.is_soft else unsolved)])


def has_free_quantities(state: State) -> list[bool]:
    return [bool(state.free)] * len(state)


def is_rough(state: State) -> list[bool]:
    return [bool(state.free) and "pupil" in state.coarse] * len(state)


def refined(state: State) -> list[bool]:
    return [bool(state.refined)] * len(state)


def set_free(names: tuple[str, ...], state: State) -> State:
    return state.but(free=names, coarse=coarse_names(names))


def fix_the_instrument(state: State) -> State:
    state = fix_gauges(state) if state.free else state
    operator = instrument.without_idle_detector(state.operator, state.run.operator)
    return state.but(operator=operator, free=(), refined=state.free)


def return_to_the_given_model(request: Request, state: State) -> State:
    """Start as if `refine` had not been given, unless a limit makes the steps so far precious."""
    is_kept = (
        request.limit < math.inf and state.operator.signal_shape == request.operator.signal_shape
    )
    x = state.x if is_kept else request.starts([sample.place for sample in state.samples])
    return state.with_x(x).but(operator=request.operator, is_unsettled=False)


def leaving_out_misplaced_frames(state: State, attempt: int) -> State | None:
    choices = instrument.offered(instrument.with_detector(state.operator))
    if not any(choices[name].jumps for name in state.free):
        return None
    problem = state.problem()
    misplaced, losses = outstanding_frames(problem, state.x)
    if losses[misplaced].sum() < 2 * WORTHWHILE * losses.sum():
        return None
    return state.but(frames=state.frames.without(problem.over_frames(misplaced)))


def place_those_frames(state: State) -> State:
    assert state.frames.hidden is not None
    misplaced = state.frames.hidden.flatten(-state.operator.frame_ndim)[..., 0].flatten()
    state = use_all_pixels(state)
    model = state.model()
    place_anew(model, state.free, misplaced)
    return state.with_model(model)


def another_form(state: State, attempt: int) -> State | None:
    forms = list(itertools.product(state.free, (False, True)))
    if attempt >= len(forms):
        return None
    name, is_finer = forms[attempt]
    quantity = instrument.offered(instrument.with_detector(state.operator))[name]
    frames = state.frames.take([sample.place for sample in state.samples])
    if frames.is_streamed:  # a part of the scan has tried these
        return None
    value = quantity.finer() if is_finer else quantity.other_start(frames.block(slice(None))[0])
    if value is None:
        return None
    model = state.model()
    model.quantities[name].write(value.clone())
    if not is_finer:
        model.rescale()
    return state.with_model(model)
