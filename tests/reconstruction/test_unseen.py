"""Notes on the instruments of the NumPy simulator, with errors that no model holds."""

import pytest
import torch

import torchphase as tp
from benchmarks import simulator, unseen
from tests.reconstruction.scenes import microscope
from torchphase.problem.base import Problem
from torchphase.problem.frames import Frames
from torchphase.problem.sensitivity import Jacobian

pytestmark = pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")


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
