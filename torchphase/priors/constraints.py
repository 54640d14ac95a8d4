"""Hard constraints: each module is the projection onto a convex set."""

import torch
from torch import Tensor, nn

from torchphase._tensors import ArrayLike, as_tensor


class Real(nn.Module):
    """The signal is real. Solvers then return a real tensor."""

    def forward(self, x: Tensor) -> Tensor:
        return x.real


class NonNegative(Real):
    """The signal is real and ≥ 0."""

    def forward(self, x: Tensor) -> Tensor:
        return x.real.clamp_min(0)


class Support(nn.Module):
    """The signal is zero wherever `mask`, of the signal's shape, is False."""

    mask: Tensor

    def __init__(self, mask: ArrayLike) -> None:
        super().__init__()
        inside = as_tensor(mask, "mask") != 0
        if not inside.is_meta and not inside.any():
            raise ValueError("the support is empty; mask must be True where the object may be")
        self.register_buffer("mask", inside)

    def forward(self, x: Tensor) -> Tensor:
        return torch.where(self.mask.to(x.device), x, 0)
