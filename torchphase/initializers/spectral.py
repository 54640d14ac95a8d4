"""Spectral starts: the leading eigenvector of Σ T(yᵢ) aᵢaᵢᴴ, scaled to the size of the signal."""

import math

import torch
from torch import Tensor

from torchphase._arguments import fraction, positive
from torchphase._tensors import any_true, ratio, root
from torchphase.initializers.base import Initializer
from torchphase.initializers.eigensolvers import Eigensolver, Lanczos, SpectralMatrix
from torchphase.problem.base import Problem
from torchphase.problem.blocks import Blocks, each
from torchphase.problem.statistics import median, quantile, trimmed_mean


def median_to_mean(problem: Problem) -> float:
    """mean/median of |w|² for a Gaussian field: 1/0.455 if it is real, 1/ln 2 if complex."""
    return 1 / (0.455 if problem.operator.is_real else math.log(2))


class PlainSpectral(Initializer):
    """T(y) = y, and ‖z‖² = mean(y) for unit-variance rows.

    Candès, Li and Soltanolkotabi, "Phase retrieval via Wirtinger flow: theory and algorithms".

    Args:
        eigensolver: `Lanczos()` by default; the papers use `PowerIteration(50)`.
    """

    def __init__(self, *, eigensolver: Eigensolver | None = None) -> None:
        super().__init__()
        self.eigensolver = eigensolver or Lanczos()

    def brightness(self, problem: Problem) -> Tensor:
        """λ₀², the estimate of the mean clean intensity."""
        return problem.mean(problem.signal_intensity)

    def matrix(self, problem: Problem, brightness: Tensor) -> SpectralMatrix:
        """The matrix whose leading eigenvector is the direction of the guess."""
        weights = each(torch.div, problem.signal_intensity, problem.count * problem.gain)
        return SpectralMatrix(problem, weights.stored())

    def guess(self, problem: Problem) -> Tensor:
        brightness = self.brightness(problem)
        direction = self.eigensolver(self.matrix(problem, brightness))
        return direction * root(ratio(brightness, problem.gain))


class TruncatedSpectral(PlainSpectral):
    """T(y) = y where |y| ≤ α_y²·λ₀², else 0, with λ₀² = mean(y).

    Chen and Candès, "Solving random quadratic systems of equations is nearly as easy as solving
    linear systems", equation (27).
    """

    def __init__(self, alpha_y: float = 3.0, *, eigensolver: Eigensolver | None = None) -> None:
        super().__init__(eigensolver=eigensolver)
        self.alpha_y = positive(alpha_y, "alpha_y")

    def matrix(self, problem: Problem, brightness: Tensor) -> SpectralMatrix:
        limit, divisor = self.alpha_y**2 * brightness, problem.count * problem.gain
        weights = each(lambda y: y * (y.abs() <= limit) / divisor, problem.signal_intensity)
        return SpectralMatrix(problem, weights.stored())


class MedianSpectral(TruncatedSpectral):
    """The truncated start with λ₀² = median(y)/0.455 (real rows) or median(y)/ln 2 (complex).

    Zhang, Chi and Liang, "Provable non-convex phase retrieval with outliers: median truncated
    Wirtinger flow", equation (7).
    """

    def brightness(self, problem: Problem) -> Tensor:
        return median(problem, problem.signal_intensity) * median_to_mean(problem)


class TrimmedSpectral(TruncatedSpectral):
    """The truncated start with λ₀² the mean of y without its largest `outlier_fraction`."""

    def __init__(
        self,
        outlier_fraction: float,
        alpha_y: float = 3.0,
        *,
        eigensolver: Eigensolver | None = None,
    ) -> None:
        super().__init__(alpha_y, eigensolver=eigensolver)
        self.outlier_fraction = fraction(outlier_fraction, "outlier_fraction")

    def brightness(self, problem: Problem) -> Tensor:
        return trimmed_mean(problem, problem.signal_intensity, self.outlier_fraction)[0]


