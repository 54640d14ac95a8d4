import math

import pytest
import torch

import torchphase as tp
from tests.cases import normal

M, N = 400, 20
WEIGHTS = {
    tp.PlainSpectral: lambda y, a: y,
    tp.TruncatedSpectral: lambda y, a: y * (y <= 9 * y.mean()),
    tp.MedianSpectral: lambda y, a: (
        y * (y <= 9 * y.median() / (math.log(2) if a.is_complex() else 0.455))
    ),
    tp.OrthogonalityPromoting: lambda y, a: 1.0 * (y > y.sort().values[math.ceil(5 * M / 6) - 1]),
}


@pytest.mark.parametrize("eigensolver", [tp.Lanczos(tolerance=1e-9), tp.PowerIteration(400)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("kind", WEIGHTS)
def test_start_is_the_top_eigenvector_of_the_explicit_matrix(kind, dtype, eigensolver):
    a = normal(M, N, dtype=dtype)
    a = a / a.norm(dim=1, keepdim=True) * N**0.5
    y = (a @ normal(N, dtype=dtype, seed=1)).abs().square()
    y[0] = 20 * y.mean()
    top = torch.linalg.eigh((a.mH * WEIGHTS[kind](y, a)) @ a).eigenvectors[:, -1]
    guess = kind(eigensolver=eigensolver)(y, tp.DenseOperator(a))
    assert tp.relative_error(guess / guess.norm(), top) < 1e-6
    if kind is not tp.MedianSpectral:
        assert float(guess.norm() ** 2) == pytest.approx(float(y.mean()))


def test_optimal_start_takes_the_largest_algebraic_eigenvalue():
    op = tp.CodedDiffraction.random(32, 4, seed=0, dtype=torch.complex128)
    y, a = op.measure(normal(32)), op(torch.eye(32)).flatten(1).T
    u = (y / y.mean()).flatten()
    values, vectors = torch.linalg.eigh((a.mH * ((u - 1) / (u + 1))) @ a)
    assert -values[0] > values[-1]
    guess = tp.OptimalSpectral(eigensolver=tp.Lanczos(tolerance=1e-9))(y, op)
    assert tp.relative_error(guess / guess.norm(), vectors[:, -1]) < 1e-6


def test_diagonal_thresholding_selects_by_the_papers_rule():
    a = normal(3000, N, dtype=torch.float64)
    a = a / a.square().mean().sqrt()
    y = (a[:, :3].sum(1)) ** 2
    chosen = y @ a**2 / 3000 > (1 + 2 * math.sqrt(math.log(3000 * N) / 3000)) * y.mean()
    assert torch.equal(tp.DiagonalThresholding(2)(y, tp.DenseOperator(a)) != 0, chosen)
    assert tp.DiagonalThresholding(1e3)(y, tp.DenseOperator(a)).count_nonzero() == 1
