"""The base class of first guesses, and the guess that an operator supplies."""

import torch
from torch import Tensor, nn

from torchphase._tensors import ArrayLike, power, ratio, root
from torchphase.operators.base import Operator
from torchphase.problem.base import Problem
from torchphase.problem.batch import prepare


class Initializer(nn.Module):
    """Makes a first guess from the measurements alone."""

    def forward(
        self, y: ArrayLike, op: Operator, valid: ArrayLike | None = None, *, seed: int = 0
    ) -> Tensor:
        """The guess for y of shape (..., *measurement_shape), as (..., *signal_shape)."""
        batch = prepare(y, op, valid=valid)
        frames = batch.frames
        problems = (Problem(frames.take(rows), op, seed=seed) for rows in frames.groups(op))
        return batch.restore(torch.cat([item.to_signal(self.guess(item)) for item in problems]))

    def guess(self, problem: Problem) -> Tensor:
        """The guess as (B, n), in the problem's units."""
        raise NotImplementedError


class OperatorGuess(Initializer):
    """The operator's own `first_guess`, or its guess from the data where that fits better."""

    def guess(self, problem: Problem) -> Tensor:
        pattern = problem.operator.first_guess(problem.seed)
        if pattern is None:
            raise ValueError(
                f"{type(problem.operator).__name__} has no first guess of its own; use a spectral "
                "initializer or pass x0"
            )
        z = problem.prior.project(pattern.to(problem.device, problem.dtype).view(1, -1))
        z = problem.fitted_to_brightness(z.expand(len(problem), -1))
        informed = informed_guess(problem)
        if informed is None:
            return z
        misses = [problem.residual(problem.field(start.detach())) for start in (informed, z)]
        return torch.where(misses[0] < misses[1], informed, z)


class Uniform(Initializer):
    """A constant of about the measured brightness.

    Random masks make it as good as a random start, and far better for a picture with a mean.
    """

    def guess(self, problem: Problem) -> Tensor:
        level = root(ratio(problem.energy / problem.count, problem.gain * problem.size))
        z = level.to(problem.dtype).expand(-1, problem.size)
        inverse = problem.operator.balance(problem.precision, problem.device).inverse
        # What no light reaches stays zero.
        return z * (inverse > 0).view(-1, problem.size) if inverse.ndim in (1, 3) else z


class TransportOfIntensity(Initializer):
    """The linear estimate from three or more holograms or two close ones, however well it fits.

    Teague, "Deterministic phase retrieval: a Green's function solution", fitted over all the
    distances. The default start is this or the plane wave, whichever fits better.
    """

    def guess(self, problem: Problem) -> Tensor:
        z = informed_guess(problem) if problem.operator.traits().near_field else None
        if z is None:
            raise ValueError(
                "TransportOfIntensity needs a Propagation to three or more distances, or two close "
                "ones; leave the initializer out"
            )
        return z


def informed_guess(problem: Problem) -> Tensor | None:
    """The start that the operator makes from the data, if it makes one."""
    operator = problem.operator
    if not (operator.traits().near_field or operator.traits().dark_field) or operator.traits().scan:
        return None
    if problem.sweep.is_streamed:
        return None
    y = problem.signal_intensity.joined().unflatten(1, operator.measurement_shape)
    if problem.valid is not None:  # fill the gaps with each frame's mean
        axes = tuple(range(-operator.frame_ndim, 0))
        valid = problem.valid.joined().unflatten(1, operator.measurement_shape)
        mean = ratio(y.sum(axes, keepdim=True), valid.sum(axes, keepdim=True))
        y = y + (1 - valid) * mean
    x = operator.guess_from(y)
    if x is None:
        return None
    x = problem.visible(x.flatten(1)) if operator.traits().dark_field else x
    z = x.flatten(1) if problem.dtype.is_complex else root(power(x)).flatten(1)
    return problem.fitted_to_brightness(problem.prior.project(z.to(problem.dtype)))
