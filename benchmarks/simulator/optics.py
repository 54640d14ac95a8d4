"""Scalar waves on the fine grid.

Lengths are in pixels of the reconstruction, and frequencies in cycles per such pixel. Planes are
square and periodic, with the optical axis at index size // 2. Pairs are (row, column).
"""

import numpy as np
from scipy import fft, special

# Samples per pixel, and the width of a computed plane in frames.
FINE, WIDE = 2, 2
PLANE = (-2, -1)


def coordinates(size: int, pitch: float = 1 / FINE) -> np.ndarray:
    """The place of each sample, (2, size, size)."""
    return (np.indices((size, size)) - size // 2) * pitch


def frequencies(size: int, pitch: float = 1 / FINE) -> np.ndarray:
    """The frequency of each term of an FFT, (2, size, size), with DC at index 0."""
    return np.stack(np.meshgrid(*[fft.fftfreq(size, pitch)] * 2, indexing="ij"))


def dot(pair: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """pair·planes for a pair (2,) and planes (2, H, W)."""
    return pair[0] * planes[0] + pair[1] * planes[1]


def disc(distance: np.ndarray, radius: float | np.ndarray, edge: float) -> np.ndarray:
    """1 within the radius and 0 beyond it, blurred by a Gaussian with σ = edge."""
    return special.ndtr((radius - distance) / edge)


def plane_wave(size: int, frequency: np.ndarray) -> np.ndarray:
    """exp(2πi f·r), (size, size)."""
    line = (np.arange(size) - size // 2) / FINE
    return np.outer(*np.exp(2j * np.pi * np.outer(frequency, line)))


def translation(size: int, shift: np.ndarray) -> np.ndarray:
    """exp(−2πi f·shift), the factor on a spectrum that moves its plane by `shift`."""
    return np.outer(*np.exp(-2j * np.pi * np.outer(shift, fft.fftfreq(size, 1 / FINE))))


def free_space(frequency: np.ndarray, wavelength: float, distance: float) -> np.ndarray:
    """H = exp(2πi z (√(1/λ² − f²) − 1/λ)) at frequencies (2, H, W); 0 for evanescent waves."""
    cosine_squared = 1 - wavelength**2 * (frequency**2).sum(0)
    turns = distance / wavelength * (np.sqrt(cosine_squared.clip(0)) - 1)
    return np.exp(2j * np.pi * turns) * (cosine_squared > 0)


def propagate(field: np.ndarray, wavelength: float, distance: float) -> np.ndarray:
    """F⁻¹(H·F field) for fields (..., size, size)."""
    transfer = free_space(frequencies(field.shape[-1]), wavelength, distance)
    return fft.ifft2(fft.fft2(field) * transfer)


def far_field(field: np.ndarray) -> np.ndarray:
    """∫ field·exp(−2πi f·r) d²r, with DC in the middle.

    Of a plane WIDE frames wide, it has WIDE samples for each pixel of the detector.
    """
    return fft.fftshift(fft.fft2(fft.ifftshift(field, PLANE)), PLANE) / FINE**2


def middle(planes: np.ndarray, size: int) -> np.ndarray:
    """The square of this size around the axis."""
    start = planes.shape[-1] // 2 - size // 2
    return planes[..., start : start + size, start : start + size]


def coarsen(planes: np.ndarray) -> np.ndarray:
    """Fine planes on the grid of the reconstruction, without the frequencies that it lacks."""
    spectrum = middle(far_field(planes), planes.shape[-1] // FINE)
    return fft.fftshift(fft.ifft2(fft.ifftshift(spectrum, PLANE)), PLANE)


def aberration(pupil: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Astigmatism, coma and spherical aberration at places (2, H, W) in the unit disc.

    The five weights are those of Zernike terms with a root mean square of one, in radians.
    """
    row, column = pupil
    squared = row**2 + column**2
    terms = (
        6**0.5 * (column**2 - row**2),
        6**0.5 * 2 * row * column,
        8**0.5 * (3 * squared - 2) * row,
        8**0.5 * (3 * squared - 2) * column,
        5**0.5 * (6 * squared**2 - 6 * squared + 1),
    )
    return np.tensordot(weights, terms, 1)
