"""The detector stage, against plain formulas and with every solver."""

import pytest
import torch

import torchphase as tp
from tests.cases import DETECTED, OPERATORS, SOLVERS, assert_near, normal, signal_for
from torchphase.problem.base import Problem
from torchphase.problem.frames import Frames
from torchphase.solvers.amplitude_loss import Stage, amplitude_sweep


@pytest.fixture(params=DETECTED)
def op(request):
    return DETECTED[request.param]()


def test_counts_follow_the_formula():
    op = DETECTED["everything"]()
    scan, mask = op.operator.stages
    x = signal_for(op, 2)
    light = sum((tp.Ptychography(p, scan.positions)(x) * mask.masks).abs() ** 2 for p in scan.probe)
    binned = light[..., 0::2, :] + light[..., 1::2, :]
    assert_near(op.measure(x), op.gains[:, None, None] * op.flat_field * binned + op.background)
    masks = DETECTED["summed"]()
    assert_near(masks.measure(signal_for(masks)), masks.operator.measure(signal_for(masks)).sum(0))


def test_adjoint_of_the_field(op):
    assert tp.check_adjoint(op) and tp.check_adjoint(tp.FunctionOperator(op, op.signal_shape))


@pytest.mark.parametrize("entries", [1, None])
def test_the_sweep_gives_the_gradient_of_the_counts(op, entries):
    for part in op.modules():
        part.block_entries = entries
    y, x = op.measure(signal_for(op, 2)), signal_for(op, 2, seed=2)
    problem = Problem(Frames(y), op)
    z = problem.from_signal(x).requires_grad_()
    counts = op.measure(problem.to_signal(z)).flatten(1) / problem.scale**2
    plain = ((counts + 0.1).sqrt() - (y.flatten(1) / problem.scale**2 + 0.1).sqrt()).square() / 2
    stage = Stage.search(problem).moved_on(torch.full_like(problem.scale, 0.1))
    squares, gradient, _ = amplitude_sweep(problem, z.detach(), stage)
    assert_near(squares[:, 0] / 2, plain.sum(1).detach())
    assert_near(gradient, torch.autograd.grad(plain.sum(), z)[0])


# These treat a detector in ways of their own. The rest see it only through the sweep.
THOROUGH = ("lbfgs", "backtracking", "riemannian", "raar", "passing", "kaczmarz")


@pytest.mark.parametrize(
    ("kind", "name"),
    [(k, name) for k in SOLVERS for name in DETECTED if k in THOROUGH or name == "everything"],
)
def test_every_solver_descends_behind_a_detector_or_refuses_by_name(kind, name):
    op = DETECTED[name]()
    x = signal_for(op, 2)
    y, start = op.measure(x), x + 0.05 * signal_for(op, 2, seed=3)
    options = {"beta": 0.0} if kind == "thresholded" else {}
    step = {} if kind in ("backtracking", "riemannian", "canonical", "lbfgs") else {"step": 0.01}
    solver = SOLVERS[kind](iterations=8, **options)
    if hasattr(solver, "step") and "soft" not in kind:
        solver = SOLVERS[kind](iterations=8, **options, **step)
    try:
        end = solver(y, op, start)
    except ValueError as refusal:
        assert type(solver).__name__ in str(refusal)
        return
    assert_near(solver(y[0], op, start[0]), end[0], 1e-7)
    before, after = ((op.measure(z).sqrt() - y.sqrt()).norm() for z in (start, end))
    assert after < before


def test_a_known_detector_is_solved_from_scratch():
    masks = tp.CodedDiffraction.random((12, 12), 16, seed=0)
    gains, flat = 0.2 + normal(16).abs().float(), 0.5 + normal(6, 12).abs().float()
    op = tp.Detector(masks, binning=(2, 1), gains=gains, flat_field=flat, background=0.3)
    x = signal_for(op, 2)
    assert tp.relative_error(tp.reconstruct(op.measure(x), op).x, x, 2).max() < 1e-4


def test_weak_modes_are_orthogonal_and_keep_the_power():
    probe = normal(6, 7)
    modes = tp.Ptychography(probe, [[0, 0]], modes=4).probe.flatten(1)
    shares = torch.tensor([0.94, 0.02, 0.02, 0.02], dtype=probe.dtype)
    assert_near(modes @ modes.mH, torch.diag(shares) * probe.norm() ** 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gains": [1, 2]}, r"gains must have shape \(8,\)"),
        ({"gains": -torch.ones(8)}, "not negative"),
        ({"binning": 2}, "must divide"),
        ({"background": torch.ones(3)}, "one frame"),
        ({"mode_axis": 1}, "before the frames"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        tp.Detector(OPERATORS["masks-2d"](), **options)


def test_the_operators_attributes_pass_through():
    op = tp.Detector(OPERATORS["scan-far"](), background=1.0)
    op.positions = op.positions + 4
    assert op.positions is op.operator.positions and op.signal_shape == op.operator.signal_shape
