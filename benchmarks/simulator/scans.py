"""Ptychography, in the far field and the near."""

import numpy as np
from scipy import fft, ndimage

from benchmarks.simulator import optics
from benchmarks.simulator.chance import Chance
from benchmarks.simulator.faults import Faults
from benchmarks.simulator.holograms import draw_lengths, lowest_frequency
from benchmarks.simulator.imperfections import Imperfections
from benchmarks.simulator.instrument import Scene, Truth
from benchmarks.simulator.optics import FINE, WIDE
from benchmarks.simulator.probes import diameter, draw_probe
from benchmarks.simulator.specimens import BAND, draw_specimen


def scan_light(
    specimen: np.ndarray,
    probes: np.ndarray,
    positions: np.ndarray,
    flight: tuple[float, float] | None = None,
) -> np.ndarray:
    """Iⱼ = |D[probeⱼ(r)·specimen(r + pⱼ)]|², (J, size, size).

    The stage moves the specimen by any fraction of a pixel. The probes are (size, size) or one for
    each of the positions (J, 2). D is the far field, or a `flight` of (wavelength, distance).
    """
    spectrum, size = fft.fft2(specimen), probes.shape[-1]
    moved = (fft.ifft2(spectrum * optics.translation(len(specimen), -p)) for p in positions)
    waves = probes * np.stack([optics.middle(plane, size) for plane in moved])
    return np.abs(optics.propagate(waves, *flight) if flight else optics.far_field(waves)) ** 2


def _path(chance: Chance, rows: int, step: float) -> np.ndarray:
    """Positions (J, 2) about zero. An exact raster is left out: it leaves a mesh undetermined."""
    if chance.choice("path", "spiral", "offset raster") == "spiral":
        turns = np.arange(rows**2) + 0.5
        points = np.sqrt(turns / np.pi) * np.exp(1j * np.pi * (3 - 5**0.5) * turns)
        return step * np.stack([points.imag, points.real], 1)
    grid = np.indices((rows, rows)).reshape(2, -1).T - (rows - 1) / 2
    return step * (grid + chance.generator.uniform(-0.3, 0.3, grid.shape))


def _well_lit(probe: np.ndarray, positions: np.ndarray, size: int) -> np.ndarray:
    """Where the dose is over 60% of that in the middle of the scan, (size, size) in pixels."""
    power = np.pad(np.abs(probe) ** 2, (FINE * size - len(probe)) // 2)
    visits = sum(optics.translation(FINE * size, position) for position in positions)
    dose = ndimage.gaussian_filter(optics.coarsen(fft.ifft2(fft.fft2(power) * visits)).real, 1.5)
    inner = np.hypot(*optics.coordinates(size, 1)) < np.abs(positions).max() / 2
    return ndimage.binary_fill_holes(dose > 0.6 * dose[inner].mean())


def draw_scan(
    chance: Chance, faults: Faults, mild: Imperfections, near: bool, long: bool = False
) -> Scene:
    """A scan of 49 or 64 frames, or if `long` of 576 or 625. Its probe is at best rough."""
    side = chance.choice("frame", *((24, 28) if near else (24, 28, 32)))
    rows = chance.choice("rows", *((24, 25) if long else (7, 8)))
    probe, guess = draw_probe(chance, side, near)
    width = diameter(probe)
    stated = _path(chance, rows, width * chance.between("step over probe", 0.25, 0.42))
    size = 2 * fft.next_fast_len(int(np.abs(stated).max()) + WIDE * side // 2 + 2)
    specimen = draw_specimen(chance, FINE * size)
    positions = faults.distort(stated) + faults.scatter("jitter", 0.5, 0.15, 0.8, stated.shape)

    fields = {"positions": stated - stated.min(0)}
    is_guessed = chance.choice("probe given", "roughly", "no") == "roughly"
    if faults.calibrated:
        fields["probe"] = optics.middle(optics.coarsen(probe), side)
    elif is_guessed:
        fields["probe_guess"] = optics.middle(optics.coarsen(guess), side)
    # An unknown probe takes up a ramp, and together with unknown gains a slope.
    ambiguities: tuple[str, ...] = ("ramp", "slope")
    flight, lowest = None, 0.0
    if near:
        lengths, wavelength = draw_lengths(chance)
        fresnel = side * chance.between("λz over window", 0.3, 0.8)
        fields |= lengths | {"distances": fresnel / wavelength * lengths["pixel_size"]}
        error = faults.size("distance error", 0.4, 0.02, 0.08)
        flight, lowest = (wavelength, fresnel * (1 + error) / wavelength), lowest_frequency(fresnel)
        # By Fresnel scaling, a curved probe at another distance gives the same frames.
        ambiguities += ("magnification",)
    else:
        fields["centered"] = True

    probes = probe * mild.envelopes(len(positions), len(probe), width)

    def expose(tilt: np.ndarray, displacement: np.ndarray) -> np.ndarray:
        tilted = probes * optics.plane_wave(len(probe), tilt)
        return scan_light(specimen, tilted, positions + displacement, flight)

    region = _well_lit(probe, positions, size)
    truth = Truth(optics.coarsen(specimen), region, BAND, ambiguities, lowest)
    return Scene(mild.average(expose, width), side, fields, truth, region.sum())