class OrthogonalityPromoting(PlainSpectral):
    """T = 1/‖aᵢ‖² on the `share` of the rows with the largest yᵢ/‖aᵢ‖², else 0.

    Wang, Giannakis and Eldar, "Solving systems of random quadratic equations via truncated
    amplitude flow".
    """

    def __init__(self, share: float = 1 / 6, *, eigensolver: Eigensolver | None = None) -> None:
        super().__init__(eigensolver=eigensolver)
        self.share = fraction(positive(share, "share"), "share")

    def matrix(self, problem: Problem, brightness: Tensor) -> SpectralMatrix:
        inverse = problem.inverse_row_variance
        alignment = each(torch.mul, problem.signal_intensity, inverse).stored()
        cut = quantile(problem, alignment, 1 - self.share)
        weights = each(lambda a, w: (a > cut) * w / problem.count, alignment, inverse)
        return SpectralMatrix(problem, weights.stored())


class OptimalSpectral(Initializer):
    """T = (u − 1)/(u + √δ − 1), with u = y/mean(y), on the balanced operator.

    δ is m/n for complex signals and 2m/n for real ones. Mondelli and Montanari, "Fundamental
    limits of weak recovery with applications to phase retrieval".

    Args:
        eigensolver: must find the largest algebraic eigenvalue, as the default `Lanczos()` does.
    """

    def __init__(self, *, eigensolver: Eigensolver | None = None) -> None:
        super().__init__()
        self.eigensolver = eigensolver or Lanczos()

    def brightness(self, problem: Problem, intensity: Blocks) -> Tensor:
        """The estimate of the mean clean intensity."""
        return problem.mean(intensity)

    def weigh(self, u: Tensor, oversampling: Tensor) -> Tensor:
        """T(u)."""
        return (u - 1) / (u + (oversampling.sqrt() - 1).clamp_min(0.2))

    def guess(self, problem: Problem) -> Tensor:
        rows = problem.row_weights
        intensity = each(lambda y: y.clamp_min(0), problem.signal_intensity)
        intensity = intensity if rows is None else each(torch.mul, intensity, rows)
        brightness = self.brightness(problem, intensity)
        inverse = ratio(1, brightness)
        support = problem.prior.support(problem.device)
        unknowns = problem.size if support is None else support.sum()
        oversampling = problem.count / unknowns * (1 if problem.dtype.is_complex else 2)
        weights = each(lambda y: self.weigh(y * inverse, oversampling), intensity)
        weights = weights if rows is None else each(torch.mul, weights, rows)
        weights = problem.sweep.packed(weights)
        direction = self.eigensolver(SpectralMatrix(problem, weights, balanced=True))
        # The direction has ‖√Ω·A·v‖ ≈ 1 over all the pixels, valid or not.
        return direction * root(brightness * math.prod(problem.operator.measurement_shape))


class FlatOrSpectral(OptimalSpectral):
    """A constant where its pattern clearly goes with the data, and else `OptimalSpectral`.

    Most of a picture's energy is in its mean, so a constant is close however few the measurements.
    """

    def guess(self, problem: Problem) -> Tensor:
        ones = problem.scale.new_ones(len(problem), problem.size, dtype=problem.dtype)
        flat = problem.fitted_to_brightness(problem.prior.project(ones))
        pair = each(root, problem.field(flat).power).stored(), problem.amplitude
        model, data = (each(torch.sub, terms, problem.mean(terms)).stored() for terms in pair)
        spreads = problem.mean(each(torch.square, model)) * problem.mean(each(torch.square, data))
        correlation = ratio(problem.mean(each(torch.mul, model, data)), root(spreads))
        unrelated = correlation < 0.05 + 2 * problem.count.rsqrt()
        return torch.where(unrelated, super().guess(problem), flat) if any_true(unrelated) else flat


class RobustSpectral(OptimalSpectral):
    """T = (u − 1)/(u + 1) for u < 9, else 0, with u = y over the mean that its median implies."""

    def brightness(self, problem: Problem, intensity: Blocks) -> Tensor:
        typical = median(problem, intensity) * median_to_mean(problem)
        return torch.where(typical > 0, typical, problem.mean(intensity))

    def weigh(self, u: Tensor, oversampling: Tensor) -> Tensor:
        return (u - 1) / (u + 1) * (u < 9)


class TaperedSpectral(RobustSpectral):
    """T = (u − 0.6)/(u + 0.3)·exp(−u/2), which bears a third of outliers of any size.

    The taper follows the chance that a bright pixel is genuine, and the zero lies below one
    because outliers raise the median.
    """

    def weigh(self, u: Tensor, oversampling: Tensor) -> Tensor:
        return (u - 0.6) / (u + 0.3) * torch.exp(-u / 2)
