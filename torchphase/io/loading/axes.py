"""Puts axes in our order: batch first, then the stack of masks or frames, then the pixels."""

from typing import NamedTuple

import numpy as np

from torchphase.io.arrays import Stored
from torchphase.io.guards import RefusedError

STACK_AXES = ("first", "last")


class Axes(NamedTuple):
    """The axes that one sample must have.

    Attributes:
        shape: that of a sample, which ends with that of a frame.
        frame: the shape of a frame; any axes before it are the stack.
        stack_axis: "first" or "last", if the caller has said where the stack is stored.
    """

    shape: tuple[int, ...]
    frame: tuple[int, ...]
    stack_axis: str | None = None

    def readings(self, stored: Stored) -> dict[str, np.ndarray]:
        """The ways to see an array as (..., *shape): as it is ("first"), or as MATLAB's ("last").

        MATLAB's order is the pixels, then the stack if there is one, then the batch.
        """
        shape, frame, stack_axis = self
        array, ndim, stacked = stored.values, len(shape), shape != frame
        if ndim == 1 and array.ndim == 2 and stored.origin == "matlab" and 1 in array.shape:
            array = array.ravel()
        if stacked and shape[0] == 1 and array.shape == shape[1:]:
            array = array[None]
        if array.ndim > ndim > 1 and array.shape[-ndim:] != shape == array.squeeze().shape:
            array = array.squeeze()  # one sample, with stray axes of length one
        found = {}
        if array.shape[-ndim:] == shape:
            found["first"] = array
        if array.ndim >= ndim and (stacked or array.ndim > ndim) and stored.origin != "frames":
            sample = [ndim - 1, *range(ndim - 1)] if stacked else range(ndim)
            moved = array.transpose(*range(ndim, array.ndim), *sample)
            if moved.shape[-ndim:] == shape:
                found["last"] = moved
        return {stack_axis: found[stack_axis]} if stack_axis and stack_axis in found else found

    def arrange(self, stored: Stored, name: str) -> np.ndarray:
        """The array as (..., *shape)."""
        found = self.readings(stored)
        if not found:
            raise RefusedError(
                f"{name} has shape {stored.values.shape}, but the operator needs (..., "
                f"{', '.join(map(str, self.shape))}); check that the files belong together"
            )
        if len(found) > 1 and stored.origin == "matlab":
            raise _doubt(name, stored.values.shape)
        return next(iter(found.values()))

    def frames(self, stored: Stored) -> np.ndarray | None:
        """The array as (count, *frame), if it is any number of frames."""
        found = self._replace(shape=self.frame).readings(stored)
        return next((array.reshape(-1, *self.frame) for array in found.values()), None)


def frames_last(
    stored: Stored, count: int | None, stack_axis: str | None, signal_ndim: int
) -> tuple[int, ...]:
    """The shape of the data with the axes of a frame last, before there is an operator to ask.

    Args:
        count: how many frames the geometry speaks of, if it does.
    """
    shape = stored.values.shape
    long = tuple(size for size in shape if size > 1)
    are_lines = len(shape) == 3 and count == shape[0] > 1
    if len(shape) > signal_ndim and len(long) >= signal_ndim and not are_lines:
        shape = long
    if signal_ndim != 2 or len(shape) < 3 or stored.origin == "frames" or stack_axis == "first":
        return shape
    if count is None or count == 1:  # a batch, in which frames tend to be square
        is_last = stored.origin == "matlab" and shape[0] == shape[1] != shape[2]
    else:
        is_last = shape[-3] != count == shape[2]
    return (*shape[2:], *shape[:2]) if is_last or stack_axis == "last" else shape


def mask_axis(masks: Stored, data: Stored, truth: Stored | None) -> str:
    """Where masks are stacked, "first" or "last": by what fits, then by what is likely."""
    if masks.origin == "frames":
        return "first"
    shape = masks.values.shape
    shapes = {"first": shape, "last": (shape[-1], *shape[:-1])}
    fitting = [axis for axis, own in shapes.items() if Axes(own, own[1:]).readings(data)]
    if len(fitting) > 1 and truth is not None:
        fitting = [axis for axis, own in shapes.items() if Axes(own[1:], own[1:]).readings(truth)]
    if len(fitting) == 1:
        return fitting[0]
    first, last = shape[0], shape[-1]
    square = len(shape) == 3 and shape[0] == shape[1]
    shortest = min(shape[:-1])
    if masks.origin != "matlab":  # the documented order stands unless it is far-fetched
        if 2 * last <= shortest and (len(shape) == 3 or first >= 32):
            return "last"
        if square and last < shortest and fitting:
            raise _doubt("masks", shape)
        return "first"
    if last < shortest and (square or 2 * last <= first):
        return "last"
    if first < min(shape[1:]) and (shape[1:] == (last, last) or 2 * first <= last):
        return "first"
    if not fitting:
        return "first"  # the mismatch is the better message
    raise _doubt("masks", shape)


def _doubt(name: str, shape: tuple[int, ...]) -> RefusedError:
    return RefusedError(
        f"{name} of shape {shape} could be stacked along the first or the last axis; say which "
        "with --stack-axis first or --stack-axis last"
    )
