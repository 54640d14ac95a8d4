"""Random choices that keep a record of themselves."""

import zlib
from typing import Any

import numpy as np


class Chance:
    """One named stream of a seed's random numbers, which enters its choices in `record`.

    Streams are independent, so a change in the use of one leaves the others' draws as they were.
    """

    def __init__(self, seed: int, stream: str, record: dict[str, Any]) -> None:
        self.generator = np.random.default_rng([seed, zlib.crc32(stream.encode())])
        self.record = record

    def choice(self, name: str, *options: Any) -> Any:
        """One of the options, each as likely as the others."""
        self.record[name] = options[self.generator.integers(len(options))]
        return self.record[name]

    def between(self, name: str, low: float, high: float) -> float:
        """A positive number of three digits, uniform in its logarithm."""
        self.record[name] = float(f"{low * (high / low) ** self.generator.random():.3g}")
        return self.record[name]

    def sign(self) -> int:
        """−1 or 1."""
        return int(self.generator.choice([-1, 1]))

    def direction(self, dimensions: int = 2) -> np.ndarray:
        """A unit vector."""
        vector = self.generator.normal(size=dimensions)
        return vector / np.linalg.norm(vector)
