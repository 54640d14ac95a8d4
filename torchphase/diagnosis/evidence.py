"""What a check is given, and what it may find."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from torchphase.operators.base import Operator, mixes_at_random
from torchphase.problem.base import Problem
from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.request import Request
from torchphase.reconstruction.stages import Series, Stage, Start
from torchphase.reconstruction.state import Goal, Run, Sample, State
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
    """

    state: State
    request: Request
    error: float
    over_noise: float = math.nan
    misfits: bool = False
    is_bent: bool = False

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
        return math.prod(self.state.frames.shape) <= LARGEST_REFITTED // (
            1 if mixes_at_random(self.operator) else 8
        )

    def aside(self, solver: Solver[Any], tolerance: float = 0.0) -> State:
        """The sample alone, for a trial that is neither counted nor reported."""
        frames, sample = self.state.frames.take([self.sample.place]), self.sample
        run = Run(self.state.operator, solver, Goal(tolerance), self.state.run.seed)
        return State(run, frames, self.state.operator, [Sample(0, sample.x, [sample.residual])])


Check = Callable[[Evidence], Finding | None]


def short_run(solver: Solver[Any], afresh: bool = True) -> Stage:
    """A solver's start, and a few of its steps."""
    return Series([Start(solver, afresh), Fit(solver, steps=TRIAL_STEPS)])
