"""The default run: the solver, what prepares for it, and what follows for a sample it leaves."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchphase.noise import NoiseLike, as_noise, has_outliers
from torchphase.operators.base import Operator, mixes_at_random
from torchphase.priors.combination import (
    CombinedPrior,
    PriorLike,
    as_prior,
    keeping_phase,
    without_denoisers,
)
from torchphase.priors.illumination import Absorption, EmptyBackground
from torchphase.priors.total_variation import ResidualTotalVariation
from torchphase.problem.base import Problem
from torchphase.reconstruction import restarts as starts
from torchphase.solvers.amplitude_flow import RobustAmplitudeFlow
from torchphase.solvers.base import Solver, with_prior
from torchphase.solvers.lbfgs import AmplitudeLBFGS
from torchphase.solvers.message_passing import MessagePassing
from torchphase.solvers.plug_and_play import PlugAndPlay, is_determined
from torchphase.solvers.projections import HybridInputOutput
from torchphase.solvers.proximal import ProximalAmplitudeFlow
from torchphase.solvers.spectrum import obstacle

# One diffraction pattern has many local minima, so by default it gets this many more attempts.
SINGLE_PATTERN_RESTARTS, DENOISED_RESTARTS = 8, 3
# So does a sparse signal, whose start is a guess at its largest entry. A good guess soon shows.
SPARSE_RESTARTS, SPARSE_STEPS = 24, 100
# Measurements for each real unknown below which descent can be trapped, with a margin of a tenth.
FEW_IN_A_REAL_FIELD, FEW_IN_A_COMPLEX_FIELD = 1.9, 1.45
# No known method recovers a Gaussian signal from fewer than 1.13.
HOPELESS_IN_A_REAL_FIELD = 1.12
# Message passing with a denoiser settles in tens of steps, and each one is costly.
DENOISER_STEPS = 200


@dataclasses.dataclass(frozen=True)
class Opening:
    """A stage that every sample enters before the solver, which goes on from its estimate.

    Attributes:
        suffices: a sample that it solves is finished.
    """

    solver: Solver[Any]
    suffices: bool = True


@dataclasses.dataclass(frozen=True)
class Retry:
    """A stage in which an unsolved sample runs again, from elsewhere or with other solvers.

    Attributes:
        start: the new start, from the problem, the first guess, the best estimate and the attempt.
        attempts: the most; a sample that is solved makes no more.
        together: how many attempts run as one batch.
        below: a sample enters only with a residual below this.
        gain: an attempt is kept if it multiplies the residual by less than this.
        persists: go on after an attempt that was not kept.
        solvers: run one after another, until one solves it. By default the job's own.
        enters: a further condition, on the sample's problem.
        unless_noise: a sample stays out if its misfit looks like noise.
    """

    name: str
    start: Callable[[Problem, Tensor, Tensor, int], Tensor]
    attempts: int = 1
    together: int = 1
    below: float = math.inf
    gain: float = 1.0
    persists: bool = False
    solvers: Sequence[Solver[Any]] = ()
    enters: Callable[[Problem], bool] = lambda problem: True
    unless_noise: bool = False


def default_solver(
    op: Operator, prior: PriorLike | None, noise: NoiseLike | None = None, refining: bool = False
) -> Solver[Any]:
    """The solver, where the caller names none. The caller's prior is yet to be added to it."""
    known = CombinedPrior(as_prior(prior), op.signal_shape)
    passes = _suits_messages(op) and not refining  # refinement changes the operator
    if known.takes_sigma:
        return MessagePassing(noise, iterations=DENOISER_STEPS) if passes else PlugAndPlay(noise)
    if passes and (known.sparse is not None or (noise is not None and not known.is_soft)):
        return MessagePassing(noise)
    return RobustAmplitudeFlow() if has_outliers(as_noise(noise)) else plain_solver(op, prior)


def plain_solver(op: Operator, prior: PriorLike | None) -> Solver[Any]:
    """The solver that needs no model of the noise."""
    traits = op.traits()
    if CombinedPrior(as_prior(prior), op.signal_shape).is_soft:
        solver: Solver[Any] = ProximalAmplitudeFlow()
    elif traits.single_pattern:
        solver = HybridInputOutput(polish=200)
    else:  # a scan is badly conditioned, and its signal is small beside its data
        solver = AmplitudeLBFGS(memory=12) if traits.scan or traits.dark_field else AmplitudeLBFGS()
    # One or two holograms can be fitted exactly, noise and all, which buries the picture.
    few_frames = math.prod(op.measurement_shape) <= 2 * math.prod(op.signal_shape)
    unsmoothed = prior is None or isinstance(as_prior(prior), Absorption | EmptyBackground)
    if (
        unsmoothed
        and few_frames
        and traits.near_field
        and not (traits.single_pattern or traits.scan)
    ):
        return ProximalAmplitudeFlow(prior=ResidualTotalVariation(0.25, iterations=5))
    return solver


def earlier_stages(op: Operator, solver: Solver[Any]) -> list[Opening]:
    """What comes before the solver."""
    if not isinstance(solver, PlugAndPlay):
        return []
    # Steps without the denoiser are far cheaper, and all that clean data needs.
    return [Opening(_undenoised(op, solver), suffices=_is_determined(op, solver))]


