"""The recipe for a `PointSpread`: few Zernike terms first, and more only as the data ask."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchphase._tensors import derived_seed, random_normal, ratio, root
from torchphase.operators.point_spread import DEGREE, zernike
from torchphase.reconstruction import calibration
from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.recipes import ATTEMPTS, SHORT_RUN
from torchphase.reconstruction.request import Request
from torchphase.reconstruction.result import Status
from torchphase.reconstruction.selection import WORTHWHILE, resets
from torchphase.reconstruction.stages import Apply, Series, Stage, Start, always
from torchphase.reconstruction.state import State
from torchphase.reconstruction.trial import (
    CLEARLY,
    LEAST_GAIN,
    Better,
    HeldOut,
    Try,
    hold_out_pixels,
    use_all_pixels,
)
from torchphase.refinement import instrument
from torchphase.refinement.descent import JointDescent
from torchphase.refinement.zernike_descent import ZernikeDescent

# A misfit that is not noise and exceeds this share of the spots' contrast may be a local minimum.
DOUBTFUL = 0.1
# The steps over which a fit's gain is judged. So few unknowns converge fast.
WINDOW = 5


def pupil(request: Request) -> Stage:
    """The recipe. The background, the gains and the blur are always tried."""
    detector = instrument.with_detector(request.operator)
    named = instrument.resolve(detector, [name for name in request.refine if name != "auto"])
    tried, steps = instrument.automatic(detector, named.values()), request.solver.iterations
    free = tuple(dict.fromkeys([*named.values(), *tried]))
    fit = Fit(ZernikeDescent(steps, DEGREE), free, until=_gains_less(LEAST_GAIN / 10), when=always)
    area = Try(with_subpixels, dataclasses.replace(fit, races=True), Better(1 - LEAST_GAIN / 10))
    return Series(
        [
            Apply(partial(rough_background, free)),
            Apart([Start(request.solver), search(request)], name="Zernike search", share=0.5),
            Apply(partial(calibration.set_free, free)),
            Apply(hold_out_pixels),
            Series([fit, area, *resets(fit, tried)], name="Zernike terms", share=0.6),
            Apart(finer_fits(steps), name="finer detail", share=0.5),
            Apply(use_all_pixels),
            dataclasses.replace(fit, until=_gains_less(LEAST_GAIN / 1000), name="Zernike terms"),
            Apply(calibration.fix_the_instrument),
            Apply(finished),
        ]
    )


@dataclasses.dataclass(repr=False)
class Apart(Series):
    """Stages for each sample alone, while the instrument that they share stands still."""

    def run(self, state: State) -> State:
        fixed, run = state.but(free=()), super().run
        return state.but(samples=[run(fixed.take([row])).samples[0] for row in range(len(state))])


def search(request: Request) -> Stage:
    """The phase, in ever more terms, from the perfect lens and if need be from random ones."""
    until = _gains_less(LEAST_GAIN)
    fits = [ZernikeDescent(SHORT_RUN, degree, 0) for degree in (DEGREE // 2, DEGREE)]
    then = Series([Fit(solver, until=until, when=always) for solver in fits])
    attempts = ATTEMPTS * (request.x0 is None) if request.restarts is None else request.restarts
    starts = Try(a_random_aberration, then, attempts=attempts, persists=True, when=doubtful)
    return Series([then, starts])


def finer_fits(steps: int) -> Sequence[Stage]:
    """More terms, and then every cell on its own, which risks speckle and must gain more."""
    solvers = [
        (ZernikeDescent(steps, 2 * DEGREE), 1 - WORTHWHILE),
        (JointDescent(steps), CLEARLY),
    ]
    trials = []
    for solver, factor in solvers:
        race, rest = Fit(solver, races=True), Fit(solver, when=calibration.ahead)
        trials.append(Try(lambda same, _: same, Series([race, rest]), CalledFor(factor)))
    return trials


@dataclasses.dataclass(frozen=True)
class CalledFor(Better):
    """Keeps a richer candidate that fits better, and also predicts the hidden pixels better."""

    def __call__(self, candidate: State, best: State) -> list[bool]:
        return [super().__call__(candidate, best)[0] and not HeldOut()(best, candidate)[0]]


def _gains_less(share: float) -> partial[bool]:
    def has_settled(share: float, history: Sequence[float]) -> bool:
        return len(history) > WINDOW and history[-1] > (1 - share) * history[-1 - WINDOW]

    return partial(has_settled, share)


def structured_misfit(state: State) -> float:
    """Of one sample: the misfit that neighbouring pixels share, over the contrast of the frames."""
    problem = state.problem()
    misfit = problem.masked(problem.misfit(problem.field(problem.from_signal(state.x))))
    blocks = (misfit, problem.masked(problem.amplitude), problem.valid or problem.even_weights)
    misses, amplitude, valid = map(problem.sweep.assembled, blocks)

    def varying(frames: Tensor) -> Tensor:
        return frames - valid * ratio(frames.sum((-2, -1), True), valid.sum((-2, -1), True))

    misses = varying(misses)
    shared = (misses * (misses.roll(1, -1) + misses.roll(1, -2))).sum() / 2
    return float(root(ratio(shared, varying(amplitude).square().sum())))


def doubtful(state: State) -> list[bool]:
    return [structured_misfit(state.take([row])) > DOUBTFUL for row in range(len(state))]


def rough_background(free: Sequence[str], state: State) -> State:
    """The median at the frames' edges, if the caller gave no background."""
    problem, detector = state.problem(), instrument.with_detector(state.operator)
    if "background" not in free or detector.background is not None:
        return state
    y = problem.sweep.assembled(problem.intensity)
    y = y * problem.scale.square().view(-1, *[1] * (y.ndim - 1))
    if problem.valid is not None:
        y = y.masked_fill(problem.sweep.assembled(problem.valid) == 0, math.nan)
    edges = torch.cat([y.select(axis, end).flatten() for axis in (-2, -1) for end in (0, -1)])
    detector = instrument.with_detector(instrument.detached_copy(state.operator))
    detector.background = edges.nanmedian().nan_to_num()
    return state.but(operator=detector)


