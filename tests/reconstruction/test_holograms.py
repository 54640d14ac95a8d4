"""Starts, focus and priors for holograms."""

import numpy as np
import pytest
import torch

import torchphase as tp
from tests.cases import OPTICS, normal, photograph
from torchphase.operators.planes import blurred

pytestmark = pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")
PATCHES = blurred((blurred(normal(1, 64, 64).real.float(), 3) > 0.07).float(), 0.7)[0].clamp(0, 1)
PICTURE = photograph(128)


def flight(distances, side=64, **options):
    return tp.Propagation((side, side), distances=distances, **OPTICS, **options)


def test_transport_of_intensity_finds_a_smooth_phase_of_many_radians():
    line = torch.arange(64.0) - 32
    x = torch.exp(6j * torch.exp(-(line[:, None] ** 2 + line**2) / 200))
    op = flight([-6e-5, 0, 6e-5])
    start = tp.TransportOfIntensity()(op.measure(x), op)
    assert tp.relative_error(start, x, 2) < tp.relative_error(torch.ones(64, 64), x, 2) / 5
    assert tp.relative_error(tp.reconstruct(op.measure(x), op).x, x, 2) < 0.01
    with pytest.raises(ValueError, match="three or more"):
        tp.TransportOfIntensity()(flight(1e-4).measure(x), flight(1e-4))


def test_a_free_border_helps_cropped_frames():
    x, distances = torch.exp(1j * photograph(96)), [1e-4, 2e-4, 3.3e-4, 5e-4]
    y = flight(distances, 96).measure(x)[:, 32:64, 32:64]
    periodic = tp.reconstruct(y, flight(distances, 32), max_iterations=150).x
    free = tp.reconstruct(y, flight(distances, 64, border=16), max_iterations=150).x[16:48, 16:48]
    errors = [tp.relative_error(z, x[32:64, 32:64], 2) for z in (free, periodic)]
    assert errors[0] < 0.85 * errors[1]


@pytest.mark.parametrize("seed", range(2))
def test_auto_under_a_limit_keeps_nothing_of_an_exact_model(seed):
    x, op = torch.exp((0.8j - 0.5) * blurred(PATCHES[None], 2)[0]), flight([4e-4, 5e-4])
    y = tp.PoissonNoise(30)(op.measure(x), ndim=3, seed=seed)
    assert not tp.reconstruct(y, op, refine="auto", max_iterations=40).refined


def test_a_free_border_counts_among_the_unknowns_so_three_noisy_frames_are_smoothed():
    x, distances = torch.exp(1j * photograph(64)), [1e-4, 2e-4, 3.3e-4]
    y = tp.PoissonNoise(100)(flight(distances).measure(x)[:, 16:48, 16:48], ndim=3, seed=0)
    found = tp.reconstruct(y, flight(distances, 48, border=8)).x[8:40, 8:40]
    assert tp.relative_error(found, x[16:48, 16:48], 2) < 0.2


@pytest.mark.parametrize(
    ("prior", "gain"),
    [
        (tp.Absorption(), 1.3),
        (tp.Absorption(1.0, keep_phase=False), 3),
        (tp.EmptyBackground(PATCHES > 0.01), 5),
    ],
)
def test_priors_remove_the_twin_image(prior, gain):
    x, op = 1 - 0.7 * PATCHES, flight(6e-4)
    y = tp.PoissonNoise(2000)(op.measure(x), seed=0)
    plain, helped = (
        tp.relative_error(tp.reconstruct(y, op, prior=p).x, x, 2) for p in (None, prior)
    )
    assert helped < plain / gain


def test_an_empty_background_is_found_around_a_small_object():
    line = torch.arange(64.0) - 20
    x, op = torch.exp((1j - 1) * torch.exp(-(line[:, None] ** 2 + line**2) / 8)), flight(5e-4)
    y = tp.PoissonNoise(5000)(op.measure(x), seed=0)
    plain, helped = (tp.reconstruct(y, op, prior=p).x for p in (None, tp.EmptyBackground()))
    assert tp.relative_error(helped, x, 2) < tp.relative_error(plain, x, 2) / 2


@pytest.mark.parametrize("height", [9, -40])
def test_two_close_frames_give_a_phase_of_many_turns_through_to_the_file(height, tmp_path):
    line, waves = np.arange(80) - 40, np.fft.fftfreq(80, 2e-6)
    phase = height * np.exp(-np.add.outer(line**2, line**2) / 260)
    kernel = np.exp(-1j * np.pi * 5e-7 * 4e-6 * np.add.outer(waves**2, waves**2))
    second = abs(np.fft.ifft2(np.fft.fft2(np.exp(1j * phase)) * kernel)) ** 2
    y = np.random.default_rng(0).poisson(1e7 * np.stack([np.ones((80, 80)), second]))
    result = tp.reconstruct(y.astype("f4"), flight([0, 4e-6], 80))
    assert (result.phase.numpy() - phase).std() < 0.15 * phase.std()
    tp.io.save_result(tmp_path / "lens.npz", result)
    stored = tp.io.load_result(tmp_path / "lens.npz")
    assert np.ptp(stored["phase"] - result.phase.numpy()) < 1e-4
    assert abs(np.angle(stored["x"] * np.exp(-1j * stored["phase"]))).max() < 1e-4


def test_a_phase_of_under_a_turn_is_left_in_x():
    op = flight([0, 4e-5, 1e-4])
    assert tp.reconstruct(op.measure(torch.exp(1j * PATCHES)), op, max_iterations=5).phase is None
