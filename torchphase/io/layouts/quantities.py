"""Lengths, coordinates and masks, as any layout may store them."""

from collections.abc import Callable

import numpy as np

from torchphase.io.formats.containers import Container
from torchphase.io.guards import RefusedError
from torchphase.io.units import unit_factor

# A field's reader returns None if the file lacks it. It runs only if the field is needed.
Readers = dict[str, Callable[[], np.ndarray | None]]

ELECTRON_VOLT = 1.602176634e-19  # J
PLANCK_TIMES_LIGHT = 1.986445857e-25  # J m


def quantity(container: Container, *keys: str, base: str = "m") -> np.ndarray | None:
    """In the SI unit `base` and double precision, so that a motor's offset costs no more digits."""
    values = container.numbers(*keys)
    if values is None:
        return None
    key = str(container.find(*keys))
    stated = (container.attribute(key, name) for name in ("units", "unit"))
    unit = next((own for own in stated if own is not None), None)
    return values.astype(np.float64) * unit_factor(unit, base, f"{container.path}:{key}")


def length(container: Container, *keys: str, base: str = "m") -> np.ndarray | None:
    """One positive number, also if it is repeated for each frame. Writers put 0 for unknown."""
    values = quantity(container, *keys, base=base)
    return None if values is None or not (values > 0).all() else np.asarray(np.median(values))


def pairs(container: Container, first: str, second: str) -> np.ndarray | None:
    """Two arrays of lengths as (count, 2), if both are there."""
    one, other = (quantity(container, key) for key in (first, second))
    if one is None or other is None:
        return None
    name = f"{container.path}:{first} and {second}"
    if one.size != other.size:
        raise RefusedError(f"{name} must be of one length; export the file again")
    return rows(np.stack([one.ravel(), other.ravel()], axis=1), 2, name)


def rows(values: np.ndarray, width: int, name: str) -> np.ndarray:
    """Finite coordinates as (count, width), whichever way they were stored."""
    table = np.atleast_2d(values.squeeze())
    table = table.reshape(-1, width) if table.ndim == 3 and table.shape[2] == width else table
    if table.ndim != 2 or width not in table.shape or not np.isfinite(table).all():
        raise RefusedError(
            f"{name} must hold rows of {width} finite numbers, but has shape {values.shape} and "
            f"{np.count_nonzero(~np.isfinite(values))} that are not finite; export it again"
        )
    return table if table.shape[1] == width else table.T


def unflagged(mask: np.ndarray | None, harmless: int) -> np.ndarray | None:
    """True where a detector's mask has none of its 32 bits set, but for the harmless ones."""
    return None if mask is None else mask.astype(np.int64) & 0xFFFFFFFF & ~harmless == 0
