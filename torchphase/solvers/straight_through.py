"""Truncation masks that are hard going forward and smooth going back."""

from typing import Any

import torch
from torch import Tensor

from torchphase._tensors import is_traced, ratio, tracks_gradient


def _compare(statistic: Tensor, threshold: Tensor | float, sign: int) -> Tensor:
    # Writing 1 and 0 straight into floats is several times faster than going through bool.
    comparison = torch.le if sign > 0 else torch.ge
    return comparison(statistic, threshold, out=torch.empty_like(statistic))


class _Gate(torch.autograd.Function):
    """A step function whose backward pass is that of sigmoid(±2 log(threshold/statistic))."""

    @staticmethod
    def forward(context: Any, statistic: Tensor, threshold: Tensor, sign: int) -> Tensor:
        context.save_for_backward(statistic, threshold)
        context.sign = sign
        return _compare(statistic, threshold, sign)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor, None]:  # type: ignore[override]
        statistic, threshold = context.saved_tensors
        quotient = statistic * ratio(1, threshold)
        # The sigmoid's slope is 2/(q + 1/q)², which is zero, not NaN, at q = 0 and q = ∞.
        slope = quotient.reciprocal().add_(quotient).square_()
        return None, (gradient / slope).sum() * ratio(2 * context.sign, threshold), None


def _gate(statistic: Tensor, threshold: Tensor | float, sign: int) -> Tensor:
    if is_traced():  # the same values and gradient, in plain operations
        statistic = statistic.detach()
        hard = (statistic <= threshold if sign > 0 else statistic >= threshold).to(statistic.dtype)
        if not isinstance(threshold, Tensor):
            return hard
        smooth = sign * ratio(threshold.square(), threshold.square() + statistic.square())
        return hard + (smooth - smooth.detach())
    if isinstance(threshold, Tensor) and tracks_gradient(threshold):
        return _Gate.apply(statistic.detach(), threshold, sign)
    threshold = threshold.detach() if isinstance(threshold, Tensor) else threshold
    return _compare(statistic.detach(), threshold, sign)


def at_most(statistic: Tensor, threshold: Tensor | float) -> Tensor:
    """1 where a squared statistic is ≤ one scalar threshold, else 0.

    A learnable threshold gets the gradient of a smooth mask. The statistic gets none, so
    gradients with respect to the data stay exact.
    """
    return _gate(statistic, threshold, 1)


def at_least(statistic: Tensor, threshold: Tensor | float) -> Tensor:
    """1 where a squared statistic is ≥ the threshold, else 0; see `at_most`."""
    return _gate(statistic, threshold, -1)
