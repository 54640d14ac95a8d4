"""`fit_matrix`, on speckle that the NumPy simulator makes."""

import numpy as np
import pytest
import torch

import torchphase as tp
from benchmarks.simulator.diffusers import draw_diffuser
from torchphase.cli import main
from torchphase.transmission import fit as fitting


def errors(fit, matrix):
    return tp.relative_error(fit.matrix, matrix)


@pytest.mark.parametrize("each", [4, 8])
def test_rows_background_and_quality(each, monkeypatch):
    monkeypatch.setattr(fitting, "CHUNK_ENTRIES", 1)
    matrix, patterns, frames = draw_diffuser(each, 80, 16, 16 * each, photons=2000, background=300)
    frames[:, 5] = np.random.default_rng(0).poisson(300, len(frames))  # no light gets here
    fit = tp.fit_matrix(patterns.reshape(-1, 4, 4), frames.astype(np.uint16).reshape(-1, 8, 10))
    assert errors(fit, matrix).quantile(0.85) < 0.08 and not fit.dropped
    assert abs(fit.background.median() - 300) < 15
    assert fit.quality.median() > 0.98 > fit.quality[5]
    assert fit.operator.signal_shape == (4, 4) and fit.frame_shape == (8, 10)


def test_an_uneven_background_bad_frames_and_saturation():
    levels = np.linspace(0, 150, 40)
    matrix, patterns, frames = draw_diffuser(0, 40, 12, 150, photons=300, background=levels)
    frames[3], frames[7], frames[9], frames[20] = 0, 3 * frames[7], frames[10], np.nan
    frames[30, 5], frames = np.nan, frames.clip(max=1500)
    fit = tp.fit_matrix(patterns, frames, saturation=1500)
    assert fit.dropped == (3, 7, 9, 20) and errors(fit, matrix).max() < 0.08
    assert np.abs(fit.background.numpy() - levels).mean() < 6


def test_binary_patterns_leave_the_conjugate_open_and_phases_do_not():
    matrix, patterns, frames = draw_diffuser(1, 20, 12, 160, photons=1e4, is_binary=True)
    with pytest.warns(tp.ReconstructionWarning, match="complex conjugate"):
        fit = tp.fit_matrix(patterns > 0, frames)
    assert errors(fit, matrix).minimum(errors(fit, matrix.conj())).median() < 0.05
    matrix, patterns, frames = draw_diffuser(1, 20, 12, 160, photons=1e4)
    assert errors(tp.fit_matrix(patterns, frames), matrix).max() < 0.02


def test_what_cannot_work_is_refused_or_reported():
    _, patterns, frames = draw_diffuser(2, 6, 8, 100)
    for first, second, message in [
        (patterns[:16], frames[:16], "measure at least 32"),
        (patterns, frames[1:], "first axis"),
        (patterns * (np.arange(8) != 3), frames, "input 3 is never lit"),
    ]:
        with pytest.raises(ValueError, match=message):
            tp.fit_matrix(first, second)
    with pytest.raises(TypeError, match="the order is"):
        tp.fit_matrix(frames, patterns)
    with pytest.warns(tp.ReconstructionWarning, match="each frame goes with its pattern"):
        tp.fit_matrix(patterns, np.roll(frames, 1, axis=0))


def test_the_commands_calibrate_and_then_see_through(scratch):
    matrix, patterns, frames = draw_diffuser(3, 100, 9, 90, photons=1e4, background=500)
    np.savez("calibration.npz", phases=np.angle(patterns).reshape(-1, 3, 3), frames=frames)
    words = "matrix calibration.npz:phases calibration.npz:frames --phases -o medium.npz"
    assert main(words.split()) == 0
    picture = torch.arange(9.0).view(3, 3) / 4
    np.save("speckle.npy", np.abs(matrix @ picture.flatten().numpy()) ** 2 + 500)
    words = "speckle.npy --matrix medium.npz --dark medium.npz:background --signal-shape 3 3"
    assert main(f"reconstruct {words} -o seen.npz".split()) == 0
    assert tp.relative_error(tp.io.load_result("seen.npz")["x"], picture, 2) < 0.02


def test_the_measured_diffuser(outside_data):
    phases, frames = (tp.io.read_array(f"{outside_data('diffuser.mat')}:{key}") for key in "AB")
    fit = tp.fit_matrix(np.exp(1j * phases), frames)
    assert 351 in fit.dropped and len(fit.dropped) < 4 and fit.quality.median() > 0.95
