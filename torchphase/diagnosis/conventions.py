"""Data that follow another convention than the operator does."""

from typing import Any

import torch
from torch import Tensor, nn

from torchphase._tensors import power, real_product
from torchphase.operators.base import Operator, mixes_at_random
from torchphase.problem.base import Problem
from torchphase.problem.frames import Batch
from torchphase.reconstruction.stopping import Goal, Outcome, converge
from torchphase.solvers.lbfgs import AmplitudeLBFGS

# A run that ends above this never got going, and may leave any pattern in x.
NO_FIT = 0.45
# Fitting again costs too much beyond this many pixels.
LARGEST_REFITTED = 2**23


def centring(sample: Batch, operator: Operator, outcome: Outcome, centered: bool) -> str | None:
    """A note if one sample's far-field patterns seem to have DC where it is not expected.

    Centring multiplies x by a checkerboard and may leave the fit perfect, so the sign is in x:
    neighbours are opposed. Unless masks have flattened them, the patterns also show it themselves.
    """
    if not (operator.is_far_field or operator.traits().opaque):
        return None
    is_checkered = outcome.residual < NO_FIT and _is_checkered(outcome.x, operator)
    if not (is_checkered or (operator.is_far_field and _is_bright_in_the_middle(sample, operator))):
        return None
    if centered:
        return (
            "The patterns do not look centred: they had DC at index 0 already. centered=True "
            "(--centered) is wrong for them, so drop it."
        )
    return (
        "The patterns look centred, with DC in the middle, but DC is expected at index 0. Pass "
        "centered=True (--centered on the command line), or drop it if it was given."
    )


def _is_checkered(x: Tensor, operator: Operator) -> bool:
    if min(x.shape) < 8 or x.numel() < 64:
        return False
    patch = x[tuple(slice(max(0, size // 2 - 64), size // 2 + 64) for size in x.shape)]
    patch = patch / patch.abs().max()
    products = torch.stack(
        [real_product(patch, patch.roll(1, axis)).sum() for axis in range(x.ndim)]
    )
    correlations = products / power(patch).sum()
    # One axis is enough, as a shift of the wrong axes leaves the others smooth.
    return bool((correlations.min() < -0.4) & (correlations.abs().min() > 0.4))


def _is_bright_in_the_middle(sample: Batch, operator: Operator) -> bool:
    frame = operator.measurement_shape[-operator.frame_ndim :]
    if min(frame) < 8 or mixes_at_random(operator):
        return False
    y = sample.y.reshape(-1, *frame)[:8]
    if sample.valid is not None:
        y = torch.where(sample.valid.reshape(-1, *frame)[:8], y, 0)
    # One hot pixel can outshine a whole pattern, whereas a true peak has bright neighbours.
    around = [y.roll(step, axis) for step in (-1, 1) for axis in range(1, y.ndim)]
    y = y.minimum(10 * torch.stack(around).amax(0))
    middle: Any = (..., *(slice(size // 4, size - size // 4) for size in frame))
    # The model's own share, since a probe may well send its light to the middle.
    guess = operator.first_guess(0).to(y.device, y.dtype.to_complex())[None]  # type: ignore[union-attr]
    first = operator.parts(1, y.dtype, y.device)[0].forward(operator.before_parts(guess))
    stage = operator.detector_stage()
    model = power(first).flatten(1) if stage is None else stage.pool(power(first).flatten(1))
    model = model.view(-1, *frame)
    share, expected = (float(values[middle].sum() / values.sum()) for values in (y, model))
    narrow: Any = (..., *(slice(3 * size // 8, size - 3 * size // 8) for size in frame))
    return share > 0.5 + expected or float(y[narrow].sum() / y.sum()) > 0.75


def wrong_power(
    sample: Batch, operator: Operator, prior: nn.Module | None, outcome: Outcome
) -> str | None:
    """A note if the data fit much better squared, or as their square root."""
    traits = operator.traits()
    if traits.single_pattern or sample.y.numel() > LARGEST_REFITTED // (
        1 + 15 * (traits.scan or traits.dark_field)
    ):
        return None
    y = sample.y if sample.valid is None else torch.where(sample.valid, sample.y, 0)
    for exponent, share, note in (
        (2, 0.5, "squared: they look like amplitudes, not intensities. Pass y**2, or --amplitude"),
        (
            0.5,
            0.2,
            "as their square root: they look squared twice. Pass y.sqrt(), or drop --amplitude",
        ),
    ):
        problem = Problem((y / y.max()).relu() ** exponent, operator, sample.valid, prior=prior)
        trial = AmplitudeLBFGS(iterations=25)
        goal = Goal(share * outcome.residual)
        if converge(trial, problem, trial.first_guess(problem), goal)[0].residual <= goal.tolerance:
            return f"The data fit much better {note} on the command line."
    return None
