"""Whether what is left unexplained looks like the detector's noise, though its gain is unknown."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchphase._tensors import ratio, root
from torchphase.operators.base import mixes_at_random
from torchphase.problem.base import Problem

# Counts are sampled this densely to find the size of one.
SAMPLED_VALUES = 2048
# A share that is small, but not nothing: of the misfit, of the light or of the pixels.
SMALL_SHARE = 0.03
# Variances, in units of what the noise gives, up to which it explains them and from which not.
EXPLAINED, EXCESSIVE = 2.5, 9.0


@dataclasses.dataclass(frozen=True)
class Misfit:
    """Statistics of each sample's misfit, each (B,).

    Attributes:
        variance: of an amplitude, with mean intensity one, allowing for what x has absorbed.
        photon_variance: what counting alone gives, or zero where the values are not counts.
        is_explained: it is no more than the counts, zeros or negative values show the noise to be.
        is_noise: nothing suggests that it is anything else.
        is_bent: it follows the brightness, which rules out both, however small it is.
    """

    variance: Tensor
    photon_variance: Tensor
    is_explained: Tensor
    is_noise: Tensor
    is_bent: Tensor


def summarise(problem: Problem, z: Tensor, residual: Tensor, unknowns: float) -> Misfit:
    """One pass over the data. `residual` is (B, 1), and `unknowns` counts real numbers."""
    freedom = (problem.count - unknowns).maximum(problem.count / 8)
    variance = residual.square() * problem.energy / freedom
    photons = _quantum(problem) / 4
    # A weak object can make up for a detector that is not linear, but for the second order.
    may_bend = problem.operator.traits().near_field and not problem.operator.traits().scan
    if not may_bend and ((variance <= EXPLAINED * photons) & (photons > 0)).all():
        everyone = variance[:, 0] >= 0
        return Misfit(variance[:, 0], photons[:, 0], everyone, everyone, ~everyone)

    sums, frames = _sums(problem, z, variance)
    operator, count = problem.operator, problem.count[:, 0]
    variance, photons, has_negatives = variance[:, 0], photons[:, 0], sums["negatives"] > 0
    is_random = mixes_at_random(operator)

    is_explained = (photons > 0) & (variance <= EXPLAINED * photons)
    read_variance = problem.read_noise[:, 0].square()
    is_explained |= (sums["negatives"] >= 5) & (
        sums["excess²"] <= 2 * EXPLAINED * read_variance * count
    )
    dim, is_speckle = sums["dim"], is_random and problem.sweep.readout is None
    if is_speckle:
        dim = dim.maximum(count * (1 - torch.exp(-8 * variance)) * 0.8)
    tails = [ratio(sums[f"{name}⁴"] * count, sums[f"{name}²"] ** 2) for name in ("noise", "excess")]
    signs = [
        (photons > 0) & ~has_negatives & (variance > EXCESSIVE * photons),
        # Real noise takes a good share of the dim pixels to zero, and a wrong model takes none.
        (dim > 16) & (sums["zeros"] + 2 * sums["zeros"].sqrt() < dim / 8),
        # Noise never makes speckle paler: 18% of it, or 35% if real, is below a fifth of the mean.
        (sums["dark"] + 3 * sums["dark"].sqrt() < (0.26 if operator.is_real else 0.12) * count)
        & (count > 100)
        & is_speckle,
        sums["highest"] >= torch.where(photons > 0, 8, 3),
        torch.minimum(*tails) > 12,
        # So near the limit a local minimum leaves little, and no sign of noise speaks against one.
        (count < 1.5 * unknowns) & (photons == 0) & (sums["zeros"] == 0) & is_random,
    ]
    if not is_random or len(operator.measurement_shape) > 1:
        signs.append(ratio(sums["lagged"], sums["noise²"]) > 0.15 + 4 / count.sqrt())
    if frames is not None:
        losses, along, light = frames
        by_gains = ratio(ratio(along.square(), light).sum(1), sums["noise²"])
        signs.append(by_gains > 0.05 + 5 * losses.shape[1] / count)
        if count.min() >= 64 * losses.shape[1] and not operator.traits().dark_field:
            typical = losses.sort(1).values[:, max(0, (3 * losses.shape[1]) // 4 - 1)]
            signs.append(losses.amax(1) > 6 * typical)
    # Under noise alone, count · bent has the distribution χ² with one degree of freedom.
    bent = ratio(sums["bend"].square(), sums["bend²"] * sums["noise²"])
    is_bent = (bent > 0.005) & (count * bent > 12) & (variance < 0.01) & may_bend
    is_noise = is_explained | ~torch.stack(signs).any(0)
    # Clipped noise leaves no negative values, but shows its size in the dim pixels that it zeroes.
    clipped = sums["dim zeros"]
    is_explained |= is_noise & (dim > 16) & (clipped - 2 * clipped.sqrt() > dim / 8)
    return Misfit(variance, photons, is_explained & ~is_bent, is_noise & ~is_bent, is_bent)


def _sums(problem: Problem, z: Tensor, variance: Tensor) -> tuple[dict[str, Tensor], Tensor | None]:
    """Sums over each sample, (B,), and for a stack three sums over each frame, (3, B, frames)."""
    shape, ndim = problem.operator.measurement_shape, problem.operator.frame_ndim
    sums: dict[str, Tensor] = {}
    frames = []
    highest = torch.cat([y.amax(1, keepdim=True) for y in problem.intensity], 1).amax(1, True)
    for index, counts in enumerate(problem.field(z).power):
        valid = 1 if problem.valid is None else problem.valid[index]
        y, modulus = problem.intensity[index], counts.sqrt()
        excess = (y - counts) * valid
        # Unlike the misfit of the amplitude, this has no bias in the dark.
        noise = excess / (counts + 4 * variance + problem.floor).sqrt()
        terms = {
            "noise²": (squares := noise.square()),
            "noise⁴": squares.square(),
            "excess²": (plain := excess.square()),
            "excess⁴": plain.square(),
            "lagged": noise[:, 1:] * noise[:, :-1],
            "dim": (dim := (counts < 8 * variance) * valid),
            "dim zeros": dim * (y <= 0),
            "dark": (y < 0.2) * valid,
            "highest": y == highest,
            "bend": noise * (bend := (counts - 1).square() * valid),
            "bend²": bend.square(),
            "zeros": (y <= 0) * valid,
            "negatives": y < 0,
        }
        sums = {
            name: sums.get(name, 0) + term.sum(1, dtype=y.dtype) for name, term in terms.items()
        }
        if len(shape) > ndim:
            misfit = (modulus - problem.amplitude[index]) * valid
            each_frame = torch.stack([misfit.square(), noise * modulus, counts * valid])
            frames.append(each_frame.view(3, len(z), -1, math.prod(shape[-ndim:])).sum(3))
    return sums, torch.cat(frames, dim=2) if frames else None


def _quantum(problem: Problem) -> Tensor:
    """The step between the values that y takes, (B, 1), or zero if they are continuous."""
    blocks = problem.intensity
    stride = max(1, math.prod(problem.operator.measurement_shape) // SAMPLED_VALUES) | 1
    values = torch.cat([block[:, ::stride] for block in blocks], 1).sort(1).values
    gaps = values.diff(dim=1)
    rounding = 32 * torch.finfo(values.dtype).eps * values[:, 1:].abs()
    is_gap = gaps > rounding.clamp_min(1e-7)
    if not gaps.numel():
        return torch.zeros_like(problem.scale)
    step = gaps.masked_fill(~is_gap, math.inf).amin(1, keepdim=True)
    is_single = is_gap & (gaps < 1.05 * step)
    # Counts repeat, and many of the gaps between them are exactly one.
    repeats = ((gaps == 0) & (values[:, 1:] > 0)).sum(1, keepdim=True)
    is_counted = (
        is_single.sum(1, keepdim=True) >= (0.2 * is_gap.sum(1, keepdim=True)).clamp_min(2)
    ) & (repeats >= 3)
    return torch.where(is_counted, step, 0)


class Excess(NamedTuple):
    """One sample's misfit: its size over what counting allows, if y is counts, and `is_bent`."""

    times: float | None
    is_bent: bool

    @staticmethod
    def of(misfit: Misfit, row: int) -> "Excess":
        photons = misfit.photon_variance[row]
        times = float(root(misfit.variance[row] / photons)) if photons > 0 else None
        return Excess(times, bool(misfit.is_bent[row]))
