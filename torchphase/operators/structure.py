"""What an operator says of itself besides the map: the facts from which it is solved."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

# These pass through a wrapper that leaves x as it is, and these one that keeps the rows apart.
OF_SIGNAL = ("signal_shape", "with_margin", "without_margin", "_scan_path", "_point_spread")
OF_ROWS = ("before_parts", "after_parts", "forward_rows", "parts", "row_blocks")
_OF_LIGHT = ("squared_row_norms", "balance", "balance_for", "has_orthogonal_columns")
_OF_DATA = ("frame_ndim", "first_guess", "guess_from", "independent_measurements", "seen_pixels")
_OF_KIND = ("traits", "is_real", "is_far_field", "_is_random")
_OF_INSTRUMENT = ("batched_samples", "signal_pixel_size", "refinable_quantities")
FACTS = frozenset(OF_SIGNAL + OF_ROWS + _OF_LIGHT + _OF_DATA + _OF_KIND + _OF_INSTRUMENT)


class ScanPath(NamedTuple):
    """An operator as A = rest·scan·diag(mask), for a method that works inside the scan.

    `rest(field, back=True)` is the adjoint of `rest(field)`. None stands for no such stage.
    """

    scan: Any
    mask: Tensor | None = None
    rest: Callable[..., Tensor] | None = None


class Structure:
    """The `FACTS` of an operator, under the names of its hooks.

    Each is read from the hook when it is asked for. So an override or an edit always counts, making
    a structure costs nothing, and there is none to copy or to pickle.
    """

    def __init__(self, operator: Any) -> None:
        self.operator = operator

    def __getattr__(self, fact: str) -> Any:
        if fact not in FACTS:
            raise AttributeError(f"{type(self).__name__} has no fact {fact!r}")
        return self.read(fact)

    def read(self, fact: str) -> Any:
        """A value, or a method to call."""
        return getattr(self.operator, fact)

    @property
    def mixes_at_random(self) -> bool:
        """Whether it is stated to act as a random matrix does, or knows no start of its own."""
        return self._is_random or self.first_guess(0) is None
