"""Whether what is left unexplained looks like the detector's noise, though its gain is unknown."""

import dataclasses
import math

import torch
from torch import Tensor

from torchphase._tensors import ratio
from torchphase.operators.base import mixes_at_random
from torchphase.problem.base import Problem

# Counts are sampled this densely to find the size of one.
SAMPLED_VALUES = 2048
# A share that is small, but not nothing: of the misfit, of the light or of the pixels.
SMALL_SHARE = 0.03
# A variance up to this multiple of the noise's own is explained by it.
EXPLAINED = 2.5
# Pearson's χ² for each degree of freedom is known better, and explained up to this.
FITTED = 1.5
# A count of events is believed if it is this many standard deviations from what chance gives.
SIGNIFICANT = 3.0
# Of the pixels that are dimmer than the noise, real noise takes at least this share to zero.
ZEROED = 1 / 8
# Noise has a kurtosis of 3, and correlates less than this with its neighbours.
HEAVY_TAILS, CORRELATED = 12.0, 0.15


@dataclasses.dataclass(frozen=True)
class Misfit:
    """Statistics of each sample's misfit, each (B,).

    Attributes:
        variance: of an amplitude, with mean intensity one, allowing for what x has absorbed.
        over_noise: its size over what counting photons leaves, or NaN if y does not hold counts.
        is_explained: it is no more than the counts, zeros or negative values show the noise to be.
        is_noise: nothing suggests that it is anything else.
        is_bent: it follows the brightness, which rules out both, however small it is.
    """

    variance: Tensor
    over_noise: Tensor
    is_explained: Tensor
    is_noise: Tensor
    is_bent: Tensor


def summarise(problem: Problem, z: Tensor, residual: Tensor, unknowns: float) -> Misfit:
    """One pass over the data. `residual` is (B, 1), and `unknowns` counts real numbers."""
    freedom = (problem.count - unknowns).maximum(problem.count / 8)
    variance = residual.square() * problem.energy / freedom
    operator, count, quantum = problem.operator, problem.count[:, 0], count_size(problem)[:, 0]
    is_random, are_counts = mixes_at_random(operator), quantum > 0
    over_noise = (4 * variance[:, 0] / quantum).sqrt().where(are_counts, math.nan)
    is_small = over_noise.square() <= EXPLAINED
    if is_random and is_small.all():  # no error of its model is subtle
        return Misfit(variance[:, 0], over_noise, is_small, is_small, ~is_small)

    sums, by_gains = _sums(problem, z, variance, quantum[:, None])
    variance, noise, has_negatives = variance[:, 0], sums["noise²"], sums["negatives"] > SIGNIFICANT
    # Pearson's χ², which unlike the variance of the amplitude holds at any level of light.
    excess = ratio(sums["Pearson"], quantum * sums["lit"]) * count / freedom[:, 0]
    over_noise = excess.sqrt().where(are_counts, math.nan)
    read_variance = problem.read_noise[:, 0].square()
    is_counted = are_counts & (excess <= FITTED)  # sparse counts have heavy tails of their own
    is_explained = is_counted | has_negatives & (
        sums["excess²"] <= 2 * EXPLAINED * read_variance * count
    )

    dim = sums["dim"]
    if is_random and problem.sweep.readout is None:  # speckle has dim pixels, whatever the fit
        dim = dim.maximum(count * (1 - torch.exp(-variance / ZEROED)) * 0.8)
    expected = ZEROED * dim
    tails = [ratio(sums[f"{name}⁴"] * count, sums[f"{name}²"] ** 2) for name in ("noise", "excess")]
    signs = [
        are_counts & ~has_negatives & ~is_explained,
        expected - sums["zeros"] > SIGNIFICANT * sums["zeros"].clamp_min(1).sqrt(),
        sums["highest"] >= torch.where(are_counts, 8, 3),  # saturation
        ~is_counted & (torch.minimum(*tails) > HEAVY_TAILS),
        ~is_counted & (ratio(by_gains, noise) > SMALL_SHARE + 5 * _frames(problem) / count),
        # So near the limit a local minimum leaves little, and no sign of noise speaks against one.
        (count < 1.5 * unknowns) & ~are_counts & (sums["zeros"] == 0) & is_random,
    ]
    if not is_random or len(operator.measurement_shape) > 1:
        signs.append(ratio(sums["lagged"], noise) > CORRELATED + SIGNIFICANT / count.sqrt())
    is_bent = torch.zeros_like(are_counts)
    # A weak object can make up for a detector that is not linear, but for the second order.
    if operator.traits()._are_holograms:
        bent = ratio(sums["bend"].square(), sums["bend²"] * noise)
        is_bent = (bent > 0.005) & (count * bent > SIGNIFICANT**2) & (variance < 0.01)
    is_noise = ~torch.stack(signs).any(0) & ~is_bent
    # Clipped noise leaves no negative values, but shows its size in the dim pixels that it zeroes.
    clipped = sums["dim zeros"]
    is_explained |= is_noise & (clipped - expected > SIGNIFICANT * clipped.sqrt())
    return Misfit(variance, over_noise, is_explained & ~is_bent, is_noise, is_bent)


def _frames(problem: Problem) -> int:
    return math.prod(problem.operator.measurement_shape[: -problem.operator.frame_ndim])


def _sums(
    problem: Problem, z: Tensor, variance: Tensor, quantum: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """Sums over each sample, and how much of noise² a gain for each frame explains; all (B,)."""
    shape, ndim = problem.operator.measurement_shape, problem.operator.frame_ndim
    sums: dict[str, Tensor] = {}
    by_gains = torch.zeros_like(variance[:, 0])
    highest, team = problem.intensity.highest(), problem.sweep.team
    for index, counts in enumerate(problem.field(z).power):
        valid = 1 if problem.valid is None else problem.valid[index]
        y = problem.intensity[index]
        excess = (y - counts) * valid
        # Unlike the misfit of the amplitude, this has no bias in the dark.
        noise = excess / (counts + 4 * variance + problem.floor).sqrt()
        terms = {
            "noise²": (squares := noise.square()),
            "noise⁴": squares.square(),
            "excess²": (plain := excess.square()),
            "excess⁴": plain.square(),
            "lagged": noise[:, 1:] * noise[:, :-1],
            "dim": (dim := (counts < variance / ZEROED) * valid),
            "dim zeros": dim * (y <= 0),
            "Pearson": plain / (softened := counts + quantum + problem.floor),
            "lit": y / softened * valid,  # y, since a fit of amplitudes is too dark where it is dim
            "highest": y == highest,
            "zeros": (y <= 0) * valid,
            "negatives": y < 0,
        }
        if problem.operator.traits()._are_holograms:
            bend = (counts - 1).square() * valid
            terms |= {"bend": noise * bend, "bend²": bend.square()}
        sums = {
            name: sums.get(name, 0) + term.sum(1, dtype=y.dtype) for name, term in terms.items()
        }
        if len(shape) > ndim:
            each_frame = torch.stack([noise * counts.sqrt(), counts * valid])
            along, light = each_frame.view(2, len(z), -1, math.prod(shape[-ndim:])).sum(3)
            by_gains += ratio(along.square(), light).sum(1)
    return {name: team.sum(total) for name, total in sums.items()}, team.sum(by_gains)


def count_size(problem: Problem) -> Tensor:
    """The step between the values that y takes, (B, 1), or zero if they are continuous."""
    blocks = problem.intensity
    stride = max(1, math.prod(problem.operator.measurement_shape) // SAMPLED_VALUES) | 1
    values = torch.cat([block[:, ::stride].clone() for block in blocks], 1).sort(1).values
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
