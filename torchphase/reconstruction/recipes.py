"""The stages that each kind of measurement goes through, while the instrument is held fixed."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from torchphase.operators.base import mixes_at_random
from torchphase.priors.combination import keeping_phase, without_denoisers
from torchphase.reconstruction import conditions, long_scans, starts
from torchphase.reconstruction.alignment import average_with_rivals, unconfirmed
from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.request import (
    Request,
    altered,
    default_solver,
    suits_message_passing,
)
from torchphase.reconstruction.stages import (
    Apply,
    InGroups,
    Series,
    Stage,
    Start,
    WithoutBlur,
    always,
    unsolved,
)
from torchphase.reconstruction.state import State
from torchphase.reconstruction.trial import CLEARLY, Better, Try
from torchphase.reconstruction.warm_start import warm_start
from torchphase.refinement.subsets import is_long_scan
from torchphase.solvers.base import Solver, with_prior
from torchphase.solvers.lbfgs import AmplitudeLBFGS
from torchphase.solvers.message_passing import MessagePassing
from torchphase.solvers.plug_and_play import (
    SINGLE_PATTERN_ANNEALING,
    PlugAndPlay,
    is_determined,
)
from torchphase.solvers.projections import HybridInputOutput

# The attempts of a trial that may well fail, and how many restarts run side by side.
ATTEMPTS = 4
# A sparse signal's start is a guess at its largest entry, and gets more. A good guess soon shows.
SPARSE_RESTARTS, SHORT_RUN = 24, 100
# The steps of hybrid input-output that undo phase vortices.
FEEDBACK_STEPS = 300
# The factor on the residual that shows a fit to be exact, and not just a fit to the noise.
EXACT = 0.05


def recipe(request: Request) -> Stage:
    """The recipe that the operator's traits call for."""
    traits = request.operator.traits()
    if traits.single_pattern:
        return InGroups(single_pattern(request))
    if traits.scan:
        return InGroups(scan(request))
    is_random = mixes_at_random(request.operator)
    return InGroups(random_projections(request) if is_random else images(request))


def random_projections(request: Request) -> Sequence[Stage | None]:
    """Masks and matrices."""
    return [
        warm_start(request, first_fit(request)),
        other_start(request),
        message_passing(request),
        restarts(request),
    ]


def scan(request: Request) -> Sequence[Stage | None]:
    """Ptychography, in the near or the far field."""
    is_long = is_long_scan(request.operator) and suits_epochs(request)
    return [
        epochs_first(request) if is_long else first_fit(request),
        other_start(request),
        escape(request, Fit(request.solver)),
        restarts(request),
    ]


def images(request: Request) -> Sequence[Stage | None]:
    """Holograms and LED arrays."""
    return [first_fit(request), other_start(request), restarts(request)]


def single_pattern(request: Request) -> Sequence[Stage | None]:
    """One diffraction pattern, which has many local minima."""
    # Feedback takes every step that it is allowed, so under a limit all the starts run at once.
    is_race = request.is_limited and restarts(request) is not None
    return [
        first_fit(request, steps=0 if is_race else None),
        None if is_race else Series([exact_fit(request), sharpening(request)]),
        restarts(request, with_the_first=is_race),
        second_opinion(request),
        exact_fit(request),
        Apply(average_with_rivals, when=unsolved) if request.prior.takes_sigma else None,
        sharpening(request),
    ]


def first_fit(request: Request, steps: int | None = None) -> Stage:
    """The start and the solver, with what a denoiser needs before and after them."""
    solver, phase = request.solver, phase_kept(request)
    fit = Fit(solver, steps=steps, when=always, share=1.0 if phase is None else 0.5)
    if not isinstance(solver, PlugAndPlay) or (request.own_solver and request.x0 is not None):
        return Series([Start(solver), fit, phase])
    # Steps without the denoiser are far cheaper, and all that clean data needs.
    plain = _undenoised(request)
    fit.when = unsolved if is_determined(request.operator, request.prior) else always
    return Series([Start(plain), Fit(plain, share=0.5), fit, phase])


def is_feedback(request: Request) -> bool:
    """Whether the solver is the default for one pattern, which leaves any minimum that it is in."""
    return isinstance(request.solver, HybridInputOutput) and not request.own_solver


def descent(request: Request) -> Stage:
    """To the nearest minimum."""
    return Fit(AmplitudeLBFGS(prior=request.solver.prior, search=False), steps=FEEDBACK_STEPS)


def suits_epochs(request: Request) -> bool:
    """Whether the solver is the default descent, whose loss epochs minimise too."""
    is_descent = isinstance(request.solver, AmplitudeLBFGS) and not request.own_solver
    return is_descent and not request.prior.is_soft


def epochs_first(request: Request) -> Stage:
    """Descent follows where epochs have not settled, and where there are constraints."""
    alone = long_scans.EachAlone([long_scans.epochs(request), long_scans.trial_of_descent()])
    when = long_scans.can_descend if request.prior.is_empty else unsolved
    return Series([Start(request.solver), alone, Fit(request.solver, when=when)])


def phase_kept(request: Request) -> Stage | None:
    """Where a `Denoiser` drops the phase, whether keeping it fits clearly better."""
    op, whole = request.operator, keeping_phase(request.solver.prior)
    pixels, size = math.prod(op.measurement_shape), math.prod(op.signal_shape)
    if op.is_real or whole is None or pixels <= 2 * size:
        return None
    # Twice the unknowns absorb more of the noise even if the object is real.
    keep = Better(CLEARLY * math.sqrt((pixels - 2 * size) / (pixels - size)))
    fit = Fit(altered(request.solver, prior=whole))
    return Try(starts.the_first_guess, fit, keep, name="phase kept")


