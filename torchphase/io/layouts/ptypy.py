"""ptypy's .ptyd files, which hold a scan in numbered chunks."""

import re

import numpy as np

from torchphase.io.formats.containers import Container
from torchphase.io.layouts.quantities import (
    ELECTRON_VOLT,
    PLANCK_TIMES_LIGHT,
    Readers,
    length,
    rows,
)

FRAME_KEY = "chunks/data"


def parts(file: Container, name: str = "data") -> list[str]:
    """The keys of one array in each chunk, in order."""
    keys = [*file.keys, *(f"{link}/{name}" for link in file.broken)]
    found = [match for key in keys if (match := re.fullmatch(rf"chunks/(\d+)/{name}", key))]
    return [match[0] for match in sorted(found, key=lambda match: int(match[1]))]


def readers(file: Container) -> Readers:
    """The geometry, whose energy is in keV, and the weights, which are zero at bad pixels."""

    def joined(name: str) -> np.ndarray | None:
        pieces = [file.read(key) for key in parts(file, name) if all(file.shapes.get(key, [0]))]
        return np.concatenate(pieces) if pieces else None

    def translations() -> np.ndarray | None:
        points = joined("positions")
        return None if points is None else rows(points, 2, f"{file.path}:chunks/*/positions")

    def valid() -> np.ndarray | None:
        weights = joined("weights")
        if weights is None:
            return file.numbers("meta/weight2d")
        return weights[0] if (weights == weights[0]).all() else weights

    def wavelength() -> np.ndarray | None:
        energy = length(file, "meta/energy", base="")
        return None if energy is None else PLANCK_TIMES_LIGHT / (1e3 * ELECTRON_VOLT * energy)

    return {
        "translations": translations,
        "valid": valid,
        "wavelength": wavelength,
        "detector_distance": lambda: length(file, "meta/distance"),
        "detector_pixel": lambda: file.numbers("meta/psize"),
        "center": lambda: file.numbers("meta/center"),
    }
