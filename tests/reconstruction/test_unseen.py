"""Notes on the instruments of the NumPy simulator, with errors that no model holds."""

import dataclasses
import re

import numpy as np
import pytest
import torch

import torchphase as tp
from benchmarks import simulator, unseen
from tests.reconstruction.scenes import microscope, texture
from torchphase import driver
from torchphase.problem.base import Problem
from torchphase.problem.frames import Frames
from torchphase.problem.sensitivity import Jacobian
from torchphase.reconstruction import calibration
from torchphase.refinement import joint

pytestmark = pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")

OPTICS = {"wavelength": 5e-7, "pixel_size": 1e-6, "numerical_aperture": 0.1}


def attempt(seed, **options):
    return unseen.attempt(simulator.draw(seed, mild=True), **options)[0]


def test_the_gains_of_an_led_array_do_not_run_away_with_errors_of_the_model():
    records = [attempt(seed, refine=["pupil", "gains", "directions"]) for seed in (740181, 740193)]
    assert all(record["kind"] == "leds" and record["score"] < 0.55 for record in records)


def test_a_misfit_that_follows_the_speckle_is_not_taken_for_hot_pixels():
    records = [attempt(seed) for seed in (740178, 740202, 740226)]
    assert all(record["kind"] == "masks" and record["good"] for record in records)
    assert not any("Bad pixels" in note for record in records for note in record["notes"])


def test_a_negative_background_leaves_the_response_of_the_moduli_bounded():
    """A modulus never changes by more than its field does."""
    y, op = microscope(0, 5)
    offset = float(y.median())
    problem = Problem(Frames(y[None] - offset), tp.Detector(op, background=-offset))
    z, change = torch.randn(2, 1, problem.size, dtype=torch.cfloat, generator=torch.manual_seed(0))
    shown, most = Jacobian(problem, 1 + z / 100).response(change)
    assert 0 < shown <= most


@pytest.mark.parametrize("seed", [1122, 1350])
def test_auto_finds_the_blur_that_ruins_a_weak_object_behind_masks(seed):
    sharp, found = attempt(seed), attempt(seed, refine="auto")
    assert re.search(r"--refine \S*blur", sharp["notes"][0])
    assert found["score"] < sharp["score"] / 3
    assert "blur" in found["refined"] and not found["notes"]


def test_auto_finds_the_blur_of_a_scan():
    """With a sharp model, these score 0.46 and 0.69."""
    records = (attempt(seed, refine="auto") for seed in (1039, 1056))
    assert any(record["score"] < 0.25 and "blur" in record["refined"] for record in records)


def test_half_lit_frames_are_left_out(monkeypatch):
    def scores():
        return (attempt(seed, refine="auto", max_iterations=250)["score"] for seed in (1322, 1293))

    assert any(score < 0.4 for score in scores())
    monkeypatch.setattr(calibration, "leave_out_half_lit_frames", lambda state: state)
    assert any(score > 1 for score in scores())


@pytest.mark.parametrize(
    ("inside", "outside", "exposure", "count"),
    [(1, 0.01, 1, 1), (1, 0.01, 0.4, 0), (1, 0.3, 1, 0), (0.4, 0.01, 1, 0)],
    ids=["half lit", "a short exposure", "a strong object", "as bright as the others"],
)
def test_which_frames_are_half_lit(inside, outside, exposure, count):
    slopes = torch.tensor([0, 0.3, 0.6, 1.02, 1.3, 1.5, 1.7, 1.9])
    array = tp.FourierPtychography((16, 16), torch.outer(slopes, torch.tensor([0.1, 0])), **OPTICS)
    y = torch.tensor([*[inside] * 3, 0.4, *[outside] * 4])[:, None, None].expand(8, 16, 16)
    op = tp.Detector(array, gains=torch.where(slopes == 1.02, exposure, 1.0))
    result = tp.reconstruct(y, op, refine="auto", max_iterations=1)
    assert ("256 suspect pixels" in result.summary()) == bool(count)
    assert result.suspect[3].all() if count else result.suspect is None


def test_auto_finds_the_blur_of_a_single_pattern():
    """With a sharp model, each of these scores above 0.5."""
    records = (attempt(seed, refine="auto", restarts=1) for seed in (1169, 1301, 1397))
    assert any(record["score"] < 0.15 and "blur" in record["refined"] for record in records)


def test_refinement_does_not_fit_the_noise_of_two_holograms(monkeypatch):
    options = {"refine": ["gains", "shifts"], "max_iterations": 300}
    smooth = attempt(1191, **options)
    monkeypatch.setattr(joint, "total_variation_penalty", lambda *_: None)
    free = attempt(1191, **options)
    assert smooth["kind"] == "holograms" and smooth["score"] < free["score"]
    assert smooth["residual"] > 1.5 * free["residual"]


def test_the_stripes_of_grazed_frequencies_are_taken_out(monkeypatch):
    instrument = simulator.draw(1022, mild=True)
    every_frequency = dataclasses.replace(instrument.truth, band=1.0)
    instrument, runs = dataclasses.replace(instrument, truth=every_frequency), []
    for change in (driver.damp_grazed_frequencies, lambda state: state):
        monkeypatch.setattr(driver, "damp_grazed_frequencies", change)
        runs.append(unseen.attempt(instrument, refine="pupil", max_iterations=80)[0])
    assert runs[0]["score"] < 0.7 * runs[1]["score"]
    assert runs[0]["residual"] < 1.01 * runs[1]["residual"]


@pytest.mark.parametrize("seed", range(2))
def test_a_drifting_beam_gets_a_note_and_flat_fields_cure_it(seed):
    random, fresnel = np.random.default_rng(seed), np.array([3, 8, 16, 27])[:, None, None]
    x = np.exp(0.15j * texture(random, 40, 60))
    squares = np.add.outer(*[np.fft.fftfreq(40) ** 2] * 2)
    light = abs(np.fft.ifft2(np.fft.fft2(x) * np.exp(-1j * np.pi * fresnel * squares))) ** 2
    flats = 1 + np.linspace(-0.04, 0.04, 4)[:, None, None] * np.linspace(-1, 1, 40)
    y = random.poisson(1e4 * light * flats).astype("f4")
    op = tp.Propagation(x.shape, distances=8e-6 * fresnel.ravel(), wavelength=5e-7, pixel_size=2e-6)
    drifted, cured = (tp.reconstruct(own, op) for own in (y, y / flats.astype("f4")))
    assert any("flat field" in note for note in drifted.notes) and not cured.notes
    errors = [tp.relative_error(own.x, 100 * x.astype("c8"), 2) for own in (drifted, cured)]
    assert errors[1] < errors[0] / 5


def test_masks_show_a_broad_phase_so_it_gets_no_note_on_drift():
    line = torch.linspace(-1, 1, 24)
    x = torch.exp(2j * (line**3 - line)).expand(24, 24)
    masks = tp.CodedDiffraction.random(x.shape, 6, seed=0).masks
    flight = tp.Propagation(x.shape, distances=1e-4, wavelength=5e-7, pixel_size=2e-6)
    op = tp.Composition(tp.Mask(masks), flight)
    result = tp.reconstruct(tp.PoissonNoise(1000)(op.measure(x), seed=0), op)
    assert tp.relative_error(result.x, x, 2) < 0.05 and not result.notes


def test_the_rim_of_a_stack_with_a_free_border_is_no_reason_to_doubt_the_rest():
    records = [attempt(seed, max_iterations=150) for seed in (1024, 1054)]
    assert all(record["kind"] == "stack" and record["good"] for record in records)
    assert not any("not unique" in note for record in records for note in record["notes"])
