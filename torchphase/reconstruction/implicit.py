"""Gradients through a finished solve, from the equation that its result satisfies.

If z = T(z, θ), then dz = (I − ∂T/∂z)⁻¹·∂T/∂θ·dθ. Only that one step is recorded, so the memory
does not grow with the iterations. Blondel et al., "Efficient and modular implicit differentiation".
"""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchphase._iterative import LinearMap, anderson_steps, conjugate_steps
from torchphase._precision import full_precision
from torchphase._tensors import dot, length, ratio, root, unit
from torchphase.problem.base import Problem
from torchphase.problem.batch import Batch
from torchphase.problem.blocks import each
from torchphase.problem.sensitivity import adapt
from torchphase.reconstruction.request import Request
from torchphase.reconstruction.result import ReconstructionWarning, Result, Status
from torchphase.solvers.amplitude_loss import Stage, amplitude_sweep, noise_level
from torchphase.solvers.lbfgs import AmplitudeLBFGS
from torchphase.solvers.proximal import MOMENTUM, ProximalAmplitudeFlow

# The most steps of Newton's method, and of any iteration on a linear system or a fixed point.
NEWTON_STEPS, INNER_STEPS = 12, 1000
# Iterations aim at the precision's eps to the first power, and have failed above the second.
AIM, FAILURE = 2 / 3, 1 / 3


def check_differentiable(request: Request, batch: Batch) -> None:
    """Refuse a run whose result is no smooth function of its input."""
    solver, traits = request.solver, request.operator.traits()
    obstacles = {
        "refine; make the quantity a parameter and train it": request.refine,
        "drop_outliers; pass the pixels to trust as valid": request.drop_outliers,
        "a single pattern, whose picture may shift or turn into its twin; unroll a solver": (
            traits.single_pattern
        ),
        "frames that are lazy, shared, on another device or this many; unroll a solver on fewer": (
            batch.frames.is_streamed
        ),
        "Sparse, whose support jumps; unroll MessagePassing": request.prior.sparse is not None,
        f"{type(solver).__name__}; leave out the solver and the noise, or call it as a layer": (
            not isinstance(solver, AmplitudeLBFGS | ProximalAmplitudeFlow)
        ),
    }
    for words, is_present in obstacles.items():
        if is_present:
            raise ValueError(f"differentiable=True does not hold with {words}")


def with_gradients(result: Result, request: Request, batch: Batch) -> Result:
    """The result, with x converged to nearly all its digits and attached to the graph."""
    op, solved, has_converged = request.operator, [], True
    x = result.x.reshape(-1, *op.signal_shape)
    for rows in batch.frames.groups(op):
        problem = Problem(batch.frames.take(rows), op, prior=request.solver.prior)
        equation = _Equation(problem, problem.from_signal(x[rows.start : rows.stop]))
        if np.any(result.status == Status.INTERRUPTED):
            z, is_exact = equation.start, False
        else:
            z, is_exact = equation.solution()
        z = equation.attached(z)
        total = z.sum(1, keepdim=True)  # the global phase makes the mean positive
        solved.append(problem.to_signal(z * torch.where(total == 0, 1, total).sgn().conj()))
        has_converged &= is_exact
    note = (
        "The solve has not converged, so its gradients may be wrong. Raise max_iterations, measure "
        "more frames, or call a solver as a layer, whose gradients hold at any step."
    )
    notes = result.notes + (note,) * (not has_converged)
    return dataclasses.replace(result, x=batch.restore(torch.cat(solved)), notes=notes)


