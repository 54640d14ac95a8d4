"""The step that gradient methods share: loss, truncation rule, step rule, momentum and prior."""

import dataclasses
import inspect
from functools import partial
from typing import Generic, TypedDict, Unpack

import torch
from torch import Tensor

from torchphase._tensors import dot, ratio, real_product, tracks_gradient
from torchphase.initializers.base import Initializer
from torchphase.priors.combination import PriorLike
from torchphase.problem.base import Field, Problem
from torchphase.problem.blocks import Blocks, each
from torchphase.problem.statistics import median
from torchphase.solvers.backtracking import Backtracking, decrease_along
from torchphase.solvers.base import Assessment, Iterate, Solver, State, stored_field
from torchphase.solvers.losses import Loss
from torchphase.solvers.schedule import Learnable, Schedule, Setting, make_schedules

Step = Setting | Backtracking


class Options(TypedDict, total=False):
    """The arguments that a method takes as `**options`, and passes on to `ScheduledSolver`."""

    initializer: Initializer | None
    prior: PriorLike | None
    learnable: Learnable
    shared: bool
    checkpoint: bool


class ScheduledSolver(Solver[State], Generic[State]):
    """A solver with a step rule and other settings that can be learned.

    Args:
        step: a number, one for each iteration, `Backtracking()`, or None for the method's own.
        settings: the other schedules by name; each becomes an attribute.
        learnable: True learns the step and every threshold, and the momentum if it is not zero.
            A list of names learns those.
        shared: learn one value for all iterations instead of one for each.
    """

    step: Schedule

    def __init_subclass__(cls) -> None:
        """Spell out `**options` in the signature, for `help`, configs and checkpoints."""
        if "__init__" not in vars(cls):
            return
        signature = inspect.signature(cls.__init__)
        *own, last = signature.parameters.values()
        if last.annotation == Unpack[Options]:
            shared = inspect.signature(ScheduledSolver.__init__).parameters
            own += [
                shared[name].replace(kind=last.KEYWORD_ONLY) for name in Options.__annotations__
            ]
            cls.__init__.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]

    def __init__(
        self,
        iterations: int,
        step: Step | None = None,
        settings: dict[str, Setting] | None = None,
        initializer: Initializer | None = None,
        prior: PriorLike | None = None,
        learnable: Learnable = False,
        shared: bool = False,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(iterations, initializer, prior, checkpoint)
        self.line_search = step if isinstance(step, Backtracking) else None
        base = None if isinstance(step, Backtracking) else step
        schedules = make_schedules(
            {"step": base, **(settings or {})}, iterations, learnable, shared
        )
        for name, schedule in schedules.items():
            self.add_module(name, schedule)
        self.learnable, self.shared = learnable, shared


@dataclasses.dataclass(frozen=True)
class GradientState(Iterate):
    """The estimate, the one before it, its field if known, and ‖z₀‖² for unit-variance rows."""

    previous: Tensor
    field: Field | None
    initial_energy: Tensor


class GradientSolver(ScheduledSolver[GradientState]):
    """z ← prior(z + μ·Aᴴ(mask ⊙ c ⊙ Az)/m + β·(z − z_previous)) for unit-variance rows.

    A named method sets `loss`, which gives c, and overrides the hooks in which it differs.

    Attributes:
        single_pass: no hook needs a statistic of the whole field, so it is never stored.
    """

    loss: Loss
    momentum: Schedule
    single_pass = False

    def default_step(self, problem: Problem, index: int) -> float:
        """The paper's μ."""
        raise NotImplementedError

    def truncation(self, problem: Problem, z: Tensor, field: Field, index: int) -> Blocks | None:
        """The weight of each term, usually 1 or 0; None keeps them all."""
        return None

    def scaled(self, problem: Problem, state: GradientState, gradient: Tensor) -> Tensor:
        """The direction for a step of one."""
        return gradient * (problem.count * problem.gain).reciprocal()

    def searched_terms(
        self, problem: Problem, z: Tensor, field: Field, direction: Tensor, turn: Field, index: int
    ) -> Blocks | None:
        """The terms, 1 or 0, of the line search's objective; None for those of the gradient."""
        return None

    def shrunk(
        self, problem: Problem, z: Tensor, field: Field, step: Tensor | float, index: int
    ) -> Tensor:
        """The method's own treatment of z after a step from the point with this field."""
        return z

    def start(self, problem: Problem, z: Tensor) -> GradientState:
        return GradientState(z, z, None, problem.gain * dot(z, z))

    def advance(self, problem: Problem, state: GradientState, index: int) -> GradientState:
        z = state.z
        lazy = self.single_pass and self.line_search is None and state.field is None
        field = problem.field(z) if lazy else stored_field(problem, z, state.field)
        mask = self.truncation(problem, z, field, index)
        weights = each(self.loss.weight, field.power, problem.intensity, problem.floor)
        weights = weights if mask is None else each(torch.mul, weights, mask)
        gradient = problem.adjoint(field.values, weights)
        direction = self.scaled(problem, state, gradient)
        if self.line_search is None:
            step = self.step(index, z, self.default_step(problem, index))
            moved = self.shrunk(problem, z + step * direction, field, step, index)
            return self.settle(problem, state, moved, None, index)

        along = problem.sweep.forward(direction)
        along = along.stored() if tracks_gradient(direction) else along.remembered()
        with torch.no_grad():
            turn = Field(along, problem.light(along))
            terms = self.searched_terms(problem, z, field, direction, turn, index) or mask
            decrease = partial(decrease_along, problem, self.loss, field, turn, terms)
            found = self.line_search.search(decrease, dot(gradient, direction))
        step = self.step(index, z, found)
        stepped = z + step * direction
        moved = self.shrunk(problem, stepped, field, step, index)
        known = _stepped_field(problem, field, along, step) if moved is stepped else None
        return self.settle(problem, state, moved, known, index)

    def settle(
        self, problem: Problem, state: GradientState, z: Tensor, field: Field | None, index: int
    ) -> GradientState:
        """Apply momentum and the prior to a new z whose field, if known, is given."""
        previous = state.z
        if not self.momentum.is_zero:
            z, field = z + self.momentum(index, z) * (previous - state.previous), None
        if not problem.prior.is_empty:
            if problem.prior.is_soft:
                rotation = problem.prior.rotation(z)
                z, previous = z * rotation, previous * rotation
            residual = problem.residual(problem.field(z)) if problem.prior.takes_sigma else None
            z, field = problem.prior.apply(z, problem.scale, residual), None
        # A checkpoint keeps its inputs, and a field is m/n times the size of z.
        field = None if field is None or problem.checkpointing else field.stored()
        return GradientState(z, previous, field, state.initial_energy)

    def assess(
        self, problem: Problem, state: GradientState, index: int
    ) -> tuple[GradientState, Assessment]:
        field = stored_field(problem, state.z, state.field)
        progress = residual = problem.residual(field)
        if self.rejects_outliers:
            progress = median(problem, each(torch.abs, problem.misfit(field)))
        return dataclasses.replace(state, field=field), Assessment(residual, progress)


def _stepped_field(problem: Problem, field: Field, turn: Blocks, step: Tensor) -> Field:
    """The field w + step·turn, in the memory of w unless autograd needs that.

    It is lazy, and so costs nothing when momentum or a prior moves z again.
    """
    if problem.sweep.readout is not None or tracks_gradient(field.values[0], turn[0], step):
        return problem.field_of(each(torch.addcmul, field.values, turn, step))
    values = each(Tensor.addcmul_, field.values, turn, step)
    return Field(values, each(real_product, values, values, field.power))


def per_initial_energy(problem: Problem, state: GradientState, gradient: Tensor) -> Tensor:
    """gradient/(m‖z₀‖²): the intensity loss has a curvature that grows with the signal."""
    return gradient * ratio(1, problem.count * problem.gain * state.initial_energy)
