"""The recipe with `refine`: let x take shape, fit the instrument with it, and finish x."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from functools import partial

import torch

from torchphase._tensors import make_generator
from torchphase.operators.base import mixes_at_random
from torchphase.priors.combination import without_denoisers
from torchphase.problem.outliers import outstanding_frames
from torchphase.reconstruction import conditions, recipes
from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.request import Request, altered, plain_solver
from torchphase.reconstruction.searches import search
from torchphase.reconstruction.stages import (
    Apply,
    InGroups,
    Series,
    Stage,
    Start,
    always,
    measured,
    unsolved,
)
from torchphase.reconstruction.state import State
from torchphase.reconstruction.stopping import PATIENCE, has_stalled
from torchphase.reconstruction.trial import CLEARLY, LEAST_GAIN, Better, HeldOut, Try
from torchphase.refinement import instrument
from torchphase.refinement.descent import JointDescent
from torchphase.refinement.epochs import Epochs
from torchphase.refinement.position_search import place_anew
from torchphase.solvers.smoothed import SmoothedSolver

# Steps in which x takes shape from a spectral start, and the most of any warm-up after that.
SEARCHING_STEPS, WARM_UP_STEPS = 25, 12
# A shorter scan gains too little from epochs, and descent is safer from phase vortices.
FEWEST_FRAMES = 128
# The share of the pixels that is held out, and of the iterations that is kept to finish x.
RESERVE = 0.1
# The share of the residual that is worth more steps before a choice, or a search for positions.
WORTHWHILE = 0.03


def calibration(request: Request) -> Stage:
    """The recipe. If "auto" keeps nothing, it ends in the recipe without `refine`."""
    detector = instrument.with_detector(request.operator)
    choices = instrument.offered(detector)
    named = instrument.resolve(detector, [name for name in request.refine if name != "auto"])
    offered = [name for name in choices if choices[name].automatic and "auto" in request.refine]
    tried = [name for name in offered if name not in named.values()]
    free = tuple(dict.fromkeys([*named.values(), *tried]))
    # A search may find that the defocus has to be free too.
    fit = Fit(JointDescent(request.solver.iterations), (*free, "defocus"))
    opening = [
        first_picture(request),
        Apply(partial(set_free, free)),
        search(request, free),
        warm_up(request, free),
    ]
    stages = [
        selection(opening, fit, tried) if tried else Series(opening),
        Series([fit], name="refinement", when=has_free_quantities),
        *(finer_fit(fit, name) for name in coarse_names(free)),
        position_search(fit) if any(choices[name].jumps for name in free) else None,
        Series([recipes.escape(request, fit), other_forms(fit)], when=has_free_quantities),
        sharp_edge(fit),
        Apply(fix_the_instrument),
    ]
    plain = Series([Apply(partial(return_to_the_given_model, request)), recipes.recipe(request)])
    return Series(
        [
            Series(stages, share=1 - RESERVE),
            Series([finish(request)], when=refined, otherwise=plain),
        ]
    )


def first_picture(request: Request) -> Stage:
    """The start; after a spectral one, a search with the nominal operator."""
    prior = without_denoisers(request.solver.prior)
    solver = plain_solver(request.operator, prior or [])
    solver.initializer, solver.prior = request.solver.initializer, prior
    fit: Fit | None = Fit(solver, share=1 / 3)  # feedback says nothing until it has run its course
    if isinstance(solver, SmoothedSolver):
        is_random = mixes_at_random(request.operator)
        fit = Fit(solver, steps=SEARCHING_STEPS, share=1 / 3) if is_random else None
    return InGroups([Start(solver), fit or Apply(measured)], name="refinement")


def warm_up(request: Request, free: Sequence[str]) -> Stage | None:
    """rPIE on a long scan. Otherwise descent on the quantities that x cannot do without."""
    detector = instrument.with_detector(request.operator)
    choices = instrument.offered(detector)
    path = detector._scan_path
    has_probe = "probe" in free and path is not None and choices["probe"].owner is path.scan
    is_long = detector.measurement_shape[0] >= FEWEST_FRAMES or request.reading.is_probe_guessed
    if has_probe and is_long and detector.mode_axis is None:
        epochs = Epochs(WARM_UP_STEPS + 2, request.goal.tolerance)
        return Fit(epochs, ("probe", "positions"), share=1 / 3, name="passes")
    leaders = [name for name in free if choices[name].leads]
    if len(leaders) == len(free):
        return None
    return Fit(JointDescent(WARM_UP_STEPS - 2), leaders, share=1 / 3, name="refinement")


def selection(opening: Sequence[Stage | None], fit: Fit, tried: Sequence[str]) -> Stage:
    """Keep the quantities that help to predict pixels which the fit has not seen.

    All are fitted first, since one alone would soak up the errors of the others. Each is then reset
    to its nominal value while the rest are refitted. Resetting all at once comes first, as those
    that drifted together must go together.
    """
    refit = Fit(fit.solver, fit.free, recipes.SHORT_RUN, races=True, when=always)
    groups = [tried] * (len(tried) > 1) + [[name] for name in tried]
    trials = [
        Try(
            partial(nominal_values, names),
            Series([refit, Apply(fix_gauges)]),
            HeldOut(),
            share=1 / (len(groups) - index),
            when=always,
        )
        for index, names in enumerate(groups)
    ]
    rough = Fit(fit.solver, fit.free, until=partial(has_stalled, improvement=WORTHWHILE), share=0.5)
    choice = Series([rough, Apply(fix_gauges), *trials], name="trial", share=2 / 3)
    return Series([Apply(hold_out_pixels), *opening, choice, Apply(use_all_pixels)])


def coarse_names(free: Sequence[str]) -> tuple[str, ...]:
    """A pupil is smooth at first, or it would turn to speckle. A scan keeps its shape at first,
    since an unknown probe makes up for a wrong one so well that the positions would drift that way.
    """
    return ("positions",) * ({"probe", "positions"} <= set(free)) + ("pupil",) * ("pupil" in free)


def finer_fit(fit: Fit, name: str) -> Stage:
    """Let all of a quantity change, if that fits better. A pupil gains far more entries by it."""
    keep = Better(CLEARLY if name == "pupil" else 1 - LEAST_GAIN / 2)
    return Try(partial(all_of, name), fit, keep, name="refinement", when=conditions.imperfect)


def all_of(name: str, state: State, attempt: int) -> State:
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


def sharp_edge(fit: Fit) -> Stage:
    """While LEDs move, the aperture's edge is soft. The other quantities must suit the true one."""
    rest = tuple(name for name in fit.free if name != "directions")
    until = partial(has_stalled, improvement=WORTHWHILE)
    return Fit(fit.solver, rest, until=until, name="refinement", when=has_moved_leds)


