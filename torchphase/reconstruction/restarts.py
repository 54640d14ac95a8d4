"""Other points to start from, for the samples that were not solved."""

import torch
from torch import Tensor

from torchphase._tensors import derived_seed, random_normal
from torchphase.initializers.base import Uniform
from torchphase.initializers.sparse import LargestCoordinate, explicit_matrix
from torchphase.initializers.spectral import OptimalSpectral
from torchphase.problem.base import Problem
from torchphase.problem.blocks import each
from torchphase.solvers.base import constrained, iterate
from torchphase.solvers.projections import HybridInputOutput

ESCAPE_STEPS = 300


def escaped(problem: Problem, first: Tensor, best: Tensor, attempt: int) -> Tensor:
    """Undo the phase vortices that trap descent on a scan, by feedback from where it stalled."""
    state = iterate(HybridInputOutput(iterations=ESCAPE_STEPS), problem, best)
    assert state is not None
    return state.z


def other_kind(problem: Problem, first: Tensor, best: Tensor, attempt: int) -> Tensor:
    """The spectral start, for an operator that only seemed to bring a guess of its own."""
    return constrained(problem, OptimalSpectral().guess(problem))


def constant(problem: Problem, first: Tensor, best: Tensor, attempt: int) -> Tensor:
    """An even x, for optics that only seemed to mix it well enough for a spectral start."""
    return constrained(problem, Uniform().guess(problem))


def same_start(problem: Problem, first: Tensor, best: Tensor, attempt: int) -> Tensor:
    """The first guess, for a stage with a solver of its own; later attempts are `shaken`."""
    return shaken(problem, first, best, attempt) if attempt else first


def onwards(problem: Problem, first: Tensor, best: Tensor, attempt: int) -> Tensor:
    """The best estimate so far."""
    return best


def next_coordinate(problem: Problem, first: Tensor, best: Tensor, attempt: int) -> Tensor:
    """The next candidate for the largest entry of a sparse signal."""
    if explicit_matrix(problem) is None:
        return shaken(problem, first, best, attempt)
    return constrained(problem, LargestCoordinate(attempt + 1).guess(problem))


def shaken(problem: Problem, first: Tensor, best: Tensor, attempt: int) -> Tensor:
    """The measured amplitudes sent back with random phases; every other attempt adds `first`."""
    sweep = problem.sweep
    dtype = problem.precision if problem.operator.is_real else problem.precision.to_complex()
    seed = derived_seed(problem.seed, attempt)
    noise = random_normal(sweep.field_shape, dtype, problem.device, seed, "restart")
    rows = problem.row_weights
    weights = problem.amplitude if rows is None else each(torch.mul, problem.amplitude, rows)
    random = problem.precondition(problem.adjoint(sweep.split_field(noise.sgn()), weights))
    mixed = problem.fitted_to_brightness(random)
    if attempt % 2 == 0:
        mixed = mixed + problem.fitted_to_brightness(first)
    return problem.fitted_to_brightness(constrained(problem, mixed))
