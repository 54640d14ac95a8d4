"""An instrument and its signals, as a private copy that a fit or a proposal may edit."""

import contextlib
import copy
from collections.abc import Collection

from torch import Tensor, nn

from torchphase.operators.base import Operator
from torchphase.operators.refinable import Refinable
from torchphase.priors.combination import CombinedPrior, constraints_of
from torchphase.problem.base import Problem
from torchphase.problem.frames import Frames
from torchphase.refinement.coarse import coarse_projection
from torchphase.refinement.gains import EliminatedGains
from torchphase.refinement.instrument import (
    detached_copy,
    led_array,
    offered,
    placed,
    with_detector,
)
from torchphase.refinement.joint import JointProblem
from torchphase.refinement.unknown import Unknown


class Model:
    """The operator behind a detector, and the signals (B, *signal_shape) of all its samples.

    Args:
        nominal: the caller's operator, which is only read.
        prior: only its constraints act while quantities are fitted.
    """

    def __init__(
        self,
        operator: Operator,
        nominal: Operator,
        x: Tensor,
        frames: Frames,
        prior: nn.Module | None,
        seed: int,
    ) -> None:
        self.operator, self.x, self.frames = with_detector(detached_copy(operator)), x, frames
        self.nominal = offered(with_detector(nominal))
        self._prior, self._seed = constraints_of(prior), seed
        constraints = CombinedPrior(self._prior, operator.signal_shape)
        self._has_support = constraints.support(x.device) is not None
        self._is_real, self._is_widened = constraints.is_real, False
        self._moving: Collection[str] = ()

    @property
    def quantities(self) -> dict[str, Refinable]:
        """Everything that can be refined, by name."""
        return offered(self.operator)

    def nominal_value(self, name: str) -> Tensor:
        """What the caller's operator has, in the type and on the device of the present value."""
        present = self.quantities[name].read()
        return self.nominal[name].read().detach().to(present.device, present.dtype)

    def joint_problem(
        self, names: Collection[str], coarse: Collection[str] = (), eliminates: bool = False
    ) -> JointProblem:
        """The problem in x and the named quantities. `at` gives the model for a point of it.

        If it `eliminates`, the gains of an LED array follow the other unknowns.
        """
        self._open(names)
        unknowns, gains = {}, None
        for name in names:
            quantity = self.quantities[name]
            leaf = quantity.write(placed(quantity.read(), quantity, self.frames))
            if eliminates and name == "gains" and (array := led_array(self.operator)):
                gains = EliminatedGains(leaf, self.nominal_value(name), array._slopes())
                continue
            unknowns[name] = Unknown(quantity, leaf, quantity.owner is self.operator)
            if name in coarse and (project := coarse_projection(name, quantity, self.x.real)):
                unknowns[name].project = project
        return JointProblem(self.frames, self.operator, unknowns, self._prior, self._seed, gains)

    def at(self, problem: JointProblem, vector: Tensor) -> "Model":
        """The model for a point of the problem. The fit can go on undisturbed."""
        other = copy.copy(self)
        other.x = problem.to_signal(problem.unpack(vector))
        with problem.gains.at_their_best() if problem.gains else contextlib.nullcontext():
            other.operator = with_detector(detached_copy(self.operator))
        other.close()
        return other

    def _open(self, names: Collection[str]) -> None:
        """Let x reach past its edges while windows move, unless a support ties it to its shape."""
        shape, self._moving = self.x.shape, names
        if any(self.quantities[name].needs_room for name in names) and not self._has_support:
            self.x = self.operator.with_margin(self.x)
        self._is_widened = self.x.shape != shape

    def close(self) -> None:
        """Forget what was held only while the quantities moved, and take the margin off x."""
        choices = self.quantities
        moved = [choices[name] for name in self._moving]
        for quantity in moved:
            quantity.release(moved)
        if self._is_widened:
            self.x = self.operator.without_margin(self.x)
        else:
            for quantity in moved:
                quantity.confine()

    def fix_gauges(self, names: Collection[str]) -> None:
        """Settle what intensities cannot show; the prediction stays the same."""
        is_free = not (self._is_real or self._has_support)
        for name, quantity in self.quantities.items():
            if name in names and quantity.sees_signal:
                self.x = quantity.fix_gauge(self.x, self.nominal_value(name), is_free)

    def reset(self, name: str) -> None:
        """Give a quantity its nominal value again."""
        value = getattr(self.nominal[name].owner, self.nominal[name].attribute)
        self._open([name])
        self.quantities[name].restore(
            value.detach().clone() if isinstance(value, Tensor) else value
        )
        self.close()

    def rescale(self) -> None:
        """Give x the brightness that the operator now calls for."""
        problem = Problem(self.frames, self.operator, prior=self._prior)
        self.x = problem.to_signal(problem.fitted_to_brightness(problem.from_signal(self.x)))
