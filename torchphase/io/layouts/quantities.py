"""Lengths, coordinates and masks, as any layout may store them."""

from collections.abc import Callable

import numpy as np

from torchphase.io.formats.containers import Container
from torchphase.io.guards import RefusedError

# A field's reader returns None if the file lacks it. It runs only if the field is needed.
Readers = dict[str, Callable[[], np.ndarray | None]]

ELECTRON_VOLT = 1.602176634e-19  # J
_UNITS = {"mm": 1e-3, "um": 1e-6, "µm": 1e-6, "nm": 1e-9, "angstrom": 1e-10} | {
    "ev": ELECTRON_VOLT,
    "kev": 1e3 * ELECTRON_VOLT,
}


def quantity(container: Container, *keys: str) -> np.ndarray | None:
    """In SI units and double precision, so that a motor's offset costs no more digits."""
    values = container.numbers(*keys)
    if values is None:
        return None
    unit = container.attribute(str(container.find(*keys)), "units")
    return values.astype(np.float64) * _UNITS.get(str(unit).lower(), 1.0)


def length(container: Container, *keys: str) -> np.ndarray | None:
    """One positive number, also if it is repeated for each frame. Writers put 0 for unknown."""
    values = quantity(container, *keys)
    return None if values is None or not (values > 0).all() else np.asarray(np.median(values))


def rows(values: np.ndarray, width: int, name: str) -> np.ndarray:
    """Finite coordinates as (count, width), whichever way they were stored."""
    table = np.atleast_2d(values.squeeze())
    if table.ndim != 2 or width not in table.shape or not np.isfinite(table).all():
        raise RefusedError(
            f"{name} must hold rows of {width} finite numbers, but has shape {values.shape} and "
            f"{np.count_nonzero(~np.isfinite(values))} that are not finite; export it again"
        )
    return table if table.shape[1] == width else table.T


def unflagged(mask: np.ndarray | None, harmless: int) -> np.ndarray | None:
    """True where a detector's mask has none of its 32 bits set, but for the harmless ones."""
    return None if mask is None else mask.astype(np.int64) & 0xFFFFFFFF & ~harmless == 0
