import cmath
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchphase as tp
from tests.cases import assert_near, normal, photograph


@given(st.floats(0, 7), st.integers(-15, 15), st.integers(0, 99))
def test_relative_error_is_the_closed_form_at_any_phase_and_scale(phase, exponent, seed):
    x, z = normal(3, 20, seed=seed), normal(3, 20, seed=seed + 1)
    squares = x.norm(dim=1) ** 2 + z.norm(dim=1) ** 2 - 2 * (x.conj() * z).sum(1).abs()
    pair = [(v * 10.0**exponent).to(torch.complex64) for v in (z * cmath.exp(1j * phase), x)]
    assert_near(tp.relative_error(*pair).double(), squares.sqrt() / x.norm(dim=1), 1e-5)


def test_small_errors_survive_single_precision():
    x = normal(4000, dtype=torch.complex64)
    assert float(tp.relative_error(1j * x * (1 + 1e-5), x)) == pytest.approx(1e-5, rel=0.05)


@given(st.floats(0, 7))
def test_align_phase_without_a_reference_restores_a_photograph(phase):
    x = photograph(8)
    assert_near(tp.align_phase(x * cmath.exp(1j * phase), ndim=2), x + 0j, 1e-5)
    assert_near(tp.align_phase(-x, ndim=2), x)


def test_psnr():
    x = torch.full((2, 4, 4), 200.0)
    assert_near(tp.psnr(-(x + 2), x), torch.full((2,), 40.0), 1e-5)
    assert_near(tp.psnr(x + 2, x, peak=255), torch.full((2,), 20 * math.log10(127.5)), 1e-5)
    assert tp.psnr(x, x).isfinite().all()


@given(st.integers(0, 8), st.integers(0, 8), st.booleans())
def test_registered_error_forgives_shift_and_twin(down, across, twin):
    x = normal(7, 8)
    moved = 1j * (x.flip(0, 1).conj() if twin else x).roll((down, across), (0, 1))
    assert tp.registered_error(moved, x) < 1e-12
    assert tp.registered_error(normal(7, 8, seed=1), x) > 0.9


def test_gradients_are_exact():
    z, x = normal(2, 3, 4).requires_grad_(), normal(2, 3, 4, seed=1)
    for metric in (tp.relative_error, tp.psnr):
        assert torch.autograd.gradcheck(lambda v, metric=metric: metric(v, x, 2), z)
