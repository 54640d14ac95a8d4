"""Each step against a literal transcription of its paper, on an explicit matrix.

The papers take rows of unit variance, so the matrix is scaled to ‖A‖² = mn.
"""

import math

import pytest
import torch

import torchphase as tp
from tests.cases import assert_near, normal

M, N = 120, 15


@pytest.fixture(params=[torch.float64, torch.complex128], ids=["real", "complex"])
def case(request):
    a = normal(M, N, dtype=request.param) * (1 + 0.2 * normal(M, 1, dtype=torch.float64, seed=5))
    a = a / a.abs().square().mean().sqrt()
    x = normal(N, dtype=request.param, seed=1)
    y = (a @ x).abs().square()
    y[::17] *= 9  # so that every truncation rule has something to cut
    return a, y, x + 0.4 * normal(N, dtype=request.param, seed=2)


def check(solver, case, step):
    a, y, z0 = case
    z = z0
    for t in range(solver.iterations):
        z = step(z, t)
    assert (z - z0).norm() > 1e-4
    assert_near(solver(y, tp.DenseOperator(a), z0), z, 1e-10)


def kept(a, y, z, typical, lower, upper, h):
    w = a @ z
    t = math.sqrt(N) / a.norm(dim=1) * w.abs() / z.norm()
    return (lower <= t) & (t <= upper) & ((y - w.abs() ** 2).abs() <= h * typical * t)


def misfit(a, y, z):
    return y - (a @ z).abs() ** 2


def poisson_direction(a, y, z, mask):
    return 2 / M * a.mH @ (mask * misfit(a, y, z) / (a @ z).conj())


def test_wirtinger_flow(case):
    a, y, z0 = case

    def step(z, t):
        mu = min(1 - math.exp(-(t + 1) / 330), 0.2)
        return z + mu / z0.norm() ** 2 / M * a.mH @ (misfit(a, y, z) * (a @ z))

    check(tp.WirtingerFlow(iterations=90), case, step)


@pytest.mark.parametrize("likelihood", ["poisson", "gaussian"])
def test_truncated_wirtinger_flow(case, likelihood):
    a, y, z0 = case

    def step(z, t):
        mask = kept(a, y, z, misfit(a, y, z).abs().mean(), 0.3, 5, 5)
        assert not mask.all()
        if likelihood == "poisson":
            return z + 0.2 * poisson_direction(a, y, z, mask)
        return z + 0.2 / z0.norm() ** 2 / M * a.mH @ (mask * misfit(a, y, z) * (a @ z))

    check(tp.TruncatedWirtingerFlow(iterations=3, likelihood=likelihood), case, step)


def test_backtracking(case):
    a, y, _ = case

    def step(z, t):
        p = poisson_direction(a, y, z, kept(a, y, z, misfit(a, y, z).abs().mean(), 0.1, 5, 6))
        rows = a.norm(dim=1) / math.sqrt(N)
        terms = ((a @ z).abs() >= 0.1 * rows * z.norm()) & ((a @ p).abs() <= 5 * rows * p.norm())

        def likelihood(v):
            intensity = (a @ v).abs() ** 2
            return (terms * (y * intensity.log() - intensity)).sum() / M

        tau = 1.0
        while tau > 2**-11 and likelihood(z + tau * p) < likelihood(z) + tau * p.norm() ** 2 / 2:
            tau /= 2
        return z + tau * p

    check(tp.TruncatedWirtingerFlow(iterations=3, step=tp.Backtracking()), case, step)


def test_median_truncation(case):
    a, y, _ = case

    def step(z, t):
        mask = kept(a, y, z, misfit(a, y, z).abs().median(), 0.3, 5, 12)
        return z + 0.2 * poisson_direction(a, y, z, mask)

    check(tp.MedianTruncatedWirtingerFlow(iterations=3), case, step)


