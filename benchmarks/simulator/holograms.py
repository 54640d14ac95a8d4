"""In-line holograms at one or more distances."""

import numpy as np
from scipy import fft

from benchmarks.simulator import optics
from benchmarks.simulator.chance import Chance
from benchmarks.simulator.faults import Faults
from benchmarks.simulator.imperfections import Imperfections
from benchmarks.simulator.instrument import Scene, Truth
from benchmarks.simulator.optics import FINE, WIDE
from benchmarks.simulator.specimens import BAND, draw_specimen


def hologram_light(
    specimen: np.ndarray,
    wavelength: float,
    distances: np.ndarray,
    shifts: np.ndarray,
    tilt: np.ndarray | None = None,
) -> np.ndarray:
    """Iₖ(r + shiftₖ) = |F⁻¹[H(f + tilt, zₖ)·F specimen]|², (D, size, size).

    Distances (D,) and shifts (D, 2) are in pixels, and the beam's tilt in cycles per pixel.
    """
    size, spectrum = len(specimen), fft.fft2(specimen)
    frequency = optics.frequencies(size) + (0 if tilt is None else tilt[:, None, None])
    transfers = [
        optics.free_space(frequency, wavelength, distance) * optics.translation(size, shift)
        for distance, shift in zip(distances, shifts, strict=True)
    ]
    return np.abs(fft.ifft2(spectrum * np.stack(transfers))) ** 2


def draw_lengths(chance: Chance) -> tuple[dict[str, float], float]:
    """The wavelength and the pixel in metres, of light or X-rays, and the wavelength in pixels."""
    is_light = chance.choice("radiation", "light", "light", "X-rays") == "light"
    wavelength = chance.between("wavelength", *((4e-7, 7e-7) if is_light else (5e-11, 2e-10)))
    pixel = chance.between("pixel", *((1.1e-6, 4e-6) if is_light else (5e-8, 1e-6)))
    return {"wavelength": wavelength, "pixel_size": pixel}, wavelength / pixel


def lowest_frequency(fresnel: float) -> float:
    """Where the phase contrast sin(πλzf²) is a tenth, for λz = `fresnel` square pixels."""
    return float(np.sqrt(0.1 / (np.pi * fresnel)))


def draw_holograms(chance: Chance, faults: Faults, mild: Imperfections, stack: bool) -> Scene:
    """One or two holograms, or a stack of three to six, of a lone or an extended object."""
    side = chance.choice("frame", 48, 56)
    count = chance.choice("frames", *((3, 4, 5, 6) if stack else (1, 2, 2, 2, 2)))
    lengths, wavelength = draw_lengths(chance)
    nearest = chance.between("nearest λz", 2, 12)
    depth = chance.between("range of λz", *((12, 36) if stack else (6, 14)))
    # Uneven steps keep the frames from sharing the zeros of their contrast.
    steps = np.linspace(0, 1, count) ** chance.between("spacing exponent", 1.2, 1.8)
    fresnel = nearest + depth * steps
    fields = lengths | {"distances": fresnel / wavelength * lengths["pixel_size"]}

    size = FINE * WIDE * side
    specimen = draw_specimen(chance, size)
    spread = int(np.ceil(BAND * fresnel[-1]))  # how far the finest details travel sideways
    radius = np.hypot(*optics.coordinates(size))
    is_lone = chance.choice("extent", "extended", *["lone"] * (1 if stack else 4)) == "lone"
    if is_lone:
        level = specimen / np.exp(1j * np.angle(specimen.mean()))
        specimen = 1 + (level - 1) * optics.disc(radius, 0.3 * side, 1.5)
    else:
        fields["border"] = spread
    region = np.abs(optics.coordinates(WIDE * side, 1)).max(0) < side / 2 - max(4, spread / 2)

    errors = faults.size("distance error", 0.4, 0.02, 0.08)
    errors += faults.scatter("distance scatter", 0.4, 0.01, 0.04, (count,))
    shifts = faults.scatter("jitter", 0.4 * (count > 1), 0.2, 1.2, (count, 2))
    drift = faults.size("drift", 0.3 * (count > 1), 0.5, 3)
    shifts += drift * np.outer(np.linspace(-0.5, 0.5, count), faults.direction())
    distances = fresnel * (1 + errors) / wavelength

    def expose(tilt: np.ndarray, displacement: np.ndarray) -> np.ndarray:
        return hologram_light(specimen, wavelength, distances, shifts + displacement, tilt)

    light = mild.average(expose, spread) * mild.envelopes(count, size, side) ** 2
    # Two frames say the same at the frequency where their Fresnel phases differ by π.
    band = min(BAND, 0.85 / np.sqrt(depth)) if count == 2 else BAND
    lowest = lowest_frequency(np.ptp(fresnel) or nearest)
    truth = Truth(optics.coarsen(specimen), region, band, ("ramp", "defocus"), lowest)
    # A complex object takes two frames, and a third if it reaches beyond them.
    return Scene(light, side, fields, truth, side**2, determined=count >= (2 if is_lone else 3))
