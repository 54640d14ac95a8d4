"""Inputs, statuses and warnings."""

import numpy as np
import pytest
import torch

import torchphase as tp
from tests.cases import assert_near, photograph, signal_for

OP = tp.CodedDiffraction.random((17, 21), 8, seed=0)
X = photograph(17, 21)
Y = OP.measure(X)
quietly = pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")


def spoiled(value):
    y = Y.clone()
    y[1, 2, 3] = value
    return y


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y[:, :-1]}, r"\(\.\.\., 8, 17, 21\)"),
        ({"y": spoiled(torch.nan)}, r"finite.*\(1, 2, 3\).*valid"),
        ({"y": spoiled(torch.inf)}, "finite"),
        ({"y": Y.double() * 1e-50}, "range of float32"),
        ({"y": OP(X)}, "real intensities"),
        ({"y": Y.to("meta")}, "device"),
        ({"x0": X[1:]}, r"x0 must have shape \(17, 21\)"),
        ({"valid": torch.ones(3)}, "valid must have shape"),
        ({"valid": torch.zeros(17, 21)}, "True marks"),
        ({"op": OP.masks}, "must be an Operator"),
        ({"solver": tp.AmplitudeLBFGS}, "instance"),
        ({"prior": tp.Real}, "instance"),
        ({"restarts": -1}, "restarts"),
        ({"refine": ["probe"]}, "Ptychography"),
    ],
)
def test_bad_input_says_what_was_expected(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tp.reconstruct(**{"y": Y, "op": OP} | arguments)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "form",
    [
        lambda a: a.astype(a.dtype.newbyteorder(">")),
        np.asfortranarray,
        lambda a: read_only(a.copy()),
        lambda a: a[::-1].copy()[::-1],
        lambda a: a.astype(np.result_type(a, np.float64)) if a.dtype.kind == "f" else a,
    ],
    ids=["big-endian", "fortran", "read-only", "reversed", "double-y"],
)
def test_arrays_of_any_layout(form):
    result = tp.reconstruct(form(Y.numpy()), tp.CodedDiffraction(form(OP.masks.numpy())))
    assert torch.equal(result.x, tp.reconstruct(Y, OP).x)


@pytest.mark.parametrize("dtype", [np.uint16, np.uint32, np.int32, np.int64])
def test_integer_counts(dtype):
    counts = (Y / Y.max() * 65535).round()
    assert torch.equal(
        tp.reconstruct(counts.numpy().astype(dtype), OP).x, tp.reconstruct(counts, OP).x
    )


def test_each_sample_stops_on_its_own():
    noisy = tp.PoissonNoise(100)(Y, seed=0)
    y = torch.stack([1e6 * Y, 0 * Y, noisy, 1e-6 * Y]).view(2, 2, *Y.shape).requires_grad_()
    result = tp.reconstruct(y, OP)
    assert result.status.tolist() == [["solved", "solved"], ["stationary", "solved"]]
    assert result.solved.tolist() == [[True, True], [False, True]]
    assert not result.x.requires_grad and not result.x[0, 1].any()
    assert result.iterations[0, 1] == 0 < result.iterations[0, 0] < result.iterations[1, 0]
    assert_near(result.x[0, 0], 1e3 * tp.reconstruct(Y, OP).x, 1e-4)
    misfit = (OP(result.x[1, 0]).abs() - noisy.sqrt()).norm() / noisy.sqrt().norm()
    assert_near(result.residual[1, 0], misfit, 1e-4)
    assert torch.equal(result.history[..., -1], result.residual)


def test_finished_samples_cost_nothing_more():
    sizes = []
    op = tp.FunctionOperator(
        lambda x: sizes.append(len(x)) or OP(x), (17, 21), OP.adjoint, dtype=torch.complex64
    )
    tp.reconstruct(
        torch.stack([Y, Y]), op, tp.TruncatedAmplitudeFlow(), x0=torch.stack([X, X + 0.1])
    )
    assert sizes.count(1) > 4 * sizes.count(2)  # the checks of the function use both


def test_a_masked_array_marks_invalid_pixels():
    assert tp.reconstruct(np.ma.masked_greater(spoiled(1e9).numpy(), 1e8), OP).solved


def test_negative_data_is_not_called_solved():
    with pytest.warns(tp.ReconstructionWarning, match="dark frame"):
        assert not tp.reconstruct(-Y, OP).solved


def test_limits_and_tolerances():
    with pytest.warns(tp.ReconstructionWarning, match="ended at its limit"):
        assert tp.reconstruct(Y, OP, max_iterations=2).status == "out of iterations"
    loose = tp.reconstruct(Y, OP, tolerance=1e-2)
    assert loose.solved and 1e-4 < loose.residual <= 1e-2


def test_divergence_is_reported_and_the_result_is_finite():
    with pytest.warns(tp.ReconstructionWarning, match="diverged"):
        result = tp.reconstruct(Y, OP, tp.WirtingerFlow(step=50))
    assert result.status == "diverged" and result.x.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")  # of a local minimum too
def test_too_few_measurements(dtype):
    op = tp.GaussianOperator(40, 44, dtype=dtype, seed=0)
    y = op.measure(signal_for(op, 4))
    with pytest.warns(tp.ReconstructionWarning, match="Too few measurements"):
        result = tp.reconstruct(y, op)
    misfits = (op(result.x).abs() - y.sqrt()).norm(dim=1) / y.sqrt().norm(dim=1)
    assert (misfits[result.solved] < 1.1e-5).all()


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y.sqrt(), "amplitudes"),
        (torch.fft.fftshift(Y, dim=(-2, -1)), "centred"),
        (tp.OutlierNoise(0.03, 20)(Y, seed=0), "RobustAmplitudeFlow"),
    ],
    ids=["amplitudes", "centred", "outliers"],
)
def test_mix_ups_are_named(y, message):
    with pytest.warns(tp.ReconstructionWarning, match=message):
        tp.reconstruct(y, OP)


def test_a_real_matrix_of_complex_type_is_pointed_out():
    op = tp.DenseOperator(tp.GaussianOperator(10, 80, dtype=torch.float32, seed=0).matrix + 0j)
    with pytest.warns(tp.ReconstructionWarning, match="conjugate"):
        tp.reconstruct(op.measure(signal_for(op)), op)


def test_centered_is_right_for_odd_sizes():
    shifted = torch.fft.fftshift(Y, dim=(-2, -1))
    assert torch.equal(tp.reconstruct(shifted, OP, centered=True).x, tp.reconstruct(Y, OP).x)


@quietly
def test_restarts_only_ever_improve_the_fit():
    op = tp.GaussianOperator(12, 28, dtype=torch.float64, seed=0)
    y = op.measure(signal_for(op, 24))
    before = torch.get_rng_state()
    once, again = tp.reconstruct(y, op), tp.reconstruct(y, op, restarts=8)
    assert (again.residual <= once.residual).all()
    assert again.solved.sum() > once.solved.sum()
    assert torch.equal(before, torch.get_rng_state())
