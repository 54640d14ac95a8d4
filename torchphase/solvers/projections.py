"""Methods that alternate between the measured moduli and the constraints on the object.

They iterate on the field w, so the zero padding of an oversampled pattern is a constraint like
any other. P_M gives w the measured modulus and leaves invalid pixels alone; P_S(w) = A·Π(A⁺w),
where Π enforces the support and the other hard constraints.
"""

import dataclasses
from functools import partial

import torch
from torch import Tensor

from torchphase._arguments import positive, whole_number
from torchphase._iterative import conjugate_steps
from torchphase._tensors import ArrayLike, root
from torchphase.initializers.base import Initializer
from torchphase.initializers.spectral import OptimalSpectral
from torchphase.priors.combination import PriorLike, as_prior
from torchphase.priors.constraints import Support
from torchphase.problem.base import Problem
from torchphase.problem.blocks import Blocks, each
from torchphase.solvers.base import Assessment, Iterate, Solver
from torchphase.solvers.shrink_wrap import ShrinkWrap
from torchphase.solvers.spectrum import gram_product

# Warm-started steps that stand in for A⁺ where AᴴA is not diagonal.
CONJUGATE_GRADIENT_STEPS = 3
# A⁺w is tracked by a recurrence whose rounding errors add up, so it is recomputed this often.
REFRESH = 10


@dataclasses.dataclass(frozen=True)
class ProjectionState(Iterate):
    """The estimate z = Π(fitted), the iterate w with its signal A⁺w, and fitted = A⁺P_M w."""

    field: Blocks
    signal: Tensor
    fitted: Tensor
    support: Tensor | None


