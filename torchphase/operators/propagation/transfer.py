"""The transfer function of free space."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchphase._arguments import positive
from torchphase._tensors import root, tracks_gradient


class Geometry(NamedTuple):
    """Double-precision tensors on the host: λ, a pitch for each axis, (D,) and (D, axes)."""

    wavelength: Tensor
    pitches: Tensor
    distances: Tensor
    shifts: Tensor | None


def fresnel_scaling(distances: np.ndarray, focus: float, width: int) -> tuple[np.ndarray, float]:
    """The distances over their magnifications, and the one magnification of frames this wide."""
    focus = positive(focus, "focus_distance")
    magnifications = (focus + distances.astype(np.float64)) / focus
    if not (magnifications > 0).all():
        raise ValueError("a distance lies at or before the focus; check --focus-distance")
    slip = np.ptp(magnifications) / magnifications.mean() * width / 2
    if slip > 0.5:
        raise ValueError(
            f"the frames are magnified from {magnifications.min():.4g} to "
            f"{magnifications.max():.4g} times, so their edges differ by {slip:.1f} pixels. "
            "Resample them to one pixel at the sample, and give that --pixel-size and each "
            "distance over its magnification as --distances, without --focus-distance"
        )
    return np.asarray(distances / magnifications), float(magnifications.mean())


def frequencies(shape: Sequence[int]) -> list[Tensor]:
    """Cycles per pixel along each axis, shaped to broadcast, in float64 with DC at index 0."""
    lines = [torch.fft.fftfreq(size, dtype=torch.float64, device="cpu") for size in shape]
    return [line.view(-1, *[1] * (len(shape) - 1 - axis)) for axis, line in enumerate(lines)]


def defocus_turns(waves: Tensor, sine_squared: Tensor) -> Tensor:
    """waves·(cos θ − 1), without the cancellation of subtracting one."""
    return -waves * (sine_squared / (1 + root(1 - sine_squared)))


def transfer_function(
    geometry: Geometry,
    shape: Sequence[int],
    band_limit: bool,
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    """H = exp(2πi (z √(1/λ² − f²) − shift·f·pitch)) as (D, *shape), with DC at index 0."""
    wavelength, pitches, distances, shifts = geometry
    cycles = frequencies(shape)
    sines = [line * (wavelength / pitch) for line, pitch in zip(cycles, pitches, strict=True)]
    sine_squared = sum((sine.square() for sine in sines[1:]), sines[0].square())
    stacked = (-1, *[1] * len(shape))
    waves = (distances / wavelength).view(stacked)
    passed = sine_squared < 1
    if band_limit:
        cosine = root(1 - sine_squared)
        for sine, size, pitch in zip(sines, shape, pitches, strict=True):
            passed = passed & (
                distances.abs().view(stacked) * sine.abs() <= cosine * size * pitch / 2
            )
    turns = waves.detach() % 1 + defocus_turns(waves, sine_squared)
    for axis, line in enumerate(cycles if shifts is not None else ()):
        turns = turns - shifts[:, axis].view(stacked) * line  # type: ignore[index]
    # Whole turns go before the cast, so the angle keeps its precision however far the light goes.
    angle = (2 * math.pi * (turns - turns.detach().round())).to(device, dtype.to_real())
    transfer = torch.complex(angle.cos(), angle.sin()) * passed.to(device)
    return _Carrier.apply(transfer, waves) if tracks_gradient(waves) else transfer


class _Carrier(torch.autograd.Function):
    """Supplies the gradient of the carrier phase 2πz/λ, which H already holds.

    It is exactly zero for any function of intensities, but its rounding error, times z/λ, would
    bury the rest of the gradient. So a sum that is within rounding of zero counts as zero.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(transfer: Tensor, waves: Tensor) -> Tensor:
        return transfer.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        context.save_for_backward(inputs[0])

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        terms = context.saved_tensors[0].conj() * gradient
        axes = tuple(range(1, terms.ndim))
        total = terms.imag.sum(axes, keepdim=True)
        size = (terms.real.abs() + terms.imag.abs()).sum(axes, keepdim=True)
        rounding = 300 * torch.finfo(total.dtype).eps * size
        return gradient, 2 * math.pi * (total * (total.abs() > rounding)).cpu().double()


def unit_doubts(
    wavelength: float,
    pitches: list[float],
    distances: list[float],
    shape: Sequence[int],
    poor: bool,
) -> list[str]:
    """A note if the lengths make no optical sense together, as when one is not in metres."""
    width = max(pitch * size for pitch, size in zip(pitches, shape, strict=True))
    farthest = max(map(abs, distances))
    blur = wavelength * farthest / min(pitches) ** 2  # the pixels over which a point spreads
    if wavelength > width / 2:
        fault = "the wavelength is longer than half the field, so only a plane wave gets through"
    elif 0 < blur < 0.01:
        fault = "the light hardly spreads by a pixel, so every frame shows only |x|²"
    elif blur > (20 if poor else 300) * max(shape):
        fault = "the light spreads over many times the width of the field"
    else:
        return []
    return [
        f"Check the units: with a wavelength of {wavelength:.3g}, pixels of {min(pitches):.3g} and "
        f"a distance of {farthest:.3g}, {fault}. All lengths must be in metres."
    ]
