"""Low-illumination regularisation: a scan is kept smooth where the misfit could mislead it.

While the model is wrong, the pixels that few frames see soak up its errors. They form phase
vortices, which descent never undoes, and which then hold the positions in the wrong place.
"""

import torch
from torch import Tensor

from torchphase._tensors import power, ratio

# A pixel is dim below the share LEVEL·residual² of the brightest light, and at most DIMMEST.
LEVEL, DIMMEST = 50.0, 2e-2
# Steps are damped below this share of the brightest light, however good the fit.
DAMPING = 1e-4


class DimPixelPenalty:
    """The penalty ⅛ Σ lack·|∇z|², where `lack` is the light that a dim pixel lacks.

    Attributes:
        inverse: the preconditioner that goes with it, (n,).
    """

    def __init__(self, inverse_light: Tensor, shape: tuple[int, ...], residual: Tensor) -> None:
        light = ratio(1, inverse_light).view(shape)
        share = (LEVEL * residual**2).clamp_max(DIMMEST)
        self._weight = (share * light.max() - light).relu() / 4
        self.inverse = ratio(1, light.clamp_min(share.clamp_min(DAMPING) * light.max())).flatten()

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The penalty of signals (B, n), and its gradient."""
        x = z.unflatten(1, self._weight.shape)
        penalty, gradient = self._weight.new_zeros(()), torch.zeros_like(x)
        for axis in range(-self._weight.ndim, 0):
            length = x.shape[axis] - 1
            slope, weight = x.diff(dim=axis), self._weight.narrow(axis, 0, length)
            penalty += (power(slope) * weight).sum() / 2
            gradient.narrow(axis, 1, length).addcmul_(slope, weight)
            gradient.narrow(axis, 0, length).addcmul_(slope, weight, value=-1)
        return penalty, gradient.flatten(1)
