"""The solver interface and the one loop that runs it."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchphase._arguments import whole_number
from torchphase._precision import full_precision
from torchphase._tensors import ArrayLike
from torchphase.initializers.base import Initializer, OperatorGuess
from torchphase.metrics import align_phase
from torchphase.operators.base import Operator
from torchphase.priors.combination import PriorLike, as_prior
from torchphase.problem.base import Field, Problem
from torchphase.problem.batch import prepare


@dataclasses.dataclass(frozen=True)
class Iterate:
    """What every solver state holds: the estimate z, (B, n). Subclasses add the rest."""

    z: Tensor


State = TypeVar("State", bound=Iterate)


class Assessment(NamedTuple):
    """How a run is going, as (B, 1) tensors.

    `residual` may be an estimate; it is checked before a sample is called solved. `progress` is
    whatever falls while the solver is getting somewhere, or infinity while it cannot tell.
    """

    residual: Tensor
    progress: Tensor


class Solver(nn.Module, Generic[State]):
    """A method as a state and a step. It holds no operator, and no state between calls.

    Args:
        iterations: the steps that a call runs, and the most that `reconstruct` allows.
        initializer: makes the first guess. By default the operator's own guess if it has one,
            and otherwise the start from the method's paper.
        prior: a module applied after each step, or a list of them.
        checkpoint: recompute each step in the backward pass instead of keeping its activations.

    Attributes:
        patience, improvement: `reconstruct` calls a sample stationary after `patience` steps in
            which its progress did not fall by the share `improvement`.
        creeps: with a soft prior the progress never quite stops, so other limits are needed.
        rejects_outliers: the method ignores pixels that do not fit.
        needs_oversampling: the method needs more measurements than unknowns.
        adapts: `reconstruct` now and then fits the preconditioner to the present point.
        knows_residual: the residual from `assess` is exact, and needs no check.
    """

    patience = 30
    improvement = 1e-3
    creeps = True
    rejects_outliers = False
    needs_oversampling = True
    adapts = False
    knows_residual = False

    def __init__(
        self,
        iterations: int,
        initializer: Initializer | None = None,
        prior: PriorLike | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        if initializer is not None and not isinstance(initializer, Initializer):
            raise TypeError(
                f"initializer must be an Initializer, such as tp.TruncatedSpectral(); got "
                f"{initializer!r}. Pass a fixed first guess as x0"
            )
        self.iterations = whole_number(iterations, "iterations", minimum=0)
        self.initializer = initializer
        self.prior = as_prior(prior)
        self.checkpoint = checkpoint

    def default_initializer(self) -> Initializer:
        """The start from the method's paper."""
        raise NotImplementedError

    def start(self, problem: Problem, z: Tensor) -> State:
        """The state before the first step."""
        raise NotImplementedError

    def advance(self, problem: Problem, state: State, index: int) -> State:
        """Step number `index`, counted from zero."""
        raise NotImplementedError

    def assess(self, problem: Problem, state: State, index: int) -> tuple[State, Assessment]:
        """Judge the state after `index` steps. It is returned with any work worth keeping."""
        residual = problem.residual(problem.field(state.z))
        return state, Assessment(residual, residual)

    def first_guess(self, problem: Problem, x0: Tensor | None = None) -> Tensor:
        """x0 or the initializer's guess, as (B, n), within the hard constraints."""
        if x0 is not None:
            z = problem.from_signal(x0)
        elif self.initializer is not None:
            z = self.initializer.guess(problem)
        elif problem.operator.first_guess(problem.seed) is not None:
            z = OperatorGuess().guess(problem)
        else:
            z = self.default_initializer().guess(problem)
        return constrained(problem, z)

    def forward(
        self,
        y: ArrayLike,
        op: Operator,
        x0: ArrayLike | None = None,
        valid: ArrayLike | None = None,
    ) -> Tensor:
        """Run exactly `iterations` differentiable steps.

        Args:
            y: intensities, (..., *op.measurement_shape).
            op: the operator.
            x0: the first guess, (..., *op.signal_shape).
            valid: True for the pixels to trust; broadcasts to y.

        Returns:
            The estimate, (..., *op.signal_shape).
        """
        batch = prepare(y, op, x0, valid)
        frames, estimates = batch.frames, []
        with full_precision(batch.like.device):
            for rows in frames.groups(op):
                problem = Problem(
                    frames.take(rows), op, prior=self.prior, checkpointing=self.checkpoint
                )
                start = None if batch.x0 is None else batch.x0[rows.start : rows.stop]
                state = iterate(self, problem, self.first_guess(problem, start))
                assert state is not None
                estimates.append(problem.to_signal(state.z))
        return batch.restore(torch.cat(estimates))

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}"


Watcher = Callable[[Problem, State, int], tuple[Problem, State] | None]


def iterate(
    solver: Solver[State], problem: Problem, z: Tensor, watch: Watcher[State] | None = None
) -> State | None:
    """The loop. `watch` sees every state, and hands back the samples that go on, if any do."""
    state = solver.start(problem, z)
    for index in range(solver.iterations + 1):
        if watch is not None:
            remaining = watch(problem, state, index)
            if remaining is None:
                return None
            problem, state = remaining
        if index < solver.iterations:
            state = problem.run(solver.advance, problem, state, index)
    return state


def with_prior(solver: Solver[State], prior: PriorLike | None) -> Solver[State]:
    """A copy that shares the solver's parameters, and applies one more prior after its own."""
    solver = copy.copy(solver)
    solver._modules = dict(solver._modules)
    solver.prior = as_prior(solver.prior, prior)
    return solver


def constrained(problem: Problem, z: Tensor) -> Tensor:
    """z in the problem's type and hard constraints, turned first if its phase is in the way."""
    if problem.prior.is_non_negative or (z.is_complex() and not problem.dtype.is_complex):
        z = align_phase(z).real
    return problem.prior.project(z.to(problem.dtype))


def stored_field(problem: Problem, z: Tensor, field: Field | None) -> Field:
    """The field of z: the one at hand, or else a new one."""
    return problem.field(z).stored() if field is None else field