def finish(request: Request) -> Stage:
    """The solver with its whole prior, from the refined x."""
    solver = request.solver
    solver = altered(solver, search=False) if isinstance(solver, SmoothedSolver) else solver
    request = dataclasses.replace(request, solver=solver)
    stages = [recipes.first_fit(request), recipes.restarts(request)]
    return InGroups([Series(stages, when=always if request.prior.is_soft else unsolved)])


def has_free_quantities(state: State) -> list[bool]:
    return [bool(state.free)] * len(state)


def has_moved_leds(state: State) -> list[bool]:
    return ["directions" in state.free and len(state.free) > 1] * len(state)


def refined(state: State) -> list[bool]:
    return [bool(state.refined)] * len(state)


def ahead(state: State) -> list[bool]:
    return [state.target is not None and state.residual < state.target] * len(state)


def set_free(names: tuple[str, ...], state: State) -> State:
    return state.but(free=names, coarse=coarse_names(names))


def hold_out_pixels(state: State) -> State:
    """Hide random pixels, the same in every sample and on every device."""
    generator = make_generator(state.run.seed, "held out")
    draws = torch.rand(
        1, *state.frames.shape, generator=generator, dtype=torch.float32, device="cpu"
    )
    return state.but(frames=state.frames.without((draws < RESERVE).to(state.frames.device)))


def use_all_pixels(state: State) -> State:
    return state.with_x(state.x).but(frames=state.frames.whole)


def fix_gauges(state: State) -> State:
    model = state.model()
    model.fix_gauges(state.free)
    return state.with_model(model)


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


def nominal_values(names: Sequence[str], state: State, attempt: int) -> State | None:
    """The state with some quantities as the caller gave them, and no longer free."""
    if not set(names) <= set(state.free):
        return None
    model = state.model()
    for name in names:
        model.reset(name)
    model.rescale()
    return state.with_model(model).but(free=tuple(n for n in state.free if n not in names))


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
    value = quantity.finer() if is_finer else quantity.other_start(frames.block(slice(None))[0])
    if value is None:
        return None
    model = state.model()
    model.quantities[name].write(value.clone())
    if not is_finer:
        model.rescale()
    return state.with_model(model)
