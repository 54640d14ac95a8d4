"""The memory of L-BFGS against the BFGS update of an explicit matrix, and through autograd."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchphase as tp
from tests.cases import normal
from torchphase._tensors import real_pairs
from torchphase.problem.base import Problem
from torchphase.problem.frames import Frames
from torchphase.solvers.base import iterate
from torchphase.solvers.inverse_hessian import InverseHessian


def explicit(pairs, size):
    identity = torch.eye(size, dtype=torch.float64)
    matrix = 0.7 * identity
    for step, change in pairs:
        if (curvature := step @ change) > 0:
            turn = identity - change.outer(step) / curvature
            matrix = turn.T @ matrix @ turn + step.outer(step) / curvature
    return matrix


@pytest.mark.parametrize("tracked", [False, True])
@given(
    room=st.integers(1, 5),
    kinds=st.lists(st.sampled_from([1, 1, 1, 0, -1]), min_size=1, max_size=9),
    dtype=st.sampled_from([torch.float64, torch.complex128]),
    seed=st.integers(0, 1000),
)
def test_it_applies_the_bfgs_updates_of_the_latest_usable_pairs(tracked, room, kinds, dtype, seed):
    steps, noise = normal(2, len(kinds), 2, 6, dtype=dtype, seed=seed)
    # The second sample has pairs of no curvature, and of a negative one, among its own.
    signs = torch.tensor([[[1], [kind]] for kind in kinds])
    changes = (steps + 0.2 * noise) * signs
    memory = InverseHessian.blank(steps[0], room)
    for step, change in zip(steps.clone().requires_grad_(tracked), changes, strict=True):
        memory = memory.updated(step, change, 1e-30)
    vector = normal(2, 6, dtype=dtype, seed=seed + 1)
    found = real_pairs(memory.times(vector, lambda rows: 0.7 * rows))
    for sample, row in enumerate(real_pairs(vector)):
        pairs = zip(*(real_pairs(v[-room:, sample]) for v in (steps, changes)), strict=True)
        torch.testing.assert_close(found[sample], explicit(pairs, len(row)) @ row)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_gradients_pass_through_a_full_memory_and_the_end_of_the_search(checkpoint):
    op, x = tp.GaussianOperator(24, 100, dtype=torch.complex128, seed=0), normal(24)
    y = op.measure(x) * (1 + 0.2 * normal(100, seed=1).real).square()
    start, direction = x + 0.2 * normal(24, seed=2), y * normal(100, seed=3).real

    def result(data, **options):
        return tp.AmplitudeLBFGS(iterations=24, memory=3, **options)(data, op, start)

    with torch.no_grad():  # in place
        plain = result(y)
        slope = (result(y + 1e-7 * direction) - result(y - 1e-7 * direction)).real.sum() / 2e-7
        problem = Problem(Frames(y[None]), op)
        solver = tp.AmplitudeLBFGS(iterations=20, memory=3)
        assert not iterate(solver, problem, problem.from_signal(start[None])).stage.searching
    tracked = result(y.requires_grad_(), checkpoint=checkpoint)
    torch.testing.assert_close(tracked, plain)
    (gradient,) = torch.autograd.grad(tracked.real.sum(), y)
    torch.testing.assert_close(gradient @ direction, slope, rtol=1e-3, atol=0)
