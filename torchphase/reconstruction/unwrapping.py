"""The phase of holograms that runs through many turns."""

import math
from typing import Any

import torch
from torch import Tensor

from torchphase._tensors import ratio
from torchphase.operators.propagation.transport import transport_estimate
from torchphase.reconstruction.state import State


def many_turns(state: State, x: Tensor) -> Tensor | None:
    """The unwrapped phase of x (B, H, W), if the frames show one of over a turn; else None.

    The transport of intensity gives its smooth part, however steep, and x gives the rest.
    """
    operator, traits = state.operator, state.operator.traits()
    if not (traits.near_field and x.is_complex()) or traits.scan or operator.batched_samples:
        return None
    flight: Any = getattr(operator.refinable_quantities().get("distances"), "owner", None)
    shape = (state.frames.shape[0], *x.shape[1:])
    if flight is None or x.ndim != 3 or not flight.measurement_shape == state.frames.shape == shape:
        return None
    y, valid = state.frames.block(slice(None))
    y = y if valid is None else torch.where(valid, y, operator.measure(x))
    estimate = transport_estimate(y, flight._geometry())
    if estimate is None or not _is_over_a_turn(smooth := estimate[1]):
        return None
    smooth = smooth + _least_squares_phase(x * torch.exp(-1j * smooth))
    rest = x * torch.exp(-1j * smooth)
    offset = rest.sum((1, 2), keepdim=True).angle()
    phase = smooth + offset + (rest * torch.exp(-1j * offset)).angle()
    return phase if _is_over_a_turn(smooth) else None


def _is_over_a_turn(phase: Tensor) -> bool:
    return bool((phase.amax((1, 2)) - phase.amin((1, 2))).max() > 2 * math.pi)


def _least_squares_phase(x: Tensor) -> Tensor:
    """The periodic φ whose steps between pixels are nearest to those of the phase of x."""
    source, response = torch.zeros_like(x.real), torch.zeros_like(x.real[0])
    for axis, size in ((1, x.shape[1]), (2, x.shape[2])):
        steps = (x.roll(-1, axis) * x.conj()).angle()
        source += steps.roll(1, axis) - steps
        cycles = torch.fft.fftfreq(size, dtype=source.dtype, device=x.device)
        response += (2 * torch.sin(math.pi * cycles)).square().view(-1, *[1] * (2 - axis))
    return torch.fft.ifft2(torch.fft.fft2(source) * ratio(1, response)).real
