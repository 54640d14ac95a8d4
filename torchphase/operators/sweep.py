"""The pieces of an operator that a sweep visits in turn."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchphase._tensors import tracks_gradient


class Part(NamedTuple):
    """The rows of an operator at a slice of its first measurement axis.

    `forward(x)` maps (B, *signal_shape) to a new tensor (B, rows, ...). `add_adjoint(w, total)`
    returns total + Aᴴw, where total is None for the first part; it may overwrite both arguments.
    """

    rows: slice
    forward: Callable[[Tensor], Tensor]
    add_adjoint: Callable[[Tensor, Tensor | None], Tensor]


def added(x: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """x + first·second, in the memory of x if autograd allows."""
    return (
        x.addcmul(first, second) if tracks_gradient(x, first, second) else x.addcmul_(first, second)
    )


def add_products(total: Tensor | None, first: Tensor, second: Tensor, axis: int) -> Tensor:
    """total + Σ first·second along an axis, counted from the end. It may overwrite `total`."""
    if second.shape[axis] > 1:
        product = (first * second).sum(axis)
        return product if total is None else total + product
    first, second = first.squeeze(axis), second.squeeze(axis)  # a sum of one term would be a copy
    return first * second if total is None else added(total, first, second)
