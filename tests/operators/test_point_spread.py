"""`PointSpread` and the detector's blur, against closed forms, SciPy and the NumPy simulator."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special

import torchphase as tp
from benchmarks.simulator import spots
from tests.cases import OPERATORS, assert_near, normal, photograph, signal_for

LENS = {"wavelength": 5e-7, "pixel_size": 1e-7, "numerical_aperture": 0.8}
TERMS = 3e-8 * np.random.default_rng(0).normal(size=22)


def pupil_of(op, terms):
    line = (2 * np.arange(op.pupil_size) + 1) / op.pupil_size - 1
    radius, angle = np.hypot(line[:, None], line).clip(max=1), np.arctan2(line[:, None], line)
    pairs = zip(terms, spots.NOLL, strict=False)
    wavefront = sum(size * spots.zernike(n, m, radius, angle) for size, (n, m) in pairs)
    return torch.from_numpy(np.exp(2j * np.pi * wavefront / op.wavelength))


def shares(op, x):
    return op.measure(x).numpy() / (np.pi * op.pupil_size**2 / 4)


@pytest.mark.parametrize("shape", [(15, 20), (32, 32)])
def test_a_perfect_lens_gives_the_airy_pattern_in_the_middle(shape):
    op = tp.PointSpread(shape, defocus=0.0, **LENS)
    rows, columns = np.indices(shape) - np.array(shape)[:, None, None] // 2
    v = 2 * np.pi * 0.8 * 1e-7 / 5e-7 * np.hypot(rows, columns) + 1e-9
    y = op.measure(torch.ones(op.signal_shape))
    assert np.abs(y.numpy() / float(y.max()) - (2 * special.j1(v) / v) ** 2).max() < 1e-3


@pytest.mark.parametrize(
    "changes",
    [
        {"defocus": [-3e-6, 0, 1e-6]},  # the first spot overflows its frame
        {"pixel_size": 2.9e-7},
        {"pixel_size": 2.9e-7, "subpixels": 4},
        {"vectorial": True, "numerical_aperture": 1.25, "refractive_index": 1.33},
    ],
    ids=["cut", "undersampled", "area", "vectorial"],
)
def test_the_spots_are_the_simulators(changes):
    optics = LENS | {"defocus": [-4e-7, 3e-7]} | changes
    op = tp.PointSpread(21, **optics)
    expected = spots.spot_images(21, optics, TERMS, has_area="subpixels" in changes)
    assert np.linalg.norm(shares(op, pupil_of(op, TERMS)) - expected) < 0.03 * np.linalg.norm(
        expected
    )
    tp.check_adjoint(op)


def test_every_form_of_diversity_adds_to_the_pupil():
    plain = tp.PointSpread(16, defocus=2e-7, **LENS)
    known = pupil_of(plain, TERMS / 4)
    coarse = pupil_of(tp.PointSpread(16, defocus=0, pupil_size=90, **LENS), TERMS / 4)
    for diversity in (TERMS[None] / 4, known[None], coarse.angle()[None]):
        op = tp.PointSpread(16, defocus=2e-7, diversity=diversity, **LENS)
        assert_near(op.measure(torch.ones(48, 48))[0], plain.measure(known), 5e-3)


@given(st.integers(0, 1000), st.floats(0.1, 2))
def test_zernike_reads_a_wrapped_phase_in_either_order(seed, size):
    op = tp.PointSpread(16, defocus=0, **LENS)
    terms = size * 2e-8 * np.random.default_rng(seed).normal(size=22)
    terms[0] = 0
    x = pupil_of(op, terms) * (2 + 1j) * torch.linspace(0.5, 1, 48)
    assert np.abs(op.zernike(x, 22).numpy() - terms).max() < 1e-12
    # ANSI's terms 1 to 5 and 12: the tilts, astigmatism about defocus, and spherical.
    ansi = op.zernike(x[None], 13, order="ansi")[0, [1, 2, 3, 4, 5, 12]]
    assert np.abs(ansi.numpy() - terms[[2, 1, 4, 3, 5, 10]]).max() < 1e-12


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pixel_size": 6.5e-6}, "too coarse.*magnification"),
        ({"numerical_aperture": 1.4}, "below the refractive index"),
        ({"diversity": np.zeros((3, 5))}, "2 defocus distances but 3 diversities"),
        ({"diversity": np.zeros(5)}, "Zernike coefficients"),
        ({"defocus": [0, math.nan]}, "finite"),
    ],
)
def test_impossible_optics_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        tp.PointSpread(16, **LENS | {"defocus": [0, 1e-6]} | changes)


def test_edits_gradients_and_files(scratch):
    op = tp.PointSpread(8, defocus=[0.0, 1e-6], diversity=np.full((2, 6), 1e-8), **LENS)
    x = pupil_of(op, TERMS)
    y = op.measure(x)
    tp.io.save_problem("spot.npz", y, op)
    assert_near(tp.io.load_problem("spot.npz").operator.measure(x), y)
    op.defocus = [1e-6, 0.0]
    assert_near(op.measure(x), y.flip(0))

    def spot(micrometres):
        return tp.PointSpread(8, defocus=1e-6 * micrometres, **LENS).measure(x)

    assert torch.autograd.gradcheck(
        spot, torch.tensor(0.3).double().requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        ("propagation", "reflect"),
        ("masks-2d", "wrap"),
        ("dense-complex", "reflect"),
        ("fourier", "wrap"),
    ],
)
@pytest.mark.parametrize("largest_matrix", [0, 256])
def test_the_blur_is_scipys(name, mode, largest_matrix, monkeypatch):
    monkeypatch.setattr("torchphase.operators.blur.LARGEST_MATRIX", largest_matrix)
    op = OPERATORS[name]()
    x, axes = signal_for(op), tuple(range(-op.frame_ndim, 0))
    expected = ndimage.gaussian_filter(op.measure(x).numpy(), 1.2, mode=mode, axes=axes, truncate=9)
    assert_near(tp.Detector(op, blur=1.2).measure(x), torch.from_numpy(expected), 1e-6)


@given(st.floats(0, 3))
def test_the_blur_keeps_the_light_and_has_its_variance(sigma):
    point = torch.eye(71, dtype=torch.float64)
    y = tp.Detector(tp.DenseOperator(point), blur=sigma).measure(point[35])
    assert y.min() >= 0 and abs(y.sum() - 1) < 1e-9
    assert abs((y * torch.arange(-35, 36) ** 2).sum() - sigma**2) < 1e-3


@pytest.mark.parametrize("binning", [1, 2])
def test_a_blur_is_refined_on_any_operator(binning):
    x, masks = photograph(12), tp.CodedDiffraction.random((12, 12), 12 * binning**2, seed=0)
    y = tp.Detector(masks, blur=0.4, binning=binning).measure(x)
    result = tp.reconstruct(y, tp.Detector(masks, binning=binning), refine=["blur"])
    assert abs(result.operator.blur - 0.4) < 1e-2 and tp.relative_error(result.x, x, 2) < 1e-2


def test_a_detector_that_was_pickled_without_a_blur_still_works():
    op = tp.Detector(OPERATORS["masks-2d"](), background=1.0)
    y = op.measure(x := signal_for(op))
    del op._buffers["blur"]
    assert torch.equal(pickle.loads(pickle.dumps(op)).measure(x), y)


class Softened(torch.nn.Module):
    def __init__(self, blur):
        super().__init__()
        self.masks = tp.CodedDiffraction.random((40,), 8, seed=0)
        self.blur = torch.nn.Parameter(torch.tensor(blur))

    def forward(self, x):
        return self.masks(x) * torch.exp(-self.blur * torch.fft.fftfreq(40) ** 2)


class SoftenedOperator(tp.Operator):
    def __init__(self, blur):
        super().__init__(40, (8, 40))
        self.masks, self.blur = Softened(blur).masks, Softened(blur).blur

    forward = Softened.forward

    def adjoint(self, w):
        return self.masks.adjoint(w * torch.exp(-self.blur * torch.fft.fftfreq(40) ** 2))


@pytest.mark.parametrize(
    "make", [SoftenedOperator, lambda blur: tp.FunctionOperator(Softened(blur), 40)]
)
def test_a_users_own_blur_keeps_its_name(make):
    y = make(2.0).measure(normal(40, dtype=torch.complex64)).detach()
    result = tp.reconstruct(y, make(1.5), refine=["blur", "background"])
    (found,) = result.operator.parameters()
    assert abs(found.item() - 2) < 0.01


def test_a_detector_reads_and_sets_the_operators_own_blur():
    detector = tp.Detector(SoftenedOperator(2.0))
    detector.blur = torch.nn.Parameter(torch.tensor(3.0))
    assert detector.blur is detector.operator.blur and detector.blur == 3
    with pytest.raises(ValueError, match="a `blur` of its own"):
        tp.Detector(detector.operator, blur=1.0)


def test_masks_with_levels_show_only_those_and_still_learn():
    op = tp.CodedDiffraction.random((6, 6), 2, kind="uniform", seed=0, trainable=True, levels=4)
    assert_near(op.transmission() ** 4, torch.ones(2, 6, 6, dtype=torch.complex64), 1e-5)
    op.measure(normal(6, 6, dtype=torch.complex64))[0, 1, 2].backward()
    assert op.masks.grad[0].abs().min() > 0
