"""A bead through focus, with a known wavefront."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from benchmarks.simulator.chance import Chance

# Samples along each side of a pixel, and frames along each side of the computed field.
SUBPIXELS, WIDTHS = 3, 5
# Noll's first terms as (n, m), with a sine for m < 0.
NOLL = [
    (0, 0), (1, 1), (1, -1), (2, 0), (2, -2), (2, 2), (3, -1), (3, 1), (3, -3), (3, 3), (4, 0),
    (4, 2), (4, -2), (4, 4), (4, -4), (5, 1), (5, -1), (5, 3), (5, -3), (5, 5), (5, -5), (6, 0),
]  # fmt: skip


class Spot(NamedTuple):
    """Counts (K, H, W), the arguments of the lens, and Noll's coefficients in metres."""

    frames: np.ndarray
    optics: dict[str, Any]
    coefficients: np.ndarray
    record: dict[str, Any]


def zernike(n: int, m: int, radius: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """By the finite sum, with a root mean square of one."""
    half = (n - abs(m)) // 2
    radial = sum(
        (-1) ** k * math.comb(n - k, k) * math.comb(n - 2 * k, half - k) * radius ** (n - 2 * k)
        for k in range(half + 1)
    )
    around = np.cos(m * angle) if m >= 0 else np.sin(-m * angle)
    return math.sqrt((n + 1) * (2 if m else 1)) * radial * around


def spot_images(
    side: int,
    optics: dict[str, Any],
    coefficients: np.ndarray,
    *,
    falloff: float = 0.0,
    bead: float = 0.0,
    has_area: bool = True,
) -> np.ndarray:
    """The share of the light in each pixel, (K, side, side), by one wide FFT of each plane.

    Args:
        falloff: the pupil's amplitude is exp(−falloff·ρ²).
        bead: the radius of a glowing disc, in pixels.
        has_area: integrate over each pixel, and do not just take its centre.
    """
    wavelength, pixel = optics["wavelength"], optics["pixel_size"]
    index, aperture = optics.get("refractive_index", 1.0), optics["numerical_aperture"]
    line = fft.fftfreq(side * WIDTHS * SUBPIXELS, 1 / SUBPIXELS)  # cycles for each pixel
    radius = np.hypot(line[:, None], line) * wavelength / (aperture * pixel)
    lit = radius <= 1
    rho, angle = radius[lit], np.arctan2(line[:, None], line)[lit]
    wavefront = sum(c * zernike(*nm, rho, angle) for c, nm in zip(coefficients, NOLL, strict=False))
    pupil = np.exp(2j * np.pi * wavefront / wavelength - falloff * rho**2)
    sine = rho * aperture / index
    cosine, modes = np.sqrt(1 - sine**2), [1.0]
    if optics.get("vectorial"):  # each dipole's p and s waves, turned by the lens
        p = [cosine * np.cos(angle), cosine * np.sin(angle), -sine]
        s = [-np.sin(angle), np.cos(angle), 0 * sine]
        modes = [a * np.cos(angle) - b * np.sin(angle) for a, b in zip(p, s, strict=True)]
        modes += [a * np.sin(angle) + b * np.cos(angle) for a, b in zip(p, s, strict=True)]
    transfer = np.sinc(line[:, None]) * np.sinc(line) if has_area else np.ones(lit.shape)
    if bead:
        from scipy.special import j1

        turns = 2 * np.pi * bead * np.hypot(line[:, None], line) + 1e-9
        transfer = transfer * 2 * j1(turns) / turns
    centres, frames = SUBPIXELS * (np.arange(side) - side // 2), []
    for distance in np.atleast_1d(optics["defocus"]):
        light, spectrum = np.zeros(lit.shape), np.zeros(lit.shape, np.complex64)
        for mode in modes:
            spectrum[lit] = (
                pupil * mode * np.exp(2j * np.pi * distance * index * cosine / wavelength)
            )
            light += np.abs(fft.ifft2(spectrum)) ** 2
        half = transfer[:, : len(line) // 2 + 1]
        light = fft.irfft2(fft.rfft2(light / light.sum()) * half, light.shape)
        frames.append(light[centres[:, None], centres] * SUBPIXELS**2)
    return np.stack(frames).clip(0)


def draw_spot(seed: int, photons: float = 1e5, noise_seed: int = 0) -> Spot:
    """A random microscope, with up to 0.3 λ rms of aberration, and a background."""
    chance = Chance(seed, "spot", {})
    index = chance.choice("index", 1.0, 1.33, 1.518)
    sine, wavelength = chance.between("sine", 0.25, 0.9), chance.between("λ", 4.5e-7, 7e-7)
    coarseness = chance.between("pixel over λ/2NA", 0.3, 0.85)
    depth = wavelength / (2 * index * (1 - math.sqrt(1 - sine**2)))  # half a wave at the rim
    planes, reach = chance.choice("planes", 3, 5, 7), chance.between("reach in depths", 1.5, 3.5)
    optics = {
        "wavelength": wavelength,
        "pixel_size": coarseness * wavelength / (2 * index * sine),
        "numerical_aperture": index * sine,
        "refractive_index": index,
        "defocus": (np.linspace(-1, 1, planes) * reach * depth).tolist(),
        "vectorial": bool(sine > 0.6 and chance.choice("vectorial", True, False)),
    }
    terms = chance.generator.normal(size=len(NOLL)) / np.array([max(n, 1) for n, _ in NOLL])
    terms[:3] = 0
    terms *= chance.generator.uniform(0.05, 0.3) / np.linalg.norm(terms)
    chance.record["rms in λ"] = round(float(np.linalg.norm(terms)), 3)
    terms[1:3] = chance.generator.uniform(-0.3, 0.3, 2)  # the bead is off the middle pixel
    light = spot_images(
        chance.choice("side", 32, 41, 48),
        optics,
        terms * wavelength,
        falloff=chance.generator.uniform(0, 0.3),
        bead=chance.generator.uniform(0, 0.25) / coarseness,
    )
    bleaching = np.exp(-chance.generator.uniform(0, 0.15) * np.linspace(0, 1, planes))
    mean = photons * light * bleaching[:, None, None] + chance.between("background", 3, 50)
    frames = np.random.default_rng([seed, noise_seed]).poisson(mean).astype(np.float32)
    return Spot(frames, optics, terms * wavelength, chance.record)
