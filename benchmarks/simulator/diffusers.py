"""Speckle behind a diffuser, for random patterns on a modulator."""

from typing import NamedTuple

import numpy as np


class Diffuser(NamedTuple):
    """The true matrix (pixels, N), the patterns (M, N) and their counts (M, pixels)."""

    matrix: np.ndarray
    patterns: np.ndarray
    frames: np.ndarray


def draw_diffuser(
    seed: int,
    pixels: int,
    inputs: int,
    count: int,
    *,
    photons: float = 100.0,
    background: float | np.ndarray = 10.0,
    is_binary: bool = False,
) -> Diffuser:
    """Gaussian entries under a beam that dims towards the ends of the modulator."""
    random = np.random.default_rng(seed)
    beam = np.exp(-(np.linspace(-1, 1, inputs, dtype=np.float32) ** 2))
    matrix = random.standard_normal((pixels, 2 * inputs), np.float32).view(np.complex64) * beam
    draws = random.random((count, inputs), np.float32)
    patterns = (draws < 0.5).astype(np.float32) if is_binary else np.exp(2j * np.pi * draws)
    matrix *= np.sqrt(photons / (2 * (np.abs(patterns[:64]) ** 2 @ beam**2).mean()))
    frames = np.empty((count, pixels), np.float32)
    for start in range(0, count, 256):
        light = np.abs(patterns[start : start + 256] @ matrix.T) ** 2
        frames[start : start + 256] = random.poisson(light + background)
    return Diffuser(matrix, patterns, frames)
