"""The base of operators that are built around others."""

import functools
from typing import Any

from torchphase._derived import derived
from torchphase.operators.base import Operator
from torchphase.operators.structure import FACTS, OF_ROWS, Structure


class Transform(Structure):
    """A wrapper's structure, made from that of the operator inside it.

    A subclass defines the facts that the wrapper changes. Any other is the inner one if it still
    `holds`, and otherwise the default of `Operator`, which needs only the wrapper's own maps.
    """

    def __init__(self, wrapper: "Wrapper", inner: Operator) -> None:
        super().__init__(wrapper)
        self.inner = inner._structure()

    def holds(self, fact: str) -> bool:
        """Whether what the inner operator says is true of the wrapper too."""
        return True

    def default(self, fact: str) -> Any:
        """What an operator says that knows nothing of itself."""
        return getattr(super(Wrapper, self.operator), fact)

    def read(self, fact: str) -> Any:
        return self.inner.read(fact) if self.holds(fact) else self.default(fact)

    @property
    def feeds_parts(self) -> bool:
        """Whether the inner parts, which neither cast nor check, can take the wrapper's signals."""
        inner, outer = self.inner.operator, self.operator
        return inner.is_real == outer.is_real and inner.precision in (None, outer.precision)


class Wrapper(Operator):
    """Answers every hook from its `Transform`, and gives refinable quantities as attributes."""

    def __init__(self) -> None:
        super().__init__(1, 1)  # both shapes are derived

    def _transform(self) -> Structure:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or hasattr(type(self), name) or not vars(self).get("_modules"):
                raise
            return self._inner_attribute(name)

    def _inner_attribute(self, name: str) -> Any:
        if quantity := self.refinable_quantities().get(name):
            return getattr(quantity.owner, quantity.attribute)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


def overrides(operator: Operator, *methods: str) -> bool:
    """Whether any of the methods is a user's."""
    modules = (getattr(getattr(operator, name), "__module__", None) or "" for name in methods)
    return not all(module.startswith("torchphase.") for module in modules)


def has_stock_maps(wrapper: Operator) -> bool:
    """Whether inner parts may stand in for a wrapper's maps without skipping a user's code."""
    return not overrides(wrapper, *OF_ROWS) and not any(
        part._forward_hooks or part._forward_pre_hooks or overrides(part, "forward", "adjoint")
        for part in wrapper.modules()
        if isinstance(part, Operator)
    )


def _hook(fact: str) -> Any:
    def read(self: Wrapper) -> Any:
        return getattr(self._transform(), fact)

    if not callable(method := getattr(Operator, fact, None)):
        return derived(read)
    return functools.wraps(method)(lambda self, *given, **named: read(self)(*given, **named))


for _fact in FACTS:
    setattr(Wrapper, _fact, _hook(_fact))