def a_random_aberration(state: State, attempt: int) -> State:
    """The first guess with about a radian of the low terms. Attempts come in opposite pairs."""
    start, seed = state.samples[0].start, derived_seed(state.run.seed, attempt // 2)
    start = start.abs() * state.operator.guess_from(_frames(state))[0]  # type: ignore[index]
    basis = zernike.polynomials(len(start), zernike.count_terms(DEGREE // 2))[3:11]
    terms = random_normal([len(basis)], basis.dtype, basis.device, seed, "aberration")
    phase = torch.tensordot((-1) ** attempt * terms / terms.norm(), basis, 1)
    return state.with_x([start * torch.exp(1j * phase).to(start.dtype).to(start.device)])


def _frames(state: State) -> Tensor:
    problem = state.problem()
    return problem.sweep.assembled(problem.signal_intensity)


def with_subpixels(state: State, attempt: int) -> State | None:
    """On a camera that undersamples, no blur of the samples can stand for a pixel's area."""
    lens = state.operator._point_spread
    if lens.subpixels > 1 or lens._coarseness <= 0.5:
        return None
    operator = instrument.detached_copy(state.operator)
    operator._point_spread.subpixels = 2
    return state.but(operator=operator)


def finished(state: State) -> State:
    """Zero outside the aperture, and solved where the fit is within the tolerance."""
    inside, tolerance = state.operator.seen_pixels(), state.run.goal.tolerance
    assert inside is not None
    return state.but(
        samples=[
            sample._replace(
                x=sample.x * inside.to(sample.x.device),
                status=Status.SOLVED if sample.residual <= tolerance else sample.status,
            )
            for sample in state.samples
        ]
    )
