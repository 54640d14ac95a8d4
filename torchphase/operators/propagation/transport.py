"""The phase that a through-focus stack implies, by the transport of intensity."""

import math

import torch
from torch import Tensor

from torchphase._tensors import power, ratio, root
from torchphase.operators.propagation.transfer import Geometry, defocus_turns, frequencies

# The least-squares phase is damped where the frames differ less than this, in radians of defocus.
DAMPING = 1e-2
# Clean frames are damped less, as far as a phase of this many radians would stand out of the noise.
SMOOTH_PHASE, LEAST_DAMPING = 0.1, 1e-4
# Frames are close if a point spreads over at most this many pixels, √(λz).
CLOSE = 4
# In units of the median power of the noise.
SIGNIFICANT = 8


def transport_estimate(intensity: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor] | None:
    """|x| and its unwrapped phase (B, *frame) from frames (B, D, *frame), by a linear model.

    Each frequency of I/mean(I) − 1 is fitted over the frames by 2a·cos χ − 2φ·sin χ, where exp(iχ)
    is the transfer function and x = (1 + a)·exp(iφ). At low frequencies that is the equation of
    Teague, "Deterministic phase retrieval: a Green's function solution", which fixes the smooth
    phase that descent finds slowest. It takes three frames, or two that are close to the object;
    for any others the result is None.
    """
    wavelength, pitches, distances, shifts = geometry
    is_close = wavelength * distances.abs().max() <= (CLOSE * pitches.min()) ** 2
    if len(distances.unique()) < 2 or (len(distances) == 2 and not is_close):
        return None
    shape, axes = intensity.shape[2:], tuple(range(2 - intensity.ndim, 0))
    mean = intensity.mean(axes, keepdim=True)
    contrast = (intensity * ratio(1, mean)).sub(1) * (mean > 0)
    cycles = torch.stack(torch.broadcast_tensors(*frequencies(shape)), dim=-1)
    sine_squared = (cycles * (wavelength / pitches)).square().sum(-1).clamp_max(1)
    waves = (distances / wavelength).view(-1, *[1] * len(shape))
    angle = 2 * math.pi * defocus_turns(waves, sine_squared)
    cosine, sine = _like(angle.cos(), intensity), _like(-angle.sin(), intensity)
    spectra = torch.fft.fftn(contrast, dim=axes) / 2
    if shifts is not None:
        back = torch.exp(2j * math.pi * (cycles @ shifts.T).movedim(-1, 0))
        spectra = spectra * _like(back, spectra)

    if len(distances) == 2:
        change = spectra[:, 1] - spectra[:, 0]
        # Most frequencies hold only noise, and what does not stand out of it would be blown up.
        noise = power(change).flatten(1).sort(1).values[:, math.prod(shape) // 2]
        kept = (1 - SIGNIFICANT * ratio(noise.view(-1, *[1] * len(shape)), power(change))).relu()
        turn = _like(angle[0] - angle[1], intensity)
        phase = torch.fft.ifftn(change * kept * ratio(turn, turn.square()), dim=axes).real
        return root(intensity[:, int(distances.abs().argmin())]), phase

    # What the frames hold beyond a straight line in z tells the noise, at the lowest frequencies.
    design = torch.stack([torch.ones_like(distances), distances / distances.abs().max()], 1)
    fitted = design @ torch.linalg.pinv(design.detach())
    beyond = _like(torch.eye(len(design), dtype=design.dtype) - fitted, spectra)
    noise = power(spectra.movedim(1, -1) @ beyond).sum(-1) / (len(design) - 2)
    turns = _like((cycles * cycles.new_tensor(shape)).square().sum(-1), noise)
    lowest = turns < 10
    noise = noise + (noise * lowest).sum(axes, keepdim=True) / lowest.sum()
    expected = (SMOOTH_PHASE * math.prod(shape) / (1 + turns)).square()
    ridge = len(distances) * (noise / expected).clamp(LEAST_DAMPING**2, DAMPING**2)
    cc, ss, cs = (
        cosine.square().sum(0) + ridge,
        sine.square().sum(0) + ridge,
        (cosine * sine).sum(0),
    )
    even, odd = (spectra * cosine).sum(1), (spectra * sine).sum(1)
    determinant = cc * ss - cs.square()
    absorption = torch.fft.ifftn((ss * even - cs * odd) / determinant, dim=axes).real
    phase = torch.fft.ifftn((cc * odd - cs * even) / determinant, dim=axes).real
    return root(mean.mean(1)) * (1 + absorption).clamp(0.1, 3), phase


def _like(values: Tensor, other: Tensor) -> Tensor:
    return values.to(other.dtype).to(other.device)  # in this order, as a device may lack float64
