"""Probes to start from, for a scan whose own is not known."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchphase.operators.ptychography import Ptychography
from torchphase.problem.frames import Frames
from torchphase.refinement.model import Model

# As shares of the window. Each is tried on either side of the focus, and the wider as discs.
RADII = (0.1, 0.2, 0.3)
CANDIDATES = 3 * len(RADII)


def mean_amplitude(scan: Ptychography, frames: Frames) -> Tensor:
    """The root of the mean frame, with the median in any pixel that is never valid."""
    total, count = (torch.zeros((), dtype=frames.dtype, device=frames.device) for _ in range(2))
    for rows in frames.chunks():
        y, valid = frames.block(rows)
        trusted = y.shape[0] * y.shape[1] if valid is None else valid.expand_as(y).sum((0, 1))
        total, count = total + y.sum((0, 1)), count + trusted
    mean = total / count
    return mean.nan_to_num(float(mean.nanmedian())).relu().sqrt()


def focused_probe(scan: Ptychography, amplitude: Tensor) -> Tensor:
    """An amplitude at the detector, sent back with a flat phase."""
    if scan.propagator is None:
        probe = torch.fft.fftshift(torch.fft.ifft2(amplitude, norm="ortho"))
    else:
        probe = scan.propagator.adjoint(amplitude.view(scan.propagator.measurement_shape))
    return probe.to(scan.probe.dtype)


def disc_probe(scan: Ptychography, diameter: Sequence[float]) -> Tensor:
    """A flat disc with a soft edge, of this height and width in pixels."""
    lines = [
        (torch.arange(size, device=scan.probe.device) - size // 2) / (width / 2)
        for size, width in zip(scan.probe.shape[-2:], diameter, strict=True)
    ]
    inside = (1 - torch.hypot(lines[0][:, None], lines[1])) * min(diameter) / 2
    return inside.sigmoid().to(scan.probe.dtype)


def candidate(scan: Ptychography, frames: Frames, index: int) -> Tensor:
    """One of the `CANDIDATES` for a far-field scan, as bright as its own, which is the first.

    A beam out of focus is F⁻¹[√mean(y)·exp(−iπ·r·f²/f_edge)], a cone of the signed radius r, where
    f_edge² = 2⟨f²⟩ under mean(y). A pinhole is a disc.
    """
    if (index := index - 1) < 0:
        return scan.probe
    shape, amplitude = scan.probe.shape[-2:], mean_amplitude(scan, frames)
    if index < 2 * len(RADII):
        down, across = (torch.fft.fftfreq(size, device=frames.device) for size in shape)
        squared, light = down[:, None] ** 2 + across**2, amplitude.square()
        edge = (2 * (squared * light).sum() / light.sum()).sqrt()
        radius = (-1) ** index * RADII[index // 2] * min(shape)
        probe = focused_probe(scan, amplitude * torch.exp(-1j * math.pi * radius * squared / edge))
    else:
        probe = disc_probe(scan, [2 * RADII[index - 2 * len(RADII) + 1] * size for size in shape])
    return probe * (scan.probe.detach().norm() / probe.norm())


def carry(before: Any, after: Any, model: Model) -> list[str]:
    """Give a whole scan the probe that was fitted on part of it, with as many modes as it had."""
    probe = model.quantities["probe"]
    modes = probe.owner.modes
    probe.write(after.probe.detach().clone())
    probe.owner.modes = modes
    model.rescale()
    return []
