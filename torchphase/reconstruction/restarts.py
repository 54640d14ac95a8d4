"""Further attempts for the samples that were not solved."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchphase._tensors import derived_seed, random_normal
from torchphase.operators.blocks import each
from torchphase.problem import Problem
from torchphase.reconstruction.result import Status
from torchphase.reconstruction.stopping import Outcome
from torchphase.solvers.base import constrained, iterate
from torchphase.solvers.projections import HybridInputOutput

# Attempts at one sample run as a batch of at most this many; a success cancels later batches.
ATTEMPTS_PER_BATCH = 4
# An escape is this many feedback steps, and counts if the residual then falls by this factor.
ESCAPE_STEPS, ESCAPE_GAIN, MOST_ESCAPES = 300, 0.8, 4
# A local minimum of a scan is a local flaw. A residual above this is noise or a wrong model.
LARGEST_TRAPPED_RESIDUAL = 0.05


def retry(
    problem: Problem,
    first_guess: Tensor,
    outcomes: list[Outcome],
    restarts: int,
    run: Callable[[Problem, Tensor], list[Outcome]],
    score: Callable[[Problem, Outcome], float],
) -> list[Outcome]:
    """Replace each unsolved outcome by the best scoring of `restarts` more, if that is better."""
    best = list(outcomes)
    for row in range(len(best)):
        for first in range(0, restarts, ATTEMPTS_PER_BATCH):
            if best[row].status == Status.SOLVED:
                break
            attempts = range(first, min(restarts, first + ATTEMPTS_PER_BATCH))
            single = problem.select(torch.tensor([row], device=problem.device))
            starts = torch.cat([_shaken(single, first_guess[row, None], k) for k in attempts])
            candidates = [best[row], *run(single.repeated(len(starts)), starts)]
            best[row] = min(candidates, key=lambda outcome: score(single, outcome))
    return best


def escape(
    problem: Problem, outcomes: list[Outcome], run: Callable[[Problem, Tensor], list[Outcome]]
) -> list[Outcome]:
    """Undo the phase vortices that trap descent on a scan, by feedback from where it stalled."""
    best = list(outcomes)
    for row in range(len(best)):
        for _ in range(MOST_ESCAPES):
            if best[row].status == Status.SOLVED or best[row].residual > LARGEST_TRAPPED_RESIDUAL:
                break
            single = problem.select(torch.tensor([row], device=problem.device))
            z = single.from_signal(best[row].x[None])
            state = iterate(HybridInputOutput(iterations=ESCAPE_STEPS), single, z)
            assert state is not None
            (outcome,) = run(single, state.z)
            if not outcome.residual < ESCAPE_GAIN * best[row].residual:
                break
            best[row] = outcome
    return best


def _shaken(problem: Problem, z: Tensor, attempt: int) -> Tensor:
    """The measured amplitudes sent back with random phases; every other attempt adds z."""
    operator = problem.operator
    dtype = problem.precision if operator.is_real else problem.precision.to_complex()
    seed = derived_seed(problem.seed, attempt)
    noise = random_normal(operator.measurement_shape, dtype, problem.device, seed, "restart")
    rows = problem.row_weights
    weights = problem.amplitude if rows is None else each(torch.mul, problem.amplitude, rows)
    random = problem.precondition(problem.adjoint(problem.sweep.split(noise.sgn()), weights))
    mixed = problem.fitted_to_brightness(random)
    if attempt % 2 == 0:
        mixed = mixed + problem.fitted_to_brightness(z)
    return problem.fitted_to_brightness(constrained(problem, mixed))
