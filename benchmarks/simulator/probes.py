"""The beams of scans: each as it is, and as its user imagines it."""

import numpy as np
from scipy import fft

from benchmarks.simulator.chance import Chance
from benchmarks.simulator.optics import FINE, WIDE, aberration, coordinates, disc, frequencies
from benchmarks.simulator.specimens import random_field


def _lens(size: int, aperture: float, radius: float, weights: np.ndarray) -> np.ndarray:
    """F⁻¹[disc(f)·exp(−iπ·radius·f²/aperture + i·aberration)], a cone of this signed radius."""
    pupil = frequencies(size) / aperture
    distance = np.hypot(*pupil)
    phase = aberration(pupil, weights) - np.pi * radius * aperture * distance**2
    return fft.fftshift(fft.ifft2(disc(distance, 1, 0.06) * np.exp(1j * phase)))


def _pinhole(size: int, radius: float, flight: float, screen: np.ndarray | float) -> np.ndarray:
    """A hole with a phase screen in it, after a Fresnel flight of λz = `flight` square pixels."""
    hole = disc(np.hypot(*coordinates(size)), radius, 0.6) * np.exp(1j * screen)
    return fft.ifft2(
        fft.fft2(hole) * np.exp(-1j * np.pi * flight * (frequencies(size) ** 2).sum(0))
    )


def draw_probe(chance: Chance, side: int, near: bool) -> tuple[np.ndarray, np.ndarray]:
    """The probe for frames of this side, and a rough guess of it, both on the fine grid.

    The guess has the right design, but a size up to a quarter off, and no aberration or diffuser.
    """
    size, generator = FINE * WIDE * side, chance.generator
    designs = ("defocused", "pinhole", "diffuser", *(() if near else ("focused", "defocused")))
    design = chance.choice("probe", *designs)
    misjudged = chance.between("guessed size over true", 0.8, 1.25)
    # Far-field speckles must span two pixels, so there the probe fills half the window at most.
    widths = (0.45, 0.6) if near else (0.35, 0.5)
    radius = 0 if design == "focused" else side / 2 * chance.between("probe over window", *widths)
    if design in ("pinhole", "diffuser"):
        flight = chance.between("pinhole flight", 1, 10)
        screen = 0.0
        if design == "diffuser":
            grain = FINE * chance.between("diffuser grain", 1.5, 2.5)
            screen = chance.between("diffuser phase", 0.8, 1.8) * random_field(
                generator, size, grain
            )
        return _pinhole(size, radius, flight, screen), _pinhole(size, radius * misjudged, 0, 0)
    apertures = (0.07, 0.12) if near or design == "focused" else (0.15, 0.3)
    aperture = chance.between("probe aperture", *apertures)
    weights = chance.between("probe aberration", 0.05, 0.5) * chance.direction(5)
    radius *= 1 if design == "focused" else chance.choice("side of focus", -1, 1)
    guessed_aperture = aperture / misjudged if design == "focused" else aperture
    guess = _lens(size, guessed_aperture, radius * misjudged, np.zeros(5))
    return _lens(size, aperture, radius, weights), guess


def diameter(probe: np.ndarray) -> float:
    """Of the circle that holds 80% of the power, in pixels."""
    distances = np.hypot(*coordinates(len(probe))).ravel()
    order = np.argsort(distances)
    enclosed = np.cumsum(np.abs(probe).ravel()[order] ** 2)
    return float(2 * distances[order[np.searchsorted(enclosed, 0.8 * enclosed[-1])]])
