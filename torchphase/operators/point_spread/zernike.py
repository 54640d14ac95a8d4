"""Zernike polynomials with a root mean square of one over the unit disc.

Noll, "Zernike polynomials and atmospheric turbulence".
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

ORDERS = ("noll", "ansi")
_NAMES = {
    (0, 0): "piston",
    (1, 1): "tilt",
    (2, 0): "defocus",
    (2, 2): "astigmatism",
    (3, 1): "coma",
    (3, 3): "trefoil",
    (4, 0): "spherical",
    (4, 2): "2nd astigmatism",
    (4, 4): "quadrafoil",
    (5, 1): "2nd coma",
    (5, 3): "2nd trefoil",
    (5, 5): "pentafoil",
    (6, 0): "2nd spherical",
}


def count_terms(degree: int) -> int:
    """How many terms have this radial degree or a lower one."""
    return (degree + 1) * (degree + 2) // 2


def degree_of(entry: int) -> int:
    """The radial degree n of an entry, counted from zero, in either order."""
    return (math.isqrt(8 * entry + 1) - 1) // 2


def indices(entry: int, order: str = "noll") -> tuple[int, int]:
    """(n, m) of an entry, counted from zero. The term has cos mθ for m > 0, and else sin |m|θ."""
    n = degree_of(entry)
    place = entry - count_terms(n - 1)
    if order == "ansi":
        return n, 2 * place - n
    m = place + (place + n) % 2
    return n, m if entry % 2 else -m


def noll_entries(terms: int, order: str) -> list[int]:
    """Where each of the first terms of an order stands in Noll's."""
    known = {indices(entry): entry for entry in range(count_terms(degree_of(terms - 1)))}
    return [known[indices(entry, order)] for entry in range(terms)]


def term_name(entry: int) -> str:
    """The usual name of one of Noll's terms, such as "coma, sin"."""
    n, m = indices(entry)
    return (
        _NAMES.get((n, abs(m)), f"n={n} m={abs(m)}")
        + {1: ", cos", -1: ", sin", 0: ""}[int(np.sign(m))]
    )


def grid(size: int) -> Tensor:
    """The centres of `size` cells between −1 and 1, in float64 on the host."""
    return (2 * torch.arange(size, dtype=torch.float64, device="cpu") + 1 - size) / size


@lru_cache(maxsize=8)
def _polynomials(size: int, terms: int) -> np.ndarray:
    from scipy.special import eval_jacobi

    line = (2 * np.arange(size) + 1 - size) / size
    radius, angle = np.hypot(line[:, None], line).clip(max=1), np.arctan2(line[:, None], line)
    planes = np.empty((terms, size, size))
    for entry, plane in enumerate(planes):
        n, m = indices(entry)
        radial = radius ** abs(m) * eval_jacobi((n - abs(m)) // 2, 0, abs(m), 2 * radius**2 - 1)
        around = np.cos(m * angle) if m >= 0 else np.sin(-m * angle)
        plane[:] = math.sqrt((n + 1) * (2 if m else 1)) * radial * around
    return planes


def polynomials(size: int, terms: int) -> Tensor:
    """Noll's first terms on the square around the disc, (terms, size, size), as for `grid`."""
    return torch.from_numpy(_polynomials(size, terms))


def disc(size: int) -> Tensor:
    """The share of each cell that lies inside the disc, (size, size)."""
    line = grid(size)
    return (0.5 + (1 - torch.hypot(line[:, None], line)) * size / 2).clamp(0, 1)


def fit_terms(values: Tensor, weights: Tensor, basis: Tensor) -> Tensor:
    """The weighted least-squares coefficients (T,) of flat values in a flat basis (T, k)."""
    gram = (basis * weights) @ basis.T
    ridge = 1e-9 * gram.trace() / len(gram) + torch.finfo(gram.dtype).tiny
    return torch.linalg.solve(
        gram + ridge * torch.eye(len(gram)).to(gram), basis @ (weights * values)
    )


def expand_phase(pupil: Tensor, terms: int) -> tuple[Tensor, Tensor, Tensor]:
    """Noll's coefficients of a pupil's phase, that phase unwrapped, and each cell's weight.

    The slopes have no jumps of 2π, so they are fitted first. Dark cells have no phase to fit.
    """
    pupil, basis, area = (
        pupil.cpu().to(torch.complex128),
        polynomials(len(pupil), terms),
        disc(len(pupil)),
    )
    typical = (pupil.abs() * area).sum() / area.sum()
    weights = area * (4 * pupil.abs() / typical).nan_to_num().clamp_max(1).square()

    def pairs(planes: Tensor) -> tuple[Tensor, Tensor]:
        first = torch.cat([planes[..., 1:, :].flatten(-2), planes[..., 1:].flatten(-2)], -1)
        return first, torch.cat([planes[..., :-1, :].flatten(-2), planes[..., :-1].flatten(-2)], -1)

    smooth, rest = torch.zeros_like(area), pupil
    for _ in range(3):  # a slope at the rim may pass π for each cell, until the rest is taken out
        ahead, behind = pairs(rest)
        slopes = (ahead * behind.conj()).angle()
        rough = fit_terms(slopes, torch.mul(*pairs(weights)), torch.sub(*pairs(basis)))
        smooth = smooth + torch.tensordot(rough, basis, 1)
        rest = pupil * torch.exp(-1j * smooth)
    phase = smooth + (rest * (rest * weights).sum().conj()).angle()
    return fit_terms(phase.flatten(), weights.flatten(), basis.flatten(1)), phase, weights
