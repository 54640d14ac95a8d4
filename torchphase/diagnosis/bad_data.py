"""Finds pixels and frames that the detector got wrong."""

import math
from functools import partial

import torch
from torch import Tensor

from torchphase._tensors import ratio
from torchphase.diagnosis.evidence import Evidence, Finding, first_on_a_part, short_run
from torchphase.diagnosis.uncertainty import count_unknowns
from torchphase.operators.base import mixes_at_random
from torchphase.problem.base import Problem
from torchphase.problem.blocks import Blocks, each
from torchphase.problem.misfit import SMALL_SHARE, count_size
from torchphase.problem.outliers import (
    MEDIAN_TO_SIGMA,
    OUTSTANDING,
    distances,
    find_outliers,
    median_misfit,
)
from torchphase.problem.sensitivity import seen_variances
from torchphase.problem.statistics import median
from torchphase.reconstruction.conditions import FEW_IN_A_REAL_FIELD
from torchphase.reconstruction.trial import CLEARLY
from torchphase.solvers.amplitude_flow import RobustAmplitudeFlow

CURE = (
    "Leave them out with drop_outliers=True (--drop-outliers), or with valid=~result.suspect if "
    "you agree."
)
# A share that is too large for chance: of an amplitude, of the worst miss, or of the pixels.
LARGE_SHARE = 0.2


@first_on_a_part
def blank_frames(evidence: Evidence) -> Finding | None:
    """Frames that hold one value, or hardly any of the light that the others lead one to expect."""
    problem = evidence.problem
    y, valid = problem.intensity, problem.valid or problem.even_weights
    pixels, light = problem.frame_sums(valid)[0], problem.frame_sums(y)[0]
    highest, lowest = (sign * _frame_maxima(problem, each(torch.mul, y, sign)) for sign in (1, -1))
    blank = (lowest == highest) & (pixels > 1)
    lit = problem.frame_sums(each(lambda block: (block > 0).to(block.dtype), y))[0]
    if (~blank & (lit < LARGE_SHARE * pixels)).any():
        blank &= highest > 0  # where other frames are nearly empty, an empty one is no surprise
    if not problem.operator.traits().dark_field:
        expected = problem.frame_sums(problem.masked(problem.field(evidence.z).power))[0]
        blank |= light < SMALL_SHARE * expected.minimum(light.median())
    return _about_frames(problem, blank, "empty or saturated")


@first_on_a_part
def frames_far_off(evidence: Evidence) -> Finding | None:
    """Frames that fit far worse than the rest with any gain, and not for a few of their pixels."""
    problem = evidence.problem
    if problem.operator.traits().dark_field:
        return None
    model = problem.masked(problem.field(evidence.z).power)
    light, expected, overlap = (
        problem.frame_sums(terms)[0]
        for terms in (
            each(torch.square, problem.amplitude),
            model,
            each(lambda amplitude, counts: amplitude * counts.sqrt(), problem.amplitude, model),
        )
    )
    losses = light - ratio(overlap.square(), expected)
    bad = losses > (SMALL_SHARE * light).clamp_min(OUTSTANDING * losses.median())
    squares = each(torch.square, distances(problem, evidence.state.x))
    # The pixels that the misfit is spread over.
    spread = ratio(
        problem.frame_sums(squares) ** 2, problem.frame_sums(each(torch.square, squares))
    )
    bad &= spread[0] > SMALL_SHARE * problem.count[0] / len(bad)
    return _about_frames(problem, bad & (losses > LARGE_SHARE * losses.max()))


def _about_frames(
    problem: Problem, bad: Tensor, kind: str = "far off, while the others fit"
) -> Finding | None:
    count, shape = int(bad.sum()), problem.operator.measurement_shape
    if not 0 < 2 * count < len(bad):
        return None
    places = _listed(bad.view(shape[: -problem.operator.frame_ndim]))
    note = f"Bad frames: {count} {'is' if count == 1 else 'are'} {kind} (frame {places}). {CURE}"
    note += ' If the geometry may be off there, try refine="auto" first.' * kind.startswith("far")
    return Finding(note, _flags(problem, problem.sweep.split(problem.over_frames(bad))))


@first_on_a_part
def saturation(evidence: Evidence) -> Finding | None:
    """The highest value is far more common than the next highest."""
    problem = evidence.problem
    top = _maximum(problem.intensity)
    second = _maximum(each(lambda y: y.masked_fill(y == top, -math.inf), problem.intensity))
    count, usual = (
        int(each(torch.eq, problem.intensity, value).total()) for value in (top, second)
    )
    if count <= 2 or count < OUTSTANDING * usual - 2 or not usual:
        return None
    clipped = _flags(problem, each(torch.eq, problem.intensity, top))
    return Finding(
        f"Bad pixels: {count} hold exactly the highest value, {float(top * problem.scale**2):.6g}, "
        f"so they look saturated or hot outliers (at {_listed(clipped)}). {CURE}",
        clipped,
    )


