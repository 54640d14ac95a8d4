"""Pupils from spots that the NumPy simulator makes."""

import numpy as np
import pytest
import torch

import torchphase as tp
from benchmarks.simulator.spots import spot_images
from torchphase.cli import main

WAVE = 5e-7
LENS = {"wavelength": WAVE, "pixel_size": 1.4e-7, "numerical_aperture": 0.7}
PLANES = [-1.4e-6, 0.0, 1.4e-6]


def aberration(seed, rms):
    terms = np.r_[0, 0, 0, 0, np.random.default_rng(seed).normal(size=7)]
    return terms * rms * WAVE / np.linalg.norm(terms)


def frames(terms, planes=PLANES, side=24, seed=0, **options):
    light = spot_images(side, LENS | {"defocus": planes}, terms, **options)
    return np.random.default_rng(seed).poisson(1e5 * light + 20).astype(np.float32)


def miss(found, terms):
    return np.linalg.norm(np.asarray(found)[..., 4:11] - terms[..., 4:], axis=-1) / WAVE


def test_a_batch_of_spots_gives_wavefronts_with_honest_errors():
    terms = np.stack([aberration(seed, rms) for seed, rms in enumerate([0.05, 0.15, 0.3])])
    y = np.stack([frames(own, bead=0.8, seed=seed) for seed, own in enumerate(terms)])
    result = tp.reconstruct(y, tp.PointSpread(24, defocus=PLANES, **LENS))
    wavefront = result.wavefront
    assert miss(result.operator.zernike(result.x, 11), terms).max() < 0.01
    assert abs(result.operator.background - 20) < 1.5 and 0.3 < result.operator.blur < 0.6
    errors = wavefront.coefficients.numpy() - np.pad(terms, [(0, 0), (0, 34)])
    assert 0.5 < np.std(errors[:, 4:] / wavefront.standard_errors[:, 4:].numpy()) < 2
    assert np.allclose(wavefront.rms / WAVE, [0.05, 0.15, 0.3], atol=0.012)
    assert abs(wavefront.strehl[0] - np.exp(-((2 * np.pi * 0.05) ** 2))) < 0.02  # Maréchal
    assert wavefront.in_ansi_order()[0][0, 12] == wavefront.coefficients[0, 10]
    assert wavefront.names[10] == "spherical"


def test_finer_detail_comes_only_where_the_data_call_for_it():
    op = tp.PointSpread(24, defocus=PLANES, **LENS)
    line = torch.linspace(-1, 1, 48)
    is_clear = torch.hypot(line[:, None] - 0.3, line) > 0.3  # a speck on the lens
    y = tp.PoissonNoise(2000)(op.measure(is_clear.float()), ndim=3, seed=0)
    shape = tp.reconstruct(y, op).x.abs()
    assert shape[~is_clear].median() < 0.3 * shape[is_clear & op.seen_pixels()].median()


def test_one_plane_leaves_a_sign_open_and_another_settles_it():
    terms = aberration(3, 0.1)
    with pytest.warns(tp.ReconstructionWarning, match="sign of the even terms"):
        tp.reconstruct(frames(terms, 0.0)[0], tp.PointSpread(24, defocus=0.0, **LENS))
    planes = [0.0, 1e-6]
    result = tp.reconstruct(frames(terms, planes), tp.PointSpread(24, defocus=planes, **LENS))
    assert miss(result.wavefront.coefficients, terms) < 0.01


def test_wrong_optics_and_a_limit_are_reported():
    y = frames(aberration(0, 0.1))
    wrong = tp.PointSpread(24, defocus=[0.0, 1.4e-6, -1.4e-6], **LENS)
    with pytest.warns(tp.ReconstructionWarning):
        assert tp.reconstruct(y, wrong, max_iterations=60).iterations <= 60
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 3, 24, 24\)"):
        tp.reconstruct(y[:2], wrong)


def test_one_command_goes_from_a_raw_stack_to_a_wavefront(scratch, capsys):
    terms = aberration(1, 0.08)
    light = spot_images(40, LENS | {"defocus": 6e-7 * np.arange(-2, 4)}, terms)
    stack = np.pad(5e4 * light, [(0, 0), (30, 5), (7, 40)]) + 10
    stack = 2 * np.random.default_rng(0).poisson(stack).astype(np.uint16) + 245
    stack[:, 3, 3] = 60000  # a hot pixel
    np.save("stack.npy", stack)
    words = "pupil stack.npy --wavelength 5e-7 --pixel-size 1.4e-7 --numerical-aperture 0.7 -o"
    assert main(f"{words} lens.mat --step 6e-7 --crop 28 --picture lens.png".split()) == 0
    printed = capsys.readouterr().out
    assert "number 2 from zero" in printed and "Strehl" in printed and "Noll" in printed
    found = tp.io.load_result("lens.mat")
    assert (
        miss(found["wavefront_coefficients"], terms) < 0.01 and abs(found["background"] - 265) < 3
    )
    assert miss(tp.io.load_operator("lens.mat").zernike(found["x"], 11), terms) < 0.01

    np.save("dark.npy", stack[:, 5:25, 50:])
    for options, message in {
        "a.npz --defocus 0 1e-6": "6 planes but 2 defocus",
        "a.npz": "either the step",
        "a.npz --step 1e-7 --center 500 0": "outside the frames",
        "lens.mat --step 1e-7": "exists",
    }.items():
        assert main(f"{words} {options}".split()) == 2
        assert message in capsys.readouterr().err
    with pytest.raises(ValueError, match="no spot stands out"):
        tp.io.load_spot("dark.npy", step=1e-7, **LENS)
