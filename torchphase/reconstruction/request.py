"""What the caller asked for, and the solver for a caller who names none."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchphase._arguments import whole_number
from torchphase.noise import NoiseLike, as_noise, has_outliers
from torchphase.operators.base import Operator, mixes_at_random
from torchphase.priors.combination import CombinedPrior, PriorLike, as_prior
from torchphase.priors.illumination import Absorption, EmptyBackground
from torchphase.priors.total_variation import ResidualTotalVariation
from torchphase.reconstruction.state import Goal
from torchphase.solvers.amplitude_flow import RobustAmplitudeFlow
from torchphase.solvers.base import Solver, with_prior
from torchphase.solvers.lbfgs import AmplitudeLBFGS
from torchphase.solvers.message_passing import MessagePassing
from torchphase.solvers.plug_and_play import PlugAndPlay
from torchphase.solvers.projections import HybridInputOutput
from torchphase.solvers.proximal import ProximalAmplitudeFlow
from torchphase.solvers.spectrum import obstacle

# Message passing with a denoiser settles in tens of steps, and each one is costly.
DENOISER_STEPS = 200


class Reading(NamedTuple):
    """Intensities with what is known of how they were read, which `reconstruct` takes as y.

    Attributes:
        orientation: the number of the turn that the stored frames were given.
        is_centered: the caller said that they have DC in the middle.
        is_probe_guessed: the operator's probe was made from their mean.
    """

    intensity: Any
    orientation: int = 0
    is_centered: bool = False
    is_probe_guessed: bool = False


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `reconstruct`, on which the recipe and the checks depend.

    Attributes:
        solver: with the prior, the noise and the limit of this call.
        own_solver: the caller named it.
        has_prior: the caller gave one.
        x0: the caller's start, (B, *signal_shape).
        is_limited: the caller gave `max_iterations`.
        differentiable: x must be left at the minimum, where its implicit gradients hold.
    """

    operator: Operator
    solver: Solver[Any]
    own_solver: bool = False
    has_prior: bool = False
    x0: Tensor | None = None
    is_limited: bool = False
    restarts: int | None = None
    refine: Sequence[str] = ()
    drop_outliers: bool = False
    differentiable: bool = False
    goal: Goal = Goal.default(torch.float32)  # noqa: RUF009
    seed: int = 0
    reading: Reading = Reading(None)  # noqa: RUF009

    @property
    def limit(self) -> float:
        """The most iterations. A named solver's own number also covers what prepares for it."""
        is_prepared = self.refine or isinstance(self.solver, PlugAndPlay)
        is_shared = self.own_solver and is_prepared and not self.restarts
        return self.solver.iterations if self.is_limited or is_shared else math.inf

    @cached_property
    def prior(self) -> CombinedPrior:
        """What the solver's prior says of x."""
        return CombinedPrior(self.solver.prior, self.operator.signal_shape)

    @property
    def is_automatic(self) -> bool:
        """Whether both the solver and the start are left to us."""
        return not self.own_solver and self.x0 is None

    @property
    def is_smooth_pupil(self) -> bool:
        """Whether x is a pupil, and no solver or prior of the caller's says how to fit it."""
        return (
            self.operator._point_spread is not None and not self.own_solver and self.prior.is_empty
        )

    def starts(self, places: Sequence[int]) -> list[Tensor | None]:
        """The caller's x for some samples. A zero, from which nothing moves, counts as none."""
        if self.x0 is None:
            return [None] * len(places)
        is_given = self.x0.flatten(1).ne(0).any(1).tolist()
        return [self.x0[place] if is_given[place] else None for place in places]


def altered(solver: Solver[Any], **settings: Any) -> Solver[Any]:
    """A copy of a solver with other settings. It shares the parameters."""
    solver = copy.copy(solver)
    solver._modules = dict(solver._modules)
    for name, value in settings.items():
        setattr(solver, name, value)
    return solver


def suits_message_passing(op: Operator) -> bool:
    """The theory is for random projections, which are also what a spectral start needs."""
    return obstacle(op) is None and mixes_at_random(op)


def default_solver(
    op: Operator, prior: PriorLike | None, noise: NoiseLike | None = None, refining: bool = False
) -> Solver[Any]:
    """The solver, where the caller names none. The caller's prior is yet to be added to it."""
    known = CombinedPrior(as_prior(prior), op.signal_shape)
    passes = suits_message_passing(op) and not refining  # refinement changes the operator
    if known.takes_sigma:
        return MessagePassing(noise, iterations=DENOISER_STEPS) if passes else PlugAndPlay(noise)
    if passes and (known.sparse is not None or (noise is not None and not known.is_soft)):
        return MessagePassing(noise)
    return RobustAmplitudeFlow() if has_outliers(as_noise(noise)) else plain_solver(op, prior)


def plain_solver(op: Operator, prior: PriorLike | None) -> Solver[Any]:
    """The solver that needs no model of the noise."""
    traits = op.traits()
    # One or two holograms can be fitted exactly, noise and all, which buries the picture.
    few_frames = math.prod(op.measurement_shape) <= 2 * math.prod(op.signal_shape)
    unsmoothed = prior is None or isinstance(as_prior(prior), Absorption | EmptyBackground)
    if traits._are_holograms and few_frames and unsmoothed:
        return ProximalAmplitudeFlow(prior=ResidualTotalVariation(0.25, iterations=5))
    if CombinedPrior(as_prior(prior), op.signal_shape).is_soft:
        return ProximalAmplitudeFlow()
    if traits.single_pattern:
        return HybridInputOutput(polish=200)
    # A scan is badly conditioned, and its signal is small beside its data.
    return AmplitudeLBFGS(memory=12) if traits.scan or traits.dark_field else AmplitudeLBFGS()


def configured(
    solver: Solver[Any],
    op: Operator,
    prior: PriorLike | None,
    max_iterations: int | None,
    noise: NoiseLike | None,
) -> Solver[Any]:
    """A shallow copy of the solver, with the prior, limit and noise of this run."""
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as tp.AmplitudeLBFGS(); got {solver!r}")
    solver = with_prior(solver, prior)
    if noise is not None:
        if not hasattr(solver, "noise"):
            raise ValueError(
                f"{type(solver).__name__} has no use for the noise; leave out the noise or the "
                "solver, or use MessagePassing or PlugAndPlay"
            )
        solver.noise = as_noise(noise)  # type: ignore[assignment]
    if max_iterations is not None:
        solver.iterations = whole_number(max_iterations, "max_iterations", minimum=0)
    traits = op.traits()
    # Other stages, or a user's code, may confine the object in ways that cannot be seen here.
    is_bare = traits.single_pattern and op.has_orthogonal_columns and not traits.opaque
    if is_bare and getattr(solver, "shrink_wrap", None) is None:
        supported = CombinedPrior(solver.prior, op.signal_shape).support(torch.device("cpu"))
        if supported is None and math.prod(op.measurement_shape) < 1.5 * math.prod(op.signal_shape):
            raise ValueError(
                f"one pattern of shape {op.measurement_shape} cannot determine a signal of shape "
                f"{op.signal_shape} without a support. Pass prior=tp.Support(mask), a signal_shape "
                "of half the pattern, or solver=tp.RAAR(shrink_wrap=tp.ShrinkWrap())"
            )
    return solver
