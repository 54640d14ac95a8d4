"""Truncated Wirtinger flow, with the mean, the median or a trimmed mean as its yardstick."""

from typing import Unpack

from torch import Tensor

from torchphase._arguments import fraction, one_of, positive
from torchphase._tensors import dot, ratio
from torchphase.initializers.base import Initializer
from torchphase.initializers.eigensolvers import PowerIteration
from torchphase.initializers.spectral import MedianSpectral, TrimmedSpectral, TruncatedSpectral
from torchphase.problem.base import Field, Problem
from torchphase.problem.blocks import Blocks, each
from torchphase.problem.statistics import median, trimmed_mean
from torchphase.solvers.backtracking import Backtracking
from torchphase.solvers.gradient import (
    GradientSolver,
    GradientState,
    Options,
    Step,
    per_initial_energy,
)
from torchphase.solvers.losses import IntensityLoss, Loss, PoissonLoss
from torchphase.solvers.schedule import Schedule, Setting
from torchphase.solvers.straight_through import at_least, at_most


class _TruncatedFlow(GradientSolver):
    """Keeps the terms with α_lower ≤ tᵢ ≤ α_upper and |rᵢ| ≤ α_h·K·tᵢ; subclasses define K."""

    loss: Loss = PoissonLoss()
    alpha_lower: Schedule
    alpha_upper: Schedule
    alpha_h: Schedule

    def yardstick(self, problem: Problem, misfits: Blocks) -> tuple[Tensor, Tensor | None]:
        """K, and the |r| above which a term is dropped outright, if there is one."""
        raise NotImplementedError

    def default_step(self, problem: Problem, index: int) -> float:
        return 0.2

    def truncation(self, problem: Problem, z: Tensor, field: Field, index: int) -> Blocks:
        misfits = each(
            lambda p, y: (y.detach() - p.detach()).abs_(), field.power, problem.intensity
        )
        typical, cut = self.yardstick(problem, misfits)
        inverse = (typical + problem.floor).reciprocal()
        lower, upper, h = (
            schedule(index, z) ** 2
            for schedule in (self.alpha_lower, self.alpha_upper, self.alpha_h)
        )

        def keep(t_squared: Tensor, misfit: Tensor) -> Tensor:
            excess = (misfit * inverse).pow_(2).div_(t_squared + problem.floor)
            mask = at_least(t_squared, lower) * at_most(t_squared, upper) * at_most(excess, h)
            return mask if cut is None else mask * (misfit <= cut)

        return each(keep, _squared_alignment(problem, z, field), misfits)


def _squared_alignment(problem: Problem, z: Tensor, field: Field) -> Blocks:
    """t² = n|aᵢᴴz|² / (‖aᵢ‖²‖z‖²), which is 1 on average and 0 for a dead row."""
    inverse = ratio(1, dot(z, z).detach())
    return each(
        lambda p, rows: p.detach() * (rows.detach() * inverse),
        field.power,
        problem.inverse_row_variance,
    )


