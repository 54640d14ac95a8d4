"""The network behind `ImagePrior`, and its file of weights."""

import zipfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torchphase._tensors import make_generator

FINE, COARSE = 48, 96  # channels at a half and at a quarter of the resolution
_BLOCKS = {"encoder": FINE, "middle": COARSE, "decoder": FINE}
_SHAPES = {
    "head": (FINE, 5, 3, 3),
    "down": (COARSE, FINE, 2, 2),
    "up": (4 * FINE, COARSE, 1, 1),
    "tail": (4, FINE, 3, 3),
} | {
    f"{part}{block}_{layer}": (width, width, 3, 3)
    for part, width in _BLOCKS.items()
    for block in range(2)
    for layer in ("in", "out")
}


class NoiseNetwork(nn.Module):
    """Removes white Gaussian noise of a known level from grey pictures.

    A two-scale residual U-Net on 2×2 blocks of pixels, with σ as a further channel. It has no
    biases and sees x less its mean, so D(c·x + b, c·σ) = c·D(x, σ) + b for c > 0. The layout is a
    small form of Zhang et al., "Plug-and-play image restoration with deep denoiser prior".

    Args:
        seed: for the initial weights, with which the network is the identity.
    """

    def __init__(self, seed: int = 0) -> None:
        super().__init__()
        generator = make_generator(seed, "noise network")
        self.kernels = nn.ParameterDict()
        for name, shape in _SHAPES.items():
            kernel = torch.randn(shape, generator=generator, device="cpu")
            gain = 0.0 if name == "tail" else 0.3 if name.endswith("out") else 1.0
            kernel *= gain / kernel[0].numel() ** 0.5
            self.kernels[name] = kernel.contiguous(memory_format=torch.channels_last)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        """x is (N, 1, H, W), of any size, and sigma (N, 1, 1, 1) is in the same units."""
        height, width = x.shape[-2:]
        detail = _padded(x - x.mean((-2, -1), keepdim=True))
        blocks = functional.pixel_unshuffle(detail, 2)
        features = torch.cat([blocks, sigma.expand_as(blocks[:, :1])], dim=1)
        fine = self._convolve("head", features.contiguous(memory_format=torch.channels_last))
        fine = self._blocks("encoder", fine)
        coarse = self._blocks("middle", self._convolve("down", fine))
        fine = self._blocks("decoder", fine + _unfolded(self._convolve("up", coarse)))
        noise = _unfolded(self._convolve("tail", fine))
        return x - noise[..., :height, :width].to(x.dtype)

    def _convolve(self, name: str, features: Tensor) -> Tensor:
        kernel = self.kernels[name].to(features)
        side = kernel.shape[-1]
        return functional.conv2d(features, kernel, stride=2 - side % 2, padding=(side - 1) // 2)

    def _blocks(self, part: str, features: Tensor) -> Tensor:
        for block in range(2):
            hidden = self._convolve(f"{part}{block}_in", features).relu_()
            features = features + self._convolve(f"{part}{block}_out", hidden)
        return features

    def save(self, path: str | Path) -> None:
        """Write the weights as plain half-precision arrays, which need no pickle."""
        arrays = {name: k.detach().cpu().half().numpy() for name, k in self.kernels.items()}
        with open(path, "wb") as file:
            np.savez_compressed(file, **arrays)

    def load(self, path: str | Path) -> None:
        """Read weights that `save` wrote."""
        try:
            with np.load(path, allow_pickle=False) as stored:
                arrays = {name: stored[name] for name in _SHAPES}
            fits = all(arrays[name].shape == shape for name, shape in _SHAPES.items())
        except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
            fits = False
        if not fits:
            raise ValueError(
                f"{path} does not hold the weights of an ImagePrior; use the .npz file that "
                "its `save` or `torchphase fit --config configs/denoiser.yaml` writes"
            )
        with torch.no_grad():
            for name, array in arrays.items():
                self.kernels[name].copy_(torch.from_numpy(array))


def _padded(x: Tensor) -> Tensor:
    """Extend to multiples of four. A mirror keeps the noise white, but needs enough pixels."""
    rows, columns = (-size % 4 for size in x.shape[-2:])
    if not rows and not columns:
        return x
    mode = "reflect" if min(x.shape[-2:]) > 3 else "replicate"
    return functional.pad(x, (0, columns, 0, rows), mode=mode)


def _unfolded(features: Tensor) -> Tensor:
    return functional.pixel_shuffle(features, 2)
