"""Proposals of other points to start from. Each takes a state and the number of the attempt."""

import torch
from torch import Tensor

from torchphase._tensors import derived_seed, random_normal
from torchphase.initializers.base import Initializer, Uniform
from torchphase.initializers.sparse import LargestCoordinate, explicit_matrix
from torchphase.initializers.spectral import OptimalSpectral
from torchphase.problem.blocks import each
from torchphase.reconstruction.state import State
from torchphase.solvers.base import constrained


def the_estimate(state: State, attempt: int) -> State:
    """The best x so far, for a trial of another solver."""
    return state.with_x(state.x)


def a_spectral_start(state: State, attempt: int) -> State:
    """For an operator that only seemed to bring a guess of its own."""
    return _guessed(state, OptimalSpectral())


def a_flat_start(state: State, attempt: int) -> State:
    """For optics that only seemed to mix x well enough for a spectral start."""
    return _guessed(state, Uniform())


def the_next_coordinate(state: State, attempt: int) -> State:
    """The next candidate for the largest entry of a sparse signal."""
    if explicit_matrix(state.problem()) is None:
        return random_phases(state, attempt)
    return _guessed(state, LargestCoordinate(attempt + 1))


def the_first_guess(state: State, attempt: int) -> State:
    """For a trial of another solver; later attempts have `random_phases`."""
    return random_phases(state, attempt) if attempt else state.with_x(_first_guesses(state))


def random_phases(state: State, attempt: int) -> State:
    """The measured amplitudes sent back with them. Every other attempt adds the first guess."""
    problem = state.problem()
    sweep, rows = problem.sweep, problem.row_weights
    dtype = problem.precision if problem.operator.is_real else problem.precision.to_complex()
    seed = derived_seed(problem.seed, attempt)
    noise = random_normal(sweep.field_shape, dtype, problem.device, seed, "restart")
    weights = problem.amplitude if rows is None else each(torch.mul, problem.amplitude, rows)
    random = problem.precondition(problem.adjoint(sweep.split_field(noise.sgn()), weights))
    mixed = problem.fitted_to_brightness(random)
    if attempt % 2 == 0:
        mixed = mixed + problem.fitted_to_brightness(problem.from_signal(_first_guesses(state)))
    z = problem.fitted_to_brightness(constrained(problem, mixed))
    return state.with_x(problem.to_signal(z))


def one_of_the_best(state: State, attempt: int) -> State:
    """The best x and its rivals in turn, with a trace of random phases so that no run repeats."""
    chosen = [[s, *s.rivals][attempt % (1 + len(s.rivals))].x for s in state.samples]
    return state.with_x(torch.stack(chosen).lerp(random_phases(state, attempt).x, 0.1))


def _first_guesses(state: State) -> Tensor:
    return torch.stack([sample.start for sample in state.samples])


def _guessed(state: State, initializer: Initializer) -> State:
    problem = state.problem()
    return state.with_x(problem.to_signal(constrained(problem, initializer.guess(problem))))
