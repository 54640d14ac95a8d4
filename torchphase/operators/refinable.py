"""A quantity of the instrument that can be fitted together with x."""

import copy
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchphase._tensors import power, ratio


class Evidence(NamedTuple):
    """The estimate (B, *signal_shape), and ways to get the intensities, at mean one each.

    `frame_light` gives only their sum over each frame, (B, frames), which needs no large array.
    """

    x: Tensor
    intensity: Callable[[], Tensor]
    frame_light: Callable[[], Tensor]


class Refinable:
    """An attribute of a module, to be fitted. Autograd supplies its gradient and its curvature.

    The defaults suit any tensor. A subclass adds what it knows by overriding the hooks.

    Args:
        owner: the module that holds it.
        attribute: its name there.
        unit: in which its change is reported; None for a share of its own size.
        reach: the trust radius, a large change for one step; by default its root mean square.
        minimum: a lower bound on each entry.
        automatic: whether `refine="auto"` tries it.

    Attributes:
        leads: x cannot take shape without it, so it moves from the first step on.
        needs_room: it moves windows over x, and so may take them past its edges.
        jumps: it is a displacement (J, 2) of each frame in pixels, which can lock onto the wrong
            feature, so frames that fit badly also try whole pixels nearby.
        is_steep: the loss has an infinite slope at its `minimum`, so no step may go all the way.
        sees_signal: its owner acts on x itself. If not, the hooks that take x are skipped.
    """

    leads = False
    needs_room = False
    jumps = False
    is_steep = False
    sees_signal = True

    def __init__(
        self,
        owner: nn.Module,
        attribute: str,
        *,
        unit: str | None = None,
        reach: float | None = None,
        minimum: float | None = None,
        automatic: bool = True,
    ) -> None:
        self.owner: Any = owner
        self.attribute, self.unit = attribute, unit
        self.reach, self.minimum, self.automatic = reach, minimum, automatic

    def read(self) -> Tensor:
        """The value as a tensor, in the shape and type in which it is fitted."""
        value = getattr(self.owner, self.attribute)
        if isinstance(value, Tensor):
            return value
        return torch.tensor(value, dtype=torch.float64, device="cpu")

    def write(self, value: Tensor) -> Tensor:
        """Make the owner use a value, and return the very tensor that it then holds."""
        if isinstance(current := getattr(self.owner, self.attribute), nn.Parameter):
            current.data = value
            return current
        setattr(self.owner, self.attribute, value)
        return getattr(self.owner, self.attribute)

    def restore(self, value: Any) -> None:
        """Put back what the attribute held at first, be it a tensor, numbers or None."""
        if isinstance(value, Tensor):
            self.write(value)
        else:
            setattr(self.owner, self.attribute, value)

    def behind_a_stage(self) -> Self:
        """The same quantity, where x passes through something else before it meets the owner."""
        hidden = copy.copy(self)
        hidden.sees_signal = False
        return hidden

    def moved(self, before: Tensor, after: Tensor) -> float:
        """The root mean square change, in `unit`."""
        change = power(after - before).mean()
        if self.unit is None and before.any():
            change = ratio(change, power(before).mean())
        return float(change.sqrt())

    def curvature(self, evidence: Evidence) -> Tensor | None:
        """How strongly each entry acts on the data, up to a factor; None to have it probed."""
        return None

    def movable(self) -> Tensor | None:
        """True for the entries that may change; None for all."""
        return None

    def other_start(self, y: Tensor) -> Tensor | None:
        """Another value to try once the fit has stalled, where there may be a local minimum."""
        return None

    def finer(self) -> Tensor | None:
        """The present value with more entries, worth trying if the fit stays poor."""
        return None

    def hop(self, frame_losses: Callable[[], Tensor]) -> None:
        """A position search: make, in place, jumps that descent cannot, by each frame's loss."""

    def release(self, others: Collection["Refinable"]) -> None:
        """Forget whatever was held only while fitting, together with the `others`."""

    def confine(self) -> None:
        """After a fit that could not be given room, bring the windows back inside x."""

    def fix_gauge(self, x: Tensor, before: Tensor, is_free: bool) -> Tensor:
        """Settle, in place, what intensities cannot show, and return the x that goes with it.

        Unless `is_free`, x obeys constraints, and may only be multiplied by a positive number.
        """
        return x


class Transmission(Refinable):
    """A complex factor on the light, such as a mask, a probe or a pupil."""

    def read(self) -> Tensor:
        return super().read().to(super().read().dtype.to_complex())
