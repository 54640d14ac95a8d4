"""Incoherent modes of a beam."""

import torch
from torch import Tensor

from torchphase._tensors import power, ratio, unit

# The share of the power that each added mode starts with.
WEAK_SHARE = 0.02


def with_weak_modes(modes: Tensor, count: int) -> Tensor:
    """Extend (M, h, w) to `count` modes of the same total power.

    The new ones are the first mode times powers of the row and the column, made orthogonal, as
    the Hermite-Gaussian modes of a partly coherent beam are.
    """
    light = power(modes[0])
    lines = [torch.arange(size, dtype=light.dtype, device=light.device) for size in light.shape]
    down, across = (
        (grid - ratio((grid * light).sum(), light.sum())) / max(light.shape)
        for grid in torch.meshgrid(*lines, indexing="ij")
    )
    orders = [(degree - k, k) for degree in range(1, count) for k in range(degree + 1)]
    added = count - len(modes)
    shapes = [modes[0] * down**a * across**b for a, b in orders[len(modes) - 1 :][:added]]
    basis = torch.linalg.qr(unit(torch.cat([modes, torch.stack(shapes)]).flatten(1)).T).Q.T
    share = min(WEAK_SHARE, 0.2 / added)
    weak = basis[len(modes) :].unflatten(1, light.shape) * (share * power(modes).sum()).sqrt()
    return torch.cat([modes * (1 - share * added) ** 0.5, weak])


def orthogonalized(modes: Tensor) -> Tensor:
    """The orthogonal modes that give the same intensities, strongest first."""
    rows = modes.flatten(1)
    scaled = rows * ratio(1, rows.abs().max())
    mixing = torch.linalg.eigh(scaled @ scaled.mH).eigenvectors.flip(1)
    # Each keeps the phase of the mode that it is mostly made of.
    main = mixing.gather(0, mixing.abs().argmax(0, keepdim=True))
    return ((mixing * main.sgn().conj()).mH @ rows).view_as(modes)
