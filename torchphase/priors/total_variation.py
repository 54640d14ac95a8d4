"""Total-variation denoising."""

import torch
from torch import Tensor, nn

from torchphase._arguments import positive, whole_number
from torchphase._tensors import power, ratio, root


class TotalVariation(nn.Module):
    """argmin over u of ½‖u − x‖² + weight · rms(x) · Σ|∇u|, for real or complex x.

    The factor rms(x) makes the weight free of units; 0.01 to 0.1 suits photographs. Solved by
    projected gradient steps on the dual: Chambolle, "Total variation minimization and a class of
    binary MRF models".

    Args:
        weight: the strength of one application. A tensor gets gradients.
        iterations: dual steps.
        ndim: how many trailing axes are one signal; by default all but the first, as solvers
            pass (B, *signal_shape).
    """

    def __init__(
        self, weight: float | Tensor, *, iterations: int = 10, ndim: int | None = None
    ) -> None:
        super().__init__()
        is_tracked = isinstance(weight, Tensor) and weight.requires_grad
        number = positive(weight.detach() if is_tracked else weight, "weight", or_zero=True)  # type: ignore[union-attr]
        self.weight: float | Tensor = weight if is_tracked else number
        self.iterations = whole_number(iterations, "iterations")
        self.ndim = None if ndim is None else whole_number(ndim, "ndim")

    def forward(self, x: Tensor) -> Tensor:
        return self.denoise(x, self.weight)

    def denoise(self, x: Tensor, weight: Tensor | float) -> Tensor:
        """The same with another weight, which may differ between samples."""
        axes = tuple(range(-(self.ndim or max(1, x.ndim - 1)), 0))
        strength = weight * root(power(x).mean(axes, keepdim=True))
        step = ratio(1 / (2.1 * len(axes)), strength)  # ‖∇‖² < 4 for each axis
        dual = x.new_zeros(len(axes), *x.shape)
        smooth = x
        for _ in range(self.iterations):
            slopes = [smooth.diff(dim=axis, append=smooth.narrow(axis, -1, 1)) for axis in axes]
            dual = dual + step * torch.stack(slopes)
            dual = dual * power(dual).sum(0).clamp_min(1).rsqrt()
            # The last slope of each axis is zero, so the wrap-around of roll adds nothing.
            flows = [part - part.roll(1, axis) for part, axis in zip(dual, axes, strict=True)]
            smooth = x + strength * torch.stack(flows).sum(0)
        return smooth


class ResidualTotalVariation(TotalVariation):
    """Total variation whose weight the solver multiplies by the current residual.

    It smooths noisy data in proportion to the noise, and fades away on data that can be fitted.
    """
