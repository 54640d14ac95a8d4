"""How the moduli |Az| respond to a small change of z."""

import math

import torch
from torch import Tensor

from torchphase._tensors import random_normal, ratio
from torchphase.problem.base import Field, Problem
from torchphase.problem.blocks import Blocks, each

# In radians.
TRUSTED_PHASE = 0.3
# A field of more entries is computed anew for each product, rather than kept.
LARGEST_KEPT = 2**23


class Jacobian:
    """J, the derivative of the valid moduli at z. It is linear over the real numbers."""

    def __init__(self, problem: Problem, z: Tensor) -> None:
        self._problem, self._z = problem, z
        is_small = len(z) * math.prod(problem.sweep.field_shape) <= LARGEST_KEPT
        self._field = problem.field(z).stored() if is_small else None

    def _at(self) -> Field:
        return self._field or self._problem.field(self._z)

    def _counts(self, field: Field) -> Blocks:
        """Without a negative background, which would bring them to zero where there is light."""
        background = self._problem.background
        if background is None:
            return field.power
        return each(lambda counts, added: counts - added.clamp_max(0), field.power, background)

    def response(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """‖J·change‖², and the most that it could be, ‖A·change‖²."""
        problem, field = self._problem, self._at()
        along = problem.sweep.forward(change)
        cross, light = problem.light(field.values, along), problem.light(along)
        shown = each(
            lambda cross, power: cross.square() / (power + problem.floor),
            cross,
            self._counts(field),
        )
        both = [problem.masked(terms) for terms in (shown, light)]
        sums = sum(torch.stack([a.sum(1), b.sum(1)], 1) for a, b in zip(*both, strict=True))
        return problem.sweep.team.sum(sums).chunk(2, dim=1)  # type: ignore[arg-type, return-value]

    def normal(self, change: Tensor, rows: Blocks | None = None) -> Tensor:
        """JᵀJ·change."""
        problem, field = self._problem, self._at()
        cross = problem.light(field.values, problem.sweep.forward(change))
        weights = each(
            lambda cross, power: cross / (power + problem.floor), cross, self._counts(field)
        )
        weights = weights if rows is None else each(torch.mul, weights, rows)
        return problem.adjoint(field.values, weights)


def seen_variances(problem: Problem) -> Tensor:
    """The diagonal of (AᴴA)⁻¹, (n,), and zero where x is not asked for or not seen."""
    _, inverse, undamped = problem.operator.balance(problem.precision, problem.device)
    inverse = inverse if undamped is None else undamped
    variances = (inverse.diagonal() if inverse.ndim == 2 else inverse).real.expand(problem.size)
    for mask in (problem.operator.seen_pixels(), problem.prior.support(problem.device)):
        variances = variances if mask is None else variances * mask.to(problem.device).flatten()
    return variances


def smooth_phase_variances(problem: Problem, z: Tensor) -> Tensor:
    """For each frequency (B, n), how much less the data say of its phase than of other changes.

    Holograms and scans hardly show a phase φ that varies slowly. Its curvature is measured along
    i·z·φ for random φ in each octave, and the result is 1/curvature less the ordinary value.
    """
    shape, device = problem.operator.signal_shape, problem.device
    lines = [
        torch.fft.fftfreq(n, 1 / max(shape), dtype=problem.precision, device=device) for n in shape
    ]
    octaves = torch.stack(torch.meshgrid(*lines, indexing="ij")).norm(dim=0).clamp_min(1).log2()
    noise = torch.fft.fftn(random_normal(shape, problem.precision, device, 0, "smooth phase"))
    jacobian, logarithms, ordinary = Jacobian(problem, z), [], []
    for band in range(max(2, int(math.log2(max(shape))) - 1)):
        chosen = (octaves - band).abs() <= 0.3
        chosen[(0,) * len(shape)] = False
        phase = torch.fft.ifftn(noise.sgn() * chosen).real.reshape(1, -1)
        shown, most = jacobian.response(1j * z * phase * ratio(1, phase.norm()))
        logarithms.append((shown + 1e-7 * most + problem.floor).log())
        ordinary.append(2 / (most + problem.floor))
    table, place = torch.cat(logarithms, 1), octaves.flatten()
    below = place.long().clamp_max(table.shape[1] - 2)
    curvature = torch.lerp(table[:, below], table[:, below + 1], (place - below).clamp_max(1)).exp()
    excess = (1 / curvature - torch.cat(ordinary, 1)[:, below]).relu() * (
        place <= table.shape[1] - 1
    )
    excess[:, 0] = 0  # the global phase
    return excess


def adapt(problem: Problem, z: Tensor, residual: Tensor) -> None:
    """Fit the `weighted` preconditioner to the point z, where it has slow directions."""
    if problem.prior.is_soft:
        return
    if problem.operator.traits().scan:
        problem.relax_damping(residual)
    elif problem.has_smooth_phase and problem.frame_weights is None:
        # A phase that the misfit could move by radians is not worth hurrying after.
        most = TRUSTED_PHASE**2 * problem.size / (residual.square() + problem.floor) / problem.count
        problem.smooth_phase = z, smooth_phase_variances(problem, z).minimum(most) / 2
