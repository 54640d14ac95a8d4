"""Steps and thresholds that may change with the iteration and may be learned."""

from collections.abc import Collection, Iterable, Sequence

import torch
from torch import Tensor, nn

from torchphase._arguments import positive

Setting = float | Sequence[float]
Learnable = bool | str | Sequence[str]


class Schedule(nn.Module):
    """value(t) = base(t) · exp(adjustment[t]), or base(t) + adjustment[t] if `additive`.

    The adjustment is the only parameter. It starts at zero, so an untrained solver equals the
    classical one exactly, and no update can make a step or threshold negative. Past its end a
    schedule keeps its last value.

    Attributes:
        base: a number, one for each iteration, or None if the solver works it out as it runs.
    """

    adjustment: nn.Parameter | None

    def __init__(
        self, name: str, base: Setting | None, iterations: int, *, additive: bool = False
    ) -> None:
        super().__init__()
        self.additive = additive
        self.base: float | tuple[float, ...] | None = None
        zero_allowed = name != "step"
        is_scalar = isinstance(base, str) or getattr(base, "ndim", None) == 0
        if isinstance(base, Iterable) and not is_scalar:
            self.base = tuple(positive(value, name, or_zero=zero_allowed) for value in base)
            if len(self.base) != iterations:
                raise ValueError(
                    f"{name} must be one number, or one for each of the {iterations} iterations; "
                    f"got {len(self.base)}"
                )
        elif base is not None:
            self.base = positive(base, name, or_zero=zero_allowed)
        self.register_parameter("adjustment", None)

    def learn(self, length: int) -> None:
        """Add `length` parameters."""
        self.adjustment = nn.Parameter(torch.zeros(max(1, length)))

    @property
    def is_zero(self) -> bool:
        """Whether the value is zero now and always."""
        return self.base == 0 and self.adjustment is None

    def forward(self, index: int, like: Tensor, default: Tensor | float = 1.0) -> Tensor | float:
        """The value at an iteration, in the precision of `like`; `default` replaces no base."""
        base = default if self.base is None else self.base
        if isinstance(base, tuple):
            base = base[min(index, len(base) - 1)]
        if self.adjustment is None:
            return base
        adjustment = self.adjustment[min(index, len(self.adjustment) - 1)]
        adjustment = adjustment.to(like.device, like.dtype.to_real())
        return base + adjustment if self.additive else base * adjustment.exp()

    def values(self, iterations: int) -> list[float]:
        """The first values, for a look at what was learned. With no base, the learned factors."""
        with torch.no_grad():
            return [float(self(t, torch.zeros((), dtype=torch.float64))) for t in range(iterations)]

    def extra_repr(self) -> str:
        return f"{self.base}, learned={self.adjustment is not None}"


def make_schedules(
    settings: dict[str, Setting | None], iterations: int, learnable: Learnable, shared: bool
) -> dict[str, Schedule]:
    """A schedule for each setting, with parameters for those that `learnable` names."""
    names: Collection[str]
    if isinstance(learnable, bool):
        # Momentum is no part of the papers' methods, so it is learned only when asked for.
        names = [n for n in settings if learnable and (n != "momentum" or _nonzero(settings[n]))]
    else:
        names = [learnable] if isinstance(learnable, str) else learnable
    schedules = {
        name: Schedule(name, base, iterations, additive=name == "momentum")
        for name, base in settings.items()
    }
    for name in names:
        if name not in schedules:
            raise ValueError(f"learnable may name {', '.join(schedules)}; got {name!r}")
        schedules[name].learn(1 if shared else iterations)
    return schedules


class Factors(nn.ModuleDict):
    """Factors on a method's own constants, one for each iteration. They are one until trained."""

    def __init__(self, names: Sequence[str], iterations: int, learnable: Learnable) -> None:
        super().__init__(make_schedules(dict.fromkeys(names, 1.0), iterations, learnable, False))

    def at(self, name: str, index: int, like: Tensor) -> Tensor | float:
        """One of them, at an iteration."""
        return self[name](index, like)


def _nonzero(setting: Setting | None) -> bool:
    return bool(torch.as_tensor(setting).any())
