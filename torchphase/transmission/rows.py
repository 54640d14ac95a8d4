"""Fits rows of a transmission matrix. Each is the small problem y = |Xt|² + b of one pixel."""

import dataclasses
import warnings
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchphase._tensors import dot, from_pairs, power, ratio, real_pairs, root
from torchphase.driver import reconstruct
from torchphase.operators.base import Balance
from torchphase.operators.dense import DenseOperator
from torchphase.problem.base import select
from torchphase.reconstruction.result import ReconstructionWarning
from torchphase.solvers.lbfgs import AmplitudeLBFGS
from torchphase.solvers.quasi_newton import Descent, Objective, descend

# The steps after a spectral start, the most of a polish, and its curvature pairs.
SEARCHING_STEPS, MOST_STEPS, MEMORY = 4, 200, 6
# A polish ends when a step gains less than this share of the loss.
SETTLED = 2e-3


class Patterns(DenseOperator):
    """X = QR as the operator Q, whose orthonormal columns make any patterns well conditioned."""

    has_orthogonal_columns = True

    def __init__(self, fields: Tensor) -> None:
        orthonormal, triangle = torch.linalg.qr(fields)
        super().__init__(orthonormal)
        self._triangle = triangle

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        rows, columns = (torch.ones(n, dtype=precision, device=device) for n in self.matrix.shape)
        return Balance(rows, columns)

    def _to_signals(self, rows: Tensor) -> Tensor:
        return rows @ self._triangle.T

    def _to_rows(self, signals: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._triangle.T, signals, upper=False, left=False)


class Rows(NamedTuple):
    """The rows (P, N) of P pixels, and their backgrounds and rms amplitude misfits (P, 1)."""

    matrix: Tensor
    background: Tensor
    misfit: Tensor


class Pixels(NamedTuple):
    """Counts (P, M), and which of them to trust, or None for all."""

    counts: Tensor
    valid: Tensor | None

    def at(self, index: Tensor | tuple[slice, Tensor]) -> "Pixels":
        """Some pixels, or with a pair of indices some patterns."""
        return Pixels(self.counts[index], None if self.valid is None else self.valid[index])


def quick_start(pixels: Pixels, patterns: Patterns, background: Tensor) -> Tensor:
    """Rows from a spectral start and a few steps, which is enough for most pixels."""
    solver = AmplitudeLBFGS(iterations=SEARCHING_STEPS)
    return patterns._to_rows(
        solver((pixels.counts - background).relu(), patterns, None, pixels.valid)
    )


def careful_start(pixels: Pixels, patterns: Patterns, background: Tensor, seed: int) -> Tensor:
    """Rows from the whole recipe for a matrix, which needs the fewest patterns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReconstructionWarning)  # the quality will tell
        light = (pixels.counts - background).relu()
        return patterns._to_rows(reconstruct(light, patterns, valid=pixels.valid, seed=seed).x)


@dataclasses.dataclass(frozen=True)
class _Data:
    """In units of each pixel's mean. `lift` keeps the roots real, and a `rate` of 0 fixes b."""

    amplitude: Tensor
    valid: Tensor | None
    lift: Tensor
    rate: Tensor
    place: Tensor


def polish(
    pixels: Pixels, patterns: Patterns, matrix: Tensor, background: Tensor, is_free: bool
) -> Rows:
    """L-BFGS on ½ Σ (√(|Xt|² + b) − √y)², in t and, if it `is_free`, in each pixel's b."""
    counts, valid = pixels
    valid = None if valid is None else valid.to(counts.dtype)
    seen = counts.shape[1] if valid is None else valid.sum(1, keepdim=True).clamp_min(1)
    level = counts.abs().sum(1, keepdim=True) / seen
    level = level + (level == 0)
    y, background = counts / level, background / level
    lift = 2 * torch.minimum(y.amin(1, keepdim=True), background).neg().relu() + 1e-2
    amplitude = (y + lift).sqrt_()
    rate = is_free * 4 / amplitude.square().reciprocal_().sum(1, keepdim=True)
    data = _Data(amplitude, valid, lift, rate, torch.arange(len(y), device=y.device)[:, None])
    z = torch.cat([real_pairs(patterns._to_signals(matrix) / level.sqrt()), background], dim=1)
    ones = torch.ones_like(level)
    state = Descent(z, *_evaluate(patterns, data, z), None, ones, ones)
    ends, misfit = z.clone(), state.residual.clone()
    rounding = counts.shape[1] * (10 * torch.finfo(y.dtype).eps) ** 2
    for _ in range(MOST_STEPS):
        evaluate = partial(_evaluate, patterns, data)
        objective = Objective(evaluate, partial(_precondition, data), None, 0.0)
        before, state = state.loss, descend(objective, state, 1.0, MEMORY)
        ends[data.place[:, 0]], misfit[data.place[:, 0]] = state.z, state.residual
        # A step that was undone gains nothing, and is tried again while it can be shortened.
        is_moving = (state.loss < (1 - SETTLED) * before) | (state.trust < 1) & (state.trust > 1e-2)
        keep = (is_moving & (state.loss > rounding))[:, 0].nonzero()[:, 0]
        if not len(keep):
            break
        if len(keep) < len(before):
            state, data = select(state, keep), select(data, keep)
    signals = from_pairs(ends[:, :-1].contiguous(), matrix.dtype) * level.sqrt()
    return Rows(patterns._to_rows(signals), ends[:, -1:] * level, misfit * root(level / seen))


def _evaluate(patterns: Patterns, data: _Data, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    basis = patterns.matrix
    field = from_pairs(z[:, :-1].contiguous(), basis.dtype) @ basis.T
    modulus = power(field).add_(z[:, -1:] + data.lift).clamp_min_(1e-6).sqrt_()
    misfit = modulus - data.amplitude
    misfit = misfit if data.valid is None else misfit.mul_(data.valid)
    squares, weight = dot(misfit, misfit), misfit.div_(modulus)
    back = (field.mul_(weight).conj_physical_() @ basis).conj_physical_()
    gradient = torch.cat([real_pairs(back), weight.sum(1, keepdim=True) / 2], dim=1)
    return squares / 2, gradient, squares.sqrt()


def _precondition(data: _Data, gradient: Tensor) -> Tensor:
    # Only the modulus of a complex field shows, which halves the curvature.
    return torch.cat([2 * gradient[:, :-1], data.rate * gradient[:, -1:]], dim=1)


def predicted(rows: Rows, fields: Tensor) -> Tensor:
    """The counts (P, M) for the patterns (M, N)."""
    return power(rows.matrix @ fields.T) + rows.background


def correlation(pixels: Pixels, counts: Tensor) -> Tensor:
    """Pearson's, between each pixel's valid counts and a prediction, (P,)."""
    valid = torch.ones_like(counts) if pixels.valid is None else pixels.valid.to(counts.dtype)
    first, second = (
        valid * (own - ratio(dot(own, valid), valid.sum(1, keepdim=True)))
        for own in (pixels.counts, counts)
    )
    return ratio(dot(first, second), root(dot(first, first)) * root(dot(second, second)))[:, 0]
