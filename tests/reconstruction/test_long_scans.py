"""Epochs, and the parts that stand for a long scan."""

import itertools

import numpy as np
import pytest
import torch

import torchphase as tp
from tests.reconstruction.scenes import focused_beam, long_scan, picture_error
from torchphase.diagnosis import evidence
from torchphase.problem import batch, frames
from torchphase.reconstruction import calibration
from torchphase.reconstruction.progress import steps_left
from torchphase.refinement import epochs, subsets

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning"),
    pytest.mark.usefixtures("small_long_scans"),
]


@pytest.fixture
def as_if_large(monkeypatch):
    """Stream the frames, and examine only a part of them."""
    monkeypatch.setattr(evidence, "LARGEST_REFITTED", 0)
    for module in (batch, frames):
        monkeypatch.setattr(module, "LARGEST_COPIED", 0)


@pytest.mark.parametrize("refine", [(), "probe"])
def test_a_limit_goes_to_epochs_alone(refine):
    y, guess, corners, _ = long_scan(1)
    result = tp.reconstruct(y, tp.Ptychography(guess, corners), refine=refine, max_iterations=3)
    assert result.stages[0] == "passes" and "AmplitudeLBFGS" not in result.stages
    assert result.iterations == 3 and result.status == "out of iterations"


