"""Starts for sparse signals."""

import dataclasses

import torch
from torch import Tensor

from torchphase._arguments import one_of, positive
from torchphase._tensors import power, ratio
from torchphase.initializers.eigensolvers import Eigensolver, Selection, SpectralMatrix
from torchphase.initializers.spectral import OptimalSpectral, PlainSpectral
from torchphase.priors.transforms import TRANSFORMS, transform
from torchphase.problem.base import Problem
from torchphase.problem.blocks import each

# A spectral start on the selected coordinates needs about this many measurements for each.
MEASUREMENTS_PER_COORDINATE = 15


class DiagonalThresholding(PlainSpectral):
    """The plain spectral start on the coordinates l with Iₗ > (1 + α√(log(mn)/m))·mean(y).

    Iₗ = meanⱼ(yⱼ|aⱼₗ|²) for unit-variance rows.
    Cai, Li and Ma, "Optimal rates of convergence for noisy sparse
    phase retrieval via thresholded Wirtinger flow", Algorithm 2. At least one coordinate is kept,
    and at most the m/15 largest, without which a small α fails for m < n.

    Iₗ needs an explicit matrix, and is constant for unit-modulus masks, so other operators get
    `OptimalSpectral`.

    Args:
        alpha: α.
        transform: None, "dct" or "haar": the basis in which the signal is sparse.
        eigensolver: `Lanczos()` by default.
    """

    def __init__(
        self,
        alpha: float = 0.1,
        *,
        transform: str | None = None,
        eigensolver: Eigensolver | None = None,
    ) -> None:
        super().__init__(eigensolver=eigensolver)
        self.alpha = positive(alpha, "alpha", or_zero=True)
        self.transform = None if transform is None else one_of(transform, "transform", TRANSFORMS)

    def guess(self, problem: Problem) -> Tensor:
        if explicit_matrix(problem) is not None:
            return super().guess(problem)
        return OptimalSpectral().guess(problem)

    def matrix(self, problem: Problem, brightness: Tensor) -> SpectralMatrix:
        rows = explicit_matrix(problem)
        assert rows is not None
        with torch.no_grad():
            energy = power(transform(rows, self.transform, problem.operator.signal_shape))
            marginals = ratio(
                problem.signal_intensity.joined() @ energy, problem.count * problem.gain
            )
            margin = self.alpha * ((problem.count * problem.size).log() / problem.count).sqrt()
            ranks = marginals.argsort(dim=1, descending=True).argsort(dim=1)
            chosen = marginals > (1 + margin) * brightness
            chosen = (chosen & (ranks < problem.count / MEASUREMENTS_PER_COORDINATE)) | (ranks == 0)
        selection = Selection(chosen, self.transform)
        return dataclasses.replace(super().matrix(problem, brightness), selection=selection)


class LargestCoordinate(OptimalSpectral):
    """One basis vector: the l whose |aⱼₗ|² goes most with the bright pixels.

    With very few measurements little more than the largest entry of x shows. Operators without
    an explicit matrix get `OptimalSpectral`.

    Args:
        rank: 0 for the best candidate, 1 for the next, and so on.
    """

    def __init__(self, rank: int = 0) -> None:
        super().__init__()
        self.rank = rank

    def guess(self, problem: Problem) -> Tensor:
        rows, sparse = explicit_matrix(problem), problem.prior.sparse
        if rows is None or sparse is None:
            return super().guess(problem)
        shape = problem.operator.signal_shape
        with torch.no_grad():
            energy = power(transform(rows, sparse.transform, shape))
            energy = ratio(energy, energy.mean(1, keepdim=True))
            y = problem.signal_intensity
            y = y if problem.row_weights is None else each(torch.mul, y, problem.row_weights)
            # Bounded weights keep the few brightest pixels from deciding.
            weights = each(lambda u, mean: u.relu() / (u.relu() + 3 * mean), y, problem.mean(y))
            centred = problem.masked(each(torch.sub, weights, problem.mean(weights))).joined()
            scores = ratio(centred @ energy, energy.mean(0))
            chosen = scores.argsort(dim=1, descending=True)[:, self.rank % problem.size, None]
        z = (torch.arange(problem.size, device=problem.device) == chosen).to(problem.dtype)
        return problem.fitted_to_brightness(transform(z, sparse.transform, shape, inverse=True))


def explicit_matrix(problem: Problem) -> Tensor | None:
    """The operator's (m, n) matrix, if it holds one."""
    matrix = getattr(problem.operator, "matrix", None)
    shape = (*problem.operator.measurement_shape, problem.size)
    return (
        matrix
        if isinstance(matrix, Tensor) and matrix.shape == shape and not matrix.is_sparse
        else None
    )
