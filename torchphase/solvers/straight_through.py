"""Straight-through truncation masks, which are hard going forward and smooth going back."""

import torch
from torch import Tensor

from torchphase._tensors import is_traced, ratio, tracks_gradient


def _mask(statistic: Tensor, threshold: Tensor | float, sign: int) -> Tensor:
    """A step function whose gradient is that of sigmoid(±2 log(threshold/statistic))."""
    statistic = statistic.detach()
    fixed = threshold.detach() if isinstance(threshold, Tensor) else threshold
    compare = torch.le if sign > 0 else torch.ge
    if is_traced():
        hard = compare(statistic, fixed).to(statistic.dtype)
    else:  # writing 1 and 0 straight into floats is several times faster than going through bool
        hard = compare(statistic, fixed, out=torch.empty_like(statistic))
    if not isinstance(threshold, Tensor) or not tracks_gradient(threshold):
        return hard
    inverse = ratio(1, threshold.detach())
    quotient = statistic * inverse
    # The sigmoid's slope is 2/(q + 1/q)², which is zero, not NaN, at q = 0 and q = ∞.
    slope = quotient.reciprocal().add_(quotient).pow_(-2).nan_to_num_(0)
    return hard.addcmul(slope, (threshold - fixed) * (2 * sign * inverse))


def at_most(statistic: Tensor, threshold: Tensor | float) -> Tensor:
    """1 where a squared statistic is ≤ one scalar threshold, else 0.

    A learnable threshold gets the gradient of a smooth mask. The statistic gets none, so
    gradients with respect to the data stay exact.
    """
    return _mask(statistic, threshold, 1)


def at_least(statistic: Tensor, threshold: Tensor | float) -> Tensor:
    """1 where a squared statistic is ≥ the threshold, else 0; see `at_most`."""
    return _mask(statistic, threshold, -1)
