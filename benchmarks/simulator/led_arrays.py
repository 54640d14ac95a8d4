"""Fourier ptychography: a microscope under an array of LEDs."""

import numpy as np
from scipy import fft

from benchmarks.simulator import optics
from benchmarks.simulator.chance import Chance
from benchmarks.simulator.faults import Faults
from benchmarks.simulator.imperfections import Imperfections
from benchmarks.simulator.instrument import Scene, Truth
from benchmarks.simulator.optics import FINE, WIDE
from benchmarks.simulator.specimens import draw_specimen

# The picture's pixels for each of the camera's, which is enough for every array drawn here.
UPSAMPLING = 2


def microscope_light(
    specimen: np.ndarray,
    size: int,
    sines: np.ndarray,
    wavelength: float,
    numerical_aperture: float,
    defocus: float = 0.0,
    aberration: np.ndarray | None = None,
) -> np.ndarray:
    """Iⱼ = |Σ_f X(f)·P(f + sⱼ/λ)·exp(2πi f·r)|², (J, size, size), for the sines s (J, 2).

    Lengths are in the camera's pixels. The specimen covers the same width as the `size` fine
    samples of the result, at any finer pitch. P is a hard disc with defocus and the five weights of
    `optics.aberration`. It is evaluated where each plane wave meets it, and never interpolated.
    """
    spectrum = fft.fft2(fft.ifftshift(specimen), norm="forward")
    width, terms = size / FINE, fft.fftfreq(size, 1 / size).astype(int)
    frames = []
    for tilt in sines / wavelength:
        # Whole terms are taken around the pupil, which only tilts the field at the camera.
        nearest = np.round(tilt * width).astype(int)
        frequency = optics.frequencies(size) + (tilt - nearest / width)[:, None, None]
        pupil = frequency * wavelength / numerical_aperture
        lens = (np.hypot(*pupil) <= 1) * optics.free_space(frequency, wavelength, defocus)
        if aberration is not None:
            lens = lens * np.exp(1j * optics.aberration(pupil, aberration))
        passed = spectrum[np.ix_(*(terms - nearest[:, None]) % len(specimen))] * lens
        frames.append(np.abs(fft.fftshift(fft.ifft2(passed, norm="forward"))) ** 2)
    return np.stack(frames)


def _sines(places: np.ndarray) -> np.ndarray:
    """The direction of the light from LEDs at places (J, 2), given in heights of the array."""
    return -places / np.sqrt(1 + (places**2).sum(1, keepdims=True))


def draw_led_array(chance: Chance, faults: Faults, mild: Imperfections) -> Scene:
    """25 to 49 frames, of which the outer ones are dark-field."""
    side, rows = chance.choice("frame", 28, 32), chance.choice("rows", 5, 6, 7)
    aperture = chance.between("numerical aperture", 0.08, 0.2)
    metres = chance.between("wavelength", 4.5e-7, 6.5e-7)
    cutoff = chance.between("pupil radius in cycles per pixel", 0.18, 0.27)
    wavelength = aperture / cutoff
    pitch = aperture * chance.between("pitch over aperture", 0.45, 0.7)
    grid = np.indices((rows, rows)).reshape(2, -1).T - (rows - 1) / 2
    stated = grid + chance.generator.uniform(-0.3, 0.3, 2)
    fields = {
        "directions": _sines(pitch * stated),
        "wavelength": metres,
        "pixel_size": metres / wavelength,
        "numerical_aperture": aperture,
        "upsampling": UPSAMPLING,
    }
    reach = np.abs(_sines(pitch * grid)).max() + aperture
    band = 0.85 * reach / wavelength / UPSAMPLING
    size = FINE * WIDE * side
    specimen = draw_specimen(chance, UPSAMPLING * size, band)

    places = faults.distort(stated) + faults.scatter("jitter", 0.3, 0.01, 0.05, grid.shape)
    places += faults.size("offset in pitches", 0.3, 0.03, 0.2) * faults.direction()
    defocus = faults.size("defocus in λ/NA²", 0.5, 0.2, 1.5) * wavelength / aperture**2
    aberration = faults.size("aberration", 0.5, 0.1, 0.6) * faults.direction(5)

    def expose(tilt: np.ndarray, displacement: np.ndarray) -> np.ndarray:
        moved = fft.ifft2(fft.fft2(specimen) * optics.translation(len(specimen), displacement))
        sines = _sines(pitch * places) + tilt * wavelength
        return microscope_light(moved, size, sines, wavelength, aperture, defocus, aberration)

    light = mild.average(expose, 2 / cutoff) * mild.envelopes(len(grid), size, side) ** 2
    # Within the radius of an Airy disc from its edge, a frame holds much light from outside.
    inner = UPSAMPLING * (side / 2 - 1 / cutoff)
    region = np.abs(optics.coordinates(len(specimen) // FINE, 1)).max(0) < inner
    truth = Truth(optics.coarsen(specimen), region, band, ("ramp",))
    return Scene(light, side, fields, truth, (UPSAMPLING * side) ** 2)
