"""The names of units, as files and users write them."""

import contextlib
import functools
from typing import Any

import numpy as np

from torchphase.io.guards import RefusedError

_KINDS = {"m": "a length, such as m, mm or um", "J": "an energy, such as J or keV", "": "a number"}
# In a laboratory's file these are not the ampere, the year and the megametre.
_HABITS = {"a": "angstrom", "å": "angstrom", "mm": "mm"}


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def unit_factor(stated: Any, base: str, what: object) -> float:
    """How many of the `base` unit, "m", "J" or "", make the stated one. No unit means the base."""
    items = [] if stated is None else np.ravel(stated).tolist()
    names = {
        (own.decode(errors="replace") if isinstance(own, bytes) else str(own)) for own in items
    }
    name = " or ".join(sorted(own.strip(" \0") for own in names))
    if name in ("", base):
        return 1.0
    lower = name.lower()
    for spelling in (_HABITS.get(lower, name), lower.replace("ev", "eV")):
        # Pint's parser raises many types on words that it does not know.
        with contextlib.suppress(Exception):
            return float(_registry().Quantity(1.0, _registry().parse_units(spelling)).m_as(base))
    raise RefusedError(f"{what} has the unit {name!r}, which is not {_KINDS[base]}; correct it")
