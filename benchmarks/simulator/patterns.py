"""Far-field patterns of a confined object: a single one, or one through each of several masks."""

import numpy as np
from scipy import fft, ndimage

from benchmarks.simulator import optics
from benchmarks.simulator.camera import at_centres
from benchmarks.simulator.chance import Chance
from benchmarks.simulator.faults import Faults
from benchmarks.simulator.imperfections import Imperfections
from benchmarks.simulator.instrument import Scene, Truth
from benchmarks.simulator.optics import FINE, WIDE
from benchmarks.simulator.specimens import BAND, draw_specimen


def pattern_light(waves: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    """I = |F[wave·exp(2πi tilt·r)]|² for waves (..., size, size), with DC in the middle."""
    return np.abs(optics.far_field(waves * optics.plane_wave(waves.shape[-1], tilt))) ** 2


def _off_centre(faults: Faults, side: int) -> np.ndarray:
    """The tilt of a beam that misses the centre of its pixel."""
    return faults.size("centre error", 0.4, 0.1, 0.5) * faults.direction() / side


def draw_pattern(chance: Chance, faults: Faults, mild: Imperfections) -> Scene:
    """A lone flake, whose lopsided outline is known from a micrograph to about a pixel.

    The object is the scattered wave, transmission − 1. The wide direct beam ends on a beamstop.
    """
    side = chance.choice("frame", 56, 64)
    size, width = FINE * WIDE * side, side / chance.between("oversampling", 3.5, 4.5)
    places = optics.coordinates(size)
    angle, orders = np.arctan2(*places), np.arange(2, 6)[:, None, None]
    turns = chance.generator.uniform(0, 2 * np.pi, orders.shape)
    outline = width / 2 * (1 + (0.35 / orders * np.cos(orders * angle + turns)).sum(0))
    specimen = (draw_specimen(chance, size) - 1) * optics.disc(np.hypot(*places), outline, 0.5)
    slack = chance.between("slack of the support", 0.5, 1.5)
    inside = at_centres(np.hypot(*places) < outline + slack, WIDE * side)
    tilt = _off_centre(faults, side)
    light = mild.average(lambda source, _: pattern_light(specimen[None], tilt + source), width)
    fields = {"support": inside[ndimage.find_objects(inside.astype(int))[0]], "centered": True}
    stopped = np.hypot(*optics.coordinates(side, 1)) <= chance.choice("beamstop radius", 0, 1)
    fields["valid"] = ~stopped
    truth = Truth(optics.coarsen(specimen), inside, BAND, ("ramp", "twin"))
    return Scene(light, side, fields, truth, inside.sum())


def draw_masks(chance: Chance, faults: Faults, mild: Imperfections) -> Scene:
    """A modulator with cells two pixels wide, behind a square stop and against the specimen."""
    side, count = chance.choice("frame", 64, 72, 80), chance.choice("frames", 4, 6, 8)
    cells = round(side / chance.between("oversampling", 2.5, 3.5) / 2)
    size, width = FINE * WIDE * side, 2 * cells
    modulation = chance.choice("modulation", "four phases", "any phase", "on and off")
    settings = chance.generator.random((count * (1 + (modulation == "on and off")), cells, cells))

    def masks(depth: float) -> np.ndarray:
        levels = np.floor(4 * settings) / 4 if modulation == "four phases" else settings
        values = levels > 0.5 if modulation == "on and off" else np.exp(2j * np.pi * depth * levels)
        margin = (size - FINE * width) // 2
        sharp = np.pad(np.kron(values, np.ones((2 * FINE,) * 2)), [(0, 0), *[(margin,) * 2] * 2])
        # The optics that relay the modulator to the specimen round its edges.
        return ndimage.gaussian_filter(sharp, (0, 0.6 * FINE, 0.6 * FINE))

    specimen = draw_specimen(chance, size)
    is_phase = modulation != "on and off"
    true = masks(1 + faults.size("depth error", 0.4 * is_phase, 0.01, 0.05))
    true = true * mild.envelopes(len(true), size, width)
    tilt = _off_centre(faults, side)

    def expose(source: np.ndarray, displacement: np.ndarray) -> np.ndarray:
        moved = fft.ifft2(fft.fft2(specimen) * optics.translation(size, displacement))
        return pattern_light(true * moved, tilt + source)

    # The stop is a whole number of fine samples wide, so its middle lies between two of them.
    beyond = np.abs(optics.coordinates(WIDE * side, 1) + 0.5 / FINE).max(0) - width / 2
    stated = at_centres(masks(1), side) * (optics.middle(beyond, side) < 1)
    fields, region = {"masks": stated.astype(np.complex64), "centered": True}, beyond < -1
    truth = Truth(optics.coarsen(specimen), region, BAND, ("ramp",))
    return Scene(mild.average(expose, width), side, fields, truth, width**2)
