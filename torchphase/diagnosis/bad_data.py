"""Finds pixels and frames that the detector got wrong."""

import math

import torch
from torch import Tensor

from torchphase._tensors import ratio
from torchphase.diagnosis.uncertainty import count_unknowns, seen_variances
from torchphase.operators.base import mixes_at_random
from torchphase.problem.base import Problem
from torchphase.reconstruction.outliers import MEDIAN_TO_SIGMA, find_outliers, median_misfit
from torchphase.reconstruction.stopping import Goal, Outcome, converge
from torchphase.solvers.amplitude_flow import RobustAmplitudeFlow

CURE = (
    "Leave them out with drop_outliers=True (--drop-outliers), or with valid=~result.suspect if "
    "you agree."
)
FAR_OFF = "far off, while the others fit"
# A bad pixel misses by this share of the amplitude, and by this many standard deviations.
GROSS_SHARE, GROSS_DEVIATIONS = 0.15, 6.0


def find(problem: Problem, outcome: Outcome) -> tuple[str, Tensor] | None:
    """A note, and the pixels (*measurement_shape) of one sample that it is about."""
    shape = problem.operator.measurement_shape
    y = problem.intensity.joined().view(shape)
    valid = (
        torch.ones_like(y) > 0 if problem.valid is None else problem.valid.joined().view(shape) > 0
    )
    z = problem.from_signal(outcome.x[None])
    model = problem.field(z).power.joined().view(shape)
    ndim = problem.operator.frame_ndim
    found = _frames(y, model, valid, ndim, problem.operator.traits().dark_field)
    if found and FAR_OFF not in found[0]:
        return found
    return _saturated(y, valid, problem) or found or _pixels(y, model, valid, ndim)


def _listed(places: Tensor) -> str:
    names = [str(p[0] if len(p) == 1 else tuple(p)) for p in places[:5].tolist()]
    return ", ".join(names) + ", ..." * (len(places) > 5)


