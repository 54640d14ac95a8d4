"""How signals and lengths are shown. Nothing here needs matplotlib."""

import math

import numpy as np
import torch
from torch import Tensor


def as_picture(values: Tensor) -> np.ndarray:
    """Real (..., H, W) as one picture: (3, H, W) is colour, and other batches are tiled."""
    values = values.detach().cpu()
    values = values[None] if values.ndim == 1 else values
    colour = values.ndim > 2 and values.shape[-3] == 3
    tiles = values.reshape(-1, 3 if colour else 1, *values.shape[-2:])
    columns = math.ceil(math.sqrt(len(tiles)))
    tiles = torch.cat([tiles, tiles.new_zeros(-len(tiles) % columns, *tiles.shape[1:])])
    sheet = tiles.unflatten(0, (-1, columns)).permute(0, 3, 1, 4, 2).flatten(0, 1).flatten(1, 2)
    return (sheet if colour else sheet[..., 0]).numpy()


def white_level(values: Tensor) -> float:
    """1 for what looks like a photograph in 0–1, and otherwise the largest value."""
    peak = float(values.max())
    return 1.0 if not peak > 0 or 0.2 < peak < 1.3 else peak


def length_unit(metres: float) -> tuple[float, str]:
    """The unit in which a length is best written, in metres, and its symbol."""
    units = ((1.0, "m"), (1e-3, "mm"), (1e-6, "µm"))
    return next((unit for unit in units if abs(metres) >= 0.9999 * unit[0]), (1e-9, "nm"))
