"""The rPIE warm-up of a scan: x and the probe are corrected after every run of frames.

An epoch does the work of five or ten full sweeps, but leaves the last run's noise, so descent takes
over when it stalls.
"""

import dataclasses
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchphase._iterative import largest_eigenvalue
from torchphase._tensors import dot, power, random_normal, ratio, root
from torchphase.operators.base import field_shape, floored_inverse
from torchphase.operators.readout import Readout
from torchphase.operators.row_blocks import NORM_STEPS
from torchphase.refinement.descent import JointSolver
from torchphase.refinement.joint import JointProblem
from torchphase.solvers.base import Iterate
from torchphase.solvers.rpie import correct_run

# Once an epoch lowers the misfit by less than this share, the steps are halved, twice.
LEAST_GAIN = 0.1


@dataclasses.dataclass(frozen=True)
class Epoch(Iterate):
    """The residuals as the last epoch met them, the scale of its steps, and if they must shrink."""

    residual: Tensor
    scale: float = 1.0
    is_ending: bool = False
    is_last: bool = False


class Epochs(JointSolver):
    """rPIE on the probe and, if they are free, the positions. A step is one epoch.

    Args:
        tolerance: the residual that is wanted, so that the last epochs can begin in time.
    """

    def __init__(self, iterations: int, tolerance: float) -> None:
        super().__init__(iterations)
        self.tolerance = tolerance

    def is_finished(self, state: Epoch) -> bool:
        return state.is_last

    def start(self, problem: Any, z: Tensor) -> Epoch:
        return Epoch(z, problem.residuals(problem.unpack(z)))

    def advance(self, problem: Any, state: Epoch, index: int) -> Epoch:
        z, scale = problem.unpack(state.z).clone(), state.scale / (1 + state.is_ending)
        # A flat x says nothing of the positions.
        residual = _epoch(problem, z, scale, moves=len(problem.unknowns) > 1 and index > 0)
        worst, before = float(residual.max()), float(state.residual.max())
        is_close = worst < (1 + LEAST_GAIN) * self.tolerance
        is_slow = index > 0 and worst > (1 - LEAST_GAIN) * before
        is_ending = state.is_ending or is_close or is_slow or index + 3 >= self.iterations
        is_last = state.scale < 1 or index + 1 == self.iterations
        if is_last or is_close:
            residual = problem.residuals(z)
        return Epoch(problem.pack(problem.to_signal(z)), residual, scale, is_ending, is_last)


def _epoch(problem: JointProblem, z: Tensor, scale: float, moves: bool) -> Tensor:
    """Edit z and the scan in place, and return the residuals (1, B) as the runs met them."""
    operator, (scan, mask, rest) = problem.operator, problem.operator._scan_path
    readout = operator.detector_stage() or Readout(operator.measurement_shape)
    (target, known), squares = problem.light_amplitude, torch.zeros_like(problem.scale)

    def pull(rows: slice, field: Tensor) -> Tensor:
        if rest is None:
            return weighted(rows, field)
        seen = rest(field.view(len(z), -1, *field_shape(scan)[1:]))
        return rest(weighted(rows, seen).view_as(seen), back=True).contiguous()

    def weighted(rows: slice, field: Tensor) -> Tensor:
        flat = field.flatten(1)
        modulus = readout.pool(power(flat)).add_(problem.floor).sqrt_()
        misfit = modulus - problem.at_rows(target, rows)
        misfit = misfit if known is None else misfit.mul_(problem.at_rows(known, rows))
        squares.add_(dot(misfit, misfit))
        return problem.sweep.weighted(flat, misfit.div_(modulus), in_place=True)

    step = scale / scan.plane_gain(problem.precision, problem.device)
    if rest is not None:
        probe = random_normal(field_shape(scan)[1:], z.dtype.to_complex(), z.device, 0, "epochs")
        step = step / largest_eigenvalue(lambda w: rest(rest(w), back=True), probe, NORM_STEPS)
    x = z.unflatten(1, operator.signal_shape)
    lit = x if mask is None else x * mask
    for rows in scan.runs():
        correct_run(scan, lit, rows, partial(pull, rows), step, moves)
        if not problem.prior.is_empty:
            z.copy_(problem.prior.project(z))
    if mask is not None:
        change = (lit - x * mask) * mask.conj() * floored_inverse(power(mask))
        z.copy_(problem.prior.project((x + (change if x.is_complex() else change.real)).flatten(1)))
    return root(ratio(squares, problem.energy)).T
