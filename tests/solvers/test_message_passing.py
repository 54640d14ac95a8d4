"""Message passing against integrals on a grid, explicit matrices and known signals."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchphase as tp
from tests.cases import DETECTED, OPERATORS, assert_near, normal, photograph, signal_for
from torchphase.problem.base import Problem
from torchphase.problem.blocks import Blocks
from torchphase.problem.frames import Frames
from torchphase.solvers.bessel import scaled_i0
from torchphase.solvers.likelihood import noise_model, posterior
from torchphase.solvers.shrinkage import _half_normal, _spike_and_slab
from torchphase.solvers.spectrum import Spectrum

pytestmark = pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")


def shot_density(y, clean):
    width = 0.7 * np.sqrt(clean)
    return stats.norm.cdf(-clean / width) if y == 0 else stats.norm.pdf(y, clean, width)


LIKELIHOODS = {
    "poisson": (tp.PoissonNoise(), lambda y, clean: stats.poisson.pmf(round(y), clean)),
    "gaussian": (tp.GaussianNoise(1.0), lambda y, clean: stats.norm.pdf(y, clean, 1.0)),
    "shot": (tp.ShotNoise(0.7), shot_density),
}


@pytest.mark.parametrize("kind", LIKELIHOODS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_posterior_matches_an_integral_over_the_field(kind, dtype):
    noise, density = LIKELIHOODS[kind]
    op, w, variance = (
        tp.DenseOperator(torch.eye(12, dtype=dtype)),
        1.5 * normal(12, dtype=dtype),
        0.1,
    )
    y, belief = noise(op.measure(w), seed=0), w + 0.3 * normal(12, dtype=dtype, seed=1)
    line = np.linspace(-2, 2, 80)
    offsets = (line[:, None] + 1j * line).ravel() if dtype.is_complex else line
    means, scatters = [], []
    for value, centre in zip(y.tolist(), belief.tolist(), strict=True):
        grid = centre + offsets
        weights = np.exp(-(abs(offsets) ** 2) / (2 * variance)) * density(value, abs(grid) ** 2)
        means.append(np.average(grid, weights=weights))
        scatters.append(np.average(abs(grid - means[-1]) ** 2, weights=weights))

    problem = Problem(Frames(y[None]), op)
    scale = problem.scale
    field = Blocks([belief / scale])
    found = posterior(problem, noise_model(problem, noise), field, variance / scale**2)
    assert_near(found.gain.joined()[0] * belief, torch.tensor(np.array(means)), 0.01)
    expected = np.mean(scatters) / (1 + dtype.is_complex)
    assert float(found.variance * scale**2) == pytest.approx(expected, rel=0.02)


def test_the_separable_priors_match_their_integrals_and_slopes():
    q = torch.linspace(-2, 3, 11, dtype=torch.float64)[None].requires_grad_()
    noise, energy, share = (torch.tensor([[value]], dtype=q.dtype) for value in (0.2, 0.5, 0.25))
    x = torch.linspace(-9, 9, 36001, dtype=q.dtype)[:, None]
    slab = share * torch.exp(-(x**2) / 4) / (4 * torch.pi) ** 0.5 * 5e-4
    laws = {
        "positive": (
            _half_normal(q, noise, energy),
            torch.exp(-(x**2)) * (1 + (1e3 * x).round(decimals=1).sign()),
        ),
        "sparse": (_spike_and_slab(q, noise, energy, share), slab + (1 - share) * (x.abs() < 1e-4)),
    }
    for (mean, slope, *_), law in laws.values():
        weights = law * torch.exp(-((x - q) ** 2) / (2 * noise))
        assert_near(mean[0], (weights * x).sum(0) / weights.sum(0), 1e-4)
        assert_near(slope, torch.autograd.grad(mean.sum(), q)[0], 1e-6)


@pytest.mark.parametrize("rows", [5, 20])
def test_the_spectrum_solves_the_ridge_problem_with_its_gradient(rows):
    matrix, right = normal(rows, 8).requires_grad_(), normal(2, 8, seed=1)
    problem = Problem(Frames(torch.ones(2, rows, dtype=torch.float64)), tp.DenseOperator(matrix))
    gram = (matrix.mH * problem.row_weights.joined()) @ matrix
    expected = torch.linalg.solve(gram + 0.3 * torch.eye(8, dtype=torch.float64), right.T).T
    found = Spectrum(problem).solve(right, torch.tensor([[0.3]], dtype=torch.float64))
    assert_near(found, expected)
    pair = [
        torch.autograd.grad(x.abs().sum(), matrix, retain_graph=True) for x in (found, expected)
    ]
    assert_near(pair[0][0], pair[1][0], 1e-7)


@pytest.mark.parametrize(("dtype", "rows"), [(torch.float32, 270), (torch.complex64, 460)])
def test_the_default_turns_to_it_when_measurements_are_few(dtype, rows):
    op = tp.GaussianOperator(200, rows, dtype=dtype, seed=0)
    x = signal_for(op, 3)
    result = tp.reconstruct(op.measure(x), op)
    assert result.stages == ("AmplitudeLBFGS", "MessagePassing")
    assert tp.relative_error(result.x, x).max() < 1e-4


def test_noisy_data_that_is_ample_stays_with_descent():
    op = tp.GaussianOperator(50, 200, seed=0)
    y = tp.PoissonNoise(10)(op.measure(signal_for(op)), seed=0)
    assert tp.reconstruct(y, op).stages == ("AmplitudeLBFGS",)


@pytest.mark.parametrize("magnitude", [0.1, 100])
@pytest.mark.parametrize(("dtype", "share"), [(torch.float32, 0.4), (torch.complex64, 0.25)])
def test_outliers_of_any_magnitude(dtype, share, magnitude):
    op = tp.GaussianOperator(100, 800, dtype=dtype, seed=0)
    x = signal_for(op)
    y = tp.OutlierNoise(share, magnitude)(op.measure(x), seed=0)
    result = tp.reconstruct(y, op, noise=tp.OutlierNoise(0.3))
    assert tp.relative_error(result.x, x) < 1e-4
    assert (result.rejected == (y != op.measure(x))).float().mean() > 0.97


def test_outliers_among_noisy_pixels():
    op = tp.GaussianOperator(100, 800, seed=0)
    x = signal_for(op)
    y = tp.PoissonNoise(100)(op.measure(x), seed=0)
    best = tp.relative_error(tp.reconstruct(y, op).x, x)
    result = tp.reconstruct(tp.OutlierNoise(0.1)(y, seed=0), op, noise=tp.OutlierNoise(0.1))
    assert tp.relative_error(result.x, x) < 1.6 * best


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_a_sparse_signal_from_fewer_measurements_than_entries(dtype):
    op = tp.GaussianOperator(200, 100, dtype=dtype, seed=0)
    x = signal_for(op, 3) * (normal(3, 200, dtype=torch.float64).argsort(1) < 5)
    result = tp.reconstruct(op.measure(x), op, prior=tp.Sparse())
    assert tp.relative_error(result.x, x).max() < 1e-4


def test_sparsity_in_a_basis_and_between_other_steps():
    op = tp.GaussianOperator(128, 100, dtype=torch.float64, seed=0)
    x = torch.tensor([2.0, -1, 0.5, 0.5], dtype=torch.float64).repeat_interleave(32)
    assert_near(tp.Sparse(3, transform="haar")((x + 1e-4 * signal_for(op))[None])[0], x, 1e-4)
    result = tp.reconstruct(op.measure(x), op, prior=tp.Sparse(transform="haar"))
    assert tp.relative_error(result.x, x) < 1e-8


def test_constraints_gains_and_background():
    x, support = photograph(12), normal(12, 12, dtype=torch.float64) > -0.5
    masks = tp.CodedDiffraction.random((12, 12), 3, kind="uniform", seed=0)
    op = tp.Detector(masks, gains=torch.tensor([1, 2, 0.5]), flat_field=1 + x, background=x.T)
    solver = tp.MessagePassing(prior=[tp.NonNegative(), tp.Support(support)])
    result = tp.reconstruct(op.measure(x * support), op, solver)
    assert result.solved and not result.x[~support].any()
    assert_near(result.x, x * support, 1e-3)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (OPERATORS["fourier"], "brightness"),
        (OPERATORS["scan-far"], "brightness"),
        (DETECTED["binned"], "binned"),
        (lambda: tp.DenseOperator(torch.ones(2, 5000)), "too many"),
    ],
)
def test_other_operators_are_refused_by_name(make, reason):
    op = make()
    with pytest.raises(ValueError, match=f"{type(op).__name__}.*{reason}.*PlugAndPlay"):
        tp.MessagePassing()(op.measure(signal_for(op)), op)


def test_noise_that_cannot_be_used_is_refused():
    op = OPERATORS["masks-2d"]()
    y = op.measure(signal_for(op))
    with pytest.raises(TypeError, match="Noise instance"):
        tp.MessagePassing(noise=0.1)
    with pytest.raises(TypeError, match="no likelihood"):
        tp.MessagePassing(tp.Noise())(y, op)
    with pytest.raises(ValueError, match="no use for the noise"):
        tp.reconstruct(y, op, tp.AmplitudeLBFGS(), noise=tp.PoissonNoise())


def test_the_bessel_function_and_its_slope():
    x = torch.cat([torch.zeros(1), torch.logspace(-6, 12, 5000)]).requires_grad_()
    exact = torch.special.i0e(x.double())
    assert (scaled_i0(x) / exact - 1).abs().max() < 1e-6
    assert torch.equal(scaled_i0(x), scaled_i0(x.detach()))
    slopes = [torch.autograd.grad(own.sum(), x)[0] for own in (scaled_i0(x), exact)]
    assert (slopes[0] - slopes[1]).abs().max() < 1e-5
