"""The search and the polish of the solvers that descend the smoothed amplitude loss."""

import dataclasses

import torch
from torch import Tensor

from torchphase._tensors import any_false
from torchphase.initializers.base import Initializer
from torchphase.initializers.spectral import OptimalSpectral
from torchphase.problem.base import Problem
from torchphase.solvers.amplitude_loss import Stage, amplitude_sweep, noise_level
from torchphase.solvers.base import Assessment
from torchphase.solvers.gradient import ScheduledSolver
from torchphase.solvers.quasi_newton import Descent

# The search ends once this many steps together have not lowered its loss by this share.
SEARCH_PATIENCE = 10
SEARCH_IMPROVEMENT = 1e-2


@dataclasses.dataclass(frozen=True)
class SmoothedState(Descent):
    """A descent, and the stage that each sample is in. Its `loss` is a sum of squares, 2f."""

    stage: Stage
    earlier: tuple[Tensor, ...] = ()  # the losses before the last few steps of the search
    velocity: Tensor | None = None  # the last step, where steps have momentum


class SmoothedSolver(ScheduledSolver[SmoothedState]):
    """Searches, then polishes, as `AmplitudeLBFGS` describes. A subclass says how z moves."""

    patience = 5
    improvement = 1e-4
    search: bool

    def move(
        self, problem: Problem, state: SmoothedState, step: Tensor | float, staying: Tensor | None
    ) -> SmoothedState:
        """The state at the next z. Samples that are not `staying` have just changed their loss."""
        raise NotImplementedError

    def default_initializer(self) -> Initializer:
        return OptimalSpectral()

    def start(self, problem: Problem, z: Tensor) -> SmoothedState:
        stage = Stage.search(problem)
        if not self.search:
            squares = problem.residual(problem.field(z)).square() * problem.energy
            stage = stage.moved_on(noise_level(problem, squares))
        elif not z.is_cpu and self.iterations > SEARCH_PATIENCE:
            problem.headroom  # noqa: B018  (a device will need it, whether or not a search stalls)
        loss, gradient, residual = amplitude_sweep(problem, z, stage)
        ones = torch.ones_like(loss)
        # A complex field shows only the radial half of an error, which halves the curvature.
        stiffness = ones if problem.operator.is_real else ones / 1.5
        return SmoothedState(z, loss, gradient, residual, None, stiffness, ones, stage)

    def advance(self, problem: Problem, state: SmoothedState, index: int) -> SmoothedState:
        stage, loss, staying = state.stage, state.loss.detach(), None
        if len(state.earlier) == SEARCH_PATIENCE:
            margin = -1 / (1 - SEARCH_IMPROVEMENT)
            staying = state.earlier[0].addcmul(stage.searching, loss, value=margin) >= 0
            if any_false(staying):
                stage = stage.moved_on(noise_level(problem, state.loss), staying)
        earlier = (*state.earlier, loss)[-SEARCH_PATIENCE:] if self.search else ()
        state = dataclasses.replace(state, stage=stage, earlier=earlier)
        return self.move(problem, state, self.step(index, state.z), staying)

    def assess(
        self, problem: Problem, state: SmoothedState, index: int
    ) -> tuple[SmoothedState, Assessment]:
        progress = state.loss.sqrt().masked_fill_(state.stage.searching, torch.inf)
        return state, Assessment(state.residual, progress)
