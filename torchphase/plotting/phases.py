"""A phase made fit to look at: level, and unwrapped."""

import math

import numpy as np
import torch
from skimage.restoration import unwrap_phase
from torch import Tensor

from torchphase.metrics import best_plane_wave


def level_phase(x: Tensor) -> tuple[Tensor, float]:
    """A plane without its phase ramp and offset, and the ramp's radians from corner to corner.

    The ramp is the plane wave that matches x best where that is not NaN: the peak of a spectrum,
    which wrapping cannot move, and which follows the background more than the features on it.
    """
    field = x.to(torch.complex128).nan_to_num(0, 0, 0)
    ramp, turns = best_plane_wave(field)
    offset = torch.exp(-1j * (field * ramp.conj()).sum().angle())
    return x * (ramp.conj() * offset).to(x.dtype), 2 * math.pi * sum(map(abs, turns))


def unwrapped(phase: Tensor) -> Tensor:
    """A line or plane of phases without jumps of 2π, and with its median near 0. NaN stays NaN."""
    values = phase.double().numpy().squeeze().copy()
    known = np.isfinite(values)
    if not known.any():
        return phase
    if values.ndim < 2:
        values[known] = np.unwrap(values[known])
    else:  # the library cannot take a NaN, even a masked one
        values = unwrap_phase(np.ma.array(np.nan_to_num(values), mask=~known)).filled(np.nan)
    values -= 2 * math.pi * np.round(np.nanmedian(values) / (2 * math.pi))
    return torch.from_numpy(values).reshape(phase.shape)
