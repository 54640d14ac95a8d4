"""Mild errors that no model in the library holds."""

import dataclasses
from collections.abc import Callable

import numpy as np

from benchmarks.simulator.chance import Chance
from benchmarks.simulator.optics import coordinates, dot

RANGES = {
    "incoherence": (0.2, 0.5),
    "vibration": (0.1, 0.35),
    "beam_drift": (0.02, 0.08),
    "blur": (0.25, 0.5),
    "nonlinearity": (0.01, 0.04),
}


@dataclasses.dataclass(frozen=True)
class Imperfections:
    """The size of each error; by default there are none.

    Attributes:
        incoherence: the source's extent, as the σ in radians of the phase between two points that
            the set-up needs to interfere. Their degree of coherence is exp(−σ²/2).
        vibration: the σ of the sample's place during an exposure, in pixels.
        beam_drift: the beam wanders, so that from the first frame to the last its amplitude rises
            by this share on one side and falls by as much on the other.
        blur: the σ of the detector's point spread, in its pixels.
        nonlinearity: the share by which the brightest pixel reads too low.
        heading: the direction of the vibration and the drift, in radians.
    """

    incoherence: float = 0.0
    vibration: float = 0.0
    beam_drift: float = 0.0
    blur: float = 0.0
    nonlinearity: float = 0.0
    heading: float = 0.0

    @classmethod
    def draw(cls, chance: Chance, single_pattern: bool) -> "Imperfections":
        """One or two of the errors. A lone far-field pattern shows no motion."""
        idle = ("vibration", "beam_drift") if single_pattern else ()
        names = chance.generator.permutation([name for name in RANGES if name not in idle])
        chosen = names[: chance.generator.integers(1, 3)].tolist()
        sizes = {name: chance.between(name, *RANGES[name]) for name in chosen}
        return cls(**sizes, heading=chance.generator.uniform(0, 2 * np.pi))

    @property
    def _axis(self) -> np.ndarray:
        return np.array([np.sin(self.heading), np.cos(self.heading)])

    def average(
        self, expose: Callable[[np.ndarray, np.ndarray], np.ndarray], span: float
    ) -> np.ndarray:
        """The mean of `expose(tilt, displacement)` over the source and the vibration.

        Tilts are in cycles per pixel; `span` is the distance between points that must interfere.
        Three tilts and two places have the second moments of the distributions.
        """
        angles = self.heading + 2 * np.pi * np.arange(3) / 3
        radius = 2**0.5 * self.incoherence / (2 * np.pi * span)
        tilts = radius * np.stack([np.sin(angles), np.cos(angles)], 1)
        places = np.outer([-1, 1], self.vibration * self._axis)
        states = [
            (t, p) for t in np.unique(tilts + 0.0, axis=0) for p in np.unique(places + 0.0, axis=0)
        ]
        return np.mean([expose(tilt, place) for tilt, place in states], 0)

    def envelopes(self, count: int, size: int, span: float) -> np.ndarray:
        """The drift's factor on the amplitude of a beam of width `span`, (count, size, size)."""
        across = np.tanh(dot(self._axis, coordinates(size)) / (span / 2))
        return 1 + self.beam_drift * np.linspace(-0.5, 0.5, count)[:, None, None] * across
