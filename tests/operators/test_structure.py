"""A wrapped or composed operator says of itself, and is solved with, what the bare one does."""

import copy
import pickle

import pytest
import torch

import torchphase as tp
from tests.cases import OPERATORS, assert_near, explicit_matrix, normal, signal_for
from torchphase.operators.base import mixes_at_random
from torchphase.problem.sweep import Sweep

HOST = torch.float64, torch.device("cpu")


def clear(shape):
    return tp.Mask(torch.ones(shape, dtype=torch.complex128))


def function(op):
    return tp.FunctionOperator(op, op.signal_shape)


WRAPPERS = {
    "function": function,
    "detector": tp.Detector,
    "chain": tp.Composition,
    "nested": lambda op: tp.Detector(tp.Composition(function(op))),
    "mask behind": lambda op: tp.Composition(op, clear(op.measurement_shape[-2:])),
    "mask in front": lambda op: tp.Composition(clear(op.signal_shape), op),
}


@pytest.fixture(params=WRAPPERS)
def kind(request):
    return request.param


@pytest.mark.parametrize("name", ["scan-far", "microscope", "masks-2d", "shifted-border"])
def test_a_wrapper_that_changes_nothing_keeps_the_structure(kind, name):
    bare = OPERATORS[name]()
    bare.block_entries = 50
    op = WRAPPERS[kind](bare)
    y = bare.measure(1 + 0.2 * signal_for(bare, 2))
    assert vars(op.traits()) | {"opaque": False} == vars(bare.traits())
    assert mixes_at_random(op) == mixes_at_random(bare)
    assert op.signal_pixel_size == bare.signal_pixel_size
    torch.testing.assert_close(op.seen_pixels(), bare.seen_pixels())
    torch.testing.assert_close(op.guess_from(y), bare.guess_from(y), check_dtype=False)
    if bare.balance(*HOST).inverse.ndim or "mask" not in kind:
        assert type(op.balance(*HOST)) is type(bare.balance(*HOST))
        torch.testing.assert_close(op.balance(*HOST), bare.balance(*HOST))
        weights = normal(*y.shape[:2]).abs()
        torch.testing.assert_close(op.balance_for(weights)[1], bare.balance_for(weights)[1])
    if kind != "mask in front" or name == "scan-far":
        assert [p.rows for p in op.parts(2, *HOST)] == [p.rows for p in bare.parts(2, *HOST)]
        solver, start = tp.Kaczmarz(iterations=2), signal_for(bare, 2, seed=2)
        assert_near(solver(y, op, start), solver(y, bare, start))


def test_a_wrapped_scan_is_solved_like_the_bare_one(kind):
    bare = OPERATORS["scan-far"]()
    y, solver = bare.measure(1 + 0.2 * signal_for(bare)), tp.AmplitudeLBFGS(iterations=8)
    assert_near(solver(y, WRAPPERS[kind](bare)), solver(y, bare), 1e-7)


def test_the_scan_inside_and_its_margin(kind):
    bare = OPERATORS["scan-far"]()
    op, x = WRAPPERS[kind](bare), signal_for(bare, 1)
    assert bare._scan_path.scan is op._scan_path.scan is bare
    assert (op._scan_path.mask is None) == (kind != "mask in front")
    assert WRAPPERS[kind](OPERATORS["masks-2d"]())._scan_path is None
    y, wider = op.measure(x), op.with_margin(x)
    assert (wider.shape == x.shape) == (kind == "mask in front")
    assert_near(op.measure(wider), y)
    assert torch.equal(op.without_margin(wider), x) and op.signal_shape == x.shape[1:]


