"""A Gaussian blur of intensities that keeps them positive, and is its own adjoint."""

import torch
from torch import Tensor
from torch.nn import functional

from torchphase._precision import full_precision

# The outputs that one product with a banded matrix gives.
BAND = 32


def gaussian_taps(sigma: Tensor, radius: int) -> Tensor:
    """2·radius + 1 positive weights with a sum of one and a variance of σ².

    Samples of a Gaussian lack some variance below σ ≈ 0.7, which a three-tap filter adds.
    """
    squares = torch.arange(1 - radius, radius, dtype=sigma.dtype, device=sigma.device).square()
    taps = torch.softmax((-squares / (2 * sigma.square() + 1e-6)).clamp_min(-40), 0)
    lacking = (sigma.square() - (taps * squares).sum()).clamp(0, 1)
    taps = functional.pad(taps, (1, 1))
    return taps + lacking * ((taps.roll(1) + taps.roll(-1)) / 2 - taps)


def convolved(values: Tensor, taps: Tensor, axis: int, wraps: bool) -> Tensor:
    """Along one axis. At its ends the values wrap round, or else are mirrored."""
    size, width = values.shape[axis], BAND + len(taps) - 1
    places = torch.arange(size + -size % BAND + len(taps) - 1, device=values.device)
    places = (places - len(taps) // 2) % (size if wraps else 2 * size)
    padded = values.movedim(axis, -1).index_select(-1, places.minimum(2 * size - 1 - places))
    band = functional.pad(taps, (BAND - 1, BAND - 1)).unfold(0, BAND, 1).flip(1)
    with full_precision(values.device):
        blurred = padded.unfold(-1, width, BAND).contiguous() @ band
    return blurred.flatten(-2)[..., :size].movedim(-1, axis)