def other_start(request: Request) -> Stage | None:
    """The other kind of start, where the operator's traits were only found by probing."""
    # With a denoiser, a better fit may just be a fit to the noise.
    if (
        not (request.operator.traits().guessed and request.is_automatic)
        or request.prior.takes_sigma
    ):
        return None
    fit, keep = Fit(request.solver), Better(CLEARLY)
    if mixes_at_random(request.operator):
        when = conditions.stalled_above_the_noise
        return Try(starts.a_flat_start, fit, keep, name="flat start", when=when)
    return Try(starts.a_spectral_start, fit, keep, name="spectral start", when=conditions.unfitted)


def escape(request: Request, fit: Stage) -> Stage | None:
    """Feedback from where a scan has stalled, which undoes the phase vortices that trap descent."""
    if request.own_solver or request.prior.is_soft or not request.operator.traits().scan:
        return None
    feedback = HybridInputOutput(iterations=FEEDBACK_STEPS, prior=request.solver.prior)
    then, when = Series([Fit(feedback, share=0.5), fit]), conditions.locally_flawed
    return Try(starts.the_estimate, then, Better(CLEARLY), ATTEMPTS, name="escape", when=when)


def message_passing(request: Request) -> Stage | None:
    """The method that needs the fewest measurements. Descent then makes noisy fits comparable."""
    prior, is_descent = request.solver.prior, isinstance(request.solver, AmplitudeLBFGS)
    if request.own_solver or not (is_descent and suits_message_passing(request.operator)):
        return None
    return Try(
        starts.the_first_guess,
        Series([Fit(MessagePassing(prior=prior)), Fit(AmplitudeLBFGS(prior=prior, search=False))]),
        attempts=ATTEMPTS,
        persists=True,
        name="MessagePassing",
        when=conditions.measurements_barely_suffice,
    )


def second_opinion(request: Request) -> Stage | None:
    """With a denoiser, anneal the best pictures again until two runs agree.

    Even a wrong picture holds some of the right one, so it leads there more often than a new start.
    """
    if not (request.is_automatic and isinstance(request.solver, PlugAndPlay)):
        return None
    attempts = 2 * ATTEMPTS if request.restarts is None else request.restarts
    then = Series([Fit(request.solver), sharpening(request)])
    trial = Try(starts.one_of_the_best, then, attempts=attempts, together=2, rivals=2)
    return dataclasses.replace(trial, persists=True, name="restart", when=unconfirmed)


def sharpening(request: Request) -> Stage | None:
    """A prior that is strong enough to find the picture also wipes out some of its detail.

    Until that is back, a wrong picture may fit better than the right one.
    """
    if request.own_solver or not isinstance(request.solver, PlugAndPlay):
        return None
    steps = SINGLE_PATTERN_ANNEALING // 3
    weaker = altered(request.solver, annealing=steps, _sharpens=True)
    return Try(starts.the_estimate, Fit(weaker))


def exact_fit(request: Request) -> Stage | None:
    """A denoiser can find the right minimum of clean data, but not its last digits."""
    prior = request.prior
    if request.own_solver or not (prior.takes_sigma and is_determined(request.operator, prior)):
        return None
    fit, when = Fit(_undenoised(request)), conditions.nearly_solved
    return Try(starts.the_estimate, fit, Better(EXACT), name="exact fit", when=when)


def restarts(request: Request, with_the_first: bool = False) -> Stage | None:
    """As many as the caller asks for, or as the kind of problem usually needs."""
    solver, prior, is_single = (
        request.solver,
        request.prior,
        request.operator.traits().single_pattern,
    )
    trial = Try(starts.random_phases, Fit(solver), attempts=0, together=ATTEMPTS, persists=True)
    if is_feedback(request):
        sharp = Series([WithoutBlur([Fit(solver, share=0.9)]), descent(request)])
        trial.then = Series([sharp], when=conditions.blurred, otherwise=trial.then)
    elif is_single and (last := sharpening(request)):
        trial.then = Series([trial.then, last])
    trial.name, trial.when, trial.rivals = "restart", conditions.unfitted, 2 * is_single
    if is_single and not request.own_solver:
        trial.attempts = ATTEMPTS - 1 if prior.takes_sigma else 2 * ATTEMPTS
    elif isinstance(solver, MessagePassing) and prior.sparse is not None:
        trial.propose, trial.attempts = starts.the_next_coordinate, SPARSE_RESTARTS
        trial.then = Fit(solver, steps=min(solver.iterations, SHORT_RUN))
    elif isinstance(solver, MessagePassing) and not prior.is_soft and request.restarts is None:
        trial.attempts, trial.together = ATTEMPTS - 1, 1
    if request.restarts is not None or request.x0 is not None:
        trial.attempts = request.restarts or 0
    elif isinstance(solver, MessagePassing):
        trial.when = conditions.measurements_are_few
    if not trial.attempts:
        return None

    def all_starts(state: State, attempt: int) -> State:
        return starts.random_phases(state, attempt - 1) if attempt else state

    if with_the_first:
        trial.propose, trial.attempts = all_starts, trial.attempts + 1
    trial.together = trial.attempts if request.is_limited else trial.together
    return trial


def _undenoised(request: Request) -> Solver[Any]:
    """The plain solver, with what else the request's knows."""
    solver, prior = request.solver, without_denoisers(request.solver.prior)
    plain = default_solver(request.operator, prior, getattr(solver, "noise", None), True)
    return altered(
        with_prior(plain, prior), initializer=solver.initializer, iterations=solver.iterations
    )
