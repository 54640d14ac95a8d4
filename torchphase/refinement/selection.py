"""Decides what to refine by how well it predicts pixels that it has not seen.

Everything on offer is fitted first, since one quantity alone would soak up the errors of the
others. Then each is put back in turn, and stays put back unless the prediction suffers.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchphase._tensors import make_generator
from torchphase.problem.frames import Batch
from torchphase.refinement.fitting import Calibration
from torchphase.refinement.instrument import offered

HELD_OUT_SHARE = 0.1
# A quantity must lower the held-out squared misfit by this share, and by this many standard errors.
LEAST_GAIN, LEAST_SIGNIFICANCE = 0.01, 3.0
# The trial stops sooner than the final fit, and the others get this long to make up for a reset.
TRIAL_IMPROVEMENT, RECOVERY_STEPS = 3e-2, 60
# A finer form must lower the squared misfit by this share.
FINER_GAIN = 0.2


def hold_out(batch: Batch, seed: int) -> Tensor:
    """Random pixels, the same on every device, (1, *measurement_shape)."""
    generator = make_generator(seed, "held out")
    draws = torch.rand(batch.y[:1].shape, generator=generator, dtype=torch.float32, device="cpu")
    return (draws < HELD_OUT_SHARE).to(batch.y.device)


def select(
    trial: Calibration, always: Sequence[str], tried: Sequence[str], held_out: Tensor, steps: int
) -> tuple[Calibration, list[str]]:
    """The calibration with those of `tried` that earn their place, and all its refined names."""
    kept = [*always, *tried]
    trial.fit(kept, steps, held_out, improvement=TRIAL_IMPROVEMENT)
    trial.fix_gauges(kept)
    recovery = max(RECOVERY_STEPS, trial.steps)
    squares = trial.held_out_squares(held_out)
    # Dropping everything at once comes first: quantities that drifted together must go together.
    for names in [tried] * (len(tried) > 1) + [[name] for name in tried]:
        if not set(names) <= set(kept):
            continue
        simpler, rest = trial.copy(), [name for name in kept if name not in names]
        for name in names:
            simpler.reset(name)
        simpler.rescale()
        simpler.fit(rest, recovery, held_out, target=trial.residual)
        simpler.fix_gauges(rest)
        others = simpler.held_out_squares(held_out)
        if not _is_worse(others, squares, trial.setting.tolerance):
            trial, kept, squares = simpler, rest, others
    return trial, kept


def try_other_forms(best: Calibration, names: Sequence[str], steps: int) -> Calibration:
    """Give quantities another start or a finer form, where that gains more than chance would."""
    for name, is_finer in itertools.product(names, (False, True)):
        quantity = offered(best.operator)[name]
        value = quantity.finer() if is_finer else quantity.other_start(best.setting.batch.y)
        if value is None or best.residual <= 10 * best.setting.tolerance:
            continue
        other = best.copy()
        offered(other.operator)[name].write(value.clone())
        if not is_finer:
            other.rescale()
        # Each free entry takes up about one pixel's share of pure noise.
        chance = value.numel() / best.setting.batch.y.numel()
        target = best.residual * max(0.0, 1 - 3 * chance - FINER_GAIN) ** 0.5
        other.fit(names, min(steps, RECOVERY_STEPS), target=target)
        if other.residual <= target:
            other.fit(names, steps - (other.steps - best.steps))
            best = other
    return best


def _is_worse(squares: Tensor, reference: Tensor, tolerance: float) -> bool:
    change = squares - reference
    if len(change) < 2 or squares.mean() <= (10 * tolerance) ** 2:
        return False
    # A few bright pixels can make a clear difference look like chance; bounded votes cannot.
    votes = change / (squares + reference + 10 * reference.mean())
    errors = max(terms.mean() / terms.std() * len(terms) ** 0.5 for terms in (change, votes))
    return bool(errors > LEAST_SIGNIFICANCE and change.mean() > LEAST_GAIN * reference.mean())
