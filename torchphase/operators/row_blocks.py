"""Rows of an operator that can correct x on their own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from torch import Tensor

from torchphase._iterative import LinearMap, largest_eigenvalue
from torchphase._tensors import ratio
from torchphase.operators.sweep import Part, added

Item = TypeVar("Item")

# As a batch size, this makes `parts` as fine as they go, whatever the device.
FINEST = 2**62
# Power iterations for the norm of a block, which need only be roughly right.
NORM_STEPS = 4


class RowBlock(NamedTuple):
    """The rows B at a slice of the first measurement axis, which no device or batch changes.

    `forward(x)` is a new tensor Bx. `correct(w, x)` is x + MBᴴw, with M such that MBᴴB is close to
    a projection and no larger. It may overwrite both arguments unless they track gradients.
    Where every block is unitary, `onward(w)` is the next block's field for the x that gives this
    one w, and after the last block that x. It saves forming x between them.
    """

    rows: slice
    forward: Callable[[Tensor], Tensor]
    correct: Callable[[Tensor, Tensor], Tensor]
    onward: Callable[[Tensor], Tensor] | None = None


def interleaved(items: Sequence[Item]) -> list[Item]:
    """The items in an order in which neighbours lie far apart, by steps of the golden ratio."""
    return [items[k] for k in sorted(range(len(items)), key=lambda k: k * 0.6180339887 % 1)]


def from_part(part: Part, before: LinearMap, after: LinearMap, probe: Tensor) -> RowBlock:
    """A part with the steps that all parts share, and the scalar M = 1/‖B‖² found from a probe."""

    def forward(x: Tensor) -> Tensor:
        return part.forward(before(x))

    def back(w: Tensor) -> Tensor:
        return after(part.add_adjoint(w, None).resolve_conj()).reshape(len(w), *probe.shape[1:])

    step = ratio(1, largest_eigenvalue(lambda x: back(forward(x)), probe, NORM_STEPS))
    return RowBlock(part.rows, forward, lambda w, x: added(x, back(w), step))
