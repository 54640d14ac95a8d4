import pytest
import scipy.fft
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchphase as tp
from tests.cases import GRADIENT_SOLVERS, assert_near, normal, photograph
from torchphase.priors.transforms import transform


@given(st.lists(st.integers(1, 12), min_size=1, max_size=2), st.sampled_from(["dct", "haar"]))
def test_transforms_are_orthonormal(shape, name):
    x = normal(2, *shape).flatten(1)
    coefficients = transform(x, name, tuple(shape))
    assert_near(coefficients.norm(dim=1), x.norm(dim=1))
    assert_near(transform(coefficients, name, tuple(shape), inverse=True), x)


def test_transforms_match_their_definitions():
    x = normal(5, 6, dtype=torch.float64)
    expected = torch.from_numpy(scipy.fft.dctn(x.numpy(), norm="ortho"))
    assert_near(transform(x.view(1, -1), "dct", (5, 6)).view(5, 6), expected)
    step = torch.tensor([[3.0, 3, 1, 1]])
    assert_near(transform(step, "haar", (4,)), torch.tensor([[4.0, 2, 0, 0]]), 1e-6)


def test_total_variation_moves_each_side_of_an_edge_by_its_closed_form():
    edge = torch.tensor([[1.0] * 4 + [-1.0] * 4], dtype=torch.float64)
    assert_near(tp.TotalVariation(0.2, iterations=500)(edge), edge * (1 - 0.2 / 4), 1e-6)


@pytest.mark.parametrize("kind", GRADIENT_SOLVERS)
def test_hard_priors_hold_for_every_gradient_solver(kind):
    support = normal(8, 8, dtype=torch.float64) > -0.5
    op = tp.CodedDiffraction.random((8, 8), 6, seed=0)
    solver = GRADIENT_SOLVERS[kind](iterations=3, prior=[tp.NonNegative(), tp.Support(support)])
    x = solver(op.measure(photograph(8) * support), op)
    assert not x.is_complex() and x.min() >= 0 and x.max() > 0
    assert not x[~support].any()


def test_total_variation_helps_under_noise():
    x, op = photograph(64), tp.CodedDiffraction.random((64, 64), 6, seed=0)
    y = tp.PoissonNoise(2)(op.measure(x), seed=0)
    plain, smooth = (tp.reconstruct(y, op, prior=p).x for p in (None, tp.TotalVariation(0.05)))
    assert tp.psnr(smooth, x) > tp.psnr(plain, x) + 3


def test_convolutional_prior_starts_as_the_identity_and_has_no_scale():
    prior, x = tp.ConvolutionalPrior(), normal(2, 9, 9, dtype=torch.complex64)
    assert torch.equal(prior(x), x)
    nn.init.constant_(prior.kernels[-1], 0.1)
    assert not torch.equal(prior(x), x)
    assert_near(prior(255 * x), 255 * prior(x), 1e-5)


def test_a_real_network_is_wrapped_or_explained():
    op = tp.CodedDiffraction.random((8, 8), 6, seed=0)
    y, network = op.measure(photograph(8)), nn.Conv2d(1, 1, 3, padding=1)
    tp.TruncatedAmplitudeFlow(iterations=2, prior=tp.Denoiser(network))(
        y, op
    ).abs().sum().backward()
    assert network.weight.grad.any()
    with pytest.raises(RuntimeError, match="Denoiser"):
        tp.TruncatedAmplitudeFlow(iterations=2, prior=network)(y, op)
