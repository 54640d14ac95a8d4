"""What one noisy intensity says about its field w, given a belief w ~ N(p, τ).

Variances are for each real part. Intensities are in units of the sample's mean.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchphase._tensors import any_true, ratio, root
from torchphase.noise import Law, joint_law, leaves_level_open
from torchphase.problem.base import Problem
from torchphase.problem.blocks import Blocks, each
from torchphase.solvers.bessel import scaled_i0

# The nodes of the midpoint rule in |w|. They span the Gaussian down to exp(−NODES) of its peak.
NODES = 10
# A CPU takes so many pixels at a time, so that all their nodes stay in its cache.
CPU_PIXELS = 2**15


@dataclasses.dataclass(frozen=True)
class NoiseModel:
    """The `Law` of each sample, as (B, 1) tensors.

    Attributes:
        counted: None if no sample is counted, which spares that work.
        outliers, density: their share, and the density of √y at each pixel; None without them.
    """

    shot: Tensor
    read: Tensor
    counted: Tensor | None
    outliers: Tensor | None = None
    density: Blocks | None = None

    @property
    def amplitude_variance(self) -> Tensor:
        """The variance of √y at a pixel of mean brightness."""
        return self.shot / 4 + self.read / (4 + 2 * root(self.read))


def noise_model(problem: Problem, noise: nn.Module | None) -> NoiseModel:
    """The given noise; or the kind that the data shows, with the shot noise still to be found."""
    zeros = torch.zeros_like(problem.scale)
    # The problem's unit leaves out negative values, and the law's does not.
    mean = problem.mean(problem.intensity).clamp_min(1e-3)
    law = Law() if noise is None else joint_law(noise, mean * problem.scale.square())
    if leaves_level_open(noise):
        counted = _is_counted(problem)
        # Dim pixels are evenly spread, so values −t have the density Q(t/σ), and E t² = 2σ²/3.
        read = 3 / 2 * problem.read_noise.square()
        model = NoiseModel(zeros, read, counted if any_true(counted) else None)
    else:
        model = NoiseModel(law.shot * mean, law.read * mean**2, zeros == 0 if law.counted else None)
    if not law.outliers:
        return model
    return dataclasses.replace(model, outliers=zeros + law.outliers, density=_density(problem))


def _is_counted(problem: Problem) -> Tensor:
    """Whether the dim pixels are whole multiples of the dimmest, with zero among them."""
    y = problem.intensity.joined().detach()
    valid = True if problem.valid is None else problem.valid.joined() > 0
    counts = y / torch.where(y > 0, y, torch.inf).amin(1, keepdim=True)
    departure = ((counts - counts.round()).abs() / counts.abs().clamp_min(1)).amax(1, keepdim=True)
    repeats = (counts.round() == 1).sum(1, keepdim=True)
    return (departure < 1e-3) & (repeats > 2) & ((y == 0) & valid).any(1, keepdim=True)


def _density(problem: Problem) -> Blocks:
    """The density of the data's own amplitudes at each pixel, from its √m nearest in rank."""
    amplitude = problem.amplitude.joined()
    if problem.valid is not None:
        amplitude = amplitude.masked_fill(problem.valid.joined() == 0, torch.inf)
    ordered, order = amplitude.sort(1)
    last, span = problem.count.long() - 1, problem.count.sqrt().long()
    rank = torch.minimum(order.argsort(1), last)
    low, high = (rank - span).clamp_min(0), torch.minimum(rank + span, last)
    width = (ordered.gather(1, high) - ordered.gather(1, low)).nan_to_num(1, 1)
    density = (high - low).clamp_min(1) / (problem.count * width.clamp_min(1e-6))
    return Blocks(density.split([block.shape[1] for block in problem.intensity], dim=1))


class Posterior(NamedTuple):
    """What the data makes of the belief. All but `gain` are (B, 1) means, with the row weights.

    Attributes:
        gain: ŵ = gain·p.
        variance: of each real part of w.
        brightness: E|w|².
        shot: the level of shot noise that would explain the misfit.
    """

    gain: Blocks
    variance: Tensor
    brightness: Tensor
    shot: Tensor


def posterior(problem: Problem, model: NoiseModel, belief: Blocks, variance: Tensor) -> Posterior:
    """The moments of w under the belief N(p, τ/ω) and the data, where ω is the row weight."""
    parts = 1 if problem.operator.is_real else 2
    totals = [torch.zeros_like(variance)] * 5

    def block(
        light: Tensor,
        y: Tensor,
        background: Tensor | None,
        row: Tensor | None,
        valid: Tensor | None,
        density: Tensor | None,
    ) -> Tensor:
        weight = torch.ones_like(variance) if row is None else row.clamp_min(1e-12)
        spread, modulus = variance / weight, (light + problem.floor).sqrt()
        signal = y if background is None else y - background
        count = math.ceil(y.numel() / CPU_PIXELS) if y.is_cpu else 1
        pieces = (
            own.chunk(count, 1) for own in torch.broadcast_tensors(modulus, spread, y, signal)
        )
        found = [_moments(model, parts, problem.floor, *own) for own in zip(*pieces, strict=True)]
        shift, scatter, score = (torch.cat(own, 1) for own in zip(*found, strict=True))
        trust = torch.ones_like(y) if valid is None else valid.expand_as(y)
        if density is not None:
            trust = trust * _inlier_chance(model, parts, modulus, spread, root(signal), density)
        # An ignored pixel keeps the belief, so these are the moments of a mixture.
        moved = trust * shift.square()
        scatter = torch.lerp(parts * spread.expand_as(y), scatter, trust) + (1 - trust) * moved
        surprise = scatter + trust * moved - parts * spread
        mean = modulus + trust * shift
        terms = weight * scatter, weight * (mean.square() + scatter), weight * surprise
        for index, term in enumerate([*terms, trust * score, trust]):
            totals[index] = totals[index] + term.sum(1, keepdim=True)
        return mean / modulus

    arguments = problem.intensity, problem.background, problem.row_weights, problem.valid
    gain = each(block, problem.light(belief), *arguments, model.density).stored()
    scatter, brightness, surprise, score, trusted = totals
    pixels = math.prod(problem.operator.measurement_shape)
    # Expectation maximisation of τ and of the noise each see a part of the misfit that is not
    # explained. Were all Gaussian, this sum would be the whole, so few steps are needed.
    noise = model.amplitude_variance
    share = noise / (noise + variance)
    excess = ratio(surprise + noise * score, trusted) / (share.square() + (1 - share).square())
    return Posterior(
        gain,
        scatter / (parts * pixels),
        brightness / pixels,
        model.shot + 4 * excess,
    )


