"""The fields that describe an LED array, turned into directions."""

import math

import numpy as np

from torchphase.io.arrays import Stored
from torchphase.io.formats.stacks import Stack
from torchphase.io.guards import RefusedError, require
from torchphase.io.loading.fields import Found
from torchphase.operators.fourier_ptychography.led_array import led_directions

_NEEDED = ("led_pitch", "led_height")


def add_directions(found: Found, order: str | None) -> None:
    """Give the fields `directions`, if they describe an array."""
    values = {name: stored.values for name, stored in found.fields.items()}
    if not values.keys() & set(_NEEDED) or "directions" in found.given:
        return
    require(values, _NEEDED, "an LED array")
    stack = found.data.values.squeeze()
    given = values.get("led_shape")
    shape = _square(stack) if given is None else given.ravel().astype(int).tolist()
    if order is None:
        order = _likely_order(found, shape)
        found.guessed[f"{order} order"] = "the frames' brightness"
    directions = led_directions(
        shape,
        pitch=values["led_pitch"].item(),
        height=values["led_height"].item(),
        offset=values.get("led_offset", np.zeros(2)).ravel().tolist(),
        order=order,
        glass_thickness=values.get("glass_thickness", np.zeros(())).item(),
        glass_index=values.get("glass_index", np.asarray(1.52)).item(),
    )
    found.fields["directions"] = Stored(directions.numpy(), "array")


def _frame_axis(stack: np.ndarray, count: int | None = None) -> int:
    last = stack.ndim == 3 and stack.shape[0] == stack.shape[1] != stack.shape[2]
    if count is not None and stack.ndim == 3:
        last = stack.shape[0] != count == stack.shape[2]
    return -1 if last else max(-3, -stack.ndim)


def _square(stack: np.ndarray) -> list[int]:
    count = stack.shape[_frame_axis(stack)]
    if stack.ndim < 3 or math.isqrt(count) ** 2 != count:
        raise RefusedError(
            f"frames of shape {stack.shape} do not come from a square of LEDs; give --led-shape "
            "ROWS COLUMNS, or --directions"
        )
    return [math.isqrt(count)] * 2


def _likely_order(found: Found, shape: list[int]) -> str:
    """A spiral begins with its bright-field frames, and a raster has them in the middle."""
    frames = found.data.values.squeeze()
    stack = found.stack or Stack.of(
        np.moveaxis(frames, _frame_axis(frames, shape[0] * shape[-1]), 0)
    )
    first, middle = (np.nanmean(stack.read(k, k + 1)) for k in (0, stack.count // 2))
    is_spiral = shape[0] == shape[-1] and shape[0] % 2 and first > 2 * middle
    return "spiral" if is_spiral else "raster"
