"""The directions from which an array of LEDs lights a sample."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchphase._arguments import as_shape, finite, one_of, positive

ORDERS = ("raster", "spiral")


def led_directions(
    shape: int | Sequence[int],
    *,
    pitch: float,
    height: float,
    offset: Sequence[float] = (0.0, 0.0),
    order: str = "raster",
    glass_thickness: float = 0.0,
    glass_index: float = 1.52,
) -> Tensor:
    """The sines (J, 2), as (row, column), for `FourierPtychography`.

    An LED at p, seen from the sample, sends light in the direction −s·p/|p|. Its ray crosses the
    air and then the glass, so |p| = height·tan(asin s) + glass_thickness·tan(asin(s/glass_index)).

    Args:
        shape: the LEDs that are lit, (rows, columns) or one number for a square.
        pitch: between neighbours, in metres.
        height: of the air between the array and the glass, in metres.
        offset: (row, column) of the array's middle from the optical axis, in metres.
        order: "raster" goes row by row. "spiral" starts in the middle of an odd square, and goes
            through the (row, column) steps (0, 0), (0, 1), (1, 1), (1, 0), (1, −1), (0, −1), ...
        glass_thickness: of a slide under the sample, in metres.
        glass_index: its refractive index.
    """
    sizes = as_shape(shape, "shape")
    sizes = sizes * 2 if len(sizes) == 1 else sizes
    if len(sizes) != 2 or np.shape(offset) != (2,):
        raise ValueError(f"shape and offset must be (row, column); got {shape} and {offset}")
    if one_of(order, "order", ORDERS) == "spiral":
        steps = _spiral(sizes)
    else:
        steps = np.indices(sizes).reshape(2, -1).T - (np.array(sizes) - 1) / 2
    places = steps * positive(pitch, "pitch") + [finite(length, "offset") for length in offset]
    air, index = positive(height, "height"), positive(glass_index, "glass_index")
    glass = positive(glass_thickness, "glass_thickness", or_zero=True)
    if index < 1:
        raise ValueError(f"glass_index must be at least 1; got {glass_index}")
    radii = np.linalg.norm(places, axis=1, keepdims=True)
    low, high = np.zeros_like(radii), np.ones_like(radii)
    for _ in range(50):  # bisection: the reach rises with the sine
        sines = (low + high) / 2
        reach = air * np.tan(np.arcsin(sines)) + glass * np.tan(np.arcsin(sines / index))
        low, high = np.where(reach < radii, sines, low), np.where(reach < radii, high, sines)
    return torch.from_numpy(-low * places / np.where(radii > 0, radii, 1)).float()


def _spiral(sizes: tuple[int, ...]) -> np.ndarray:
    if sizes[0] != sizes[1] or sizes[0] % 2 == 0:
        raise ValueError(f"a spiral needs a square with an odd side; got {sizes}. Use raster order")
    headings = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
    legs = np.arange(2 * sizes[0])
    moves = np.repeat(headings[legs % 4], legs // 2 + 1, axis=0)
    return np.vstack([(0, 0), moves.cumsum(0)])[: sizes[0] ** 2]
