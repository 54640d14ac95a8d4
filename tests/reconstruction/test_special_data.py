"""Outliers, sparsity and optical set-ups, end to end."""

import pytest
import torch

import torchphase as tp
from tests.cases import OPTICS, normal, photograph, signal_for
from torchphase.priors.transforms import transform


@pytest.mark.parametrize("magnitude", [1, 10, 100])
@pytest.mark.parametrize(("dtype", "share"), [(torch.float64, 0.3), (torch.complex128, 0.2)])
def test_robust_amplitude_flow(dtype, share, magnitude):
    op = tp.GaussianOperator(150, 1200, dtype=dtype, seed=0)
    x = signal_for(op, 10)
    y = tp.OutlierNoise(share, magnitude)(op.measure(x), ndim=1, seed=0)
    result = tp.reconstruct(y, op, tp.RobustAmplitudeFlow())
    assert (tp.relative_error(result.x, x) < 1e-5).sum() >= 9
    assert not result.solved.any()  # the outliers are data too, and are not fitted


def test_hot_and_dead_pixels_are_found():
    x, op = photograph(32), tp.CodedDiffraction.random((32, 32), 8, seed=0)
    y, draw = op.measure(x), normal(8, 32, 32, dtype=torch.float64)
    y = torch.where(draw > 1.96, 3 * y.max(), torch.where(draw < -1.96, 0, y))
    result = tp.reconstruct(y, op, tp.RobustAmplitudeFlow())
    assert tp.relative_error(result.x, x, 2) < 2e-5
    assert torch.equal(result.rejected, draw.abs() > 1.96)
    assert result.inlier_residual < 1e-5


@pytest.mark.parametrize("basis", [None, "dct", "haar"])
def test_a_sparse_image_from_fewer_measurements_than_pixels(basis):
    coefficients = torch.zeros(1, 1024, dtype=torch.float64)
    coefficients[0, [3, 100, 401, 777]] = torch.tensor([1, -1.2, 0.9, 1.1], dtype=torch.float64)
    x = transform(coefficients, basis, (32, 32), inverse=True).view(32, 32)
    op = tp.GaussianOperator((32, 32), 700, dtype=torch.float64, seed=0)
    result = tp.reconstruct(
        op.measure(x), op, tp.ThresholdedWirtingerFlow(iterations=3000, transform=basis)
    )
    assert result.solved and tp.relative_error(result.x, x, 2) < 1e-8


def scan(propagator=None, curvature=0.04):
    line = torch.arange(24.0) - 12
    squares = line[:, None] ** 2 + line**2
    grid = torch.cartesian_prod(*[torch.arange(0.0, 25, 4)] * 2)
    positions = grid + 1 + 0.5 * normal(49, 2, dtype=torch.float32)
    probe = torch.exp(squares * (-1 / 50 + 1j * curvature))
    op = tp.Ptychography(probe, positions, propagator=propagator)
    picture = photograph(*op.signal_shape)
    lit = op.illumination() > 0.1 * op.illumination().max()
    return op, (0.4 + 0.6 * picture) * torch.exp(2j * picture.flip(0)), lit


@pytest.mark.parametrize("near", [False, True])
def test_ptychography_with_a_known_probe(near):
    op, x, lit = scan(tp.Propagation((24, 24), distances=2e-4, **OPTICS) if near else None)
    assert tp.relative_error(tp.reconstruct(op.measure(x), op).x[lit], x[lit]) < 1e-3


@pytest.mark.filterwarnings("ignore:The run ended at its limit of 300")
def test_refining_a_wrong_probe_leaves_the_callers_operator_alone():
    op, x, _ = scan()
    guess = scan(curvature=0.03)[0]
    before = guess.probe.clone()
    y = 25 * op.measure(x)
    with pytest.warns(tp.ReconstructionWarning, match="does not fit"):
        fixed = tp.reconstruct(y, guess, max_iterations=100)
    refined = tp.reconstruct(y, guess, refine=["probe"], max_iterations=300)
    assert torch.equal(guess.probe, before)
    assert refined.residual < fixed.residual / 10
    misfit = (refined.operator(refined.x).abs() - y.sqrt()).norm() / y.sqrt().norm()
    assert float(misfit) == pytest.approx(float(refined.residual), rel=0.01)


def blob():
    line = torch.arange(24.0) - 12
    support = (line[:, None] ** 2 + line**2 < 100) & (line[:, None] + line < 6)
    return (0.2 + photograph(24)) * support, support


def test_one_pattern_of_a_non_negative_object_with_a_tight_support():
    x, support = blob()
    op = tp.OversampledFourier((24, 24), (48, 48))
    result = tp.reconstruct(op.measure(x), op, prior=[tp.Support(support), tp.NonNegative()])
    assert tp.registered_error(result.x, x) < 1e-3


def test_shrink_wrap_finds_the_support():
    x = torch.nn.functional.pad(blob()[0], (20, 20, 20, 20))
    op = tp.OversampledFourier((64, 64), (64, 64))
    with pytest.raises(ValueError, match=r"tp\.Support.*ShrinkWrap"):
        tp.reconstruct(op.measure(x), op)
    solver = tp.HybridInputOutput(shrink_wrap=tp.ShrinkWrap(), prior=tp.NonNegative(), polish=100)
    assert tp.registered_error(tp.reconstruct(op.measure(x), op, solver, restarts=2).x, x) < 0.02


def test_holograms_at_several_distances():
    picture = photograph(32)
    x = (0.7 + 0.3 * picture) * torch.exp(0.5j * picture.T)
    op = tp.Propagation((32, 32), distances=[1e-4, 2.3e-4, 5e-4, 1.1e-3], **OPTICS)
    assert tp.relative_error(tp.reconstruct(op.measure(x), op).x, x, 2) < 1e-3
