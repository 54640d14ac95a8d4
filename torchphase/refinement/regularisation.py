"""Penalties that keep x smooth where the misfit could mislead it. They fade as the fit improves."""

import torch
from torch import Tensor

from torchphase._tensors import power, ratio, root

# A pixel is dim below the share LEVEL·residual² of the brightest light, and at most DIMMEST.
LEVEL, DIMMEST = 50.0, 2e-2
# Steps are damped below this share of the brightest light, however good the fit.
DAMPING = 1e-4


class GradientPenalty:
    """½ Σ weight·|∇z|², for weights (B or 1, *signal_shape)."""

    def __init__(self, weight: Tensor) -> None:
        self._weight = weight

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The penalty of signals (B, n), and its gradient."""
        x = z.unflatten(1, self._weight.shape[1:])
        penalty, gradient = self._weight.new_zeros(()), torch.zeros_like(x)
        for axis in range(1, x.ndim):
            length = x.shape[axis] - 1
            slope, weight = x.diff(dim=axis), self._weight.narrow(axis, 0, length)
            penalty += (power(slope) * weight).sum() / 2
            gradient.narrow(axis, 1, length).addcmul_(slope, weight)
            gradient.narrow(axis, 0, length).addcmul_(slope, weight, value=-1)
        return penalty, gradient.flatten(1)


def dim_pixel_penalty(light: Tensor, residual: Tensor) -> tuple[GradientPenalty, Tensor]:
    """Low-illumination regularisation of a scan, and the preconditioner (n,) that goes with it.

    The weight is a quarter of the light (*signal_shape) that a dim pixel lacks. While the model is
    wrong, the pixels that few frames see soak up its errors. They form phase vortices, which
    descent never undoes, and which then hold the positions in the wrong place.
    """
    share = (LEVEL * residual**2).clamp_max(DIMMEST)
    inverse = ratio(1, light.clamp_min(share.clamp_min(DAMPING) * light.max())).flatten()
    return GradientPenalty((share * light.max() - light).relu()[None] / 4), inverse


def total_variation_penalty(x: Tensor, light: Tensor, strength: Tensor) -> GradientPenalty:
    """The quadratic that touches light·strength·rms(x)·Σ|∇x| at x, for strengths (B, 1).

    Without it a few holograms are fitted exactly, noise and all, whatever the instrument.
    """
    axes = tuple(range(1, x.ndim))
    squares = sum(power(x.diff(dim=axis, append=x.narrow(axis, -1, 1))) for axis in axes)
    assert isinstance(squares, Tensor)
    slopes = root(squares + 0.1 * squares.mean(axes, keepdim=True))
    size = strength.view(-1, *[1] * len(axes)) * root(power(x).mean(axes, keepdim=True))
    # A stiffer penalty than the data would need a preconditioner of its own.
    return GradientPenalty(light * ratio(size, slopes.maximum(size)))