@pytest.mark.parametrize("refine", [(), "probe"])
def test_epochs_alone_end_where_descent_does(refine):
    y, guess, corners, x = long_scan(1, photons=1e5)
    op = tp.Ptychography(guess if refine else focused_beam(24, 6).astype("c8"), corners)
    result = tp.reconstruct(y, op, refine=refine)
    assert result.stages == ("passes", "trial") and result.status == "stationary"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subsets, "LONG_SCAN", 1000)
        descent = tp.reconstruct(y, result.operator, x0=result.x, refine=refine)
    assert picture_error(result.x, x) < 1.1 * picture_error(descent.x, x)
    misfit = result.operator.measure(result.x).sqrt() - torch.from_numpy(y).sqrt()
    assert float(result.residual) == pytest.approx(float(misfit.norm()) / y.sum() ** 0.5, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_tolerance_near_the_noise_is_reached_and_saves_epochs(seed):
    y, guess, corners, _ = long_scan(seed, photons=1e5)
    op = tp.Ptychography(guess, corners)
    full = tp.reconstruct(y, op, refine="probe")
    near = tp.reconstruct(y, op, refine="probe", tolerance=1.04 * float(full.residual))
    assert near.solved and near.stages == ("passes",) and near.iterations < full.iterations
    misfit = near.operator.measure(near.x).sqrt() - torch.from_numpy(y).sqrt()
    assert float(near.residual) == pytest.approx(float(misfit.norm()) / y.sum() ** 0.5, rel=1e-3)


def test_the_steps_shrink_even_if_the_picture_drifts_on_after_the_residual_has_stalled(monkeypatch):
    y, guess, corners, _ = long_scan(1, photons=1e5)
    op, drift = tp.Ptychography(guess, corners), epochs._drift
    plain = tp.reconstruct(y, op, refine="probe")
    monkeypatch.setattr(epochs, "_drift", lambda *given: (drift(*given)[0], True))
    late = tp.reconstruct(y, op, refine="probe")
    assert late.stages == plain.stages and late.residual < 1.01 * plain.residual


def test_clean_data_goes_on_to_descent_and_is_solved():
    _, _, corners, x = long_scan(2)
    op = tp.Ptychography(focused_beam(24, 6).astype("c8"), corners, signal_shape=x.shape)
    assert tp.reconstruct(op.measure(x.astype("c8")), op, tolerance=2e-5).solved


def test_samples_of_a_batch_do_not_affect_each_other():
    y, _, corners, _ = long_scan(3)
    op, other = tp.Ptychography(focused_beam(24, 6).astype("c8"), corners), y[::-1] / 50
    both, alone = (tp.reconstruct(own, op, max_iterations=9) for own in (np.stack([other, y]), y))
    assert tp.relative_error(both.x[1], alone.x, 2) < 1e-3 and both.operator is op


def test_hastening_the_smooth_phase_helps_a_wide_scan(monkeypatch):
    y, _, corners, x = long_scan(4, count=24)
    op = tp.Ptychography(focused_beam(24, 6).astype("c8"), corners)
    line = np.linspace(-1, 1, op.signal_shape[0])[:, None] * np.ones(op.signal_shape[1])
    start = (x[: len(line), : line.shape[1]] * np.exp(2j * line**2)).astype("c8")
    quick = tp.reconstruct(y, op, x0=start, max_iterations=8)
    monkeypatch.setattr(epochs, "extra_steps", lambda *_: None)
    slow = tp.reconstruct(y, op, x0=start, max_iterations=8)
    assert picture_error(quick.x, x) < 0.6 * picture_error(slow.x, x)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("fault", ["positions", "gains", "background"])
def test_a_part_chooses_what_to_refine(fault):
    y, guess, corners, x = long_scan(5, jitter=0.5 * (fault == "positions"))
    y *= 1 + 0.1 * np.random.default_rng(0).normal(size=(len(y), 1, 1)) * (fault == "gains")
    y += 200 * (fault == "background")
    result = tp.reconstruct(y.round().astype("u4"), tp.Ptychography(guess, corners), refine="auto")
    assert {"probe", fault} <= set(result.refined) <= {"probe", fault, "positions"}
    assert picture_error(result.x, x) < 0.04


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("fault", ["Bad frames", "Bad pixels"])
def test_bad_data_is_found_outside_the_part_and_the_advice_helps(fault):
    y, _, corners, x = long_scan(6)
    bad = np.zeros(y.shape, bool)
    bad[([20, 120],) if fault == "Bad frames" else ([20, 120], [3, 9], [12, 12])] = True
    y[bad] = 0 if fault == "Bad frames" else [3e5, 3.1e5]
    op = tp.Ptychography(focused_beam(24, 6).astype("c8"), corners)
    result = tp.reconstruct(y, op)
    assert result.notes[0].startswith(fault) and result.suspect[bad].all()
    assert picture_error(tp.reconstruct(y, op, valid=~result.suspect).x, x) < 0.02


def test_a_part_predicts_its_frames_as_the_whole_does():
    _, guess, corners, _ = long_scan(7, jitter=1.0)
    scan = tp.Ptychography(guess, corners - 9, modes=2)
    whole = tp.Detector(scan, gains=torch.rand(144) + 1, background=torch.rand(144, 1, 1))
    x, rows = torch.randn(1, *scan.signal_shape, dtype=torch.cfloat), [40, 41, 52, 53, 143]
    part = subsets.scan_part(whole, rows)
    found = part.measure(subsets.signal_part(x, whole, part))
    torch.testing.assert_close(found, whole.measure(x)[:, rows], rtol=1e-4, atol=1e-6)


def test_the_steps_left_are_those_of_a_geometric_fall():
    assert steps_left([0.5**k for k in range(9)], 0.5**20) == pytest.approx(12)
    levelling = [0.1 + 0.8**k for k in range(60)]
    assert steps_left(levelling, 1e-5) < steps_left(levelling[:25], 1e-5) < 100
    last_dip = [0.1] * 20 + [0.097, 0.095, 0.094]
    assert steps_left(last_dip, 1e-5) < 50


@pytest.mark.parametrize("seed", range(2))
def test_positions_that_are_all_near_half_a_pixel_leave_the_probe_stable(seed):
    y, guess, corners, _ = long_scan(seed)
    op = tp.Ptychography(guess, corners + 0.47)
    assert tp.reconstruct(y, op, refine="probe", max_iterations=30).residual < 0.02


def test_a_distorted_scan_goes_on_to_descent(monkeypatch):
    def is_found(seed):
        y, guess, corners, x = long_scan(seed)
        stated = corners + (corners - corners.mean(0)) @ [[0.02, 0.01], [-0.01, 0]]
        result = tp.reconstruct(y, tp.Ptychography(guess, stated), refine=["probe", "positions"])
        return picture_error(result.x, x) < 0.006

    assert len(list(itertools.islice(filter(is_found, range(3)), 2))) == 2
    monkeypatch.setattr(calibration, "reshaping", lambda epochs: None)
    assert not all(map(is_found, range(3)))
