"""Orthonormal bases in which images are sparse."""

import math
from functools import lru_cache

import torch
from torch import Tensor

TRANSFORMS = ("dct", "haar")


@lru_cache(maxsize=16)
def _cosines(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # the cached matrix may be used in training later
        index = torch.arange(size, dtype=torch.float64, device="cpu")
        basis = torch.cos(math.pi / size * index[:, None] * (index + 0.5)) * math.sqrt(2 / size)
        basis[0] /= math.sqrt(2)
        return basis.to(device, dtype)


def _haar_level(x: Tensor, axis: int, inverse: bool) -> Tensor:
    if inverse:
        low, high = x.chunk(2, axis)
        return torch.stack([low + high, low - high], axis).flatten(axis - 1, axis) / math.sqrt(2)
    even, odd = x.unflatten(axis, (-1, 2)).unbind(axis)
    return torch.cat([even + odd, even - odd], axis) / math.sqrt(2)


def _haar(x: Tensor, ndim: int, inverse: bool) -> Tensor:
    """The pyramid: halve every axis of even length, then recurse into the coarse corner."""
    axes = [axis for axis in range(-ndim, 0) if x.shape[axis] % 2 == 0]
    if not axes:
        return x
    corner = (..., *(slice(x.shape[a] // 2 if a in axes else None) for a in range(-ndim, 0)))

    def levels(values: Tensor) -> Tensor:
        for axis in axes:
            values = _haar_level(values, axis, inverse)
        return values

    x = x if inverse else levels(x)
    merged = x.clone()
    merged[corner] = _haar(x[corner], ndim, inverse)
    return levels(merged) if inverse else merged


def transform(
    rows: Tensor, name: str | None, shape: tuple[int, ...], *, inverse: bool = False
) -> Tensor:
    """The coefficients of flat signals (B, n) of the given shape in a real orthonormal basis."""
    if name is None:
        return rows
    x = rows.unflatten(1, shape)
    if name == "haar":
        return _haar(x, len(shape), inverse).flatten(1)
    for axis, size in enumerate(shape, start=1):
        basis = _cosines(size, x.dtype, x.device)
        x = (x.movedim(axis, -1) @ (basis if inverse else basis.T)).movedim(-1, axis)
    return x.flatten(1)
