"""The ordinary errors of an instrument, which its user does not know of."""

from typing import Any

import numpy as np

from benchmarks.simulator.chance import Chance


class Faults(Chance):
    """Errors that a refined model can hold. A calibrated instrument has none of them."""

    def __init__(self, seed: int, record: dict[str, Any], calibrated: bool) -> None:
        super().__init__(seed, "faults", record)
        self.calibrated = calibrated

    def size(self, name: str, probability: float, low: float, high: float) -> float:
        """With this probability an error of either sign and a size between the two; else 0."""
        if self.calibrated or self.generator.random() >= probability:
            return 0.0
        self.record[name] = self.sign() * self.between(name, low, high)
        return self.record[name]

    def scatter(
        self, name: str, probability: float, low: float, high: float, shape: tuple[int, ...]
    ) -> np.ndarray:
        """Independent Gaussian errors, whose σ is drawn as by `size`."""
        return self.size(name, probability, low, high) * self.generator.normal(size=shape)

    def distort(self, points: np.ndarray) -> np.ndarray:
        """Points (J, 2) of a scan or an LED array, scaled, turned and sheared as a whole."""
        scale = 1 + self.size("scale error", 0.3, 0.01, 0.05)
        angle = np.radians(self.size("rotation in degrees", 0.3, 0.5, 4))
        shear = self.size("shear", 0.15, 0.005, 0.03)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return points @ (scale * turn @ np.array([[1, shear], [0, 1]])).T

    def gains(self, count: int) -> np.ndarray:
        """The brightness of the source during each frame, (count, 1, 1)."""
        return np.exp(self.scatter("frame gains", 0.35 * (count > 1), 0.02, 0.15, (count, 1, 1)))
