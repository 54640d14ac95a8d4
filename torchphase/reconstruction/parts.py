"""The stage that works on a few frames, and carries what it finds over to all of them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from torchphase.operators.base import Operator
from torchphase.reconstruction.stages import Series, Stage
from torchphase.reconstruction.state import State
from torchphase.refinement.instrument import detached_copy, offered, with_detector
from torchphase.refinement.model import Model


class Finding(NamedTuple):
    """How a part ended. It is on the host, so that other processes can be told."""

    operator: Operator
    free: tuple[str, ...]
    residual: float
    iterations: list[int]
    stages: list[str]

    def value(self, name: str, model: Model) -> Tensor:
        """One of its quantities, for the model of the whole."""
        value = offered(with_detector(self.operator))[name].read().detach()
        return value.to(model.quantities[name].read().device, copy=True)


@dataclasses.dataclass(repr=False)
class OnPart(Series):
    """Stages on some neighbouring frames of a scan or an LED array, which show as much as all do.

    Attributes:
        carry: from the whole state, the part's before the stages and how it ended, to the next
            state. The last two are None if the operator cannot be cut.
        cut: from the whole state to that of the part.
    """

    carry: Callable[[State, State | None, Finding | None], State]
    cut: Callable[[State], State | None]

    def run(self, state: State) -> State:
        if (few := self.cut(state)) is None:
            return self.carry(state, None, None)

        def work() -> Finding:
            best = Series.run(self, few.but(target=math.inf))
            counts = [sample.iterations for sample in best.samples]
            operator = detached_copy(best.operator).cpu()
            return Finding(operator, best.free, best.residual, counts, best.run.stages)

        found = state.frames.team.by_the_first(work)
        state.run.stages[:] = list(found.stages)
        pairs = zip(state.samples, found.iterations, strict=True)
        waited = state.but(samples=[sample.waited(count) for sample, count in pairs])
        return self.carry(waited, few, found)

    def describe(self) -> tuple[str, Sequence[Stage]]:
        return "On a few of the frames", super().describe()[1]
