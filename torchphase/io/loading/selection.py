"""Which frames of a scan there are and in what order, and whether they stay in their file."""

import math

import numpy as np

from torchphase.io.arrays import Stored
from torchphase.io.formats.stacks import Stack
from torchphase.io.guards import RefusedError
from torchphase.io.loading.fields import Found
from torchphase.problem.frames import LARGEST_COPIED

# Left to choose, frames of up to this many bytes are read once and kept in their stored type.
LARGEST_HELD = 2**30
_POINTS = ("positions", "translations", "positions_in_metres", "directions")


def point_count(found: Found) -> int | None:
    """How many positions or directions there are, if any."""
    sizes = (found.fields[name].values.size // 2 for name in _POINTS if name in found.fields)
    return next(sizes, None)


def select_frames(found: Found, lazy: bool | None, name: object, max_bytes: int) -> None:
    """Put a scan's frames on one axis and pair them with their positions. Read what is not lazy."""
    _flatten_a_grid(found)
    _pair_by_index(found, name)
    shape, count = found.data.values.shape, point_count(found)
    stack, is_large = found.stack, math.prod(shape) > LARGEST_COPIED
    is_stack = len(shape) == 3 and count == shape[0]
    if len(shape) == 3 and count is None:  # square frames, stacked first, of an LED array
        is_stack = shape[1] == shape[2] and bool(found.fields.keys() & {"led_pitch", "operator"})
    if is_stack and found.data.origin == "matlab":
        is_stack = shape[0] != shape[2]
    if not is_stack or not (lazy or (lazy is None and is_large)):
        found.stack = None
        if stack is not None:
            found.data = found.data._replace(values=stack.whole(name, max_bytes))
    elif stack is None:
        found.stack = Stack.of(found.data.values)
    elif lazy is None and math.prod(shape) * stack.dtype.itemsize <= min(LARGEST_HELD, max_bytes):
        found.stack = Stack.of(stack.whole(name, max_bytes))


def _flatten_a_grid(found: Found) -> None:
    """Frames may be stored as (scan rows, scan columns, h, w), and their positions likewise."""
    frames, count = found.data.values, point_count(found)
    if frames.ndim != 4 or count != math.prod(frames.shape[:2]) or count in frames.shape[1:]:
        return
    for name, stored in found.fields.items():
        if stored.values.shape in (frames.shape, (*frames.shape[:2], 2)):
            flat = stored.values.reshape(count, *stored.values.shape[2:])
            found.fields[name] = stored._replace(values=flat)
    found.data = found.data._replace(values=frames.reshape(count, *frames.shape[2:]))
    if found.stack is not None:
        found.stack = Stack(found.data.values.shape, frames.dtype, found.stack.read)


def _pair_by_index(found: Found, name: object) -> None:
    """Keep the frames and the positions whose numbers are in both lists."""
    fields, frames = found.fields, found.data.values
    kind = next((own for own in _POINTS if own in fields), None)
    if kind is None or "position_indexes" not in fields or frames.ndim != 3:
        return
    theirs = fields["position_indexes"].values.ravel().astype(np.int64)
    if "frame_indexes" not in fields and len(theirs) >= len(frames):
        return  # they are in the same order, whatever they are called
    stored = fields.get("frame_indexes", Stored(np.arange(len(frames)), "array"))
    ours = stored.values.ravel().astype(np.int64)
    if len(ours) != len(frames) or len(theirs) != len(fields[kind].values):
        raise RefusedError(f"{name} has not one index for each frame and position; save it again")
    shared, rows, places = np.intersect1d(ours, theirs, return_indices=True)
    if not len(shared):
        raise RefusedError(
            f"no frame of {name} has the index of a position; check that the files belong together"
        )
    order = rows.argsort()
    rows, places = rows[order], places[order]
    fields[kind] = fields[kind]._replace(values=fields[kind].values[places])
    fields["position_indexes"] = Stored(shared[order], "array")
    if len(rows) < max(len(frames), len(theirs)):
        found.notes.append(
            f"Only {len(rows)} of the {len(frames)} frames and {len(theirs)} positions have an "
            "index in common. The others are left out."
        )
    if len(rows) == len(frames):
        return
    for key, stored in fields.items():
        if stored.values.shape == frames.shape:
            fields[key] = stored._replace(values=stored.values[rows])
    found.stack = None if found.stack is None else found.stack.picked(rows)
    picked = frames[rows] if found.stack is None else found.stack.stand_in()
    found.data = found.data._replace(values=picked)
