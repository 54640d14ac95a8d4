"""Whether the data can determine x at all."""

import math
from functools import partial
from statistics import fmean

import torch
from torch import Tensor

from torchphase._iterative import conjugate_steps
from torchphase._tensors import dot, random_normal, unit
from torchphase.diagnosis.evidence import Evidence, Finding, without_rim
from torchphase.diagnosis.uncertainty import (
    HARMLESS,
    POOR_PICTURE,
    TRACING_STEPS,
    count_unknowns,
    has_gaps,
)
from torchphase.metrics import registered_error
from torchphase.operators.base import Operator, mixes_at_random
from torchphase.problem.base import Problem
from torchphase.problem.misfit import EXPLAINED, SMALL_SHARE
from torchphase.problem.outliers import OUTSTANDING
from torchphase.problem.sensitivity import Jacobian, seen_variances
from torchphase.reconstruction.conditions import FEW_IN_A_REAL_FIELD, FEWEST_IN_A_REAL_FIELD
from torchphase.reconstruction.result import Status

# A change of x is hidden if this share of it survives the attempt to undo it from the data.
HIDDEN_SHARE = 0.08


def is_plainly_determined(evidence: Evidence) -> bool:
    """From the operator and the number of valid pixels alone, which costs next to nothing."""
    operator, sample = evidence.operator, evidence.sample
    size, seen = math.prod(operator.signal_shape), operator.seen_pixels()
    if operator.traits().scan and seen is not None and islands(evidence) is None:
        size = int(seen.sum())
    elif not mixes_at_random(operator):
        return False
    share = evidence.state.frames.valid_counts()[sample.place] / math.prod(
        operator.measurement_shape
    )
    # A real x halves the unknowns, but real masks then also halve the measurements.
    unknowns = size * (1 if operator.is_real and not sample.x.is_complex() else 2)
    return share * operator.independent_measurements() >= FEW_IN_A_REAL_FIELD * unknowns


def cure(operator: Operator) -> str:
    """What helps this kind of measurement, and never what harms it."""
    traits = operator.traits()
    if traits.scan or traits.dark_field:
        return "Take more frames, so that neighbours overlap by well over half."
    if traits.near_field:
        return (
            "Take holograms at three or more clearly different distances, or pass "
            "prior=tp.Absorption(), or tp.EmptyBackground() for a small object."
        )
    if traits.single_pattern:
        return "Sample the pattern more finely, or pass a tighter prior=tp.Support(mask)."
    return (
        "Measure more, with other masks or rows, or pass what you know of x as a prior, such as "
        "tp.NonNegative() or tp.Support(mask)."
    )


def unlit_entries(evidence: Evidence) -> Finding | None:
    """No measurement touches some entries of x. Around a stop or a scan it is dark by design."""
    problem, operator = evidence.problem, evidence.operator
    traits, support = operator.traits(), problem.prior.support(problem.device)
    if traits.scan or traits.dark_field or operator.seen_pixels() is not None:
        return None
    lit, wanted = (
        seen_variances(problem) > 0,
        problem.size if support is None else int(support.sum()),
    )
    if not (unseen := wanted - int(lit.sum())) or _is_a_stop(lit.view(operator.signal_shape)):
        return None
    return Finding(
        f"No light reaches {unseen} of the {wanted} entries of x, so the answer is not unique "
        "there. Use masks or rows that cover them, or leave them out with prior=tp.Support(mask).",
        error=(unseen / wanted) ** 0.5,
    )


def _is_a_stop(lit: Tensor) -> bool:
    """Whether the light is one patch without holes, and all of the picture's edge is dark."""
    from scipy.ndimage import label

    flags = lit.cpu().numpy()
    inner = flags[(slice(1, -1),) * lit.ndim]
    return inner.sum() == flags.sum() and label(flags)[1] == label(~flags)[1] == 1


def islands(evidence: Evidence) -> Finding | None:
    """The windows of a scan do not overlap."""
    operator = evidence.operator
    if not operator.traits().scan or (seen := operator.seen_pixels()) is None:
        return None
    from scipy.ndimage import label

    sizes = torch.from_numpy(label(seen.cpu().numpy())[0]).flatten().bincount()[1:]
    if (sizes > SMALL_SHARE * sizes.sum()).sum() < 2 and 2 * sizes.max() > sizes.sum():
        return None
    return Finding(
        "The lit part of the object falls into pieces that share no frame, so their relative "
        f"phase is not unique. {cure(operator)}",
        error=1.0,
    )


def _rests_on_the_data(evidence: Evidence) -> bool:
    """Whether neither the solver nor the prior makes up for what the data leave open."""
    return evidence.request.solver.needs_oversampling and not evidence.request.prior.adds_knowledge


