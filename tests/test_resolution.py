"""The Fourier ring correlation, against closed forms."""

import math

import numpy as np
import pytest

import torchphase as tp
from torchphase.plotting.resolution import resolution_figure

SIDE = 128
ROWS, COLUMNS = np.fft.fftfreq(SIDE)[:, None], np.fft.fftfreq(SIDE)
RADIUS = np.hypot(ROWS, COLUMNS)


def noise(random, shape=(SIDE, SIDE)):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / 2**0.5


def signal_to_noise(frequency):
    return 30 * np.exp(-((frequency / 0.11) ** 2))


def halves(seed, background=0, shift=(0, 0)):
    """One signal under two white noises, so that the correlation is SNR/(1 + SNR)."""
    random = np.random.default_rng(seed)
    spectrum = np.fft.fft2(noise(random)) * signal_to_noise(RADIUS) ** 0.5
    moved = spectrum * np.exp(-2j * np.pi * (shift[0] * ROWS + shift[1] * COLUMNS))
    return [background + np.fft.ifft2(part) + noise(random) for part in (spectrum, moved)]


def test_the_curve_and_its_crossing():
    runs = [tp.fourier_ring_correlation(*halves(seed)) for seed in range(6)]
    frequencies, threshold = runs[0].frequencies.numpy(), runs[0].threshold.numpy()
    assert np.allclose(frequencies, np.arange(1, 65) / SIDE)
    count = np.bincount(np.rint(RADIUS * SIDE).astype(int).ravel())[1:65]
    snr, root = (2**0.5 - 1) / 2, count**0.5  # half a bit in the sum of the two halves
    assert np.allclose(
        threshold, (snr + (2 * snr**0.5 + 1) / root) / (snr + 1 + 2 * snr**0.5 / root), atol=1e-4
    )
    expected = signal_to_noise(frequencies) / (1 + signal_to_noise(frequencies))
    mean = np.mean([run.correlation.numpy() for run in runs], axis=0)
    assert np.abs(mean - expected)[expected > 0.2].max() < 0.1
    crossing = np.interp(0, (threshold - expected)[15:40], frequencies[15:40])
    assert np.median([run.resolution for run in runs]) == pytest.approx(1 / crossing, rel=0.05)


@pytest.mark.parametrize("background", [0, 20], ids=["speckle", "bright"])
@pytest.mark.parametrize("seed", range(3))
def test_a_phase_a_scale_a_shift_and_a_ramp_change_nothing(seed, background):
    plain = tp.fourier_ring_correlation(*halves(seed, background))
    a, b = halves(seed, background, shift=(5.4, -2.7))
    rows, columns = np.indices(b.shape)
    rings = tp.fourier_ring_correlation(a, 3 * b * np.exp(1j * (2 + 0.31 * rows - 0.07 * columns)))
    assert rings.resolution == pytest.approx(plain.resolution, rel=0.1)
    assert rings.correlation[:15].min() > 0.8


def test_equal_unrelated_and_empty_pictures():
    random = np.random.default_rng(0)
    a = noise(random).real
    same = tp.fourier_ring_correlation(a, a)
    assert same.resolution == 2 and np.allclose(same.correlation, 1) and same.unit == "px"
    unrelated = [tp.fourier_ring_correlation(noise(random), noise(random)) for _ in range(5)]
    assert np.median([rings.resolution for rings in unrelated]) == math.inf
    empty = tp.fourier_ring_correlation(0 * a, 0 * a)
    assert (
        empty.resolution == math.inf and "nothing" in resolution_figure(empty).axes[0].get_title()
    )


def test_shared_edges_are_not_resolution():
    random, slope = np.random.default_rng(0), np.indices((SIDE, SIDE)).sum(0)
    rings = tp.fourier_ring_correlation(*(slope + noise(random).real for _ in range(2)))
    assert rings.resolution > 6


def test_metres_and_oblong_pixels():
    a, b = (np.fft.ifft2(np.fft.fft2(x) * (abs(ROWS) < 0.25))[:, :96] for x in halves(0))
    pixels, metres = (tp.fourier_ring_correlation(a, b, pixel_size=size) for size in (None, 2e-8))
    assert metres.resolution == pytest.approx(2e-8 * pixels.resolution)
    assert f"{metres.resolution * 1e9:.3g} nm" in resolution_figure(metres).axes[0].get_title()
    oblong = tp.fourier_ring_correlation(a[::2], b[::2], pixel_size=(4e-8, 2e-8))
    assert float(oblong.frequencies[-1]) == pytest.approx(1 / 8e-8)
    assert oblong.resolution == pytest.approx(metres.resolution, rel=0.1)


@pytest.mark.parametrize(
    ("b", "pixel", "message"),
    [
        (np.ones((8, 9)), None, "one shape"),
        (np.full((8, 8), np.nan), None, "finite"),
        (np.ones((8, 8)), -1, "positive"),
        (np.ones((8, 8)), (1, 2, 3), "one number or two"),
    ],
)
def test_refusals(b, pixel, message):
    with pytest.raises(ValueError, match=message):
        tp.fourier_ring_correlation(np.ones((8, 8)), b, pixel_size=pixel)
