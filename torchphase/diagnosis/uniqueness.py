"""Whether the data can determine x at all."""

import torch
from torch import Tensor

from torchphase._tensors import dot, random_normal, unit
from torchphase.diagnosis.uncertainty import count_unknowns, seen_variances
from torchphase.operators.base import Operator, mixes_at_random
from torchphase.problem.base import Problem
from torchphase.problem.sensitivity import Jacobian

# With this many independent measurements for each real unknown, nothing more is tested.
AMPLE = 1.9
# Real measurements of a real signal for each entry, below which several signals fit.
FEWEST_REAL = 1.13
# A change is hidden if this share of it survives this many steps of trying to undo it.
HIDDEN_SHARE, HIDDEN_SHARE_IN_IMAGING, MOST_STEPS = 0.08, 0.2, 40


def is_plainly_determined(operator: Operator, count: int, is_real: bool) -> bool:
    """From the operator and the number of valid pixels alone, which costs next to nothing."""
    size, seen = torch.Size(operator.signal_shape).numel(), operator.seen_pixels()
    if operator.traits().scan and seen is not None and _islands(operator) is None:
        size = int(seen.sum())
    elif not mixes_at_random(operator):
        return False
    share = count / torch.Size(operator.measurement_shape).numel()
    # A real x halves the unknowns, but real masks then also halve the measurements.
    return share * operator.independent_measurements() >= AMPLE * size * (
        1 if operator.is_real and is_real else 2
    )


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


def unseen_entries(problem: Problem) -> tuple[str, float] | None:
    """A note if no measurement touches some entries of x, and the error that this may cause."""
    operator = problem.operator
    if operator.traits().scan or operator.traits().dark_field:
        return _islands(operator)  # their rim is dark by design
    support = problem.prior.support(problem.device)
    wanted = problem.size if support is None else int(support.sum())
    unseen = wanted - int((seen_variances(problem) > 0).sum())
    if not unseen or operator.seen_pixels() is not None:
        return None
    return (
        f"No light reaches {unseen} of the {wanted} entries of x, so the answer is not unique "
        "there. Use masks or rows that cover them, or leave them out with prior=tp.Support(mask).",
        (unseen / wanted) ** 0.5,
    )


def _islands(operator: Operator) -> tuple[str, float] | None:
    seen = operator.seen_pixels()
    if seen is None or not operator.traits().scan:
        return None
    from scipy.ndimage import label

    labels, _ = label(seen.cpu().numpy())
    sizes = torch.from_numpy(labels).flatten().bincount()[1:]
    pieces = int((sizes > 0.05 * sizes.sum()).sum())
    if pieces < 2 and sizes.max() > 0.5 * sizes.sum():
        return None
    return (
        "The lit part of the object falls into pieces that share no frame, so their relative "
        f"phase is not unique. {cure(operator)}",
        1.0,
    )


def not_unique(problem: Problem, z: Tensor) -> tuple[str, float] | None:
    """A note if another x fits one sample as well, and the error that this may cause."""
    operator = problem.operator
    variances = seen_variances(problem)
    unknowns, count = count_unknowns(problem, variances), int(problem.count)
    is_complex = problem.dtype.is_complex
    if operator.traits().single_pattern and not is_complex:
        count //= 2  # the pattern of a real object is symmetric
    entries = unknowns // (1 + is_complex)
    needed = unknowns + 1 if is_complex or not operator.is_real else FEWEST_REAL * entries
    if count < needed:
        return (
            f"Too few measurements for a unique answer: {count} valid for {entries} unknowns "
            f"({count / max(entries, 1):.2f} each), so a result can fit the data and still be "
            f"wrong. {cure(operator)}",
            max(0.1, 1 - count / unknowns) ** 0.5,
        )
    if operator.traits().single_pattern:
        if sum(size > 1 for size in operator.signal_shape) > 1:
            return None
        return (
            "The answer is not unique: many different 1-D signals have the same Fourier modulus. "
            "Measure through several masks, or add a known reference beside the signal.",
            1.0,
        )
    hidden = _hidden_share(problem, z, variances > 0)
    if hidden is None:
        return _conjugate_ambiguity(problem)
    return (
        f"The answer is not unique: {hidden:.0%} of a random change of x leaves the fit as it "
        "is. Frames, masks or rows may repeat each other, or too many pixels may be invalid. "
        f"{cure(operator)}",
        hidden,
    )


def _hidden_share(problem: Problem, z: Tensor, seen: Tensor) -> float | None:
    """Change x at random, and descend by conjugate gradients; what stays is hidden from y."""
    jacobian = Jacobian(problem, z)
    turn = (
        unit(problem.visible(1j * z)) if z.is_complex() else 0 * z
    )  # the global phase is no fault

    def visible(change: Tensor) -> Tensor:
        change = problem.visible(change) if problem.operator.traits().dark_field else change * seen
        return change - turn * dot(turn, change)

    free = z > 0 if problem.prior.is_non_negative else 1
    change = unit(visible(random_normal(z.shape, z.dtype, z.device, 0, "hidden") * free))
    has_gaps = problem.count < 0.97 * torch.Size(problem.operator.measurement_shape).numel()
    is_lenient = not mixes_at_random(problem.operator) and not has_gaps
    limit = HIDDEN_SHARE_IN_IMAGING if is_lenient else HIDDEN_SHARE
    rows = problem.row_weights
    for length, direction, size in jacobian.conjugate_steps(
        -jacobian.normal(change, rows),
        MOST_STEPS,
        rows,
        lambda remainder: problem.precondition(remainder * free) * free,
    ):
        change = change + length * direction
        share = float(visible(change).norm())
        if not share > limit:
            return None
        if size < 1e-9 * problem.count * problem.gain / problem.size:
            break  # nothing is left that the data can see
    return min(share, 1.0)


def _conjugate_ambiguity(problem: Problem) -> tuple[str, float] | None:
    operator = problem.operator
    if not problem.dtype.is_complex or operator.is_far_field or not mixes_at_random(operator):
        return None
    real = random_normal((1, problem.size), problem.precision, problem.device, 0, "conjugate")
    field = problem.sweep.forward(real)[0]
    if field.is_complex() and field.imag.any():
        return None
    return (
        "The matrix has a complex type but only real entries, so x and its conjugate give the "
        "same data and the answer is not unique. If the signal is real, pass matrix.real.",
        1.0,
    )
