"""The network behind `ImagePrior`, and its file of weights."""

import zipfile
from pathlib import Path
from typing import Any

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
# For a complex field each kernel has a change, and each part hears of the other through these.
_FIELD_SHAPES = (
    _SHAPES
    | {"head_across": (FINE, 4, 3, 3), "tail_across": (4, FINE, 3, 3)}
    | {
        f"{part}{block}_across": (width, width, 1, 1)
        for part, width in _BLOCKS.items()
        for block in range(2)
    }
)
# They are stored as multiples of this, so that the file is small.
_FIELD_STEP = 2.0**-10


class NoiseNetwork(nn.Module):
    """Removes white Gaussian noise of a known level from grey pictures or from complex fields.

    A two-scale residual U-Net on 2×2 blocks of pixels, with σ as a further channel. It has no
    biases and sees x less its mean, so D(c·x + b, c·σ) = c·D(x, σ) + b for c > 0. The layout is a
    small form of Zhang et al., "Plug-and-play image restoration with deep denoiser prior".

    The real and imaginary parts of a field go through it side by side, and exchange features
    before each block. While the weights in `field` are zero, each is just a grey picture. Those
    weights are buffers, so tuning changes the `kernels` alone, and serves both kinds of signal.

    Args:
        seed: for the initial weights, with which the network is the identity.
    """

    def __init__(self, seed: int = 0) -> None:
        super().__init__()
        generator = make_generator(seed, "noise network")
        self.kernels, self.field = nn.ParameterDict(), nn.Module()
        for name, shape in _SHAPES.items():
            kernel = torch.randn(shape, generator=generator, device="cpu")
            gain = 0.0 if name == "tail" else 0.3 if name.endswith("out") else 1.0
            kernel *= gain / kernel[0].numel() ** 0.5
            self.kernels[name] = kernel.contiguous(memory_format=torch.channels_last)
        for name, shape in _FIELD_SHAPES.items():
            zeros = torch.zeros(shape, device="cpu")
            self.field.register_buffer(name, zeros.contiguous(memory_format=torch.channels_last))

    def forward(self, x: Tensor, sigma: Tensor, paired: bool = False) -> Tensor:
        """x is (N, 1, H, W), of any size, and sigma (N, 1, 1, 1) is in the same units.

        If `paired`, the first half of x holds real parts, and the second their imaginary parts.
        """
        kernels: dict[str, Tensor] = dict(self.kernels.items())
        for name in _FIELD_SHAPES if paired else ():
            kernels[name] = kernels.get(name, 0) + getattr(self.field, name)

        def convolved(name: str, features: Tensor) -> Tensor:
            kernel = kernels[name].to(features)
            stride, padding = 2 - kernel.shape[-1] % 2, (kernel.shape[-1] - 1) // 2
            return functional.conv2d(features, kernel, stride=stride, padding=padding)

        def with_other_part(own: Tensor, name: str, features: Tensor) -> Tensor:
            if not paired:
                return own
            return own + torch.cat(convolved(f"{name}_across", features).chunk(2)[::-1])

        def residual_blocks(part: str, features: Tensor) -> Tensor:
            for name in (f"{part}0", f"{part}1"):
                features = with_other_part(features, name, features)
                hidden = convolved(f"{name}_in", features).relu_()
                features = features + convolved(f"{name}_out", hidden)
            return features

        height, width = x.shape[-2:]
        blocks = functional.pixel_unshuffle(_padded(x - x.mean((-2, -1), keepdim=True)), 2)
        features = torch.cat([blocks, sigma.expand_as(blocks[:, :1])], dim=1)
        features = features.contiguous(memory_format=torch.channels_last)
        fine = with_other_part(convolved("head", features), "head", features[:, :4])
        fine = residual_blocks("encoder", fine)
        coarse = residual_blocks("middle", convolved("down", fine))
        fine = residual_blocks("decoder", fine + _unfolded(convolved("up", coarse)))
        noise = _unfolded(with_other_part(convolved("tail", fine), "tail", fine))
        return x - noise[..., :height, :width].to(x.dtype)

    def learn_fields(self) -> None:
        """Make the weights in `field` the parameters, and hold the others."""
        self.kernels.requires_grad_(False)
        for name in _FIELD_SHAPES:
            setattr(self.field, name, nn.Parameter(getattr(self.field, name)))

    def save(self, path: str | Path) -> None:
        """Write the weights as plain half-precision arrays, which need no pickle."""
        weights = dict(self.kernels.items()) | {
            f"field.{name}": (getattr(self.field, name) / _FIELD_STEP).round() * _FIELD_STEP
            for name in _FIELD_SHAPES
        }
        arrays = {name: own.detach().cpu().half().numpy() for name, own in weights.items()}
        with open(path, "wb") as file:
            np.savez_compressed(file, **arrays)

    def load(self, path: str | Path) -> None:
        """Read weights that `save` wrote."""
        try:
            with np.load(path, allow_pickle=False) as stored:
                state = {f"kernels.{name}": stored[name] for name in _SHAPES}
                state |= {name: stored[name] for name in stored if name.startswith("field.")}
            self.load_state_dict({name: torch.from_numpy(own) for name, own in state.items()})
        except (KeyError, ValueError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile):
            raise ValueError(
                f"{path} does not hold the weights of an ImagePrior; use the .npz file that "
                "its `save` or `torchphase fit --config configs/denoiser.yaml` writes"
            ) from None

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Weights that were stored with none for fields denoise the two parts one by one."""
        head = state.get(f"{prefix}kernels.head")
        if head is not None and f"{prefix}field.head" not in state:
            state |= {f"{prefix}field.{k}": head.new_zeros(s) for k, s in _FIELD_SHAPES.items()}
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "field" not in self._modules:  # it was pickled before it had any
            self.field = NoiseNetwork().field.to(self.kernels["head"])


def _padded(x: Tensor) -> Tensor:
    """Extend to multiples of four. A mirror keeps the noise white, but needs enough pixels."""
    rows, columns = (-size % 4 for size in x.shape[-2:])
    if not rows and not columns:
        return x
    mode = "reflect" if min(x.shape[-2:]) > 3 else "replicate"
    return functional.pad(x, (0, columns, 0, rows), mode=mode)


def _unfolded(features: Tensor) -> Tensor:
    return functional.pixel_shuffle(features, 2)
