"""A user's operator or prior that does something other than the solvers assume."""

import torch
from torch import Tensor

from torchphase._tensors import random_normal
from torchphase.operators.adjoint_check import faults
from torchphase.operators.base import Operator
from torchphase.problem.base import Problem
from torchphase.problem.frames import Batch
from torchphase.reconstruction.stopping import Goal, converge
from torchphase.solvers.lbfgs import AmplitudeLBFGS


def operator_fault(problem: Problem) -> str | None:
    """A note if a user's operator class is not linear, mixes samples or has a wrong adjoint."""
    operator = problem.operator
    own = [part for part in operator.modules() if isinstance(part, Operator)]
    if all(type(part).__module__.startswith("torchphase.") for part in own):
        return None
    dtype = problem.precision if operator.is_real else problem.precision.to_complex()
    return faults(operator, dtype, problem.device)


def prior_fault(
    sample: Batch, problem: Problem, z: Tensor, residual: Tensor, is_batch: bool
) -> str | None:
    """A note if a soft prior drops the phase of a complex x, or lets samples affect each other."""
    if not problem.prior.is_soft:
        return None
    noise = random_normal(z.shape, z.dtype, z.device, 0, "prior") * z.abs().mean()

    def applied(*rows: Tensor) -> Tensor:
        ones = problem.scale.new_ones(len(rows), 1)
        return problem.prior.apply(torch.cat(rows), problem.scale * ones, residual * ones)[:1]

    if z.is_complex() and residual > 1e-3:
        ramp = torch.linspace(0, 2, z.shape[1], dtype=problem.precision, device=z.device)
        turned = applied((z.abs() + z.abs().mean()) * torch.exp(1j * ramp))
        if not turned.imag.norm() > 1e-3 * turned.real.norm() and _fits_better_without(
            sample, problem, residual
        ):
            return (
                "The prior returns a real signal, so it drops the phase, and the data call for "
                "one. Apply it to the real and the imaginary part, or leave it out."
            )
    if is_batch:
        alone, again, beside = applied(z, z), applied(z, z), applied(z, 3 * noise)
        if (beside - alone).norm() > 1e-3 * alone.norm() + 3 * (again - alone).norm():
            return (
                "The prior mixes samples: its answer for one depends on the rest of the batch. "
                "Make it work along the first axis, or reconstruct one sample at a time."
            )
    return None


def _fits_better_without(sample: Batch, problem: Problem, residual: Tensor) -> bool:
    free, solver = Problem(sample.y, problem.operator, sample.valid), AmplitudeLBFGS(iterations=25)
    goal = Goal(0.6 * float(residual))
    return converge(solver, free, solver.first_guess(free), goal)[0].residual <= goal.tolerance
