"""Operators against definitions and closed forms that share no code with them."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchphase as tp
from tests.cases import OPTICS, assert_near, normal


@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.integers(1, 4), st.integers(0, 99))
def test_coded_diffraction_is_the_masked_fourier_matrix(shape, count, seed):
    masks, x = normal(count, *shape, seed=seed), normal(*shape, seed=seed + 1)
    fourier = np.ones((1, 1))
    for size in shape:
        turns = np.outer(range(size), range(size)) / size
        fourier = np.kron(fourier, np.exp(-2j * np.pi * turns) / size**0.5)
    expected = (masks * x).flatten(1) @ torch.from_numpy(fourier)
    assert_near(tp.CodedDiffraction(masks)(x).flatten(1), expected)


@pytest.mark.parametrize(
    ("kind", "powers", "mean_square"),
    [
        ("quaternary", {1}, 0),
        ("octanary", {0.5, 3}, 0),
        ("uniform", {1}, 0),
        ("sign", {1}, 1),
        ("binary", {0, 1}, 0.5),
    ],
)
def test_mask_kinds(kind, powers, mean_square):
    before = torch.get_rng_state()
    masks = tp.CodedDiffraction.random((50, 50), 8, kind=kind, seed=0).masks
    assert torch.equal(before, torch.get_rng_state())
    assert set(masks.abs().square().round(decimals=3).unique().tolist()) == powers
    assert abs(masks.square().mean() - mean_square) < 0.03
    assert abs(masks.abs().square().mean() - (0.5 if kind == "binary" else 1)) < 0.03
    assert torch.equal(masks, tp.CodedDiffraction.random((50, 50), 8, kind=kind, seed=0).masks)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_gaussian_entries_have_unit_variance(dtype):
    op = tp.GaussianOperator(100, 400, dtype=dtype, seed=0)
    assert op.is_real == (dtype == torch.float32)
    assert abs(op.matrix.abs().square().mean() - 1) < 0.03


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_product_split_across_threads_is_the_plain_product(dtype):
    op, x = tp.GaussianOperator(256, 2048, dtype=dtype, seed=0), normal(256, dtype=dtype)
    solver = tp.TruncatedAmplitudeFlow(iterations=2)
    expected = solver(op.measure(x), op, x + 0.5)
    torch.set_num_threads(2)
    try:
        assert_near(solver(op.measure(x), op, x + 0.5), expected)
    finally:
        torch.set_num_threads(1)


def test_gaussian_beam():
    waist, distance, wavelength, pixel = 20e-6, 3e-3, 5e-7, 2e-6
    line = (torch.arange(160, dtype=torch.float64) - 80) * pixel
    squares = line[:, None] ** 2 + line**2
    spread = 1 + 1j * distance * wavelength / (math.pi * waist**2)
    expected = torch.exp(-squares / (waist**2 * spread)) / spread  # 6000 whole waves of carrier
    op = tp.Propagation((160, 160), distances=distance, padding=20, **OPTICS)
    assert_near(op(torch.exp(-squares / waist**2)), expected, 1e-4)


@pytest.mark.parametrize(("wavelength", "pixel"), [(5e-7, 2e-5), (1e-10, 1e-7)])
def test_talbot_images_in_single_precision(wavelength, pixel):
    grating = 1 + 0.5 * torch.cos(2 * math.pi * torch.arange(128) / 16)
    talbot = 2 * (16 * pixel) ** 2 / wavelength
    distances = [talbot / 2, talbot]
    y = tp.Propagation(128, wavelength=wavelength, pixel_size=pixel, distances=distances).measure(
        grating
    )
    assert y.dtype == torch.float32
    assert_near(y, torch.stack([grating.roll(8), grating]) ** 2, 1e-4)


def test_evanescent_and_undersampled_waves_are_removed():
    stripes = torch.tensor([1.0, -1.0]).repeat(16)
    fine = tp.Propagation(32, wavelength=5e-7, pixel_size=1e-7, distances=1e-9)
    assert fine.measure(stripes).max() < 1e-10
    far = tp.Propagation(32, distances=1e-2, band_limit=True, **OPTICS)
    assert_near(far.measure(1 + stripes), torch.ones(32), 1e-5)


def test_ptychography_cuts_windows_and_shifts_by_fractions():
    line = torch.arange(24, dtype=torch.float64) - 12

    def beam(row, column):
        return torch.exp(-((line[:, None] - row) ** 2 + (line - column) ** 2) / 12) + 0j

    op = tp.Ptychography(beam(0, 0), [[0, 0], [3, 5], [2.3, 0.6]])
    x = normal(27, 29)
    waves = [beam(0, 0) * x[:24, :24], beam(0, 0) * x[3:, 5:], beam(0.3, -0.4) * x[2:26, 1:25]]
    assert_near(op.measure(x), torch.fft.fft2(torch.stack(waves), norm="ortho").abs() ** 2, 1e-4)


def test_positions_in_metres_are_refused():
    with pytest.raises(ValueError, match="pixel size"):
        tp.Ptychography(normal(4, 4), [[0, 0], [1e-6, 2e-6]])


def test_oversampled_fourier_pads_with_zeros():
    x = normal(3, 4)
    expected = np.fft.fft2(np.pad(x.numpy(), ((0, 4), (0, 5))), norm="ortho")
    assert_near(tp.OversampledFourier((3, 4), (7, 9))(x), torch.from_numpy(expected))


def test_composition_applies_its_stages_in_order():
    masks, x = normal(3, 6, 6), normal(6, 6, seed=1)
    travel = tp.Propagation((6, 6), distances=1e-4, **OPTICS)
    chain = tp.Composition(tp.Mask(masks), travel, tp.Crop((6, 6), (2, 4)))
    assert_near(chain(x), travel(masks * x)[:, 2:4, 1:5])
    with pytest.raises(ValueError, match="after it takes"):
        tp.Composition(tp.Crop((6, 6), (2, 4)), travel)


def test_function_operator_takes_modules_and_functions_without_a_batch_axis():
    layer = nn.Linear(5, 40, bias=False)
    op = tp.FunctionOperator(layer, 5)
    assert op.is_real and tp.check_adjoint(op)
    assert list(op.parameters()) == [layer.weight]
    matrix, x = normal(40, 6), normal(3, 2, 3)
    assert_near(
        tp.FunctionOperator(lambda v: matrix @ v.flatten(), (2, 3))(x), x.flatten(1) @ matrix.T
    )


def test_check_adjoint_notices_a_missing_conjugate():
    matrix = normal(20, 5)
    with pytest.raises(AssertionError, match="conjugate"):
        tp.check_adjoint(tp.FunctionOperator(lambda x: x @ matrix.T, 5, lambda w: w @ matrix))


def test_a_changed_operator_is_not_solved_with_stale_caches():
    op = tp.CodedDiffraction.random(64, 8, seed=0)
    x = normal(64, dtype=torch.complex64)
    solver = tp.TruncatedWirtingerFlow(iterations=5)
    expected = solver(op.measure(x), op)
    op.masks.mul_(100)
    assert_near(solver(op.measure(x), op), expected, 1e-3)