@first_on_a_part
def hot_pixels(evidence: Evidence) -> Finding | None:
    """A few pixels, each far worse than its neighbours, hold much of the misfit."""
    problem, ndim = evidence.problem, evidence.operator.frame_ndim
    kept, part = problem.sweep.kept, evidence.part
    misses = kept(distances(problem, evidence.state.x))
    # The unit of a part is its own mean brightness.
    typical = _typical_miss(part) * part.problem.scale / problem.scale
    least = OUTSTANDING * typical

    def outstanding(miss: Tensor, amplitude: Tensor, counts: Tensor) -> Tensor:
        return miss * (miss > (LARGE_SHARE * amplitude.maximum(counts.sqrt())).maximum(least))

    def isolated(lowest: Tensor, gross: Tensor, miss: Tensor) -> Tensor:
        # A wrong model misses in whole patches, though the fit spreads a bad pixel a little too.
        frames = miss.view(-1, *problem.operator.measurement_shape[1:])
        around = sum(frames.roll(step, axis) for step in (-1, 1) for axis in range(-ndim, 0))
        return gross > (around.view_as(miss) * 1.5 / ndim).maximum(lowest)  # type: ignore[union-attr]

    gross = kept(each(outstanding, misses, problem.amplitude, problem.field(evidence.z).power))
    bad = kept(each(partial(isolated, LARGE_SHARE * _maximum(gross)), gross, misses))
    squares = each(torch.square, misses)
    share = each(torch.mul, squares, bad).total() / squares.total()
    if not share > 2 * LARGE_SHARE or bad.total() > LARGE_SHARE * problem.count:
        return None
    flags = _flags(problem, bad)
    frames = flags.reshape(-1, *flags.shape[-ndim:])
    stuck = frames.sum(0) >= max(2, len(frames) // 2)
    where = f"{int(flags.sum())} (at {_listed(flags)})"
    if (flags & stuck).sum() > flags.sum() / 2:
        where = f"{int(stuck.sum())} of the detector's in most frames (at {_listed(stuck)})"
    return Finding(
        f"Bad pixels: the residuals point to outliers, such as hot or dead pixels: {where}. {CURE} "
        "For many, use solver=tp.RobustAmplitudeFlow().",
        _flags(problem, problem.sweep.split(flags | stuck)),
    )


def _typical_miss(evidence: Evidence) -> Tensor:
    """In a dark frame most pixels miss by nothing, and a lone photon is no outlier."""
    problem = evidence.problem
    misses = distances(problem, evidence.state.x)
    if problem.sweep.is_streamed:  # a median would need them all at once
        return problem.mean(misses)
    return (MEDIAN_TO_SIGMA * median(problem, misses)).maximum(count_size(problem).sqrt() / 2)


def scattered_outliers(evidence: Evidence) -> Finding | None:
    """Many outliers spoil the whole fit. They show when the median collapses without them."""
    if not evidence.can_refit:
        return None
    problem, traits = evidence.problem, evidence.operator.traits()
    (typical,) = median_misfit(problem, evidence.state.x)
    is_even = CLEARLY * evidence.sample.residual < MEDIAN_TO_SIGMA * typical
    # With few pixels to spare, some x fits half of them whatever they hold.
    is_pliant = problem.count < FEW_IN_A_REAL_FIELD * count_unknowns(
        problem, seen_variances(problem)
    )
    if is_even or is_pliant or traits.single_pattern or traits.dark_field:
        return None
    solver = RobustAmplitudeFlow(prior=evidence.request.solver.prior)
    is_random = mixes_at_random(problem.operator)
    x = short_run(solver, afresh=is_random)(evidence.aside(solver)).x
    if not median_misfit(problem, x)[0] < typical / 3:
        return None
    rejected = find_outliers(problem, x)[0][0]
    if not is_random and rejected.sum() > LARGE_SHARE * problem.count:
        return None  # without a frame or two, what is left of a stack can be fitted by any model
    shares = rejected.flatten(-problem.operator.frame_ndim).float().mean(-1).flatten()
    return _about_frames(problem, shares > LARGE_SHARE + 2 * shares.median()) or Finding(
        f"Bad pixels: the residuals point to outliers, such as hot or dead pixels, about "
        f"{int(rejected.sum())} of them. Use solver=tp.RobustAmplitudeFlow(). {CURE}",
        rejected,
    )


def _maximum(terms: Blocks) -> Tensor:
    return terms.highest()[0, 0]


def _frame_maxima(problem: Problem, terms: Blocks) -> Tensor:
    """Over the valid pixels of each frame of one sample."""
    shape, ndim = problem.operator.measurement_shape, problem.operator.frame_ndim
    if len(shape) == ndim:
        return _maximum(terms)[None]
    if problem.valid is not None:
        terms = each(lambda block, ok: block.masked_fill(ok == 0, -math.inf), terms, problem.valid)
    return problem.frame_sums(terms, Tensor.amax)[0]


def _flags(problem: Problem, pixels: Blocks) -> Tensor:
    """Those of the pixels that are valid, (*measurement_shape)."""
    return problem.sweep.assembled(each(Tensor.bool, problem.masked(pixels)))[0]


def _listed(flags: Tensor) -> str:
    places = flags.nonzero()
    names = [str(place[0] if len(place) == 1 else tuple(place)) for place in places[:5].tolist()]
    return ", ".join(names) + ", ..." * (len(places) > len(names))
