"""The simulator against closed forms, its score, and our operators against the simulator."""

import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import fft, ndimage, special

import torchphase as tp
from benchmarks import simulator
from benchmarks.simulator import camera, optics
from benchmarks.simulator.chance import Chance
from benchmarks.simulator.faults import Faults
from benchmarks.simulator.holograms import hologram_light
from benchmarks.simulator.imperfections import Imperfections
from benchmarks.simulator.led_arrays import microscope_light
from benchmarks.simulator.patterns import pattern_light
from benchmarks.simulator.scans import scan_light
from benchmarks.simulator.specimens import random_field

WAVELENGTH, PIXEL = 5e-7, 2e-6
LENGTHS = {"wavelength": WAVELENGTH, "pixel_size": PIXEL}
UNTILTED = np.zeros(2)


def mismatch(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def smooth_object(size, grain=5, phase=0.5):
    generator = np.random.default_rng(0)
    first, second = (random_field(generator, size, grain) for _ in range(2))
    return np.exp(1j * phase * first + 0.2 * phase * second)


def gaussian_beam(size, waist):
    return np.exp(-(optics.coordinates(size) ** 2).sum(0) / waist**2)


def test_it_imports_neither_torch_nor_the_library():
    code = (
        "import sys, benchmarks.simulator.sheets;"
        "assert not {'torch', 'torchphase'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], check=True)


def test_a_gaussian_beam_spreads_and_lags():
    waist, wavelength, distance = 4, 0.01, 6000
    spread = 1 + 1j * distance * wavelength / (np.pi * waist**2)
    expected = gaussian_beam(128, waist * np.sqrt(spread)) / spread
    assert (
        mismatch(optics.propagate(gaussian_beam(128, waist), wavelength, distance), expected) < 1e-4
    )


def test_a_round_hole_gives_an_airy_pattern():
    radius, side = 6, 32
    hole = optics.disc(np.hypot(*optics.coordinates(4 * side)), radius, 0.3)
    frequency = np.hypot(*optics.coordinates(side, 1 / side)).clip(1e-9)
    airy = (radius * special.j1(2 * np.pi * radius * frequency) / frequency) ** 2
    assert mismatch(camera.at_centres(pattern_light(hole, UNTILTED), side), airy) < 0.02


def test_an_empty_slide_is_evenly_bright_or_dark():
    sines = np.array([[0.013, -0.037], [0.07, 0.07], [0.071, 0.071]])
    light = microscope_light(np.ones((64, 64)), 32, sines, 0.4, 0.1, 30, np.full(5, 0.2))
    assert np.allclose(light, np.array([1, 1, 0])[:, None, None])


def test_a_pixel_averages_fringes_over_its_area():
    fringes = optics.plane_wave(64, np.array([0.25, 0.125])).real
    expected = np.sinc(0.25) * np.sinc(0.125) * camera.at_centres(fringes, 15)
    assert mismatch(camera.integrate(fringes, 15), expected) < 0.005


def test_an_extended_source_has_the_stated_coherence():
    def fringe(tilt, _):
        return np.cos(2 * np.pi * 10 * tilt[0])

    visibility = Imperfections(incoherence=0.4, heading=1).average(fringe, span=10)
    assert visibility == pytest.approx(np.exp(-(0.4**2) / 2), abs=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_counts_follow_the_camera_that_is_described(seed):
    drawn, photons = {}, np.full((100, 100), 400.0)
    photons[0, 0] = 1000
    counts, dark, _ = camera.record(Chance(seed, "", drawn), Faults(seed, drawn, True), photons, 0)
    detected = (counts[1:] - (dark or 0.0)) / drawn.get("counts per photon", 1)
    assert detected.mean() == pytest.approx(400, rel=0.01)
    assert 0.95 * 400 < detected.var() < 1.3 * 400


def test_a_seed_gives_one_instrument_whatever_the_options():
    first, again = simulator.draw(4), simulator.draw(4)
    assert np.array_equal(first.fields["intensity"], again.fields["intensity"])
    for variant in (simulator.draw(4, mild=True), simulator.draw(4, calibrated=True)):
        assert np.array_equal(variant.truth.field, first.truth.field)
        assert not np.array_equal(variant.fields["intensity"], first.fields["intensity"])


@pytest.mark.parametrize("seed", range(len(simulator.KINDS)), ids=simulator.KINDS)
def test_each_kind_writes_a_file_that_loads(seed, tmp_path):
    instrument = simulator.draw(seed)
    instrument.save(tmp_path / "problem.npz")
    problem = tp.io.load_problem(tmp_path / "problem.npz", **instrument.options)
    assert problem.truth is None and problem.y.shape == instrument.fields["intensity"].shape
    assert json.loads(json.dumps(instrument.description)) == instrument.description
    assert 0.9 < simulator.compare(np.ones((80, 80)), instrument.truth).score < 1.05


def truth_of(phase, **facts):
    region = np.hypot(*optics.coordinates(64, 1)) < 14
    return simulator.Truth(smooth_object(64, 2, phase), region, 0.3, **facts)


ROWS, COLUMNS = optics.coordinates(64, 1)
CHANGES = {
    "ramp": lambda x: x * np.exp(0.9j * ROWS - 0.23j * COLUMNS),
    "slope": lambda x: x * np.exp(0.025 * ROWS),
    "twin": lambda x: x[::-1, ::-1].conj(),
    "defocus": lambda x: fft.ifft2(
        fft.fft2(x) * np.exp(-4j * np.pi * (optics.frequencies(64, 1) ** 2).sum(0))
    ),
    "magnification": lambda x: ndimage.affine_transform(x, [1.06] * 2, -2, order=5, mode="wrap"),
}


@pytest.mark.parametrize(("name", "phase"), list(zip(CHANGES, [0.1, 0.1, 1, 1, 0.1], strict=True)))
def test_the_score_forgives_an_ambiguity_only_where_it_is_one(name, phase):
    truth = truth_of(phase, ambiguities=(name,))
    moved = fft.ifft2(ndimage.fourier_shift(fft.fft2(CHANGES[name](truth.field)), (3.4, -2.7)))
    picture = (2 - 3j) * moved[5:, 2:-4]
    assert simulator.compare(picture, truth).score < 0.02
    assert simulator.compare(picture, dataclasses.replace(truth, ambiguities=())).score > 0.08


def test_the_score_ignores_what_the_instrument_cannot_see():
    truth = truth_of(0.1, lowest=0.05)
    picture = truth.field * np.exp(2e-4j * ROWS**2) + 0.1 * np.cos(np.pi * (ROWS + COLUMNS))
    picture[:8] = 1e8
    assert simulator.compare(picture, truth).score < 0.2
    assert simulator.compare(picture, dataclasses.replace(truth, band=1.0)).score > 1


@pytest.mark.parametrize("phase", [0.1, 1.0])
def test_the_score_refuses_flat_faint_and_unrelated_pictures(phase):
    truth = truth_of(phase, ambiguities=("ramp", "defocus"), lowest=0.04)
    for flat in (1, np.nan):
        assert 0.9 < simulator.compare(np.full((64, 64), flat), truth).score < 1.05
    for picture in (smooth_object(64, 2, phase / 3), truth.field.T, truth.field.conj()):
        assert not simulator.compare(picture, truth).is_good


@pytest.mark.parametrize("near", [False, True], ids=["far", "near"])
def test_ptychography_agrees_between_pixels(near):
    side, distance = 32, 60e-6
    specimen = smooth_object(192)
    probe = gaussian_beam(4 * side, 5 * np.exp(0.4j))
    positions = np.random.default_rng(0).uniform(-8, 8, (5, 2))
    flight = (WAVELENGTH / PIXEL, distance / PIXEL) if near else None
    expected = camera.at_centres(scan_light(specimen, probe, positions, flight), side)
    op = tp.Ptychography(
        camera.at_centres(probe, side),
        positions + 48 - side // 2,
        propagator=tp.Propagation((side, side), distances=distance, **LENGTHS) if near else None,
        signal_shape=(96, 96),
    )
    y = op.measure(optics.coarsen(specimen))
    assert mismatch(y if near else torch.fft.fftshift(y, (1, 2)) * side**2, expected) < 2e-3


def test_propagation_agrees_on_shifted_crops_of_a_wider_field():
    specimen, distances = smooth_object(192), np.array([7e-5, 1.9e-4])
    shifts = np.array([[0.3, -1.6], [-0.8, 0.45]])
    light = hologram_light(specimen, WAVELENGTH / PIXEL, distances / PIXEL, shifts)
    op = tp.Propagation((72, 72), distances=distances, shifts=shifts, border=20, **LENGTHS)
    y = op.measure(optics.middle(optics.coarsen(specimen), 72))
    assert mismatch(y, camera.at_centres(light, 32)) < 0.01


def test_far_field_operators_agree():
    specimen = smooth_object(128) * gaussian_beam(128, 3)
    masks = np.stack([smooth_object(128, 6, 1).T, smooth_object(128, 7, -1)])
    x = optics.middle(optics.coarsen(specimen), 32)
    for y, waves in (
        (tp.OversampledFourier((18, 18), (32, 32)).measure(optics.middle(x, 18)), specimen),
        (tp.CodedDiffraction(camera.at_centres(masks, 32)).measure(x), masks * specimen),
    ):
        expected = camera.at_centres(pattern_light(waves, UNTILTED), 32)
        assert mismatch(torch.fft.fftshift(y, (-2, -1)) * 32**2, expected) < 2e-3


def microscope_mismatch(steps):
    """The worst frame's, for LEDs at these pixels of the spectrum of a periodic object."""
    side, aperture, defocus = 32, 0.06, 4e-5
    sines = np.array(steps) * WAVELENGTH / (side * PIXEL)
    specimen = smooth_object(4 * side, 4)
    light = microscope_light(
        specimen, 2 * side, sines, WAVELENGTH / PIXEL, aperture, defocus / PIXEL
    )
    lens = {"numerical_aperture": aperture, "defocus": defocus, "upsampling": 2}
    op = tp.FourierPtychography((side, side), sines, **lens, **LENGTHS)
    y = op.measure(optics.coarsen(specimen))
    return max(map(mismatch, y, camera.at_centres(light, side)))


def test_fourier_ptychography_agrees_on_pixels_of_the_spectrum():
    assert microscope_mismatch([(0, 0), (3, -2), (-6, 4), (9, 5)]) < 1e-3


def test_fourier_ptychography_agrees_between_pixels_of_the_spectrum():
    # The bound leaves room for an edge that is softened over a pixel.
    assert microscope_mismatch([(0.4, 0.3), (3.5, -2.3), (-4.6, 3.4)]) < 0.05