class _Equation:
    """∇f(z) = 0 for the polishing loss f of `AmplitudeLBFGS`; or z = its proximal step."""

    def __init__(self, problem: Problem, z: Tensor) -> None:
        self._problem, self.start = problem, z
        self._eps = torch.finfo(problem.precision).eps
        # What the problem works out now is kept, and must have its graph.
        problem.differentiate_frame_weights()
        search = Stage.search(problem)
        problem.precondition(z, weighted=True)
        problem.frame_weights  # noqa: B018
        problem.sweep.forward(z).stored()
        with torch.no_grad():
            residual = problem.residual(problem.field(z))
            # In steps, so that the loss does not depend on how far the solver had come.
            level = noise_level(problem, residual.square() * problem.energy).clamp_min(self._eps)
            level = 4 ** (level.log2() / 2).round()
            adapt(problem, z, residual)
        mean = problem.mean(each(torch.relu, problem.intensity))  # one, but with a gradient
        self._stage = search.moved_on(level * mean)

    def _step(self, z: Tensor) -> Tensor:
        """T(z) − z, which is −∇f without a prior."""
        problem = self._problem
        loss, gradient, _ = amplitude_sweep(problem, z, self._stage)
        if not problem.prior.is_soft:
            return -gradient
        moved = z - problem.precondition(gradient, weighted=True) * (1 - MOMENTUM)
        moved = moved * problem.prior.rotation(moved)
        return problem.prior.apply(moved, problem.scale, root(loss / problem.energy)) - z

    def _linearised(self, z: Tensor) -> tuple[Tensor, LinearMap]:
        """The step with its graph, and u ↦ −(∂step/∂z)ᵀ·u, which is the Hessian without a prior."""
        with torch.enable_grad():
            point = z.detach().requires_grad_()
            step = self._step(point)
        return step, lambda u: -torch.autograd.grad(step, point, u, retain_graph=True)[0]

    def _free(self, z: Tensor, change: Tensor) -> Tensor:
        """A change of z without the global phase, and without what the constraints hold."""
        prior = self._problem.prior
        if (support := prior.support(z.device)) is not None:
            change = change * support
        if prior.is_non_negative:
            return change * (z > 0)
        turn = unit(1j * z) if z.is_complex() else None
        return change if turn is None else change - turn * dot(turn, change)

    def _inverse(
        self, z: Tensor, multiply: LinearMap, right: Tensor, aim: float
    ) -> tuple[Tensor, bool]:
        """u with multiply(u) = right, and whether it was found."""
        if self._problem.prior.is_soft:
            return self._fixed_point(lambda u: right - multiply(u), right)
        free, solution, first = partial(self._free, z), torch.zeros_like(right), None

        def precondition(remainder: Tensor) -> Tensor:
            return free(self._problem.precondition(free(remainder), weighted=True))

        going = torch.ones_like(self._problem.dark)
        for step, direction, size in conjugate_steps(multiply, right, INNER_STEPS, precondition):
            first = size if first is None else first
            going &= size > aim**2 * first
            if not going.any():
                break
            solution += torch.where(going, step * direction, 0)
        return solution, not (going & (size > self._eps ** (2 * FAILURE) * first)).any()

    def _fixed_point(self, step: LinearMap, start: Tensor) -> tuple[Tensor, bool]:
        best, lowest = start, torch.full_like(self._problem.scale, torch.inf)
        for point, move in anderson_steps(step, start, INNER_STEPS):
            size = ratio(length(move), length(point))
            best, lowest = torch.where(size < lowest, point, best), size.minimum(lowest)
            if lowest.max() < self._eps**AIM:
                break
        return best, bool(lowest.max() < self._eps**FAILURE / 10)

    @torch.no_grad()
    def solution(self) -> tuple[Tensor, bool]:
        """z, and whether it satisfies the equation."""
        z, prior = self.start, self._problem.prior
        if prior.is_soft:
            return self._fixed_point(self._step, z * prior.rotation(z))
        share = torch.ones_like(self._problem.scale)
        for _ in range(NEWTON_STEPS):
            step, hessian = self._linearised(z)
            # An entry at its bound is set free if the loss pulls it inwards.
            inside = torch.maximum(z, step) if prior.is_non_negative else z
            move, _ = self._inverse(inside, hessian, step.detach(), self._eps**FAILURE)
            if (size := ratio(length(move), length(z)).max()) < self._eps**AIM:
                break
            moved = prior.project(z + share * move)
            before, after = (amplitude_sweep(self._problem, v, self._stage)[0] for v in (z, moved))
            is_lower = after <= before * (1 + self._eps**AIM)
            z, share = torch.where(is_lower, moved, z), torch.where(is_lower, 1, share / 4)
        return z, bool(size < self._eps**FAILURE)

    def attached(self, z: Tensor) -> Tensor:
        """z, with gradients to whatever the equation depends on."""
        if not self._step(z).requires_grad:
            return z
        step, multiply = self._linearised(z)

        def solve(cotangent: Tensor) -> Tensor:
            with full_precision(z.device):
                found, is_exact = self._inverse(z, multiply, cotangent, self._eps**AIM)
            if not is_exact:
                warnings.warn(_UNDETERMINED, ReconstructionWarning, stacklevel=1)
            return found

        return _Implicit.apply(step, z, solve)


_UNDETERMINED = (
    "The gradient through the solve has not converged, since the data hardly determine x. Measure "
    "more frames, or add a prior."
)


class _Implicit(torch.autograd.Function):
    """Gives z, and sends the solution of a linear system back into the step."""

    @staticmethod
    def forward(context: Any, step: Tensor, z: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        context.solve = solve
        return z.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        return context.solve(cotangent.resolve_conj()), None, None
