"""The base class of first guesses, and the guess that an operator supplies."""

import torch
from torch import Tensor, nn

from torchphase._batch import prepare
from torchphase._tensors import ArrayLike
from torchphase.operators.base import Operator
from torchphase.problem import Problem


class Initializer(nn.Module):
    """Makes a first guess from the measurements alone."""

    def forward(
        self, y: ArrayLike, op: Operator, valid: ArrayLike | None = None, *, seed: int = 0
    ) -> Tensor:
        """The guess for y of shape (..., *measurement_shape), as (..., *signal_shape)."""
        batch = prepare(y, op, valid=valid)
        problems = (Problem(group.y, op, group.valid, seed=seed) for group in batch.groups(op))
        return batch.restore(torch.cat([item.to_signal(self.guess(item)) for item in problems]))

    def guess(self, problem: Problem) -> Tensor:
        """The guess as (B, n), in the problem's units."""
        raise NotImplementedError


class OperatorGuess(Initializer):
    """The operator's own `first_guess`, scaled to the measured brightness."""

    def guess(self, problem: Problem) -> Tensor:
        pattern = problem.operator.first_guess(problem.seed)
        if pattern is None:
            raise ValueError(
                f"{type(problem.operator).__name__} has no first guess of its own; use a spectral "
                "initializer or pass x0"
            )
        z = problem.prior.project(pattern.to(problem.device, problem.dtype).view(1, -1))
        return problem.fitted_to_brightness(z.expand(len(problem), -1))