def later_stages(
    op: Operator,
    solver: Solver[Any],
    *,
    own_solver: bool,
    own_start: bool,
    limited: bool,
    restarts: int | None,
) -> list[Retry]:
    """What an unsolved sample goes through. The flags say what the caller has taken in hand."""
    traits, stages = op.traits(), []
    known = CombinedPrior(solver.prior, op.signal_shape)
    automatic = not (own_solver or limited)
    unbiased = not known.takes_sigma  # or a better fit may just be a fit to the noise
    if (gain := _gain_from_phase(op, solver)) is not None:
        whole = with_prior(solver, None)
        whole.prior = keeping_phase(solver.prior)
        stages.append(Retry("phase kept", starts.same_start, gain=gain, solvers=[whole]))
    if traits.guessed and unbiased and not (traits.single_pattern or own_start or own_solver):
        spectral = Retry("spectral start", starts.other_kind, gain=0.9)
        flat = Retry("flat start", starts.constant, gain=0.9, unless_noise=True)
        stages.append(flat if mixes_at_random(op) else spectral)
    if traits.scan and automatic and not known.is_soft:  # feedback cannot take a soft prior
        # A local minimum of a scan is a local flaw. A larger residual is noise or a wrong model.
        stages.append(Retry("escape", starts.escaped, attempts=4, below=0.05, gain=0.8))
    if automatic and isinstance(solver, AmplitudeLBFGS) and _suits_messages(op):
        # The descent that follows makes the fits to noisy data comparable.
        pair = MessagePassing(prior=solver.prior), AmplitudeLBFGS(prior=solver.prior, search=False)
        few = Retry("MessagePassing", starts.same_start, solvers=pair, enters=has_few_measurements)
        stages.append(dataclasses.replace(few, attempts=4, persists=True))
    exact = []  # a denoiser can find the right minimum of clean data, but not its last digits
    if automatic and traits.single_pattern and not unbiased and _is_determined(op, solver):
        plain = [_undenoised(op, solver)]
        exact = [Retry("exact fit", starts.onwards, below=0.02, gain=0.05, solvers=plain)]

    start, usual, brief = starts.shaken, 0, []
    if traits.single_pattern and not own_solver:
        usual = SINGLE_PATTERN_RESTARTS if unbiased else DENOISED_RESTARTS
    elif isinstance(solver, MessagePassing) and known.sparse is not None:
        start, usual = starts.next_coordinate, SPARSE_RESTARTS
        brief = [with_prior(solver, None)]
        brief[0].iterations = min(solver.iterations, SPARSE_STEPS)
    attempts = usual * (not own_start)
    restart = Retry("restart", start, attempts, together=4, persists=True, solvers=brief)
    if restarts is not None:
        restart = dataclasses.replace(restart, attempts=restarts)
    elif isinstance(solver, MessagePassing):
        if not (known.is_soft or own_start or limited):
            restart = dataclasses.replace(restart, attempts=3, together=1)
        restart = dataclasses.replace(restart, enters=_may_be_trapped)
    return [*stages, *exact, restart, *exact]


def has_few_measurements(problem: Problem) -> bool:
    """Whether one sample has too few for descent to be sure, but enough for a fit to mean much."""
    least = HOPELESS_IN_A_REAL_FIELD if problem.operator.is_real else 1
    return _measurements_per_unknown(problem) > least and _may_be_trapped(problem)


def dropped_phase(op: Operator, solver: Solver[Any]) -> str | None:
    """A note if a `Denoiser` makes the result real and the data cannot show whether it is."""
    if op.is_real or keeping_phase(solver.prior) is None or _gain_from_phase(op, solver):
        return None
    return (
        "The Denoiser drops the imaginary part, and there are too few measurements to tell whether "
        "the object has one. Give it keep_phase=True, or add tp.Real() if the object is real."
    )


def _suits_messages(op: Operator) -> bool:
    """The theory is for random projections, which are also what a spectral start needs."""
    return obstacle(op) is None and mixes_at_random(op)


def _measurements_per_unknown(problem: Problem) -> float:
    support = problem.prior.support(problem.device)
    unknowns = problem.size if support is None else int(support.sum())
    return float(problem.count) / (unknowns * (1 + problem.dtype.is_complex))


def _may_be_trapped(problem: Problem) -> bool:
    limit = FEW_IN_A_REAL_FIELD if problem.operator.is_real else FEW_IN_A_COMPLEX_FIELD
    return _measurements_per_unknown(problem) < limit


def _is_determined(op: Operator, solver: Solver[Any]) -> bool:
    return is_determined(op, CombinedPrior(solver.prior, op.signal_shape))


def _undenoised(op: Operator, solver: Solver[Any]) -> Solver[Any]:
    """The plain solver, with what else `solver` knows and within its limit."""
    prior = without_denoisers(solver.prior)
    plain = with_prior(default_solver(op, prior, getattr(solver, "noise", None), True), prior)
    plain.initializer, plain.iterations = solver.initializer, solver.iterations
    return plain


def _gain_from_phase(op: Operator, solver: Solver[Any]) -> float | None:
    """The fall in the residual that shows a phase where a `Denoiser` drops it, if any can."""
    pixels, size = math.prod(op.measurement_shape), math.prod(op.signal_shape)
    if op.is_real or keeping_phase(solver.prior) is None or pixels <= 2 * size:
        return None
    # Twice the unknowns absorb more of the noise even if the object is real.
    return 0.9 * math.sqrt((pixels - 2 * size) / (pixels - size))
