"""Neural networks as priors for 2-D signals."""

import itertools

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchphase._arguments import positive, whole_number
from torchphase._tensors import make_generator


def _require_images(module: nn.Module, x: Tensor) -> None:
    if x.ndim < 3:
        raise ValueError(
            f"{type(module).__name__} takes a batch of 2-D signals (B, H, W); got {tuple(x.shape)}"
        )


class Denoiser(nn.Module):
    """Adapts a network for real images (N, 1, H, W) to be a prior. The imaginary part is dropped.

    Args:
        network: any image-to-image module.
        peak: the signal value that the network should see as 1, such as 255.
    """

    def __init__(self, network: nn.Module, peak: float = 1.0) -> None:
        super().__init__()
        self.network = network
        self.peak = positive(peak, "peak")

    def forward(self, x: Tensor) -> Tensor:
        _require_images(self, x)
        images = x.real.reshape(-1, 1, *x.shape[-2:]) / self.peak
        dtype = next(self.network.parameters(), images).dtype
        return self.network(images.to(dtype)).to(images.dtype).reshape(x.shape) * self.peak


class ConvolutionalPrior(nn.Module):
    """x + CNN(x), small enough to train on a CPU, and the identity until it is trained.

    It has no biases, so f(c·x) = c·f(x) for c > 0 and it works at any brightness: Mohan,
    Kadkhodaie, Simoncelli and Fernandez-Granda, "Robust and interpretable blind image denoising
    via bias-free convolutional neural networks". Real and imaginary parts are two channels.

    Args:
        channels: the width of the hidden layers.
        depth: the number of 3×3 convolutions; their dilation rises and falls (1, 2, 3, 2, 1).
        seed: for the initial weights.
    """

    def __init__(self, channels: int = 16, depth: int = 5, *, seed: int = 0) -> None:
        super().__init__()
        self.channels = whole_number(channels, "channels")
        self.depth = whole_number(depth, "depth", minimum=2)
        self.seed = seed
        generator = make_generator(seed, "convolutional prior")
        self.kernels = nn.ParameterList()
        for inputs, outputs in itertools.pairwise([2, *[channels] * (depth - 1), 2]):
            kernel = torch.randn(outputs, inputs, 3, 3, generator=generator, device="cpu")
            last = len(self.kernels) == depth - 1
            self.kernels.append(kernel * (0 if last else (2 / (9 * inputs)) ** 0.5))

    def forward(self, x: Tensor) -> Tensor:
        _require_images(self, x)
        # The network sees only the detail, which is far smaller than the mean brightness.
        detail = (x - x.mean((-2, -1), keepdim=True)).reshape(-1, *x.shape[-2:])
        pairs = torch.view_as_real(detail.to(x.dtype.to_complex()))
        features = pairs.permute(0, 3, 1, 2)  # channels last, the fast layout
        for layer, kernel in enumerate(self.kernels):
            spacing = min(layer + 1, self.depth - layer)
            features = functional.conv2d(
                features.relu() if layer else features,
                kernel.to(pairs.dtype),
                padding=spacing,
                dilation=spacing,
            )
        real, imaginary = features.to(pairs.dtype).unbind(1)
        return x + (torch.complex(real, imaginary) if x.is_complex() else real).reshape(x.shape)
