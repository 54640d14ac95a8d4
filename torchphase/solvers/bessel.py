"""The scaled Bessel function exp(−x)·I₀(x), which torch computes one number at a time on a CPU."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchphase._tensors import tracks_gradient

# Abramowitz and Stegun, "Handbook of mathematical functions", 9.8.1 and 9.8.2; highest power first.
_JOINT = 3.75
_BELOW = (0.0045813, 0.0360768, 0.2659732, 1.2067492, 3.0899424, 3.5156229, 1.0)
_ABOVE = (
    *(0.00392377, -0.01647633, 0.02635537, -0.02057706, 0.00916281),
    *(-0.00157565, 0.00225319, 0.01328592, 0.39894228),
)


def scaled_i0(x: Tensor) -> Tensor:
    """`torch.special.i0e` for x ≥ 0. In single precision its relative error is below 1e-6."""
    if not x.is_cpu or x.dtype != torch.float32:
        return torch.special.i0e(x)
    low, inverse = x.detach().clamp_max(_JOINT), x.detach().clamp_min(_JOINT).reciprocal_()
    below = _polynomial(_BELOW, (low / _JOINT).square_()).div_(low.exp_())
    above = _polynomial(_ABOVE, _JOINT * inverse).mul_(inverse.sqrt_())
    value = torch.where(x < _JOINT, below, above)
    if not tracks_gradient(x):
        return value
    exact = torch.special.i0e(x)  # for its gradient alone, so that training sees the same values
    return value + (exact - exact.detach())


def _polynomial(coefficients: Sequence[float], x: Tensor) -> Tensor:
    total = x * coefficients[0]
    for coefficient in coefficients[1:-1]:
        total.add_(coefficient).mul_(x)
    return total.add_(coefficients[-1])
