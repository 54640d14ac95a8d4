"""Generated pictures with the statistics of specimens under a microscope."""

import math

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor

from torchphase._tensors import derived_seed

SIDE = 128
_ROWS, _COLUMNS = fft.fftfreq(SIDE)[:, None], fft.rfftfreq(SIDE)
_FREQUENCY = np.hypot(_ROWS, _COLUMNS)


def specimen(seed: int) -> Tensor:
    """A grey (128, 128) picture in 0–1, of smooth, fibrous and granular matter.

    Layers with curved outlines cover one another. Each has its own grey and textures, and the whole
    is seen through a lens that passes only a part of the spectrum.
    """
    random = np.random.default_rng(derived_seed(seed, "specimen"))
    picture = _matter(random)
    for _ in range(random.integers(4)):
        outline = _smooth(random, _between(random, 2, 16)) - random.uniform(-0.3, 1.3)
        cover = 0.5 + 0.5 * np.tanh(outline * _between(random, 2, 40))
        picture += cover * (_matter(random) - picture)
    cutoff = _between(random, 0.14, 0.7)  # in cycles for each pixel
    transfer = np.clip(1 - (_FREQUENCY / cutoff) ** random.uniform(1, 4), 0, 1)
    picture = fft.irfft2(fft.rfft2(picture) * transfer)
    return torch.from_numpy(picture.astype(np.float32)).clamp(0, 1)


def _between(random: np.random.Generator, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _standardised(field: np.ndarray) -> np.ndarray:
    return (field - field.mean()) / (field.std() + 1e-12)


def _filtered_noise(random: np.random.Generator, transfer: np.ndarray) -> np.ndarray:
    return _standardised(fft.irfft2(fft.rfft2(random.standard_normal((SIDE, SIDE))) * transfer))


def _smooth(random: np.random.Generator, width: float) -> np.ndarray:
    """A Gaussian field with features of about this width, and a tail of finer ones."""
    power = random.uniform(1, 3)
    return _filtered_noise(random, (1 + (2 * np.pi * width * _FREQUENCY) ** 2 / power) ** -power)


def _fibres(random: np.random.Generator) -> np.ndarray:
    """Streaks that bend, or the thin walls along which a smooth field crosses zero."""
    if random.random() < 0.4:
        walls = _smooth(random, _between(random, 3, 10)) / random.uniform(0.1, 0.4)
        return _standardised(np.exp(-(walls**2)))
    turned = 2 * np.pi * (_ROWS + 1j * _COLUMNS) * np.exp(2j * np.pi * random.random())
    length, width = _between(random, 3, 20), _between(random, 0.5, 2)
    streaks = _filtered_noise(
        random, np.exp(-((length * turned.real) ** 2 + (width * turned.imag) ** 2) / 2)
    )
    bends = [random.uniform(1, 8) * _smooth(random, 20) for _ in range(2)]
    return ndimage.map_coordinates(streaks, np.mgrid[:SIDE, :SIDE] + bends, mode="grid-wrap")


def _grains(random: np.random.Generator) -> np.ndarray:
    """Scattered discs and rings, a little out of round."""
    offsets = fft.fftfreq(SIDE, 1 / SIDE)
    distance, total = np.hypot(offsets[:, None], offsets), np.zeros((SIDE, SIDE))
    for _ in range(random.integers(1, 4)):
        radius = _between(random, 1, 9)
        edge = (radius - distance) / random.uniform(0.4, 1.2)
        shape = 0.5 + 0.5 * np.tanh(edge) + random.normal(0, 0.7) * np.exp(-(edge**2) / 2)
        is_centre = random.random((SIDE, SIDE)) < _between(random, 0.01, 0.3) / radius**2
        strengths = is_centre * random.normal(random.normal(), 0.5, (SIDE, SIDE))
        total += fft.irfft2(fft.rfft2(strengths) * fft.rfft2(shape))
    bends = [random.uniform(0, 1.5) * _smooth(random, 4) for _ in range(2)]
    places = np.mgrid[:SIDE, :SIDE] + bends
    return _standardised(ndimage.map_coordinates(total, places, mode="grid-wrap"))


def _matter(random: np.random.Generator) -> np.ndarray:
    """A grey with up to three kinds of texture, whose strengths vary from place to place."""
    layer = np.full((SIDE, SIDE), random.uniform(0.25, 0.75))
    contrast = _between(random, 0.025, 0.16)
    for texture in (_smooth(random, _between(random, 1, 8)), _fibres(random), _grains(random)):
        strength = contrast * random.random() * (random.random() < 0.75)
        layer += strength * texture * np.exp(random.uniform(0, 0.6) * _smooth(random, 14))
    return layer
