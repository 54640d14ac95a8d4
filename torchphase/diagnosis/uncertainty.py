"""How far x may be from the truth, given how well it fits."""

import torch
from torch import Tensor

from torchphase._tensors import dot, power, random_normal, ratio, root, unit
from torchphase.problem.base import Problem
from torchphase.problem.sensitivity import Jacobian, smooth_phase_variances

# From this share of invalid pixels the trace is sampled, in so many steps.
LEAST_GAPS, SAMPLING_STEPS = 0.03, 60


def seen_variances(problem: Problem) -> Tensor:
    """The diagonal of (AᴴA)⁻¹, (n,), and zero where x is not asked for or not seen."""
    _, inverse, undamped = problem.operator.balance(problem.precision, problem.device)
    inverse = inverse if undamped is None else undamped
    variances = (inverse.diagonal() if inverse.ndim == 2 else inverse).real.expand(problem.size)
    for mask in (problem.operator.seen_pixels(), problem.prior.support(problem.device)):
        variances = variances if mask is None else variances * mask.to(problem.device).flatten()
    return variances


def count_unknowns(problem: Problem, variances: Tensor) -> int:
    """The real numbers in x that the data bear on."""
    return int((variances > 0).sum()) * (1 + problem.dtype.is_complex)


def noise_error(problem: Problem, z: Tensor, variance: Tensor, variances: Tensor) -> Tensor:
    """√(σ²·tr (JᵀJ)⁻¹)/‖z‖, (B,): the error that white noise of this variance leaves.

    The trace is that of a random matrix with the operator's column norms, to which holograms and
    scans add their smooth phase.
    """
    unknowns, pixels = count_unknowns(problem, variances), problem.count
    everything = problem.operator.measurement_shape
    # Each real unknown acts on a complex field half as strongly, as only the modulus shows.
    trace = (
        variances.sum() * (1 + problem.dtype.is_complex) * (1 if problem.operator.is_real else 2)
    )
    trace = trace * torch.Size(everything).numel() / (pixels - unknowns).maximum(pixels / 20)
    if problem.operator.traits().single_pattern:
        trace = 4 * trace  # neighbouring pixels of a pattern say much the same
    seen = problem.operator.seen_pixels()
    energy = dot(z, z) if seen is None else (power(z) * seen.to(z.device).flatten()).sum(1, True)
    squared = ratio(trace, energy)
    if problem.has_smooth_phase and not problem.operator.traits().scan:
        has_gaps = pixels < (1 - LEAST_GAPS) * torch.Size(everything).numel()
        if has_gaps.any():  # a hologram's pixels are local, so it matters where the gaps lie
            squared = squared.maximum(has_gaps * ratio(_sampled_trace(problem, z), energy))
    if problem.has_smooth_phase:
        squared = squared + smooth_phase_variances(problem, z, None).mean(1, keepdim=True)
    return root(squared[:, 0] * variance)


def _sampled_trace(problem: Problem, z: Tensor) -> Tensor:
    """vᵀ(JᵀJ)⁻¹v for complex z and a random v, which conjugate gradients approach from below."""
    jacobian, turn = Jacobian(problem, z), unit(1j * z)
    probe = random_normal(z.shape[1:], z.dtype, z.device, 0, "trace").expand_as(z)
    probe = problem.visible(probe - turn * dot(turn, probe))
    steps = jacobian.conjugate_steps(probe, SAMPLING_STEPS)
    total = sum((length * size for length, _, size in steps), 0 * problem.scale)
    return 2 * total
