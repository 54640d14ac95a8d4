"""The orientation of a detector, as a user names it."""

from torchphase.io.guards import RefusedError
from torchphase.problem.orientations import ORIENTATIONS, turn

__all__ = ["NO_TURN", "ORIENTATIONS", "orientation_number", "turn"]

NO_TURN = 0


def orientation_number(orientation: str | int | None) -> int:
    """The number of an orientation that is given by name or by number."""
    for number, name in enumerate(ORIENTATIONS):
        if (orientation or NO_TURN) in (name, number, str(number)):
            return number
    raise RefusedError(
        f"orientation must be one of {', '.join(ORIENTATIONS)}, or its number from 0 to 7; got "
        f"{orientation!r}"
    )
