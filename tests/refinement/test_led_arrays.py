"""What makes the calibration of an LED array quick: exact gains, and a search on a small field."""

import numpy as np
import pytest
import torch

import torchphase as tp
from tests.cases import assert_near, normal
from tests.reconstruction.scenes import LENS, microscope, texture
from torchphase.problem.frames import Frames
from torchphase.refinement import instrument
from torchphase.refinement import model as models
from torchphase.refinement.subsets import central_part

pytestmark = pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")


def exposures(op):
    """The outermost LEDs are thirty times dimmer than the middle one."""
    sines = op.directions.norm(dim=1)
    return 30 ** (-sines / sines.max())


@pytest.mark.parametrize("background", [None, 0.02])
def test_eliminated_gains_leave_no_slope_of_their_own(background):
    y, op = microscope(0, 3)
    op = tp.Detector(op, background=background).double()
    y = torch.stack([y, 3 * y.flip(1)]).double() * exposures(op.operator)[:, None, None]
    frames = Frames(y + (background or 0), normal(1, *y.shape[1:], dtype=torch.float64) > -1)
    model = models.Model(op, op, normal(2, *op.signal_shape) + 2, frames, None, 0)
    with torch.no_grad():
        free = ["gains", "background"] if background else ["gains"]
        problem = model.joint_problem(free, eliminates=True)
        point = problem.pack(model.x)
        point[0, -1] += 0.5  # the background, if it is free
        for _ in range(40):
            best = problem.evaluate(point)[1]
        problem.evaluate(100 * point)  # as a step that is undone
        found = model.at(problem, point)
        whole = found.joint_problem(["gains"])
        size = 2 * found.x.numel()
        loss, gradient, _ = whole.evaluate(whole.pack(found.x))
        signals, gains = gradient.tensor_split([size], dim=1)
        assert gains.abs().max() < 1e-6 * loss
        assert_near(best[:, :size], signals, 1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_unequal_exposures_are_found_sooner_than_by_descent(seed, monkeypatch):
    y, op = microscope(seed, 5)
    y = y * exposures(op)[:, None, None]

    def miss():
        gains = tp.reconstruct(y, op, refine="gains", max_iterations=70).operator.gains
        return (gains / exposures(op)).log().std()

    quick = miss()
    for module in models, instrument:
        monkeypatch.setattr(module, "led_array", lambda detector: None)
    assert quick < min(0.05, miss() / 3)


def test_watching_does_not_disturb_the_gains():
    y, op = microscope(0, 3)
    options = {"refine": "gains", "max_iterations": 25}
    watched = tp.reconstruct(y, op, callback=lambda now: now.operator is None, **options)
    assert torch.equal(watched.x, tp.reconstruct(y, op, **options).x)


@pytest.mark.parametrize("defocus", [-1e-4, 1.2e-4])
def test_a_wide_field_is_searched_where_it_has_detail(defocus):
    directions, shape = tp.led_directions(3, pitch=4e-3, height=0.07), (96, 200)
    op = tp.FourierPtychography(shape, directions, **LENS)
    phase = np.zeros(op.signal_shape)
    side = len(phase) * 2 // 3
    phase[:side, -side:] = texture(np.random.default_rng(0), side, 150) > 0.5
    truth = tp.FourierPtychography(shape, directions, **LENS, defocus=defocus)
    y = truth.measure(torch.from_numpy(np.exp(1j * phase)).cfloat())
    part, frames = central_part(op, Frames(y[None]))
    assert max(part.frame_shape) < min(shape) and frames.shape == part.measurement_shape
    assert_near(part.measure(torch.ones(part.signal_shape))[4], torch.ones(part.frame_shape), 1e-5)
    found = tp.reconstruct(y, op, refine="defocus", max_iterations=140).operator.defocus
    assert abs(found - defocus) < 1e-5


def test_a_refinement_that_is_cut_off_says_so_however_well_it_fits():
    y, op = microscope(0, 5)
    y = y * exposures(op)[:, None, None]
    runs = (tp.reconstruct(y, op, refine="gains", max_iterations=n) for n in range(15, 60, 5))
    result = next(run for run in runs if run.residual < 1e-3)
    assert result.status == "out of iterations" and "max_iterations" in result.notes[0]
