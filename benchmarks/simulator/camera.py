"""From the light on a detector to the counts in a file."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks.simulator.chance import Chance
from benchmarks.simulator.faults import Faults
from benchmarks.simulator.optics import FINE


class Recording(NamedTuple):
    """Whole counts, and the dark level and the saturation if the user knows of any."""

    counts: np.ndarray
    dark: float | None
    saturation: float | None


def integrate(light: np.ndarray, side: int, blur: float = 0.0) -> np.ndarray:
    """The mean over each pixel's area, (..., side, side), by Simpson's rule.

    The light has two samples for each pixel. `blur` is the σ of a Gaussian point spread in pixels.
    """
    for axis in (-2, -1):
        if blur:
            light = ndimage.gaussian_filter1d(light, blur * FINE, axis, mode="wrap")
        light = ndimage.convolve1d(light, np.array([1, 4, 1]) / 6, axis, mode="wrap")
    return at_centres(light, side)


def at_centres(planes: np.ndarray, side: int) -> np.ndarray:
    """The samples at the centres of the pixels of a frame, (..., side, side)."""
    centres = planes.shape[-1] // 2 + FINE * (np.arange(side) - side // 2)
    return planes[..., centres[:, None], centres]


def record(chance: Chance, faults: Faults, photons: np.ndarray, nonlinearity: float) -> Recording:
    """Poisson counts of the mean `photons`, from a photon counter or through an amplifier.

    An amplifier gives round(gain·n·(1 − nonlinearity·n/peak) + offset + read noise), clipped to its
    bits. Nobody would choose a camera whose own noise drowns the median pixel, so none is drawn.
    """
    peak = photons.max()
    exposure = chance.between("peak over full scale", 0.6, 1.05)
    read_noise = chance.between("read noise in counts", 0.4, 1.5)
    tolerable = np.sqrt(np.median(photons) + 1)
    depths = [b for b in (8, 10, 12, 16) if read_noise * peak / (exposure * 2**b) < tolerable]
    bits = chance.choice("bits", None, *depths)
    offset = round(chance.generator.uniform(0.005, 0.03) * 2 ** min(bits or 0, 12)) + 4
    detected = chance.generator.poisson(photons * (1 - nonlinearity * photons / peak))
    if bits is None:
        del chance.record["peak over full scale"], chance.record["read noise in counts"]
        return Recording(detected.astype(np.uint32), None, None)
    full = 2**bits - 1
    gain = exposure * (full - offset) / peak
    chance.record.update({"counts per photon": float(f"{gain:.3g}"), "offset": offset})
    analogue = gain * detected + offset + read_noise * chance.generator.normal(size=photons.shape)
    # A dark level that was measured earlier has since wandered.
    dark = offset + faults.size("dark error in counts", 0.2, 0.3, 2)
    return Recording(analogue.round().clip(0, full).astype(np.uint16), dark, full)
