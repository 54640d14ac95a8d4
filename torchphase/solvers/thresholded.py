"""Thresholded Wirtinger flow, for sparse signals."""

from typing import Unpack

from torch import Tensor

from torchphase._arguments import one_of, positive
from torchphase._tensors import power, ratio, root
from torchphase.initializers.base import Initializer
from torchphase.initializers.sparse import DiagonalThresholding
from torchphase.priors.transforms import TRANSFORMS, transform
from torchphase.problem.base import Field, Problem
from torchphase.problem.blocks import each
from torchphase.solvers.gradient import GradientSolver, GradientState, Options, Step
from torchphase.solvers.losses import IntensityLoss
from torchphase.solvers.schedule import Schedule, Setting
from torchphase.solvers.straight_through import at_least


class ThresholdedWirtingerFlow(GradientSolver):
    """z ← T(z + μ/(mφ²) · Aᴴ(r ⊙ w)), with w = Az, r = y − |w|² and φ² = mean(y).

    T thresholds at (μ/φ²)·√(β·log(mn)·Σrᵢ²|wᵢ|²)/m. Negative intensities are used as they are.
    Starts from `DiagonalThresholding`. Cai, Li and Ma, "Optimal rates of convergence for noisy
    sparse phase retrieval via thresholded Wirtinger flow", Algorithm 1. See also `Solver` and
    `ScheduledSolver`.

    Args:
        beta: β. Soft thresholding wants about a quarter of the value that suits hard.
        threshold: "hard" or "soft".
        step: μ, 0.01 by default.
        alpha: the threshold of the default start.
        transform: None, "dct" or "haar": the orthonormal basis in which the signal is sparse.
    """

    loss = IntensityLoss()
    beta: Schedule
    needs_oversampling = False
    patience = 200  # the steps are small, and thresholding may raise the residual

    def __init__(
        self,
        beta: Setting = 1.0,
        threshold: str = "hard",
        *,
        iterations: int = 1000,
        step: Step | None = None,
        alpha: float = 0.1,
        transform: str | None = None,
        momentum: Setting = 0.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, step, {"beta": beta, "momentum": momentum}, **options)
        self.threshold = one_of(threshold, "threshold", ("hard", "soft"))
        self.alpha = positive(alpha, "alpha", or_zero=True)
        self.transform = None if transform is None else one_of(transform, "transform", TRANSFORMS)

    def default_initializer(self) -> Initializer:
        return DiagonalThresholding(self.alpha, transform=self.transform)

    def default_step(self, problem: Problem, index: int) -> float:
        return 0.01

    def scaled(self, problem: Problem, state: GradientState, gradient: Tensor) -> Tensor:
        return gradient * ratio(1, problem.gain * problem.intensity.total())

    def shrunk(
        self, problem: Problem, z: Tensor, field: Field, step: Tensor | float, index: int
    ) -> Tensor:
        spread = problem.mean(
            each(lambda p, y: (y - p).square() * p, field.power, problem.intensity)
        )
        variance = spread * (problem.count * problem.size).log() / (problem.count * problem.gain)
        # The squared threshold for β = 1, in the units of z.
        level = variance * (step * ratio(1, problem.mean(problem.intensity))) ** 2
        beta = self.beta(index, z)
        shape = problem.operator.signal_shape
        coefficients = transform(z, self.transform, shape)
        floor = problem.floor / (problem.gain * problem.size)
        if self.threshold == "hard":
            kept = at_least(power(coefficients.detach()) / (level + problem.floor * floor), beta)
        else:
            # Divided first, so that the gradient cannot overflow whatever the units of z.
            kept = (
                1 - root(beta * level / floor) * (power(coefficients) / floor + 1).rsqrt()
            ).relu()
        return transform(coefficients * kept, self.transform, shape, inverse=True)