def test_uneven_masks_around_a_scan():
    scan = OPERATORS["scan-far"]()
    scan.block_entries = 50
    front = tp.Mask(2 + 0.5 * normal(*scan.signal_shape))
    op = tp.Composition(front, scan, tp.Mask(3 + 0.5 * normal(4, 5, seed=1)))
    x = signal_for(op, 2)
    sweep = Sweep(op, 2, x.dtype, x.device)
    swept = sweep.adjoint(sweep.forward(x.flatten(1)), sweep.split(torch.ones(())))
    assert_near(swept, op.adjoint(op(x)).flatten(1))
    product = explicit_matrix(op).abs().square().sum(0) * op.balance(*HOST).undamped
    assert 0.7 < product.min() <= product.max() < 1.4
    y, start = op.measure(x), x + 0.1 * signal_for(op, 2, seed=2)
    end = tp.Kaczmarz(iterations=20)(y, op, start)
    assert (op.measure(end) - y).norm() < 0.2 * (op.measure(start) - y).norm()
    front.transmission.requires_grad_()  # as refinement does, after the fixed step
    rows = op.forward_rows(op.before_parts(x).detach(), slice(2, 4))
    assert_near(*(torch.autograd.grad(w.norm(), front.masks)[0] for w in (rows, op(x)[:, 2:4])))


def with_guess(base):
    return type("Guessing", (base,), {"first_guess": lambda s, seed: torch.ones(s.signal_shape)})


class Doubling(tp.Operator):
    """Has no adjoint, so it can be solved only inside a `FunctionOperator`."""

    def forward(self, x):
        return 2 * x


def test_mixing_is_stated_by_masks_and_matrices_and_inferred_for_others(kind):
    wrap = WRAPPERS[kind]
    masks = with_guess(tp.CodedDiffraction)(normal(6, 4, 5))
    assert mixes_at_random(masks) and mixes_at_random(wrap(masks))
    assert wrap(masks).first_guess(0) is not None
    assert mixes_at_random(with_guess(tp.DenseOperator)(normal(9, 3)))
    assert mixes_at_random(wrap(Doubling((4, 5), (4, 5))))
    assert not mixes_at_random(wrap(with_guess(Doubling)((4, 5), (4, 5))))


def test_overrides_and_edits_count_inside_a_wrapper(kind):
    class Cautious(tp.Ptychography):
        def balance(self, precision, device):
            usual = super().balance(precision, device)
            return usual._replace(inverse=usual.inverse / 2)

    plain = OPERATORS["scan-far"]()
    scan = Cautious(plain.probe, plain.positions)
    op = WRAPPERS[kind](scan)
    assert_near(op.balance(*HOST).inverse, plain.balance(*HOST).inverse / 2)
    scan.probe = 2 * scan.probe
    assert_near(op.balance(*HOST).inverse, plain.balance(*HOST).inverse / 8)


def test_a_subclass_of_a_wrapper_may_override_and_call_a_hook():
    class Camera(tp.Detector):
        def squared_row_norms(self, precision, device):
            return 2 * tp.Detector.squared_row_norms(self, precision, device=device)

    bare = OPERATORS["masks-2d"]()
    assert_near(function(Camera(bare)).squared_row_norms(*HOST), 2 * bare.squared_row_norms(*HOST))


def test_a_function_is_swept_through_the_users_own_forward():
    class Dimmed(tp.CodedDiffraction):
        def forward(self, x):
            return super().forward(x) / 2

    for op in function(Dimmed(normal(6, 4, 5))), function(Doubling((4, 5), (4, 5))):
        x = signal_for(op, 2)
        sweep = Sweep(op, 2, x.dtype, x.device)
        swept = sweep.adjoint(sweep.forward(x.flatten(1)), sweep.split(torch.ones(())))
        assert_near(swept, op.adjoint(op(x)).flatten(1))


def test_copies_pickles_and_transforms(kind):
    op = WRAPPERS[kind](OPERATORS["scan-far"]())
    x = signal_for(op, 2)
    for other in copy.deepcopy(op), pickle.loads(pickle.dumps(op)):
        assert other._scan_path.scan is not op._scan_path.scan
        assert_near(other.measure(x), op.measure(x))
    assert_near(torch.func.vmap(op.measure)(x), op.measure(x))
