"""Losses ℓ(p, y) of one pixel, in terms of its modelled intensity p = |w|²."""

from typing import Protocol

from torch import Tensor

from torchphase._tensors import dot


class Loss(Protocol):
    """What a gradient step and a line search need to know about a loss."""

    def weight(self, power: Tensor, y: Tensor, floor: float) -> Tensor:
        """c = −2 ∂ℓ/∂p, so that the descent direction is Aᴴ(c ⊙ w)."""

    def decrease(self, change: Tensor, power: Tensor, y: Tensor, floor: float) -> Tensor:
        """Σ ℓ(p) − ℓ(p·(1 + change)) for each sample, without subtracting two large sums.

        It may overwrite `change`.
        """


class PoissonLoss:
    """ℓ = p − y·log p."""

    def weight(self, power: Tensor, y: Tensor, floor: float) -> Tensor:
        return (y - power).div(power + floor).mul_(2)

    def decrease(self, change: Tensor, power: Tensor, y: Tensor, floor: float) -> Tensor:
        return -dot(power, change) + dot(y, change.log1p_())


class IntensityLoss:
    """ℓ = (p − y)²/4, the Gaussian likelihood."""

    def weight(self, power: Tensor, y: Tensor, floor: float) -> Tensor:
        return y - power

    def decrease(self, change: Tensor, power: Tensor, y: Tensor, floor: float) -> Tensor:
        difference = power * change
        return dot(difference, 2 * (y - power) - difference) / 4


class AmplitudeLoss:
    """ℓ = (√p − √y)²/2."""

    def weight(self, power: Tensor, y: Tensor, floor: float) -> Tensor:
        return y.clamp_min(floor).sqrt() * (power + floor).rsqrt() - 1

    def decrease(self, change: Tensor, power: Tensor, y: Tensor, floor: float) -> Tensor:
        modulus = power.sqrt()
        difference = modulus * change / (1 + (1 + change).clamp_min(0).sqrt())
        return dot(difference, 2 * (y.clamp_min(floor).sqrt() - modulus) - difference) / 2