class ProjectionSolver(Solver[ProjectionState]):
    """w ← keep·w + lift·A·target + pull·P_M w; a named method chooses the four.

    Args:
        support: True where the object may be; short for `prior=Support(mask)`.
        shrink_wrap: find the support along the way, inside any fixed one.
        polish: this many of the last iterations are error reduction, at most a quarter of them.
    """

    def __init__(
        self,
        iterations: int,
        support: ArrayLike | None,
        shrink_wrap: ShrinkWrap | None,
        polish: int,
        initializer: Initializer | None,
        prior: PriorLike | None,
    ) -> None:
        fixed = support if support is None or isinstance(support, Support) else Support(support)
        super().__init__(iterations, initializer, as_prior(fixed, prior))
        if shrink_wrap is not None and not isinstance(shrink_wrap, ShrinkWrap):
            raise TypeError(f"shrink_wrap must be tp.ShrinkWrap(...); got {shrink_wrap!r}")
        self.shrink_wrap = shrink_wrap
        self.needs_oversampling = shrink_wrap is None  # or it makes its own, by the support
        self.polish = whole_number(polish, "polish", minimum=0)

    def combine(
        self, problem: Problem, state: ProjectionState
    ) -> tuple[Tensor, tuple[float, float, float]]:
        """The target and (keep, lift, pull). This default is error reduction."""
        return state.z, (0.0, 1.0, 0.0)

    @property
    def _exploring_iterations(self) -> int:
        return self.iterations - min(self.polish, self.iterations // 4)

    def default_initializer(self) -> Initializer:
        return OptimalSpectral()

    def start(self, problem: Problem, z: Tensor) -> ProjectionState:
        if problem.prior.is_soft:
            raise ValueError(
                f"{type(self).__name__} takes only Support, Real and NonNegative as priors; use a "
                "gradient solver such as AmplitudeLBFGS for any other"
            )
        support = self.shrink_wrap.first_support(problem) if self.shrink_wrap else None
        z = z if support is None else problem.fitted_to_brightness(z * support)
        return ProjectionState(z, problem.sweep.forward(z).stored(), z, z, support)

    def advance(self, problem: Problem, state: ProjectionState, index: int) -> ProjectionState:
        def rescaling(light: Tensor, amplitude: Tensor, valid: Tensor | None) -> Tensor:
            factor = amplitude * (light + problem.floor).rsqrt()
            return factor if valid is None else torch.lerp(torch.ones_like(factor), factor, valid)

        amplitude = problem.amplitude
        if problem.background is not None:
            amplitude = each(root, problem.signal_intensity)
        factors = each(rescaling, problem.light(state.field), amplitude, problem.valid).stored()
        fitted = _least_squares(problem, state.field, factors, state.fitted)
        exploring = index < self._exploring_iterations
        support = state.support
        if self.shrink_wrap and exploring and (index + 1) % self.shrink_wrap.every == 0:
            support = self.shrink_wrap.support(problem, fitted, index / self.iterations)
        state = dataclasses.replace(state, fitted=fitted, support=support)
        state = dataclasses.replace(state, z=_project(problem, state, fitted))

        method = type(self) if exploring else ProjectionSolver
        target, (keep, lift, pull) = method.combine(self, problem, state)
        lifted = problem.sweep.forward(lift * target)
        weighted = problem.sweep.weighted
        field = each(
            lambda w, c, new: new + weighted(w, keep + pull * c), state.field, factors, lifted
        )
        field, signal = field.stored(), keep * state.signal + lift * target + pull * fitted
        if (index + 1) % REFRESH == 0:
            signal = _least_squares(problem, field, each(torch.ones_like, factors), signal)
        return dataclasses.replace(state, field=field, signal=signal)

    def assess(
        self, problem: Problem, state: ProjectionState, index: int
    ) -> tuple[ProjectionState, Assessment]:
        residual = problem.residual(problem.field(state.z))
        monotone = type(self).combine is ProjectionSolver.combine and self.shrink_wrap is None
        if monotone or index > self._exploring_iterations:
            return state, Assessment(residual, residual)
        # Feedback climbs out of local minima, so a rising residual is no reason to stop.
        return state, Assessment(residual, torch.full_like(residual, torch.inf))


def _project(problem: Problem, state: ProjectionState, z: Tensor) -> Tensor:
    z = problem.prior.project(z)
    return z if state.support is None else z * state.support


def _least_squares(problem: Problem, field: Blocks, factors: Blocks, guess: Tensor) -> Tensor:
    """A⁺(factors ⊙ field), with the rows balanced."""
    sweep, rows = problem.sweep, problem.row_weights
    right = sweep.adjoint(field, factors if rows is None else each(torch.mul, factors, rows))
    if problem.operator.has_orthogonal_columns:
        return problem.precondition(right, damped=False)
    multiply = partial(gram_product, problem, rows or problem.even_weights)
    remainder, count = right - multiply(guess), CONJUGATE_GRADIENT_STEPS
    steps = conjugate_steps(multiply, remainder, count, problem.precondition, problem.floor)
    for length, direction, _ in steps:
        guess = guess + length * direction
    return guess


class ErrorReduction(ProjectionSolver):
    """w ← P_S P_M w. The residual never rises, but local minima trap it.

    Fienup, "Phase retrieval algorithms: a comparison". For the arguments see `Solver` and
    `ProjectionSolver`.
    """

    def __init__(
        self,
        *,
        iterations: int = 1000,
        support: ArrayLike | None = None,
        shrink_wrap: ShrinkWrap | None = None,
        initializer: Initializer | None = None,
        prior: PriorLike | None = None,
    ) -> None:
        super().__init__(iterations, support, shrink_wrap, 0, initializer, prior)


class _FeedbackSolver(ProjectionSolver):
    def __init__(
        self,
        beta: float = 0.9,
        *,
        iterations: int = 1000,
        support: ArrayLike | None = None,
        shrink_wrap: ShrinkWrap | None = None,
        polish: int = 0,
        initializer: Initializer | None = None,
        prior: PriorLike | None = None,
    ) -> None:
        super().__init__(iterations, support, shrink_wrap, polish, initializer, prior)
        self.beta = positive(beta, "beta")


class HybridInputOutput(_FeedbackSolver):
    """x ← P_M x where that meets the constraints, and x − β·P_M x elsewhere.

    Fienup, "Phase retrieval algorithms: a comparison". For the other arguments see `Solver` and
    `ProjectionSolver`.
    """

    def combine(
        self, problem: Problem, state: ProjectionState
    ) -> tuple[Tensor, tuple[float, float, float]]:
        feasible = state.z == state.fitted
        target = ((1 + self.beta) * state.fitted - state.signal) * feasible
        return target, (1.0, 1.0, -self.beta)


class RAAR(_FeedbackSolver):
    """w ← ½β(R_S R_M + I)w + (1 − β)P_M w, with the reflections R = 2P − I.

    Luke, "Relaxed averaged alternating reflections for diffraction imaging". For the other
    arguments see `Solver` and `ProjectionSolver`.
    """

    def combine(
        self, problem: Problem, state: ProjectionState
    ) -> tuple[Tensor, tuple[float, float, float]]:
        target = _project(problem, state, 2 * state.fitted - state.signal)
        return target, (self.beta, self.beta, 1 - 2 * self.beta)
