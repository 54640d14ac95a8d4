"""The resolution of a picture that has no truth, from two independent reconstructions."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchphase._arguments import positive
from torchphase._tensors import ArrayLike, as_floating, power, ratio
from torchphase.metrics import best_plane_wave

# The share of each side over which the window falls to zero.
TAPER = 0.25


@dataclasses.dataclass(frozen=True, eq=False)
class RingCorrelation:
    """What `fourier_ring_correlation` found. Its tensors are (rings,), on the CPU.

    Attributes:
        frequencies: of the rings up to the Nyquist limit, in cycles per `unit`.
        correlation: in each ring, from 0 to 1.
        threshold: the half-bit threshold of each ring.
        resolution: the full period 1/f at which the correlation falls below the threshold; many
            papers quote half of it. It is that of the last ring, about two pixels, if the
            correlation never falls, and infinite if the pictures have nothing in common.
        unit: "m", or "px" if no pixel size was given.
    """

    frequencies: Tensor
    correlation: Tensor
    threshold: Tensor
    resolution: float
    unit: str


def fourier_ring_correlation(
    a: ArrayLike, b: ArrayLike, *, pixel_size: float | Sequence[float] | None = None
) -> RingCorrelation:
    """FRC = |Σ A·conj(B)| / √(Σ|A|² Σ|B|²) over each ring of the spectra A and B.

    b first loses its shift and its phase ramp against a, and the modulus forgives a global phase.
    Both lose their means and get a Tukey window, or their edges would correlate. A ring of n
    entries has the threshold (0.2071 + 1.9102/√n)/(1.2071 + 0.9102/√n): van Heel and Schatz,
    "Fourier shell correlation threshold criteria", J. Struct. Biol. 151, 250 (2005).

    Args:
        a: a real or complex picture (H, W), cropped to where it is lit.
        b: the same from independent data.
        pixel_size: in metres; one number, or (row, column).
    """
    first, second = (as_floating(x, name).detach().cpu() for x, name in ((a, "a"), (b, "b")))
    if first.ndim != 2 or first.shape != second.shape or min(first.shape) < 8:
        raise ValueError(
            "a and b must be pictures (H, W) of one shape, at least 8 pixels a side; got "
            f"{tuple(first.shape)} and {tuple(second.shape)}"
        )
    if not (first.isfinite().all() and second.isfinite().all()):
        raise ValueError("a and b must be finite; crop them to the part that was measured")
    given = np.ravel(1.0 if pixel_size is None else pixel_size).tolist()
    if len(given) not in (1, 2):
        raise ValueError(f"pixel_size must be one number or two; got {pixel_size}")
    pixels = [positive(size, "pixel_size") for size in (given[0], given[-1])]
    one, other = _aligned_spectra(first.to(torch.complex128), second.to(torch.complex128))

    # Rings are as wide as the coarser step of the spectrum, and end at the lower Nyquist limit.
    step = 1 / min(n * pixel for n, pixel in zip(one.shape, pixels, strict=True))
    down, across = (torch.from_numpy(f) for f in map(np.fft.fftfreq, one.shape, pixels))
    radii = torch.hypot(down[:, None], across) / step + 1e-6  # so that no unit changes a tie
    rings = radii.round().long().flatten()
    count = math.floor(0.5 / max(pixels) / step + 1e-6)

    def sums(values: Tensor) -> Tensor:
        return values.new_zeros(int(rings.max()) + 1).index_add(0, rings, values.flatten())[
            1 : count + 1
        ]

    correlation = ratio(
        sums(one * other.conj()).abs(), (sums(power(one)) * sums(power(other))).sqrt()
    )
    chance = sums(torch.ones_like(one.real)).rsqrt()
    threshold = (0.2071 + 1.9102 * chance) / (1.2071 + 0.9102 * chance)
    frequencies = step * torch.arange(1, len(chance) + 1, dtype=torch.float64, device="cpu")
    resolution = _period(frequencies, correlation - threshold)
    unit = "px" if pixel_size is None else "m"
    return RingCorrelation(frequencies, correlation, threshold, resolution, unit)


def _aligned_spectra(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The spectra of the windowed pictures, with the ramp and the shift of b taken out."""
    from scipy.signal.windows import tukey

    down, across = (torch.from_numpy(tukey(size, 2 * TAPER, sym=False)) for size in a.shape)
    window = down[:, None] * across

    def spectrum(x: Tensor) -> Tensor:
        return torch.fft.fft2((x - (x * window).sum() / window.sum()) * window)

    def shift(x: Tensor, y: Tensor) -> Tensor:
        """The factor on the spectrum of y that moves it onto x."""
        wave, _ = best_plane_wave(torch.fft.fftshift(spectrum(x) * spectrum(y).conj()))
        return torch.fft.ifftshift(wave)

    def aligned(factor: Tensor) -> Tensor:
        """The ramp and the shift in turn, from a first shift, since each needs the other."""
        level = b
        for _ in range(2):
            if a.imag.any() or b.imag.any():
                back = torch.fft.ifft2(torch.fft.fft2(a) * factor.conj())
                level = b * best_plane_wave(back * b.conj() * window)[0]
            factor = shift(a, level)
        return spectrum(torch.fft.ifft2(torch.fft.fft2(level) * factor))

    # Speckle shows its ramp only once it is in place, and its modulus shows where that is.
    candidates = map(aligned, (torch.ones_like(a), shift(a.abs(), b.abs())))
    target = spectrum(a)
    return target, max(candidates, key=lambda s: float((s.conj() * target).sum().abs() / s.norm()))


def _period(frequencies: Tensor, margin: Tensor) -> float:
    """1/f where the margin over the threshold ends, between two rings.

    A dip that the later rings outweigh does not end it: the innermost rings hold few entries.
    """
    total = margin.cumsum(0)
    last = int(total.argmax())
    if total[last] <= 0:
        return math.inf
    if last == len(margin) - 1:
        return 1 / float(frequencies[last])
    share = margin[last] / (margin[last] - margin[last + 1])
    return 1 / float(frequencies[last].lerp(frequencies[last + 1], share))
