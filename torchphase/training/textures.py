"""Generated complex fields, such as specimens leave on the light that passes through them."""

import math

import numpy as np
from scipy import fft, ndimage

from torchphase._tensors import derived_seed

SIDE = 128
_ROWS, _COLUMNS = fft.fftfreq(SIDE)[:, None], fft.rfftfreq(SIDE)
_FREQUENCY = np.hypot(_ROWS, _COLUMNS)


def specimen(seed: int) -> np.ndarray:
    """Two maps (2, 128, 128) in 0–1 of smooth, fibrous and granular matter: stain and thickness.

    Layers with curved outlines cover one another. Each has its own levels and textures.
    """
    random = np.random.default_rng(derived_seed(seed, "specimen"))
    maps = _matter(random)
    for _ in range(random.integers(4)):
        outline = _smooth(random, _between(random, 2, 16)) - random.uniform(-0.3, 1.3)
        cover = 0.5 + 0.5 * np.tanh(outline * _between(random, 2, 40))
        is_empty = random.random() < 0.25
        maps += cover * ((0.05 if is_empty else _matter(random)) - maps)
    return maps.clip(0, 1).astype(np.float32)


def transmitted(maps: np.ndarray, random: np.random.Generator, has_lens: bool) -> np.ndarray:
    """A field (128, 128) with |x| up to about one, whose modulus and phase follow two maps.

    The maps may be unrelated or nearly the same, and the object real or of pure phase. A lens
    passes only a part of the spectrum, may be out of focus, and leaves a little grain.
    """
    first, second = maps if random.random() < 0.5 else maps[::-1]
    second = second + (random.random() < 0.6) * random.random() ** 0.5 * (first - second)
    depth = random.uniform(0.1, 1) * (random.random() < 0.88)
    span = _between(random, 0.4, 4.5) * (not depth or random.random() < 0.88)
    field = (1 - depth * first) * np.exp(1j * span * random.choice([-1, 1]) * second)
    if has_lens:
        frequency = np.hypot(_ROWS, _ROWS.T)
        cutoff = _between(random, 0.14, 0.7)  # in cycles for each pixel
        transfer = np.clip(1 - (frequency / cutoff) ** random.uniform(1, 6), 0, 1)
        defocus = random.normal(0, 2) * (random.random() < 0.4) * (frequency / cutoff) ** 2
        field = fft.ifft2(fft.fft2(field) * transfer * np.exp(1j * defocus))
        grain = field.std() * _between(random, 0.005, 0.08) * (random.random() < 0.5)
        field += grain * random.standard_normal((SIDE, 2 * SIDE)).view(complex)
    # Solvers turn a field until it is mostly positive, but any one region may point elsewhere.
    turn = random.normal(0, 1) * (span > 0) - np.angle(field.mean())
    return (field * np.exp(1j * turn)).astype(np.complex64)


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
    """Two levels with several textures, each shared in its own way and of varying strength."""
    layer = np.broadcast_to(random.uniform(0.25, 0.75, (2, 1, 1)), (2, SIDE, SIDE)).copy()
    contrast, common = _between(random, 0.03, 0.2), random.uniform(0, np.pi / 2)
    smooth = [_smooth(random, _between(random, 1, 8)) for _ in range(2)]
    for texture in (*smooth, _fibres(random), _grains(random)):
        angle = random.normal(common, 0.8)
        strength = contrast * random.random() * (random.random() < 0.75)
        varied = strength * texture * np.exp(random.uniform(0, 0.6) * _smooth(random, 14))
        layer += np.stack([np.cos(angle) * varied, np.sin(angle) * varied])
    return layer
