"""Tables of positions or directions, whose columns a header or the caller names."""

import re
from collections.abc import Sequence

import numpy as np

from torchphase.io.guards import RefusedError
from torchphase.io.units import unit_factor

_ROLES = {
    "row": ("y", "row", "rows", "vertical", "v"),
    "column": ("x", "column", "columns", "col", "horizontal", "h"),
    "index": ("index", "idx", "frame", "point", "number", "no", "n", "i", "id", "#"),
}
_PIXELS = ("px", "pix", "pixel", "pixels")
# Words that may end a name without being its unit, as in x_position.
_IDLE = ("pos", "position", "positions", "motor", "stage", "encoder", "sample", "scan", "probe")
_CURE = "name the columns with --position-columns, as in x,y or index,row,column"


def _role(name: str) -> tuple[str | None, str | None]:
    """What a heading such as "x (um)", "sample_y_mm" or "posX" holds, and any unit in it."""
    name = name.strip(' "')
    stated = re.search(r"\s*(?:[(\[]\s*(?:in )?(.*?)\s*[)\]]|(?:/| in )\s*(\S+))$", name)
    label = name[: stated.start()] if stated else name
    words = re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[XY]\b)", " ", label))
    for role, names in _ROLES.items():
        for place, word in enumerate(words):
            if re.sub(r"^(?:pos|sam|pp)|pos$", "", word.lower()) in names:
                rest = [own for own in words[place + 1 :] if own.lower() not in _IDLE]
                return role, (stated[1] or stated[2]) if stated else next(reversed(rest), None)
    return None, stated and (stated[1] or stated[2])


def as_pairs(
    table: np.ndarray, columns: Sequence[str], unit: str | None, name: object
) -> tuple[np.ndarray, bool]:
    """The (row, column) pairs in the order of any index, and whether they are in metres.

    Args:
        columns: the headings. Without any that name both axes, the order is (row, column).
        unit: takes the place of the headings' own.
    """
    if table.ndim != 2 or (not columns and table.shape[1] > 2 == len(table)):
        table = np.atleast_2d(table.squeeze())
        table = table.T if table.shape[-1] != 2 else table
    if columns and len(columns) != table.shape[-1]:
        raise RefusedError(
            f"{name} has {table.shape[-1]} columns, but {len(columns)} are named "
            f"({', '.join(columns)}); {_CURE}"
        )
    roles, units = zip(*map(_role, columns or [""] * table.shape[-1]), strict=True)
    if roles.count("row") == roles.count("column") == 1:
        order = [roles.index("row"), roles.index("column")]
        index = roles.index("index") if "index" in roles else None
    else:
        index = 0 if table.shape[-1] == 3 and (np.diff(table[:, 0]) == 1).all() else None
        order = [own for own in range(table.shape[-1]) if own != index]
        if len(order) != 2 or {"row", "column"} & set(roles):
            shown = f"the columns {', '.join(columns)}" if columns else f"shape {table.shape}"
            raise RefusedError(f"{name} has {shown}, which does not show the two axes; {_CURE}")
    stated = [unit or units[own] for own in order]
    are_lengths = [own is not None and own.lower() not in _PIXELS for own in stated]
    if are_lengths[0] != are_lengths[1]:
        raise RefusedError(f"only one axis in {name} is a length; give both --position-unit")
    points = table[..., order]
    if are_lengths[0]:
        points = points * [unit_factor(own, "m", f"a column of {name}") for own in stated]
    is_numbered = index is not None and len(np.unique(table[:, index])) == len(table)
    return points[table[:, index].argsort()] if is_numbered else points, are_lengths[0]
