"""The first passes over a long scan, with x and the probe corrected after every run of frames.

A pass does the work of five or ten full sweeps, but leaves the last run's noise, so descent takes
over when it stalls.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchphase._tensors import dot, power, ratio, root
from torchphase.operators.readout import Readout
from torchphase.refinement.joint import JointProblem
from torchphase.solvers.rpie import correct_run

# A shorter scan gains too little, and descent is safer from phase vortices.
FEWEST_FRAMES = 128
# Once a pass lowers the misfit by less than this share, each halves the steps, down to this one.
MOST_PASSES, LEAST_GAIN, SHORTEST_STEP = 14, 0.1, 0.25


def run_passes(
    problem: JointProblem,
    x: Tensor,
    passes: int,
    tolerance: float,
    report: Callable[[float], None] | None,
) -> tuple[Tensor, list[list[float]]]:
    """The signals, and the residuals: as each pass met them, and the true ones at the end."""
    z, history = problem.from_signal(x).to(problem.dtype), list[list[float]]()
    length, passes = 1.0, min(passes, MOST_PASSES)
    for index in range(passes):
        history.append(_one_pass(problem, z, length, is_first=index == 0))
        worst = max(history[-1])
        if report is not None:
            report(worst)
        if length <= SHORTEST_STEP or (length < 1 and worst < (1 + LEAST_GAIN / 2) * tolerance):
            break
        is_slow = index > 0 and worst > (1 - LEAST_GAIN) * max(history[-2])
        is_ending = (
            length < 1 or is_slow or index >= passes - 3 or worst < (1 + LEAST_GAIN) * tolerance
        )
        length = length / 2 if is_ending else length
    return problem.to_signal(z), [*history, problem.residuals(z)]


def _one_pass(problem: JointProblem, z: Tensor, length: float, is_first: bool) -> list[float]:
    operator, scan = problem.operator, problem.unknowns[0].quantity.owner
    stage = operator.detector_stage() or Readout(operator.measurement_shape)
    (target, known), squares = problem.light_amplitude, torch.zeros_like(problem.scale)

    def pull(rows: slice, field: Tensor) -> Tensor:
        flat = field.flatten(1)
        modulus = stage.pool(power(flat)).add_(problem.floor).sqrt_()
        misfit = modulus - problem.at_rows(target, rows)
        for mask in (known, problem.fitted):
            misfit = misfit if mask is None else misfit.mul_(problem.at_rows(mask, rows))
        squares.add_(dot(misfit, misfit))
        return problem.sweep.weighted(flat, misfit.div_(modulus), in_place=True)

    step = length / scan.plane_gain(problem.precision, problem.device)
    moves = len(problem.unknowns) > 1 and not is_first  # a flat x says nothing of the positions
    for rows in scan.runs():
        correct_run(
            scan, z.unflatten(1, operator.signal_shape), rows, partial(pull, rows), step, moves
        )
        if not problem.prior.is_empty:
            z.copy_(problem.prior.project(z))
    return root(ratio(squares, problem.fitted_energy))[:, 0].tolist()
