"""Errors that are blind to what intensities cannot show. All are per sample and differentiable."""

import math

import numpy as np
import torch
from torch import Tensor

from torchphase._tensors import ArrayLike, as_floating, power, root


def _axes(tensor: Tensor, ndim: int) -> tuple[int, ...]:
    if not 1 <= ndim <= tensor.ndim:
        raise ValueError(f"ndim must be between 1 and {tensor.ndim}, the number of axes: {ndim}")
    return tuple(range(-ndim, 0))


def _pair(estimate: ArrayLike, truth: ArrayLike, ndim: int) -> tuple[Tensor, Tensor]:
    first, second = as_floating(estimate, "estimate"), as_floating(truth, "truth")
    _axes(first, ndim)
    if first.shape[-ndim:] != second.shape[-ndim:]:
        raise ValueError(
            f"the last {ndim} axes must agree; got {tuple(first.shape)} and {tuple(second.shape)}"
        )
    return first, second if isinstance(truth, Tensor) else second.to(first.device)


def _peak(tensor: Tensor, axes: tuple[int, ...]) -> Tensor:
    """A constant per sample, by which to divide before squaring so that nothing overflows."""
    values = tensor.detach()
    peak = (values.real.abs() + values.imag.abs() if values.is_complex() else values.abs()).amax(
        axes, keepdim=True
    )
    return torch.where(peak > 0, peak, 1)


def _direction(total: Tensor) -> Tensor:
    return torch.where(total == 0, 1, total).sgn()


def positive_rotation(x: Tensor, ndim: int) -> Tensor:
    """The unit factor that takes each sample nearest to the real, non-negative signals."""
    axes = _axes(x, ndim)
    x = x * _peak(x, axes).reciprocal()
    weights = power(x)
    total = (x * weights).sum(axes, keepdim=True)
    if not x.is_complex():
        return _direction(total)
    # The brightest entry breaks the tie for a signal whose positive and negative halves cancel.
    brightest = weights.flatten(-ndim).argmax(-1, keepdim=True)
    tie_break = x.flatten(-ndim).gather(-1, brightest).reshape(total.shape)
    rotation = _direction(total + 1e-3 * tie_break).conj()
    for _ in range(2):  # alternate between the nearest such signal and the best turn towards it
        nearest = (x * rotation).real.clamp_min(0)
        rotation = _direction((x * nearest).sum(axes, keepdim=True)).conj()
    return rotation


def align_phase(estimate: ArrayLike, reference: ArrayLike | None = None, ndim: int = 1) -> Tensor:
    """e^{iφ}·estimate, with the φ for each sample that brings it nearest to the reference.

    With no reference the estimate is turned as near to real and positive as it goes. The last
    `ndim` axes are one sample.
    """
    if reference is None:
        x = as_floating(estimate, "estimate")
        return x * positive_rotation(x, ndim)
    x, target = _pair(estimate, reference, ndim)
    axes = _axes(x, ndim)
    overlap = (x * _peak(x, axes).reciprocal()).conj() * target
    return x * _direction(overlap.sum(axes, keepdim=True))


def _distance(x: Tensor, truth: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """min over φ of ‖e^{iφ}x − truth‖², and |truth|², both in units of the truth's peak."""
    axes = _axes(x, ndim)
    factor = _peak(truth, axes).reciprocal()
    difference = (align_phase(x, truth, ndim) - truth) * factor
    return power(difference).sum(axes), power(truth * factor)


def relative_error(estimate: ArrayLike, truth: ArrayLike, ndim: int = 1) -> Tensor:
    """min over φ of ‖e^{iφ}·estimate − truth‖ / ‖truth‖, over the last `ndim` axes.

    Where the truth is zero, the result is ‖estimate‖.
    """
    x, target = _pair(estimate, truth, ndim)
    distance, energy = _distance(x, target, ndim)
    total = energy.sum(_axes(x, ndim))
    return root(distance / torch.where(total == 0, 1, total))


def psnr(estimate: ArrayLike, truth: ArrayLike, ndim: int = 2, peak: float | None = None) -> Tensor:
    """10 log₁₀(peak² / mean|e^{iφ}·estimate − truth|²) in dB, over the last `ndim` axes.

    The peak is max|truth| of each sample unless it is given (255 or 1 in most papers). An exact
    match gives the finite value that the precision can tell from a mismatch.
    """
    x, target = _pair(estimate, truth, ndim)
    axes = _axes(x, ndim)
    distance, energy = _distance(x, target, ndim)
    if peak is None:
        top = energy.amax(axes)
        top = torch.where(top == 0, 1, top)
    else:
        top = (peak / _peak(target, axes).squeeze(axes)).square()
    mean_square = distance / x.shape[-ndim:].numel()
    return 10 * torch.log10(top / mean_square.clamp_min(torch.finfo(distance.dtype).eps ** 2))


def register(estimate: ArrayLike, reference: ArrayLike, ndim: int = 2) -> Tensor:
    """The estimate or its twin conj(x(−r)), shifted and turned to lie nearest the reference.

    Shifts are circular and by whole pixels; the best is the peak of the cross-correlation.
    """
    x, target = torch.broadcast_tensors(*_pair(estimate, reference, ndim))
    axes = _axes(x, ndim)
    shape = x.shape[-ndim:]
    candidates = torch.stack([x, x.flip(axes).conj()], dim=-ndim - 1)
    with torch.no_grad():
        spectrum = torch.fft.fftn(target / _peak(target, axes), dim=axes).unsqueeze(-ndim - 1)
        spectra = torch.fft.fftn(candidates / _peak(candidates, axes), dim=axes)
        correlation = power(torch.fft.ifftn(spectrum * spectra.conj(), dim=axes))
        best = correlation.flatten(-ndim - 1).argmax(-1)
        best = best[(..., *[None] * ndim)]
        source, *shifts = (best // math.prod(shape[axis:]) for axis in range(ndim + 1))
        grid = torch.meshgrid(*(torch.arange(n, device=x.device) for n in shape), indexing="ij")
        for index, shift, size in zip(grid, shifts, shape, strict=True):
            source = source * size + (index - shift) % size
    moved = candidates.flatten(-ndim - 1).gather(-1, source.flatten(-ndim)).reshape(x.shape)
    return align_phase(moved, target, ndim)


def registered_error(estimate: ArrayLike, truth: ArrayLike, ndim: int = 2) -> Tensor:
    """`relative_error` that also forgives a circular shift and the twin image."""
    return relative_error(register(estimate, truth, ndim), truth, ndim)


def best_plane_wave(field: Tensor) -> tuple[Tensor, list[float]]:
    """The w = exp(2πi (k·row/H + l·column/W)) with the largest |⟨w, field⟩|, and its turns (k, l).

    The peak of the spectrum is found to 1/500 of a turn, by the upsampled transform of
    Guizar-Sicairos, Thurman and Fienup, "Efficient subpixel image registration algorithms".
    """
    from skimage.registration import phase_cross_correlation

    values = np.fft.ifftshift(field.numpy(force=True))  # the library puts the origin at index 0
    options = {"space": "fourier", "normalization": None, "upsample_factor": 500}
    turns = (
        phase_cross_correlation(np.ones_like(values), values, **options)[0]
        if values.any()
        else (0, 0)
    )
    down, across = (k * np.arange(n) / n for k, n in zip(turns, values.shape, strict=True))
    wave = torch.from_numpy(np.exp(2j * np.pi * (down[:, None] + across)))
    return wave.to(field.device), [float(k) for k in turns]
