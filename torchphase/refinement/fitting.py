"""An instrument and its signals, fitted together."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from torchphase.operators.base import Operator
from torchphase.priors.combination import CombinedPrior
from torchphase.problem.frames import Batch
from torchphase.refinement.descent import run_descent
from torchphase.refinement.instrument import detached_copy, offered, placed
from torchphase.refinement.joint import JointProblem
from torchphase.refinement.opening import FEWEST_FRAMES, run_passes
from torchphase.refinement.unknown import Unknown

History = list[list[float]]

# A fit has stalled when this many steps lower its residual by less than this share.
PATIENCE, IMPROVEMENT = 20, 4e-3
CLEAR_LEAD = 0.5


class Setting(NamedTuple):
    """What stays the same from one fit to the next. Only a prior's constraints act in a fit."""

    batch: Batch
    prior: nn.Module | None
    seed: int
    tolerance: float
    report: Callable[[float], None] | None


@dataclasses.dataclass
class Calibration:
    """A private operator, the signals (B, *signal_shape), and the residuals of the steps so far.

    Attributes:
        nominal: the caller's operator, which is only read.
    """

    setting: Setting
    nominal: Operator
    operator: Operator
    x: Tensor
    history: History = dataclasses.field(default_factory=list)

    @property
    def residual(self) -> float:
        """The latest one, as the root mean square over the samples."""
        return _overall(self.history[-1])

    @property
    def steps(self) -> int:
        """How many have been taken."""
        return len(self.history) - 1

    def frame_losses(self) -> Tensor:
        """The squared misfit of each frame."""
        problem = self.problem((), None)
        return problem.frame_losses(problem.from_signal(self.x).to(problem.dtype))

    def frame_contrast(self) -> float:
        """The loss of the worst frame over that of the median one."""
        losses = self.frame_losses()
        return float(losses.max() / losses.median())

    def copy(self) -> Self:
        """One that can go its own way."""
        twin = copy.copy(self)
        twin.operator, twin.history = detached_copy(self.operator), list(self.history)
        return twin

    def problem(self, names: Collection[str], held_out: Tensor | None) -> JointProblem:
        """The problem in x and the named quantities."""
        batch, prior, seed, _, _ = self.setting
        choices, unknowns = offered(self.operator), []
        for quantity in (choices[name] for name in names):
            leaf = quantity.write(placed(quantity.read(), quantity, batch.y))
            unknowns.append(Unknown(quantity, leaf, quantity.owner is self.operator))
        return JointProblem(
            batch, self.operator, unknowns, held_out=held_out, prior=prior, seed=seed
        )

    def fit(
        self,
        names: Collection[str],
        iterations: int,
        held_out: Tensor | None = None,
        *,
        improvement: float = IMPROVEMENT,
        target: float | None = None,
    ) -> None:
        """Descend until solved or stalled; with a `target`, until that is met or out of reach."""

        def is_done(history: History) -> bool:
            if self.setting.report is not None:
                self.setting.report(max(history[-1]))
            if max(history[-1]) <= self.setting.tolerance:
                return True
            now = _overall(history[-1])
            if target is not None and len(history) > 5:
                window = min(PATIENCE, max(4, len(history) // 3))
                rate = min(1.0, now / _overall(history[-1 - window])) ** (1 / window)
                # A rival that is ahead goes on while it gains fast, so that the verdict is clear.
                aim = target if now > target else CLEAR_LEAD * target
                if now <= aim or now * rate ** (iterations - len(history)) > aim:
                    return True
            earlier = _overall(history[-1 - PATIENCE]) if len(history) > PATIENCE else math.inf
            return now > (1 - improvement) * earlier

        with self.room(names):
            problem = self.problem(names, held_out)
            self.x, history = run_descent(problem, self.x, max(0, iterations), is_done)
            quantities = [unknown.quantity for unknown in problem.unknowns]
            for quantity in quantities:
                quantity.release(quantities)
        self.history = self.history[:-1] + history

    def open(self, names: Collection[str], passes: int, held_out: Tensor | None) -> bool:
        """Take the first passes run by run, if this is a long scan with a probe to fit."""
        choices, names = offered(self.operator), [n for n in ("probe", "positions") if n in names]
        is_bare = "probe" in names and choices["probe"].owner is self.operator.operator
        is_long = (
            self.operator.traits().scan and self.operator.measurement_shape[0] >= FEWEST_FRAMES
        )
        if not (is_bare and is_long and self.operator.mode_axis is None and passes >= 2):
            return False
        with self.room(names):
            _, _, _, tolerance, report = self.setting
            self.x, history = run_passes(
                self.problem(names, held_out), self.x, passes, tolerance, report
            )
        self.history += history[1:]
        return True

    @contextlib.contextmanager
    def room(self, names: Collection[str]) -> Iterator[None]:
        """Let x reach past its edges while windows move, unless a support ties it to its shape."""
        prior = CombinedPrior(self.setting.prior, self.operator.signal_shape)
        choices = offered(self.operator)
        widens = (
            any(choices[name].needs_room for name in names) and prior.support(self.x.device) is None
        )
        shape = self.x.shape
        self.x = self.operator.with_margin(self.x) if widens else self.x
        widened = self.x.shape != shape
        yield
        if widened:
            self.x = self.operator.without_margin(self.x)
        else:
            for name in names:
                choices[name].confine()

    def fix_gauges(self, names: Collection[str]) -> None:
        """Settle what intensities cannot show; the prediction stays the same."""
        prior = CombinedPrior(self.setting.prior, self.operator.signal_shape)
        is_free = not prior.is_real and prior.support(self.x.device) is None
        nominal = offered(self.nominal)
        for name, quantity in offered(self.operator).items():
            if name in names and quantity.sees_signal:
                before = nominal[name].read().detach().to(quantity.read().device)
                self.x = quantity.fix_gauge(self.x, before, is_free)

    def reset(self, name: str) -> None:
        """Give a quantity its nominal value again."""
        quantity, nominal = offered(self.operator)[name], offered(self.nominal)[name]
        value = getattr(nominal.owner, nominal.attribute)
        with self.room([name]):
            quantity.restore(value.detach().clone() if isinstance(value, Tensor) else value)

    def rescale(self) -> None:
        """Give x the brightness that the operator now calls for."""
        problem = self.problem((), None)
        z = problem.from_signal(self.x).to(problem.dtype)
        self.x = problem.to_signal(problem.fitted_to_brightness(z))

    def held_out_squares(self, held_out: Tensor) -> Tensor:
        """The squared misfit of each held-out pixel, in units of its sample's mean intensity."""
        problem = self.problem((), None)
        blocks = problem.squared_misfits(problem.from_signal(self.x).to(problem.dtype))
        pairs = zip(blocks, problem.sweep.split(held_out), strict=True)
        return torch.cat([block[chosen.expand_as(block)] for block, chosen in pairs])


def _overall(residuals: list[float]) -> float:
    return (sum(value**2 for value in residuals) / len(residuals)) ** 0.5