class TruncatedWirtingerFlow(_TruncatedFlow):
    """z ← z + (2μ/m) Σ (rᵢ/conj(wᵢ))·aᵢ over the terms that pass two tests.

    With w = Az, r = y − |w|², tᵢ = √n|wᵢ|/(‖aᵢ‖‖z‖) and K = mean|r|, a term is kept if
    α_lower ≤ tᵢ ≤ α_upper and |rᵢ| ≤ α_h·K·tᵢ. Starts from `TruncatedSpectral` with 50 power
    iterations. Chen and Candès, "Solving random quadratic systems of equations is nearly as easy
    as solving linear systems", Algorithm 1. See also `Solver` and `ScheduledSolver`.

    Args:
        step: μ, 0.2 by default.
        alpha_lower: 0.3 by default, or 0.1 with `Backtracking`.
        alpha_upper: the upper limit on t.
        alpha_h: 5 by default, or 6 with `Backtracking`.
        alpha_y: the threshold of the default start.
        alpha_p: the line search leaves out terms with |aᵢᴴp| > α_p‖p‖, p being the direction.
        likelihood: "poisson", or "gaussian" for the step of `WirtingerFlow` on the kept terms.
    """

    def __init__(
        self,
        *,
        iterations: int = 1000,
        step: Step | None = None,
        alpha_lower: Setting | None = None,
        alpha_upper: Setting = 5.0,
        alpha_h: Setting | None = None,
        alpha_y: float = 3.0,
        alpha_p: float = 5.0,
        likelihood: str = "poisson",
        momentum: Setting = 0.0,
        **options: Unpack[Options],
    ) -> None:
        lower, h = (0.1, 6.0) if isinstance(step, Backtracking) else (0.3, 5.0)
        alpha_lower = lower if alpha_lower is None else alpha_lower
        alpha_h = h if alpha_h is None else alpha_h
        settings = _thresholds(alpha_lower, alpha_upper, alpha_h, momentum)
        super().__init__(iterations, step, settings, **options)
        self.alpha_y = positive(alpha_y, "alpha_y")
        self.alpha_p = positive(alpha_p, "alpha_p")
        self.likelihood = one_of(likelihood, "likelihood", ("poisson", "gaussian"))
        self.loss = PoissonLoss() if likelihood == "poisson" else IntensityLoss()

    def default_initializer(self) -> Initializer:
        return TruncatedSpectral(self.alpha_y, eigensolver=PowerIteration(50))

    def yardstick(self, problem: Problem, misfits: Blocks) -> tuple[Tensor, None]:
        return problem.mean(misfits), None

    def scaled(self, problem: Problem, state: GradientState, gradient: Tensor) -> Tensor:
        if self.likelihood == "gaussian":
            return per_initial_energy(problem, state, gradient)
        return super().scaled(problem, state, gradient)

    def searched_terms(
        self, problem: Problem, z: Tensor, field: Field, direction: Tensor, turn: Field, index: int
    ) -> Blocks:
        """Equation (33): |aᵢᴴz| ≥ α_lower‖z‖ and |aᵢᴴp| ≤ α_p‖p‖."""
        lower = self.alpha_lower(index, z) ** 2 * dot(z, z)
        upper = self.alpha_p**2 * dot(direction, direction)

        def keep(here: Tensor, along: Tensor, rows: Tensor) -> Tensor:
            # Scaling the limits rather than the fields saves two passes where the rows are even.
            return at_least(here, lower / rows).mul_(at_most(along, upper / rows))

        return each(keep, field.power, turn.power, problem.inverse_row_variance)


class MedianTruncatedWirtingerFlow(_TruncatedFlow):
    """`TruncatedWirtingerFlow` with K = median|r|, which outliers cannot inflate.

    Starts from `MedianSpectral` with 50 power iterations. Zhang, Chi and Liang, "Provable
    non-convex phase retrieval with outliers: median truncated Wirtinger flow", Algorithm 1.
    """

    rejects_outliers = True

    def __init__(
        self,
        *,
        iterations: int = 500,
        step: Step | None = None,
        alpha_lower: Setting = 0.3,
        alpha_upper: Setting = 5.0,
        alpha_h: Setting = 12.0,
        alpha_y: float = 3.0,
        momentum: Setting = 0.0,
        **options: Unpack[Options],
    ) -> None:
        settings = _thresholds(alpha_lower, alpha_upper, alpha_h, momentum)
        super().__init__(iterations, step, settings, **options)
        self.alpha_y = positive(alpha_y, "alpha_y")

    def default_initializer(self) -> Initializer:
        return MedianSpectral(self.alpha_y, eigensolver=PowerIteration(50))

    def yardstick(self, problem: Problem, misfits: Blocks) -> tuple[Tensor, None]:
        return median(problem, misfits), None


class TrimmedMeanWirtingerFlow(_TruncatedFlow):
    """`TruncatedWirtingerFlow` without the largest `outlier_fraction` of the |r|.

    K is the mean of the rest. Starts from `TrimmedSpectral` with 50 power iterations. Zhang, Chi
    and Liang, "Provable non-convex phase retrieval with outliers: median truncated Wirtinger
    flow", section 6.
    """

    rejects_outliers = True

    def __init__(
        self,
        outlier_fraction: float,
        *,
        iterations: int = 500,
        step: Step | None = None,
        alpha_lower: Setting = 0.3,
        alpha_upper: Setting = 5.0,
        alpha_h: Setting = 5.0,
        alpha_y: float = 3.0,
        momentum: Setting = 0.0,
        **options: Unpack[Options],
    ) -> None:
        settings = _thresholds(alpha_lower, alpha_upper, alpha_h, momentum)
        super().__init__(iterations, step, settings, **options)
        self.outlier_fraction = fraction(outlier_fraction, "outlier_fraction")
        self.alpha_y = positive(alpha_y, "alpha_y")

    def default_initializer(self) -> Initializer:
        return TrimmedSpectral(self.outlier_fraction, self.alpha_y, eigensolver=PowerIteration(50))

    def yardstick(self, problem: Problem, misfits: Blocks) -> tuple[Tensor, Tensor]:
        return trimmed_mean(problem, misfits.stored(), self.outlier_fraction)


def _thresholds(
    lower: Setting, upper: Setting, h: Setting, momentum: Setting
) -> dict[str, Setting]:
    return {"alpha_lower": lower, "alpha_upper": upper, "alpha_h": h, "momentum": momentum}
