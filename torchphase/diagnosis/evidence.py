"""What a check is given, and what it may find."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchphase._tensors import power, ratio
from torchphase.metrics import best_plane_wave
from torchphase.operators.base import Operator, mixes_at_random
from torchphase.problem.base import Problem
from torchphase.problem.sensitivity import seen_variances
from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.request import Request
from torchphase.reconstruction.stages import Series, Stage, Start
from torchphase.reconstruction.state import Goal, Run, Sample, State
from torchphase.refinement.instrument import automatic, with_detector
from torchphase.solvers.base import Solver

# The steps of a fit that only has to show which way things go.
TRIAL_STEPS = 25
# In pixels. Random projections need far fewer steps than images do.
LARGEST_REFITTED = 2**23


class Finding(NamedTuple):
    """A note; and any pixels (*measurement_shape) that it is about, and error that it implies."""

    note: str
    suspect: Tensor | None = None
    error: float = 0.0


@dataclasses.dataclass
class Evidence:
    """One sample at the end of its run.

    Attributes:
        error: the relative error that the noise and the unfinished steps leave in x.
        over_noise: the misfit over what counting photons leaves, or NaN where that is unknown.
        misfits: it is not just noise.
        is_bent: it follows the brightness.
        is_part: it stands for a large scan, so x was fitted to more frames than these.
    """

    state: State
    request: Request
    error: float
    over_noise: float = math.nan
    misfits: bool = False
    is_bent: bool = False
    is_part: bool = False

    @property
    def sample(self) -> Sample:
        return self.state.samples[0]

    @cached_property
    def operator(self) -> Operator:
        """This sample's own, if the operator is batched."""
        return self.state.frames.take([self.sample.place]).operator(self.state.operator)

    @cached_property
    def problem(self) -> Problem:
        return self.state.problem()

    @cached_property
    def z(self) -> Tensor:
        """The estimate in the problem's units, (1, n)."""
        return self.problem.from_signal(self.state.x)

    @property
    def can_refit(self) -> bool:
        """Whether the data are few enough for a check to fit them again."""
        most = LARGEST_REFITTED // (1 if mixes_at_random(self.operator) else 8)
        frames = self.state.frames
        return self.is_part or (math.prod(frames.shape) <= most and frames.team.size == 1)

    @cached_property
    def _part_state(self) -> State | None:
        return None if self.can_refit else self.state.worst_part()

    @property
    def part(self) -> "Evidence":
        """Of a large scan, the frames around the one that fits worst; of other data, all."""
        if self._part_state is None:
            return self
        return dataclasses.replace(self, state=self._part_state, is_part=True)

    @cached_property
    def weights(self) -> Tensor:
        """One where x gets the most light, and less elsewhere, (*signal_shape)."""
        variances, shape = seen_variances(self.problem), self.sample.x.shape
        if self.operator.traits().dark_field:  # its variances are those of the spectrum
            return torch.ones_like(variances).view(shape)
        light = ratio(1, variances)
        return (light / light.max()).square().view(shape)

    @cached_property
    def contrast(self) -> float:
        """The spread of x about a plane wave, over its root mean square."""
        x, weights = self.sample.x, self.weights
        if x.ndim == 2 and x.is_complex():
            stride = 1 + max(x.shape) // 512  # a plane wave stays one
            x, weights = x[::stride, ::stride], weights[::stride, ::stride]
            wave = best_plane_wave((x * weights).cpu().cdouble())[0]
            x = x * wave.conj().to(x.dtype).to(x.device)
        return spread(x, weights) or 1.0

    @cached_property
    def untried(self) -> list[str]:
        """What `refine="auto"` would try and has not been tried."""
        done = {*self.state.refined, *self.request.refine}
        if "auto" in done or self.state.frames.members:
            return []
        return automatic(with_detector(self.operator), done)

    def aside(self, solver: Solver[Any], tolerance: float = 0.0) -> State:
        """The sample alone, for a trial that is neither counted nor reported."""
        frames, sample = self.state.frames.take([self.sample.place]), self.sample
        run = Run(self.state.operator, solver, Goal(tolerance), self.state.run.seed)
        return State(run, frames, self.state.operator, [Sample(0, sample.x, [sample.residual])])


def spread(x: Tensor, weights: Tensor) -> float:
    """The weighted standard deviation of x, over its root mean square."""
    squares = power(x - (x * weights).sum() / weights.sum())
    return float(ratio((squares * weights).sum(), (power(x) * weights).sum()).sqrt())


Check = Callable[[Evidence], Finding | None]


def on_a_part(check: Check) -> Check:
    """For a check that costs too much on a large scan, and whose finding holds for all of it."""

    @wraps(check)
    def quicker(evidence: Evidence) -> Finding | None:
        part = evidence.part
        if not part.is_part:
            return check(evidence)
        return evidence.state.frames.team.by_the_first(lambda: check(part))

    return quicker


def first_on_a_part(check: Check) -> Check:
    """For a check that must find every bad pixel: it reads a large scan only if a part has one."""

    @wraps(check)
    def quicker(evidence: Evidence) -> Finding | None:
        part, team = evidence.part, evidence.state.frames.team
        is_clear = part.is_part and team.by_the_first(lambda: check(part) is None)
        return None if is_clear else check(evidence)

    return quicker


def without_rim(region: Tensor) -> Tensor:
    """A rectangle of flags, less a seventh of its size on each side."""
    places, inner = region.nonzero(), torch.zeros_like(region)
    ends = zip(places.amin(0).tolist(), (places.amax(0) + 1).tolist(), strict=True)
    inner[tuple(slice(a + (b - a) // 7, b - (b - a) // 7) for a, b in ends)] = True
    return inner & region


def short_run(solver: Solver[Any], afresh: bool = True) -> Stage:
    """A solver's start, and a few of its steps."""
    return Series([Start(solver, afresh), Fit(solver, steps=TRIAL_STEPS)])
