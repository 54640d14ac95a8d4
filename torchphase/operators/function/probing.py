"""Finds the traits of an operator that cannot state them, from what it does to simple signals."""

import math

import torch
from torch import Tensor

from torchphase._tensors import random_normal
from torchphase.operators.base import Operator
from torchphase.operators.traits import Traits


@torch.no_grad()
def probe_traits(operator: Operator, dtype: torch.dtype, device: torch.device) -> Traits:
    """The traits that the responses to a plane wave and to a patch of noise point to."""
    shape, ndim = operator.signal_shape, operator.frame_ndim
    if operator.is_real or device.type == "meta" or ndim != len(shape) or min(shape) < 4:
        return Traits(guessed=True)

    def frames(x: Tensor) -> Tensor:
        return operator(x).abs().reshape(-1, math.prod(operator.measurement_shape[-ndim:]))

    plane = frames(torch.ones(shape, dtype=dtype, device=device))
    patch = random_normal(shape, dtype, device, 0, "traits")
    for axis, size in enumerate(shape):
        patch.narrow(axis, size // 4 + 1, size - size // 4 - 1).zero_()
    moved = patch.roll([size // 2 for size in shape], tuple(range(ndim)))
    here, there = frames(patch), frames(moved)
    if len(plane) == 1 and _gap(there, here) < 1e-3:
        return Traits(single_pattern=True, guessed=True)
    # Random masks turn a plane wave into speckle, which has a contrast of 0.46 in amplitude.
    if _gap(plane, plane.mean(1, keepdim=True)) < 0.3:
        return Traits(near_field=True, guessed=True)
    # The frames of a scan all look alike for a plane wave, and few of them see a small patch.
    light = here.square().sum(1)
    alike = len(plane) > 3 and _gap(plane, plane.mean(0)) < 0.3
    return Traits(scan=alike and bool(light.min() < 0.1 * light.max()), guessed=True)


def _gap(first: Tensor, second: Tensor) -> float:
    return float((first - second).norm() / first.norm())
