import copy
import io
import math

import pytest
import torch

import torchphase as tp
from tests.cases import OPERATORS, assert_near, explicit_matrix, normal, signal_for
from torchphase.problem.sweep import Sweep


@pytest.fixture(params=OPERATORS)
def op(request):
    return OPERATORS[request.param]()


def test_adjoint_is_the_conjugate_transpose(op):
    matrix = explicit_matrix(op)
    x = signal_for(op, 2, 3)
    w = normal(2, 3, *op.measurement_shape, dtype=matrix.dtype)
    assert tp.check_adjoint(op)
    assert_near(op(x).flatten(2), x.flatten(2) @ matrix.T)
    assert_near(op.adjoint(w).flatten(2), w.flatten(2) @ matrix.conj())
    assert_near(op.measure(x), op(x).abs().square())


@pytest.mark.parametrize("entries", [1, 70, None])
def test_blocked_sweep_equals_the_plain_one(op, entries):
    op.block_entries = entries
    x = signal_for(op, 2)
    weights = normal(2, *op.measurement_shape, dtype=torch.float64)
    sweep = Sweep(op, 2, x.dtype, x.device)
    swept = sweep.adjoint(sweep.forward(x.flatten(1)), sweep.split(weights))
    assert_near(swept, op.adjoint(weights * op(x)).flatten(1))


def test_row_norms_are_right_on_average(op):
    norms = op.squared_row_norms(torch.float64, torch.device("cpu")).expand(op.measurement_shape)
    exact = explicit_matrix(op).abs().square().sum(1)
    assert norms.mean().item() == pytest.approx(exact.mean().item(), rel=0.35)


def test_a_claim_of_orthogonal_columns_is_true(op):
    if op.has_orthogonal_columns:
        matrix = explicit_matrix(op)
        weights, inverse, undamped = op.balance(torch.float64, torch.device("cpu"))
        rows = 1 if weights is None else weights.expand(op.measurement_shape).flatten()
        product = (matrix.mH * rows) @ matrix * (inverse if undamped is None else undamped)
        assert_near(product, torch.eye(len(product), dtype=product.dtype))


@pytest.mark.parametrize("cast", [lambda m: m.to(torch.float64), lambda m: m.double()])
def test_casts_keep_complex_values(op, cast):
    x = signal_for(op)
    expected = op(x)
    if not isinstance(op, tp.FunctionOperator):  # a closure's tensors are out of reach
        op = op.float()
        assert op.precision in (torch.float32, None)
    assert_near(cast(op)(x), expected, 1e-6)
    assert op.precision in (torch.float64, None)


def test_state_dict_round_trip(op):
    buffer = io.BytesIO()
    torch.save(op.state_dict(), buffer)
    buffer.seek(0)
    other = copy.deepcopy(op)
    for tensor in other.buffers():
        tensor.zero_()
    other.load_state_dict(torch.load(buffer, weights_only=True))
    assert torch.equal(other(signal_for(op)), op(signal_for(op)))


def test_gradcheck(op):
    x = signal_for(op).requires_grad_()
    assert torch.autograd.gradcheck(op.measure, x, fast_mode=True)
    assert torch.autograd.gradcheck(op.adjoint, op(x).detach().requires_grad_(), fast_mode=True)


def test_meta_device(op):
    if isinstance(op, tp.FunctionOperator):
        op = tp.FunctionOperator(torch.fft.fft, 10)
    x = signal_for(op, 2).to("meta")
    field = op.to("meta")(x)
    assert field.shape == (2, *op.measurement_shape)
    assert op.adjoint(field).shape == x.shape


def test_wrong_shape_names_the_right_one(op):
    with pytest.raises(ValueError, match=", ".join(map(str, op.signal_shape))):
        op(torch.zeros(math.prod(op.signal_shape) + 1))
