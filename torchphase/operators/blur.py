"""A Gaussian blur of intensities that keeps them positive, and is its own adjoint."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import torch
from torch import Tensor
from torch.nn import functional

from torchphase._precision import full_precision

# The outputs that one product with a banded matrix gives.
BAND = 32
# Up to this length one product with the whole matrix is faster.
LARGEST_MATRIX = 256


def blurred(values: Tensor, sigma: Tensor, bins: Sequence[int], radius: int, wraps: bool) -> Tensor:
    """Along the last axes, by σ times each one's `bins`. The ends wrap round, or are mirrored."""

    @cache
    def along(size: int, width: int) -> Callable[[Tensor], Tensor]:
        taps = gaussian_taps(sigma.to(values.dtype) * width, radius)
        if size > LARGEST_MATRIX:
            return partial(_convolved, taps=taps, wraps=wraps)
        identity = torch.eye(size, dtype=taps.dtype, device=taps.device)
        return partial(torch.matmul, other=_convolved(identity, taps, wraps))

    with full_precision(values.device):
        for axis, width in enumerate(bins, start=-len(bins)):
            values = along(values.shape[axis], width)(values.movedim(axis, -1)).movedim(-1, axis)
    return values


def gaussian_taps(sigma: Tensor, radius: int) -> Tensor:
    """2·radius + 1 positive weights with a sum of one and a variance of σ².

    Samples of a Gaussian lack some variance below σ ≈ 0.7, which a three-tap filter adds.
    """
    squares = torch.arange(1 - radius, radius, dtype=sigma.dtype, device=sigma.device).square()
    taps = torch.softmax((-squares / (2 * sigma.square() + 1e-6)).clamp_min(-40), 0)
    lacking = (sigma.square() - (taps * squares).sum()).clamp(0, 1)
    taps = functional.pad(taps, (1, 1))
    return taps + lacking * ((taps.roll(1) + taps.roll(-1)) / 2 - taps)


def _convolved(values: Tensor, taps: Tensor, wraps: bool) -> Tensor:
    """Along the last axis."""
    size, width = values.shape[-1], BAND + len(taps) - 1
    places = torch.arange(size + -size % BAND + len(taps) - 1, device=values.device)
    places = (places - len(taps) // 2) % (size if wraps else 2 * size)
    padded = values.index_select(-1, places.minimum(2 * size - 1 - places))
    band = functional.pad(taps, (BAND - 1, BAND - 1)).unfold(0, BAND, 1).flip(1)
    return (padded.unfold(-1, width, BAND).contiguous() @ band).flatten(-2)[..., :size]