def _frames(
    y: Tensor, model: Tensor, valid: Tensor, ndim: int, dark_field: bool
) -> tuple[str, Tensor] | None:
    if math.prod(y.shape[:-ndim]) < 3:
        return None
    flat, trusted, model = y.flatten(-ndim), valid.flatten(-ndim), model.flatten(-ndim)
    lowest, highest = (
        flat.masked_fill(~trusted, math.inf).amin(-1),
        flat.masked_fill(~trusted, -math.inf).amax(-1),
    )
    light, expected = flat.sum(-1), (model * trusted).sum(-1)
    blank = (lowest == highest) & (trusted.sum(-1) > 1)
    if (~blank & trusted.any(-1) & ((flat > 0).sum(-1) < 0.1 * trusted.sum(-1))).any():
        blank &= highest > 0  # where other frames are nearly empty, an empty one is no surprise
    if not dark_field:
        blank |= trusted.any(-1) & (light < 0.03 * expected) & (light < 0.03 * light.median())
    bad, kind = blank, "empty or saturated"
    if not blank.any() and not dark_field:
        # What is left after the best gain, since a frame that is only brighter needs no dropping.
        overlap = (flat.relu() * model).sqrt().sum(-1)
        losses = flat.relu().sum(-1) - ratio(overlap.square(), expected)
        bad = (
            (losses > 5 * losses.median()) & (losses > 0.3 * losses.max()) & (losses > 0.02 * light)
        )
        spread = ((flat.relu().sqrt() - model.sqrt()) * trusted).square()
        bad &= spread.topk(max(1, spread.shape[-1] // 30)).values.sum(-1) < 0.6 * spread.sum(
            -1
        )  # or a few pixels are to blame
        kind = FAR_OFF
    if not bad.any() or bad.float().mean() > 0.4:
        return None
    return _about_frames(bad, kind), bad[(..., *[None] * ndim)] & valid


def _about_frames(bad: Tensor, kind: str) -> str:
    count = int(bad.sum())
    verb = "is" if count == 1 else "are"
    note = f"Bad frames: {count} {verb} {kind} (frame {_listed(bad.nonzero())}). {CURE}"
    return note + ' If the geometry may be off there, try refine="auto" first.' * (kind == FAR_OFF)


def _saturated(y: Tensor, valid: Tensor, problem: Problem) -> tuple[str, Tensor] | None:
    top = y.max()
    clipped = (y == top) & valid
    below = y[valid & ~clipped]
    if not len(below) or clipped.sum() < max(3, 4 * int((below == below.max()).sum())):
        return None
    level = float(top * problem.scale[0] ** 2)
    return (
        f"Bad pixels: {int(clipped.sum())} hold exactly the highest value, {level:.6g}, so they "
        f"look saturated or hot outliers (at {_listed(clipped.nonzero())}). {CURE}",
        clipped,
    )


def _pixels(y: Tensor, model: Tensor, valid: Tensor, ndim: int) -> tuple[str, Tensor] | None:
    measured, modulus = y.relu().sqrt(), model.sqrt()
    distance = (measured - modulus).abs() * valid
    typical = MEDIAN_TO_SIGMA * distance[valid].median()
    gross = (distance > GROSS_SHARE * (measured + modulus)) & (
        distance > GROSS_DEVIATIONS * typical
    )
    # The fit spreads a bad pixel over its neighbours, and a wrong model misses in whole patches.
    gross &= distance > 0.2 * (distance * gross).max()
    around = sum(distance.roll(step, axis) for step in (-1, 1) for axis in range(-ndim, 0))
    gross &= distance > 2 * around / (2 * ndim)
    squares = distance.square()
    if not (squares * gross).sum() > 0.4 * squares.sum() or gross.sum() > 0.25 * valid.sum():
        return None
    frames = gross.reshape(-1, *gross.shape[-ndim:])
    stuck = frames.sum(0) >= max(2, len(frames) // 2)
    if (gross & stuck).sum() > gross.sum() / 2:
        where = (
            f"{int(stuck.sum())} of the detector's in most frames (at {_listed(stuck.nonzero())})"
        )
    else:
        where = f"{int(gross.sum())} (at {_listed(gross.nonzero())})"
    return (
        f"Bad pixels: the residuals point to outliers, such as hot or dead pixels: {where}. {CURE} "
        "For many, use solver=tp.RobustAmplitudeFlow().",
        (gross | stuck) & valid,
    )


def scattered(problem: Problem, outcome: Outcome) -> tuple[str, Tensor] | None:
    """Many outliers spoil the whole fit. They show when the median collapses without them."""
    typical, traits = median_misfit(problem, outcome), problem.operator.traits()
    is_even = outcome.residual < 1.1 * MEDIAN_TO_SIGMA * typical
    # With few pixels to spare, some x fits half of them whatever they hold.
    is_pliant = problem.count < 1.9 * count_unknowns(problem, seen_variances(problem))
    if is_even or is_pliant or traits.single_pattern or traits.dark_field:
        return None
    trial = RobustAmplitudeFlow(iterations=30)
    start = trial.first_guess(problem)
    if not mixes_at_random(problem.operator):
        if math.prod(problem.operator.measurement_shape) > 2**20:
            return None
        start = problem.from_signal(outcome.x[None])
    (robust,) = converge(trial, problem, start, Goal(0))
    if not median_misfit(problem, robust) < typical / 3:
        return None
    rejected = find_outliers(problem, robust.x[None])[0].view(problem.operator.measurement_shape)
    if not mixes_at_random(problem.operator) and rejected.sum() > 0.15 * problem.count:
        return None  # without a frame or two, what is left of a stack can be fitted by any model
    shares = rejected.flatten(-problem.operator.frame_ndim).float().mean(-1)
    if shares.ndim and (bad := shares > 0.25 + 2 * shares.median()).any():
        pixels = bad[(..., *[None] * problem.operator.frame_ndim)].expand_as(rejected)
        return _about_frames(bad, FAR_OFF), pixels
    return (
        f"Bad pixels: the residuals point to outliers, such as hot or dead pixels, about "
        f"{int(rejected.sum())} of them. Use solver=tp.RobustAmplitudeFlow(). {CURE}",
        rejected,
    )
