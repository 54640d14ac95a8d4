"""Block Kaczmarz: x is corrected after every block of measurements."""

import dataclasses
import math
from functools import partial
from typing import Unpack

import torch
from torch import Tensor

from torchphase._tensors import dot, power, ratio, root, tracks_gradient
from torchphase.initializers.base import Initializer, Uniform
from torchphase.operators.row_blocks import RowBlock
from torchphase.problem.base import Problem
from torchphase.solvers.base import Assessment, Iterate
from torchphase.solvers.gradient import Options, ScheduledSolver
from torchphase.solvers.schedule import Setting

# A complex field shows only half of an error, so with few blocks it pays to overshoot.
MOST_RELAXATION = 1.3


@dataclasses.dataclass(frozen=True)
class KaczmarzState(Iterate):
    """The estimate, and the field and modulus of the first block if they are known."""

    ahead: tuple[Tensor, Tensor] | None = None


class Kaczmarz(ScheduledSolver[KaczmarzState]):
    """For each block B in turn: z ← z + μ·MBᴴ(√y·w/|w| − w), with w = Bz and M ≈ (BᴴB)⁺.

    A step is one pass over the blocks: a mask, a distance, a run of a scan's positions, or n/4 rows
    of a matrix. One mask removes half of the squared error, so a pass over L masks divides the
    error by about 2^(L/2). The last block's noise stays in z, so finish noisy data with
    `AmplitudeLBFGS`, as the default plan does. Constraints act after each block, and other priors
    after each pass. Starts from a constant. Wei, "Solving systems of phaseless equations via
    Kaczmarz methods: a proof of concept study". See also `Solver` and `ScheduledSolver`.

    Args:
        step: the relaxation μ. By default 1 for a real field, and for a complex one 1 + 1.5n/m up
            to 1.3.
    """

    patience = 10
    improvement = 1e-2

    def __init__(
        self,
        *,
        iterations: int = 200,
        step: Setting | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, step, **options)
        if self.line_search is not None:
            raise ValueError("Kaczmarz has no line search; give step a number, or leave it out")

    def default_initializer(self) -> Initializer:
        return Uniform()

    def start(self, problem: Problem, z: Tensor) -> KaczmarzState:
        problem.block_targets  # noqa: B018  (before any checkpointed step)
        return KaczmarzState(z)

    def advance(self, problem: Problem, state: KaczmarzState, index: int) -> KaczmarzState:
        operator, prior = problem.operator, problem.prior
        default = 1 + 1.5 * problem.size / math.prod(operator.measurement_shape)
        relaxation = self.step(
            index, state.z, 1.0 if operator.is_real else min(default, MOST_RELAXATION)
        )
        blocks, x, ahead = problem.row_blocks, _as_input(problem, state.z), state.ahead
        floor = problem.scale.new_full((), problem.floor)
        is_plain = prior.is_empty and problem.sweep.readout is None and not torch.is_grad_enabled()
        relays = is_plain and blocks[0].onward is not None
        # A relay hands on the corrected field, and otherwise only the correction goes back.
        offset = torch.zeros_like(floor) + (float(relays) - relaxation)
        weigh = partial(_weighted, problem, relaxation, offset)
        if relays:
            field, modulus = ahead or _look(problem, blocks[0], x, floor)
            for block, data in zip(blocks, problem.block_targets, strict=True):
                modulus = modulus if block is blocks[0] else _modulus(problem, field, floor)
                field = block.onward(weigh(field, modulus, *data))  # type: ignore[misc]
            return KaczmarzState(field.flatten(1))

        x = x.clone() if x.dtype == state.z.dtype else x  # the blocks overwrite it
        for block, data in zip(blocks, problem.block_targets, strict=True):
            field, modulus = ahead or _look(problem, block, x, floor)
            ahead = None
            x = block.correct(weigh(field, modulus, *data), x)
            if not prior.is_empty:
                x = _as_input(problem, prior.project(_as_signal(problem, x)))
        z = _as_signal(problem, x)
        if prior.is_soft:
            z = prior.apply(z * prior.rotation(z), problem.scale)
        return KaczmarzState(z)

    def assess(
        self, problem: Problem, state: KaczmarzState, index: int
    ) -> tuple[KaczmarzState, Assessment]:
        """The first block's residual stands for all, as the next pass needs its field anyway."""
        x, floor = _as_input(problem, state.z), problem.scale.new_full((), problem.floor)
        field, modulus = _look(problem, problem.row_blocks[0], x, floor)
        target, valid = problem.block_targets[0]
        misfit = modulus - target
        misfit = misfit if valid is None else misfit.mul_(valid)
        residual = root(ratio(dot(misfit, misfit), dot(target, target)))
        return KaczmarzState(state.z, (field, modulus)), Assessment(residual, residual)


def _as_input(problem: Problem, z: Tensor) -> Tensor:
    dtype = problem.dtype if problem.operator.is_real else problem.dtype.to_complex()
    return z.to(dtype).unflatten(1, problem.operator.signal_shape)


def _as_signal(problem: Problem, x: Tensor) -> Tensor:
    return (x if problem.dtype.is_complex else x.real).flatten(1)


def _look(problem: Problem, block: RowBlock, x: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    field = block.forward(x)
    return field, _modulus(problem, field, floor)


def _modulus(problem: Problem, field: Tensor, floor: Tensor) -> Tensor:
    """√(Σ|w|²) for each pixel of a block, (B, k), and never quite zero."""
    readout, flat = problem.sweep.readout, field.flatten(1)
    if readout is None and flat.is_complex() and not tracks_gradient(flat):
        real, imaginary = torch.view_as_real(flat).unbind(-1)
        return torch.addcmul(floor, real, real).addcmul_(imaginary, imaginary).sqrt_()
    return ((power(flat) if readout is None else readout.pool(power(flat))) + floor).sqrt()


def _weighted(
    problem: Problem,
    relaxation: Tensor | float,
    offset: Tensor,
    field: Tensor,
    modulus: Tensor,
    target: Tensor,
    valid: Tensor | None,
) -> Tensor:
    """(μ√y/|w| + offset)·w, where an invalid pixel is taken to have measured |w|."""
    in_place = not tracks_gradient(field, target, offset)
    target = target if valid is None else torch.lerp(modulus, target, valid)
    if in_place and not isinstance(relaxation, Tensor):
        weight = torch.addcdiv(offset, target, modulus, value=relaxation, out=modulus)
    else:
        weight = target / modulus * relaxation + offset
    return problem.sweep.weighted(field.flatten(1), weight, in_place).view(field.shape)