def _moments(
    model: NoiseModel,
    parts: int,
    floor: float,
    modulus: Tensor,
    spread: Tensor,
    y: Tensor,
    signal: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """|ŵ| − |p|, E|w − ŵ|², and by how much the squared standardised noise exceeds one.

    The phase is integrated exactly. The nodes in r = |w| cover the product of Gaussian stand-ins
    for the belief and the likelihood. They are offsets from √y, which keeps faint noise exact.
    """
    shot, read, amplitude = model.shot + floor, model.read + floor**2, root(signal)
    noise = shot * (y.relu() + shot) + read
    noise = noise / (4 * signal.relu() + 2 * noise.sqrt())
    share = noise / (noise + spread)
    centre = share * ((modulus.square() + (parts - 1) * spread).sqrt() - amplitude)
    span = (2 * NODES * share * spread).sqrt()
    lowest = torch.maximum(centre - span, -amplitude)
    nodes = (torch.arange(NODES, dtype=y.dtype, device=y.device).view(-1, 1, 1) + 0.5) / NODES
    offset = torch.addcmul(lowest, nodes, centre + span - lowest)
    radius, distance = amplitude + offset, (amplitude - modulus) + offset

    excess = offset * (amplitude + radius) + (-signal).relu()  # μ − y
    scatter = shot * (y + excess).relu() + read
    squared = excess.square() / scatter
    # A zero stands for all that was clipped, and its chance is φ(z) over the normal's hazard.
    clipped = (y == 0) & (model.read == 0)
    standard = (squared + floor).sqrt()
    # Börjesson and Sundberg, "Simple approximations of the error function Q(x) for communications
    # applications".
    hazard = 0.661 * standard + 0.339 * (squared + 5.51).sqrt()
    evidence = -0.5 * squared - torch.where(clipped, hazard, scatter.sqrt()).log()
    score = torch.where(clipped, standard * hazard, squared - 1)
    if model.counted is not None:
        relative = (excess / torch.where(y > 0, y, 1)).clamp_min(1e-6 - 1)
        poisson = (y.relu() * relative.log1p() - excess) / shot
        evidence = torch.where(model.counted, poisson, evidence)
        score = torch.where(model.counted, squared - 1, score)

    angular, gap = _phase_integral(parts, radius, modulus / spread)
    weights = (evidence + angular - distance.square() / (2 * spread)).softmax(0)
    lost = radius * gap
    shifts = distance - lost
    shift = (weights * shifts).sum(0)
    variance = (weights * ((shifts - shift).square() + lost * (2 * radius - lost))).sum(0)
    return shift, variance, (weights * score).sum(0)


def _phase_integral(parts: int, radius: Tensor, sharpness: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the belief's factor from all phases at |w| = r, and 1 − E cos(phase error)."""
    concentration = radius * sharpness
    if parts == 1:
        mirror = (-2 * concentration.clamp_max(30)).exp()
        return mirror.log1p(), 2 * mirror / (1 + mirror)
    zeroth = scaled_i0(concentration)
    # 1 − I₁/I₀ loses its digits as the phase becomes certain, where its series is accurate.
    # The relative errors are κ·eps and 1/κ³, so the two meet at κ = eps^(−1/4).
    meeting = torch.finfo(radius.dtype).eps ** -0.25
    inverse = concentration.clamp_min(meeting).reciprocal()
    series = inverse * (0.5 + 0.125 * inverse * (1 + inverse))
    direct = 1 - torch.special.i1e(concentration) / zeroth
    gap = torch.where(concentration > meeting, series, direct)
    return (radius.clamp_min(1e-20) * zeroth).log(), gap


def _inlier_chance(
    model: NoiseModel,
    parts: int,
    modulus: Tensor,
    spread: Tensor,
    amplitude: Tensor,
    density: Tensor,
) -> Tensor:
    """The belief's density at √y, weighed against that of the data as a whole."""
    assert model.outliers is not None
    spread = spread + model.amplitude_variance
    angular, _ = _phase_integral(parts, amplitude, modulus / spread)
    normaliser = spread if parts == 2 else (2 * math.pi * spread).sqrt()
    inlier = angular - (amplitude - modulus).square() / (2 * spread) - normaliser.log()
    return (inlier - density.log() - model.outliers.logit()).sigmoid()