def too_few_measurements(evidence: Evidence) -> Finding | None:
    """There are more unknowns than valid pixels, or it is the pattern of a 1-D signal."""
    if not _rests_on_the_data(evidence):
        return None
    problem, operator = evidence.problem, evidence.operator
    unknowns, count = count_unknowns(problem, seen_variances(problem)), int(problem.count)
    is_complex, is_single = problem.dtype.is_complex, operator.traits().single_pattern
    if is_single and not is_complex:
        count //= 2  # the pattern of a real object is symmetric
    entries = unknowns // (1 + is_complex)
    if count < (FEWEST_IN_A_REAL_FIELD * entries if operator.is_real else unknowns + 1):
        return Finding(
            f"Too few measurements for a unique answer: {count} valid for {entries} unknowns "
            f"({count / max(entries, 1):.2f} each), so a result can fit the data and still be "
            f"wrong. {cure(operator)}",
            error=max(POOR_PICTURE / 2, 1 - count / unknowns) ** 0.5,
        )
    if not is_single or sum(size > 1 for size in operator.signal_shape) > 1:
        return None
    return Finding(
        "The answer is not unique: many different 1-D signals have the same Fourier modulus. "
        "Measure through several masks, or add a known reference beside the signal.",
        error=1.0,
    )


def hidden_changes(evidence: Evidence) -> Finding | None:
    """Part of a random change of x leaves the data as they are."""
    if not _rests_on_the_data(evidence) or evidence.operator.traits().single_pattern:
        return None
    seen = seen_variances(evidence.problem) > 0
    if evidence.operator.traits()._are_holograms and evidence.operator.seen_pixels() is not None:
        # Light from the rim leaves the frames, so the rim is never quite determined.
        seen = without_rim(seen.view(evidence.operator.signal_shape)).flatten()
    hidden = _hidden_share(evidence.problem, evidence.z, seen)
    if hidden is None:
        return None
    return Finding(
        f"The answer is not unique: {hidden:.0%} of a random change of x leaves the fit as it "
        "is. Frames, masks or rows may repeat each other, or too many pixels may be invalid. "
        f"{cure(evidence.operator)}",
        error=hidden,
    )


def _hidden_share(problem: Problem, z: Tensor, seen: Tensor) -> float | None:
    """Change x at random, and descend by conjugate gradients; what stays is hidden from y."""
    jacobian = Jacobian(problem, z)

    def shown(change: Tensor) -> Tensor:
        return problem.visible(change) if problem.operator.traits().dark_field else change * seen

    turn = unit(shown(1j * z)) if z.is_complex() else 0 * z  # the global phase is no fault

    def visible(change: Tensor) -> Tensor:
        return shown(change) - turn * dot(turn, change)

    free = z > 0 if problem.prior.is_non_negative else 1
    change = unit(visible(random_normal(z.shape, z.dtype, z.device, 0, "hidden") * free))
    is_lenient = not (mixes_at_random(problem.operator) or has_gaps(problem))
    limit = POOR_PICTURE if is_lenient else HIDDEN_SHARE
    rows = problem.row_weights
    for length, direction, size in conjugate_steps(
        partial(jacobian.normal, rows=rows),
        -jacobian.normal(change, rows),
        TRACING_STEPS,
        lambda remainder: problem.precondition(remainder * free) * free,
    ):
        change = change + length * direction
        share = float(visible(change).norm())
        if not share > limit:
            return None
        if size < 1e-9 * problem.count * problem.gain / problem.size:
            break  # nothing is left that the data can see
    return min(share, 1.0)


def conjugate(evidence: Evidence) -> Finding | None:
    """A matrix of a complex type has only real entries."""
    problem, operator = evidence.problem, evidence.operator
    is_matrix = mixes_at_random(operator) and not operator.is_far_field
    if not (is_matrix and problem.dtype.is_complex and _rests_on_the_data(evidence)):
        return None
    real = random_normal((1, problem.size), problem.precision, problem.device, 0, "conjugate")
    field = problem.sweep.forward(real)[0]
    if field.is_complex() and field.imag.any():
        return None
    return Finding(
        "The matrix has a complex type but only real entries, so x and its conjugate give the "
        "same data and the answer is not unique. If the signal is real, pass matrix.real.",
        error=1.0,
    )


def rival_pictures(evidence: Evidence) -> Finding | None:
    """Other starts fit as well, and their pictures differ by more than the noise explains."""
    best = evidence.sample
    rivals = [other for other in best.rivals if other.residual**2 < EXPLAINED * best.residual**2]
    if best.status == Status.SOLVED or not rivals:
        return None
    spread = fmean(float(registered_error(other.x, best.x, best.x.ndim)) for other in rivals)
    if spread <= max(EXPLAINED * evidence.error, POOR_PICTURE):
        return None
    return Finding(
        "Other starts fit about as well but give other pictures, so this one may be a local "
        "minimum. Give a tighter support, tp.NonNegative() if it holds, or more restarts. Outliers "
        "or a background that the model does not fit do this too.",
        error=spread,
    )


def ill_conditioning(evidence: Evidence) -> Finding | None:
    """The error is many times the residual. The smaller the error, the more times it must be."""
    error, residual = evidence.error, evidence.sample.residual
    if error < HARMLESS:
        return None
    if error <= OUTSTANDING * min(max(1, POOR_PICTURE / error), OUTSTANDING + 1) * residual:
        return None
    return Finding(
        f"The fit is better than the picture: the problem is ill-conditioned, and a residual of "
        f"{residual:.1g} leaves an error of about {error:.1g}. {cure(evidence.operator)}"
    )
