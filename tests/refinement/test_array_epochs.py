"""The epochs of an LED array, on light from the NumPy simulator."""

import numpy as np
import pytest
import torch

import torchphase as tp
from benchmarks.simulator.led_arrays import microscope_light
from benchmarks.simulator.optics import FINE
from tests.reconstruction.scenes import texture
from torchphase.problem.frames import Frames
from torchphase.problem.lazy import LazyFrames
from torchphase.refinement import gains
from torchphase.refinement.epochs import Epochs
from torchphase.refinement.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")
SIDE, LENS = 24, {"wavelength": 5e-7, "pixel_size": 1.25e-6, "numerical_aperture": 0.1}
SINES = tp.led_directions(5, pitch=4e-3, height=0.064)


def light(seed, sines=SINES, aberration=None):
    """Frames (25, 24, 24) of a periodic specimen, sampled at the camera's pixels."""
    random = np.random.default_rng(seed)
    specimen = np.exp(0.7j * texture(random, 2 * SIDE, 60) - 0.1 * texture(random, 2 * SIDE, 60))
    fine = microscope_light(specimen, FINE * SIDE, sines.double().numpy(), 0.4, 0.1, 0, aberration)
    return torch.from_numpy(fine[:, ::FINE, ::FINE]).float()


def array(**options):
    return tp.FourierPtychography((SIDE, SIDE), SINES, **LENS, **options)


def fitted(y, op, names=(), count=12, valid=None, prior=None):
    """The model after so many epochs from a flat start, and its residual."""
    frames = Frames(y if isinstance(y, LazyFrames) or y.ndim == 4 else y[None], valid)
    x = torch.ones(len(frames), *op.signal_shape, dtype=frames.dtype.to_complex())
    with torch.no_grad():
        model = Model(op, op, x, frames, prior, 0)
        problem, solver = model.joint_problem(names, eliminates=True), Epochs(count, 0)
        state = solver.start(problem, problem.pack(x))
        for index in range(count):
            state = solver.advance(problem, state, index)
        return model.at(problem, state.z), float(state.residual.max())


def test_the_pupil_is_found():
    for seed in range(2):
        y = light(seed, aberration=np.array([0.4, -0.3, 0.2, 0.0, 0.1]))
        assert fitted(y, array(), ["pupil"])[1] < fitted(y, array())[1] / 2


def test_the_directions_are_found():
    shares = []
    for seed in range(3):
        errors = 2.5e-3 * torch.randn(25, 2, generator=torch.manual_seed(seed))
        found = fitted(light(seed, SINES + errors), array(), ["directions"])[0].operator.operator
        left = found.directions - SINES - errors
        shares.append(float(left.std(0).norm() / errors.std(0).norm()))
    assert np.median(shares) < 0.6


@pytest.mark.parametrize("exposure", [0.05, 1, 50])
def test_the_first_epoch_finds_the_exposure_of_the_dark_frames(exposure):
    is_dark = SINES.norm(dim=1) > 0.1
    y = light(0) * torch.where(is_dark, exposure, 1)[:, None, None]
    found = fitted(y, array(), ["gains"], count=1)[0].operator.gains
    assert 0.5 < found[is_dark].median() / found[~is_dark].median() / exposure < 2


def test_the_ridge_holds_the_gain_of_a_frame_that_fits_badly_and_no_other():
    model = torch.randn(9, 4000, generator=torch.manual_seed(0)).abs()
    measured = model / 3
    measured[[0, 1, 2, 3, 6, 7, 8]] *= 3
    measured[5] = measured[5].flip(0)
    held = gains.EliminatedGains(torch.ones(9), torch.ones(9), torch.arange(9.0))
    for _ in range(30):
        slope = held.values.sqrt()[:, None] * model
        held.correct(slice(None), slope.view(1, -1), (measured - slope).view(1, -1), None)
        held.anchor()
    free = ((model * measured).sum(1) / model.square().sum(1)).square()
    assert held.values[4] == pytest.approx(1 / 9, rel=1e-3)
    assert 2 * free[5] < held.values[5] < 1


def test_a_detector_does_not_mislead_the_gains():
    y, flat = light(1), 1 + 0.5 * torch.rand(SIDE, SIDE, generator=torch.manual_seed(0))
    valid = torch.rand(1, *y.shape, generator=torch.manual_seed(1)) > 0.1
    counts = torch.where(valid[0], y * flat + 0.01, 1e3)
    op = tp.Detector(array(), flat_field=flat, background=0.01)
    model, residual = fitted(counts, op, ["gains"], valid=valid)
    assert residual < 2 * fitted(y, array(), ["gains"])[1]
    assert model.operator.gains.log().std() < 0.15


def test_stages_before_and_after_the_array_are_undone():
    y, op = light(2), array()
    random = torch.manual_seed(0)
    before = torch.exp(0.1j * torch.randn(op.signal_shape, generator=random))
    after = 3 * torch.exp(1j * torch.randn(SIDE, SIDE, generator=random))
    composed = tp.Composition(tp.Mask(before), op, tp.Mask(after))
    assert fitted(9 * y, composed)[1] < 3 * fitted(y, op)[1]


def test_samples_do_not_affect_each_other():
    y = torch.stack([light(0), light(1)]).double()
    op = array().double()
    together, alone = (fitted(own, op, count=2)[0].x[0] for own in (y, y[:1]))
    assert tp.relative_error(together, alone, 2) < 1e-9


def test_frames_on_disk_give_the_same():
    y, names = light(0), ["pupil", "directions", "gains"]
    lazy = LazyFrames(lambda rows: (y[rows], None), y.shape, y.dtype)
    first, second = (fitted(own, array(), names, count=3)[0].x[0] for own in (y, lazy))
    assert tp.relative_error(first, second, 2) < 1e-3


def test_a_grid_that_is_too_coarse_and_a_frame_with_no_light_do_no_harm():
    y = light(0)
    y[0] = 0
    model, residual = fitted(y, array(upsampling=1), ["pupil", "directions", "gains"])
    assert model.x.isfinite().all() and residual < 0.1


def test_going_on_from_a_good_result_does_not_spoil_it():
    y, names = light(0, aberration=np.full(5, 0.2)), ["pupil", "gains"]
    first = tp.reconstruct(y, array(), refine=names, max_iterations=150)
    second = tp.reconstruct(y, first.operator, x0=first.x, refine=names, max_iterations=6)
    assert second.residual < 1.05 * first.residual
