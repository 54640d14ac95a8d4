"""What a prior makes of q = x + σ·N(0, 1): the posterior mean of x and its mean derivative in q.

Signals are (B, n). Variances are (B, 1), and are for each real part.
"""

import math

import torch
from torch import Tensor

from torchphase._tensors import dot, power, random_normal, ratio, root
from torchphase.priors.transforms import transform
from torchphase.problem.base import Problem

# σ is measured, not predicted, if this many real parts of the field are redundant.
ENOUGH_REDUNDANCY = 256


def first_share(problem: Problem) -> Tensor:
    """The share of non-zero coefficients to assume: the given one, or what the data could bear."""
    sparse = problem.prior.sparse
    if sparse is not None and sparse.nonzeros is not None:
        return torch.full_like(problem.scale, min(sparse.nonzeros / problem.size, 0.99))
    return (problem.count / (20 * problem.size)).clamp_max(0.3)


def shrink(
    problem: Problem,
    q: Tensor,
    noise: Tensor,
    energy: Tensor,
    share: Tensor,
    unknowns: Tensor | int,
) -> tuple[Tensor, Tensor, Tensor]:
    """x̂, its mean derivative, and the share of non-zeros that q suggests.

    Args:
        noise: σ².
        energy: the mean square of x.
        share: of the non-zero coefficients, for a sparse prior.
        unknowns: the number of entries within the support; q is zero outside it.
    """
    prior = problem.prior
    if prior.sparse is not None:
        shape, basis = problem.operator.signal_shape, prior.sparse.transform
        x, slope, active = _spike_and_slab(transform(q, basis, shape), noise, energy, share)
        x = transform(x, basis, shape, inverse=True)
        if prior.sparse.nonzeros is None:
            share = active.mean(1, keepdim=True).clamp(1 / problem.size, 0.99)
        return x, slope.sum(1, keepdim=True) / unknowns, share
    if prior.is_soft:
        return *_denoised(problem, q, noise, unknowns), share
    x, slope = _half_normal(q, noise, energy)
    return prior.project(x), prior.project(slope).sum(1, keepdim=True) / unknowns, share


def _denoised(
    problem: Problem, q: Tensor, noise: Tensor, unknowns: Tensor | int
) -> tuple[Tensor, Tensor]:
    """x̂ and its mean derivative, from one call of the denoiser."""
    prior, sigma, reals = problem.prior, noise.sqrt(), (1 + q.is_complex()) * unknowns
    rotation = prior.rotation(q)
    q = q * rotation
    field = math.prod(problem.operator.measurement_shape) * (2 - problem.operator.is_real)
    if prior.is_posterior_mean and field >= (1 + q.is_complex()) * problem.size + ENOUGH_REDUNDANCY:
        # Told the true σ, it takes away just the share of the noise that it does not pass on.
        # Only with data to spare may it skip planes of noise; with less, the messages oscillate.
        x = prior.apply(q, problem.scale, sigma=sigma, skip_noise=True)
        return x / rotation, 1 - dot(q - x, q - x) / (reals * noise)
    # Ramani, Blu and Unser, "Monte-Carlo SURE: a black-box optimization of regularization
    # parameters for general denoising algorithms": the response to a small random change.
    probe = random_normal((1, problem.size), q.dtype, q.device, 0, "divergence")
    probe = probe if (inside := prior.support(q.device)) is None else probe * inside
    step = 0.1 * sigma + 1e-4 * root(power(q).mean(1, keepdim=True))
    both = torch.cat([q, q + step * probe])
    scale, sigma = problem.scale.repeat(2, 1), sigma.repeat(2, 1)
    x, nearby = prior.apply(both, scale, sigma=sigma, jointly=False).chunk(2)
    return x / rotation, dot(nearby - x, probe) / (step * dot(probe, probe))


def _spike_and_slab(
    q: Tensor, noise: Tensor, energy: Tensor, share: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For x = 0 or, with the chance `share`, Gaussian: x̂, each derivative and each such chance."""
    parts, slab = 1 + q.is_complex(), energy / share
    gain = slab / (slab + noise)
    evidence = gain * power(q) / noise
    active = (share.logit() + (evidence - parts * (slab / noise).log1p()) / 2).sigmoid()
    return active * gain * q, active * gain * (1 + (1 - active) * evidence / parts), active


def _half_normal(q: Tensor, noise: Tensor, energy: Tensor) -> tuple[Tensor, Tensor]:
    """For the positive half of a Gaussian: x̂ and each derivative."""
    gain = energy / (energy + noise)
    width = (gain * noise).sqrt()
    place = ratio(gain * q, width).clamp_min(-30)
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-place.clamp_max(8) / math.sqrt(2))
    return width * (place + hazard), gain * (1 - hazard * (place + hazard)).clamp(0, 1)
