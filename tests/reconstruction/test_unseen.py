"""Notes on the instruments of the NumPy simulator, with errors that no model holds."""

import pytest
import torch

import torchphase as tp
from benchmarks import simulator, unseen
from tests.reconstruction.scenes import microscope
from torchphase.problem.base import Problem
from torchphase.problem.frames import Frames
from torchphase.problem.sensitivity import Jacobian
from torchphase.refinement import gains

pytestmark = pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")


def attempt(seed, **options):
    return unseen.attempt(simulator.draw(seed, mild=True), **options)[0]


def test_runaway_gains_get_a_note_and_its_advice_helps_as_the_ridge_does(monkeypatch):
    def is_cured(seed):
        everything = ["pupil", "gains", "directions"]
        with monkeypatch.context() as patch:
            patch.setattr(gains, "RIDGE", 0)
            free = attempt(seed, refine=everything)
        if not any("gains have run away" in note for note in free["notes"]):
            return False
        assert not free["good"]
        cures = (attempt(seed, refine=names) for names in (["pupil", "directions"], everything))
        return all(cure["score"] < free["score"] / 2 for cure in cures)

    assert any(map(is_cured, (740181, 740193, 740102)))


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
