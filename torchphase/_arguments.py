"""Checks of scalar arguments, with messages that name the argument."""

import math
from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    """An integer ≥ minimum."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number, at least {minimum}; got {value!r}")
    return int(value)


def finite(value: Any, name: str) -> float:
    """A finite real number."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number; got {value!r}")
    return number


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """A finite number > 0, or ≥ 0."""
    number = finite(value, name)
    if number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be {'zero or ' * or_zero}positive; got {value!r}")
    return number


def fraction(value: Any, name: str) -> float:
    """A number in [0, 1)."""
    number = finite(value, name)
    if not 0 <= number < 1:
        raise ValueError(f"{name} must be at least 0 and below 1; got {value!r}")
    return number


def one_of(value: str, name: str, choices: Collection[str]) -> str:
    """One of the given words."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value


def as_shape(value: int | Sequence[int], name: str) -> tuple[int, ...]:
    """A non-empty tuple of positive sizes; a single number is a 1-D shape."""
    sizes: Any = (value,) if isinstance(value, Integral) else value
    if len(sizes) == 0:
        raise ValueError(f"{name} must have at least one axis")
    return tuple(whole_number(size, f"each size in {name}") for size in sizes)