def test_trimmed_mean(case):
    a, y, _ = case

    def step(z, t):
        sizes = misfit(a, y, z).abs()
        rest = sizes.sort().values[: M - M // 10]
        mask = kept(a, y, z, rest.mean(), 0.3, 5, 5) & (sizes <= rest[-1])
        return z + 0.2 * poisson_direction(a, y, z, mask)

    check(tp.TrimmedMeanWirtingerFlow(0.1, iterations=3), case, step)


@pytest.mark.parametrize("threshold", ["hard", "soft"])
def test_thresholded_wirtinger_flow(case, threshold):
    a, y, _ = case
    y[::11] -= y.mean()  # negative values must be used as they are

    def step(z, t):
        w, r, rate = a @ z, misfit(a, y, z), 0.1 / y.mean()
        moved = z + rate / M * a.mH @ (r * w)
        level = rate * (4 * math.log(M * N) / M**2 * (r**2 * w.abs() ** 2).sum()).sqrt()
        assert t or (moved.abs() < level).any()
        if threshold == "hard":
            return moved * (moved.abs() >= level)
        return moved.sgn() * (moved.abs() - level).relu()

    check(tp.ThresholdedWirtingerFlow(4.0, threshold, iterations=2, step=0.1), case, step)


def test_truncated_amplitude_flow(case):
    a, y, _ = case

    def step(z, t):
        w = a @ z
        terms = (w.abs() >= y.sqrt() / 1.7) * (w - y.sqrt() * w.sgn())
        return z - (1 if a.is_complex() else 0.6) / M * a.mH @ terms

    check(tp.TruncatedAmplitudeFlow(iterations=3), case, step)


@pytest.mark.parametrize("fixed", [None, 0.3])
@pytest.mark.parametrize("truncate", [True, False])
@pytest.mark.parametrize("metric", ["weighted", "canonical"])
def test_riemannian_step_on_explicit_matrices(case, metric, truncate, fixed):
    a, y, z = case
    solver = tp.RiemannianGradientDescent(
        metric, truncate=truncate, step=fixed, iterations=3, tau_2=1
    )
    estimate = solver(y, tp.DenseOperator(a), z)
    for _ in range(3):
        w, r, u = (a @ z).abs(), misfit(a, y, z), z / z.norm()
        mask = (y.sqrt() <= 7 * y.mean().sqrt()) & (w <= 4.5 * z.norm())
        mask &= r.abs() <= r.abs().mean() * (w + y.sqrt()) / z.norm()
        assert not mask.all()
        mask |= not truncate
        gradient = (a.mH * (mask * r)) @ a / M
        projector = torch.outer(u, u.conj())
        shared = (1.5 if metric == "weighted" else 1) * projector @ gradient @ projector
        tangent = projector @ gradient + gradient @ projector - shared
        measured = mask * torch.einsum("ki,ij,kj->k", a, tangent, a.conj()).real
        alpha = fixed or (measured * r).sum() / measured.square().sum()
        values, vectors = torch.linalg.eigh(torch.outer(z, z.conj()) + alpha * tangent)
        z = values[-1].sqrt() * vectors[:, -1]
    assert tp.relative_error(estimate, z) < 1e-10


def test_riemannian_step_applies_the_operator_and_its_adjoint_once(case):
    a, y, z = case
    calls = []
    op = tp.FunctionOperator(
        lambda x: calls.append("A") or x @ a.T,
        N,
        lambda w: calls.append("Aᴴ") or w @ a.conj(),
        dtype=a.dtype,
    )

    def count(iterations):
        calls.clear()
        tp.RiemannianGradientDescent(iterations=iterations)(y, op, z)
        return calls.count("A"), calls.count("Aᴴ")

    assert [late - early for late, early in zip(count(7), count(2), strict=True)] == [5, 5]


@pytest.mark.parametrize("method", ["reduction", "feedback", "reflections"])
def test_projections_on_the_padded_field(method):
    support = normal(8, 9, dtype=torch.float64) > 0.3
    y = torch.fft.fft2(normal(8, 9, seed=1) * support, norm="ortho").abs().square()
    x = start = normal(8, 9, seed=2) * support

    def fit(v):
        return torch.fft.ifft2(y.sqrt() * torch.fft.fft2(v).sgn(), norm="ortho")

    for _ in range(3):
        reflected = 2 * fit(x) - x
        x = {
            "reduction": support * fit(x),
            "feedback": torch.where(support, fit(x), x - 0.9 * fit(x)),
            "reflections": 0.45 * (2 * support * reflected - reflected + x) + 0.1 * fit(x),
        }[method]
    kind = {"reduction": tp.ErrorReduction, "feedback": tp.HybridInputOutput}.get(method, tp.RAAR)
    estimate = kind(iterations=4, support=support)(y, tp.OversampledFourier((8, 9), (8, 9)), start)
    assert_near(estimate, support * fit(x), 1e-10)
