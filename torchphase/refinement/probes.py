"""Probes to start from, for a scan whose own is not known."""

import torch
from torch import Tensor

from torchphase.operators.ptychography import Ptychography
from torchphase.problem.frames import Frames


def mean_amplitude(scan: Ptychography, frames: Frames) -> Tensor:
    """The root of the mean frame, with the median in any pixel that is never valid."""
    total, count = (torch.zeros((), dtype=frames.dtype, device=frames.device) for _ in range(2))
    for rows in scan.runs():
        y, valid = frames.block(rows)
        trusted = torch.ones_like(y) if valid is None else valid.expand_as(y)
        total, count = total + y.sum((0, 1)), count + trusted.sum((0, 1))
    mean = total / count
    return mean.nan_to_num(float(mean.nanmedian())).relu().sqrt()


def focused_probe(scan: Ptychography, amplitude: Tensor) -> Tensor:
    """An amplitude at the detector, sent back with a flat phase."""
    if scan.propagator is None:
        probe = torch.fft.fftshift(torch.fft.ifft2(amplitude, norm="ortho"))
    else:
        probe = scan.propagator.adjoint(amplitude.view(scan.propagator.measurement_shape))
    return probe.to(scan.probe.dtype)
