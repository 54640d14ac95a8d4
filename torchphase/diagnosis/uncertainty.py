"""How far x may be from the truth, given how well it fits."""

import math

import torch
from torch import Tensor

from torchphase._iterative import conjugate_steps
from torchphase._tensors import dot, power, random_normal, ratio, root, unit
from torchphase.diagnosis.ending import is_cut_off
from torchphase.diagnosis.evidence import Evidence
from torchphase.operators.base import mixes_at_random
from torchphase.problem.base import Problem
from torchphase.problem.misfit import FITTED, SMALL_SHARE, summarise
from torchphase.problem.outliers import find_outliers
from torchphase.problem.sensitivity import Jacobian, seen_variances, smooth_phase_variances
from torchphase.reconstruction.request import Request
from torchphase.reconstruction.result import Status
from torchphase.reconstruction.state import State
from torchphase.refinement.subsets import has_parts

# Below these residuals not even a wrong model can spoil the picture.
HARMLESS, HARMLESS_IN_IMAGING = 1.5e-3, 1e-4
# The relative error of a poor picture.
POOR_PICTURE = 0.2
# The most steps of conjugate gradients with which a change of x is traced back from the data.
TRACING_STEPS = 50


def gather_evidence(state: State, request: Request) -> list[Evidence]:
    """Each sample with its estimated error, and with its misfit where that is more than noise."""
    cases = [
        Evidence(state.take([row]), request, own.error) for row, own in enumerate(state.samples)
    ]
    rows = [row for row, sample in enumerate(state.samples) if sample.status != Status.SOLVED]
    is_alone = state.frames.members or has_parts(state.operator)
    size = 1 if is_alone else state.frames.group_size(state.operator)
    for group in (rows[start : start + size] for start in range(0, len(rows), size)):
        _weigh(state.take(group), [cases[row] for row in group])
    return cases


def _weigh(state: State, cases: list[Evidence]) -> None:
    problem, solver, x = state.problem(), state.run.solver, state.x
    residual = problem.scale.new_tensor([[sample.residual] for sample in state.samples])
    if solver.rejects_outliers:
        rejected, residual = find_outliers(problem, x)
        frames = state.frames.take([sample.place for sample in state.samples]).without(rejected)
        problem = Problem(frames, state.operator, prior=solver.prior)
    z, variances, operator = problem.from_signal(x), seen_variances(problem), problem.operator
    if getattr(solver, "shrink_wrap", None) is not None:
        variances = variances * (z != 0).any(0)
    # A soft prior keeps x from fitting the noise, and so do a few Zernike terms.
    is_held = problem.prior.is_soft or cases[0].request.is_smooth_pupil
    absorbing = 0 if is_held else count_unknowns(problem, variances)
    part = cases[0].part
    sampled = (
        (part.problem, part.z) if part.is_part and not solver.rejects_outliers else (problem, z)
    )
    share = float(sampled[0].count[0] / problem.count[0]) if part.is_part else 1
    misfit = summarise(*sampled, residual, absorbing * share)
    errors = noise_error(problem, z, misfit.variance, variances, sampled).nan_to_num(math.inf)
    is_sturdy = mixes_at_random(operator) or operator.traits().dark_field
    harmless = HARMLESS if is_sturdy else HARMLESS_IN_IMAGING
    # Without direct evidence, noise is no excuse for a poor picture.
    is_fine = misfit.is_noise & (misfit.is_explained | (errors < POOR_PICTURE))
    columns = [errors, misfit.over_noise, is_fine | (residual[:, 0] < harmless), misfit.is_bent]
    table = state.frames.team.by_the_first(torch.stack(columns, 1).tolist)
    for case, (error, times, fine, bent) in zip(cases, table, strict=True):
        sample, case.over_noise, case.is_bent = case.sample, times, bool(bent)
        case.error = min(max(case.error, error), math.sqrt(2))
        # A scan cannot overfit much. Below the noise of its counts, a count must be many photons.
        if fine and FITTED * times**2 < 1 and operator.traits().scan:
            fine = error < POOR_PICTURE * case.contrast
        # However well it fits, an instrument that was still moving is not calibrated.
        is_short = state.is_unsettled or (is_cut_off(state, sample) and sample.residual > harmless)
        case.misfits = not fine or is_short or sample.status == Status.DIVERGED


def count_unknowns(problem: Problem, variances: Tensor) -> int:
    """The real numbers in x that the data bear on."""
    return int((variances > 0).sum()) * (1 + problem.dtype.is_complex)


def has_gaps(problem: Problem) -> Tensor:
    """Whether parts of frames are invalid, (B, 1). A frame that is wholly invalid is no gap."""
    pixels = problem.frame_sums(problem.valid or problem.even_weights)
    size = math.prod(problem.operator.measurement_shape[-problem.operator.frame_ndim :])
    return problem.count < (1 - SMALL_SHARE) * size * (pixels > 0).sum(1, keepdim=True)


def noise_error(
    problem: Problem, z: Tensor, variance: Tensor, variances: Tensor, part: tuple[Problem, Tensor]
) -> Tensor:
    """√(σ²·tr (JᵀJ)⁻¹)/‖z‖, (B,): the error that white noise of this variance leaves.

    The trace is that of a random matrix with the operator's column norms, to which holograms and
    scans add their smooth phase. That is measured on the problem and the z of a `part`.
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
        gaps = has_gaps(problem)
        if gaps.any():  # a hologram's pixels are local, so it matters where the gaps lie
            squared = squared.maximum(gaps * ratio(_sampled_trace(problem, z), energy))
    if problem.has_smooth_phase:
        squared = squared + smooth_phase_variances(*part).mean(1, keepdim=True)
    return root(squared[:, 0] * variance)


def _sampled_trace(problem: Problem, z: Tensor) -> Tensor:
    """vᵀ(JᵀJ)⁻¹v for complex z and a random v, which conjugate gradients approach from below."""
    jacobian, turn = Jacobian(problem, z), unit(1j * z)
    probe = random_normal(z.shape[1:], z.dtype, z.device, 0, "trace").expand_as(z)
    probe = problem.visible(probe - turn * dot(turn, probe))
    steps = conjugate_steps(jacobian.normal, probe, TRACING_STEPS, lambda remainder: remainder)
    total = sum((length * size for length, _, size in steps), 0 * problem.scale)
    return 2 * total
