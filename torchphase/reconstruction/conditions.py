"""Which samples a stage can help. Each condition gives a flag for every sample of a state."""

from collections.abc import Collection

from torchphase.problem.misfit import summarise
from torchphase.problem.outliers import OUTSTANDING, outstanding_frames
from torchphase.reconstruction.result import Status
from torchphase.reconstruction.state import State
from torchphase.reconstruction.trial import scores
from torchphase.refinement.instrument import with_detector
from torchphase.refinement.subsets import is_long_scan

# Measurements for each real unknown below which descent can be trapped, with a margin of a tenth.
FEW_IN_A_REAL_FIELD, FEW_IN_A_COMPLEX_FIELD = 1.9, 1.45
# No known method recovers a real Gaussian signal from fewer, and several signals fit.
FEWEST_IN_A_REAL_FIELD = 1.13
# Below this residual the picture has been found, and what is left may be a local flaw.
NEARLY_SOLVED = 0.05
# Ordinary errors of a model leave no frame with this many times the median loss. A vortex does.
UNEVEN = 3.0


def unfitted(state: State) -> list[bool]:
    """Unsolved. With outliers no sample is ever solved, but a fit of the rest is as good."""
    pairs = zip(state.samples, scores(state), strict=True)
    least = state.run.goal.tolerance * state.run.solver.rejects_outliers
    return [sample.status != Status.SOLVED and not score < least for sample, score in pairs]


def nearly_solved(state: State) -> list[bool]:
    """Unsolved, but close."""
    pairs = zip(state.samples, unfitted(state), strict=True)
    return [is_unfitted and sample.residual < NEARLY_SOLVED for sample, is_unfitted in pairs]


def has_free(names: Collection[str], state: State) -> list[bool]:
    """Some of these quantities are being fitted."""
    return [any(name in state.free for name in names)] * len(state)


def blurred(state: State) -> list[bool]:
    """The operator ends in a detector that blurs."""
    return [with_detector(state.operator)._blur is not None] * len(state)


def ahead(state: State) -> list[bool]:
    """In a trial, the candidate has reached what it must."""
    return [state.target is not None and state.residual < state.target] * len(state)


def imperfect(state: State) -> list[bool]:
    """The fit leaves enough for a better model of the instrument to show."""
    return [state.residual > state.run.goal.negligible] * len(state)


def locally_flawed(state: State) -> list[bool]:
    """A few frames fit far worse, as around a phase vortex. In a short scan, any close fit."""
    if state.frames.is_streamed:  # feedback would hold the whole field
        return [False] * len(state)
    if not (state.free or is_long_scan(state.operator)):
        return nearly_solved(state)

    # On a long scan a trial is dear, and so needs more evidence.
    factor = OUTSTANDING if is_long_scan(state.operator) else UNEVEN

    def is_flawed(own: State) -> bool:
        return imperfect(own)[0] and bool(outstanding_frames(own.problem(), own.x, factor)[0].any())

    if state.free:
        return [is_flawed(state)] * len(state)
    return [is_flawed(state.take([row])) for row in range(len(state))]


def stalled_above_the_noise(state: State) -> list[bool]:
    """Stationary, with a misfit that does not look like noise."""
    stalled = [sample.status == Status.STATIONARY for sample in state.samples]
    if not any(stalled):
        return stalled
    problem = state.problem()
    residual = problem.scale.new_tensor([[sample.residual] for sample in state.samples])
    unknowns = problem.size * (1 + problem.dtype.is_complex)
    is_noise = summarise(problem, problem.from_signal(state.x), residual, unknowns).is_noise
    return [own and not noise for own, noise in zip(stalled, is_noise.tolist(), strict=True)]


def measurements_are_few(state: State, least: float = 0.0) -> list[bool]:
    """Unsolved, with too few for descent to be sure, but over `least` for each real unknown."""
    if not any(wanted := unfitted(state)):
        return wanted
    problem = state.problem()
    support = problem.prior.support(problem.device)
    entries = problem.size if support is None else int(support.sum())
    shares = (problem.count[:, 0] / (entries * (1 + problem.dtype.is_complex))).tolist()
    most = FEW_IN_A_REAL_FIELD if problem.operator.is_real else FEW_IN_A_COMPLEX_FIELD
    return [own and least < share < most for own, share in zip(wanted, shares, strict=True)]


def measurements_barely_suffice(state: State) -> list[bool]:
    """They are few, but enough for a fit to mean something."""
    return measurements_are_few(state, FEWEST_IN_A_REAL_FIELD if state.operator.is_real else 1)
