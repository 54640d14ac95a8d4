"""Thin objects, made from random numbers."""

import numpy as np
from scipy import fft, ndimage

from benchmarks.simulator.chance import Chance
from benchmarks.simulator.optics import FINE, coordinates, frequencies

# Details are sized for an instrument that resolves this many cycles per pixel.
BAND = 0.3


def random_field(generator: np.random.Generator, size: int, grain: float) -> np.ndarray:
    """Periodic Gaussian noise of unit variance, smoothed with σ = grain samples."""
    noise = ndimage.gaussian_filter(generator.normal(size=(size, size)), grain, mode="wrap")
    return (noise - noise.mean()) / noise.std()


def _cells(generator: np.random.Generator, size: int, unit: float) -> np.ndarray:
    """Overlapping ellipsoids with granules inside."""
    thickness, places = np.zeros((size, size)), coordinates(size, 1)
    for _ in range(round((size / unit) ** 2 / 60)):
        axes = generator.uniform(2, 5, 2) * unit
        angle = generator.uniform(0, np.pi)
        along = np.cos(angle) * places[0] + np.sin(angle) * places[1]
        across = np.cos(angle) * places[1] - np.sin(angle) * places[0]
        cell = np.sqrt((1 - (along / axes[0]) ** 2 - (across / axes[1]) ** 2).clip(0))
        thickness += np.roll(cell, generator.integers(size, size=2), (0, 1))
    return np.tanh(thickness) * (1 + 0.25 * random_field(generator, size, unit))


def _etching(generator: np.random.Generator, size: int, unit: float) -> np.ndarray:
    """Two levels, as on a test chart or a chip."""
    grain = generator.uniform(1, 2) * unit
    return 1.0 * (random_field(generator, size, grain) > generator.uniform(-0.5, 0.5))


def _tissue(generator: np.random.Generator, size: int, unit: float) -> np.ndarray:
    """Structure on every scale, with the 1/f spectrum of natural pictures."""
    spectrum = 1 / np.hypot(np.hypot(*frequencies(size, 1 / unit)), 0.04)
    field = fft.ifft2(fft.fft2(generator.normal(size=(size, size))) * spectrum).real
    return np.tanh(0.6 * field / field.std())


TEXTURES = {"cells": _cells, "etching": _etching, "tissue": _tissue}
# The ranges of the root mean square of the phase in radians, and of the logarithm of |x|.
MATERIALS = {
    "weak": ((0.1, 0.3), (0.005, 0.03)),
    "strong": ((0.6, 1.2), (0.02, 0.15)),
    "absorbing": ((0.03, 0.3), (0.2, 0.45)),
}


def draw_specimen(chance: Chance, size: int, band: float = BAND) -> np.ndarray:
    """A periodic transmission exp(−μ − iφ) on the fine grid, (size, size), with |x| ≤ 1.

    φ follows one random map of thickness, and μ partly that and partly another. The details are
    as fine as suits an instrument that resolves `band` cycles per pixel.
    """
    texture = TEXTURES[chance.choice("texture", *TEXTURES)]
    phases, absorptions = MATERIALS[chance.choice("object", *MATERIALS)]
    unit = FINE * BAND / band
    edge = chance.between("edge blur", 0.7, 1.1) * unit
    first, second = (
        ndimage.gaussian_filter(texture(chance.generator, size, unit), edge, mode="wrap")
        for _ in range(2)
    )
    thickness, stain = 1 + (first - first.min()) / first.std(), first + 0.5 * second
    phase = chance.sign() * chance.between("phase rms", *phases) * thickness
    absorption = chance.between("absorption rms", *absorptions) * (stain - stain.min())
    return np.exp(-absorption / stain.std() - 1j * phase)
