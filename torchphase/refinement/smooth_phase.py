"""Speeds up the epochs of a scan along its slowest direction, a phase that varies smoothly.

A frame is blind to the mean phase in its window, and shows little of a slope. So an epoch removes
only a small share of a smooth error, which would otherwise have to diffuse across the scan.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchphase._tensors import dot, make_generator, power, ratio, real_product
from torchphase.refinement.joint import JointProblem

# The frames on which the visibility is measured.
SAMPLED_FRAMES = 4
STEPS_IN_AN_OCTAVE = 32  # of the table of extra steps
# An epoch's steps on a pixel add up to half of this at most, for each peak of the probe that lights
# it. The rest is a margin for the momentum.
STEP_FOR_EACH_VISIT = 5.0


def extra_steps(problem: JointProblem, z: Tensor, light: Tensor) -> Tensor | None:
    """For each frequency of `rfft2`, how many more times an epoch's change of the phase is due.

    `light` is Σ|probe|² at each pixel. None where the phase is not free.
    """
    scan, mask, _ = problem.operator._scan_path
    if not (z.is_complex() and problem.prior.is_empty and mask is None):
        return None
    octaves = range(max(2, math.ceil(math.log2(max(light.shape)))))
    cycles = [2**octave / max(light.shape) / 2 for octave in octaves]
    visible = _visibility(scan, z.unflatten(1, light.shape), cycles).clamp_min(1e-9).log()
    places = (len(cycles) - 1) * STEPS_IN_AN_OCTAVE + 1
    share = functional.interpolate(visible[None, None], places, mode="linear", align_corners=True)
    share = share.flatten().exp()
    steps = STEP_FOR_EACH_VISIT * light.max() / power(scan.aperture()).sum(0).max()
    table = (ratio(1, steps * share) - 1).relu() * (share < 0.1)
    down = torch.fft.fftfreq(light.shape[0], dtype=light.dtype, device=z.device) / cycles[0]
    across = torch.fft.rfftfreq(light.shape[1], dtype=light.dtype, device=z.device) / cycles[0]
    place = torch.hypot(down[:, None], across).log2_().mul_(STEPS_IN_AN_OCTAVE)
    extra = table[place.clamp_(0, places - 1).round_().int()]
    extra[0, 0] = 0
    return extra


def _visibility(scan: Any, x: Tensor, cycles: list[float]) -> Tensor:
    """The share of a phase ripple that changes the moduli, in the direction that shows it best."""
    rows = torch.randperm(scan.measurement_shape[0], generator=make_generator(0, "ripple"))
    run = scan._placed(x)(rows[:SAMPLED_FRAMES])
    waves = run.shift(scan.aperture()) * run.windows(x).unsqueeze(-3)
    field = scan._to_detector(run, waves).flatten(3)
    intensity = power(field).sum(2)
    shares = []
    for frequency in cycles:
        both = []
        for axis, size in enumerate(waves.shape[-2:]):
            line = torch.arange(size, dtype=intensity.dtype, device=x.device) - size // 2
            # Only a sine about the middle has a slope, and over all places it has half the power.
            ripple = (2 * math.pi * frequency * line).sin().view(-1, *[1] * (1 - axis))
            along = scan._to_detector(run, waves * (1j * ripple)).flatten(3)
            both.append(ratio(real_product(field, along).sum(2).square(), intensity).sum())
        shares.append(torch.maximum(*both))
    return torch.stack(shares) / intensity.sum()


def extra_turn(z: Tensor, before: Tensor, light: Tensor, extra: Tensor) -> Tensor:
    """Those steps as a factor on z (B, n). It takes the memory of z `before` the epoch."""
    x, earlier = z.unflatten(1, light.shape), before.unflatten(1, light.shape)
    weights = power(x).mul_(light).flatten(1)
    typical = ratio(dot(weights, weights), weights.sum(1, keepdim=True))[..., None]
    del weights
    turn = (earlier.conj_physical_().mul_(x).imag * light).mul_(ratio(1, typical))
    turn = torch.fft.irfft2(torch.fft.rfft2(turn).mul_(extra), light.shape)
    return torch.complex(turn.cos(), turn.sin_(), out=earlier).flatten(1)
