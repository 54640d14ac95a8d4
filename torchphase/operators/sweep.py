"""The pieces of an operator that a sweep visits in turn."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Part(NamedTuple):
    """The rows of an operator at a slice of its first measurement axis.

    `forward(x)` maps (B, *signal_shape) to a new tensor (B, rows, ...). `add_adjoint(w, total)`
    returns total + Aᴴw, where total is None for the first part; it may overwrite both arguments.
    """

    rows: slice
    forward: Callable[[Tensor], Tensor]
    add_adjoint: Callable[[Tensor, Tensor | None], Tensor]
