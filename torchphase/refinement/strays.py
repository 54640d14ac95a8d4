"""Frees frames whose displacement has locked onto the wrong feature."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchphase.refinement.fitting import Calibration
from torchphase.refinement.instrument import offered

# A stray has this many times the median frame's loss, and is sought this many pixels around.
STRAY_CONTRAST, REACH = 5.0, 3
# The steps in which x forgets the strays, and the share of the residual that must then go.
FORGETTING_STEPS, LEAST_GAIN, MOST_ROUNDS = 40, 0.03, 4


def free_strays(best: Calibration, names: Sequence[str], budget: int) -> Calibration:
    """Fit without the frames that fit far worse than the rest, then place them anew."""
    jumping = [name for name in names if offered(best.operator)[name].jumps]
    for _ in range(MOST_ROUNDS * bool(jumping)):
        if (
            best.steps + 2 * FORGETTING_STEPS >= budget
            or best.residual <= 10 * best.setting.tolerance
        ):
            break
        losses = best.frame_losses()
        # Among few frames, x shares out the misfit of a stray.
        stray = losses > min(STRAY_CONTRAST, 1 + len(losses) / 8) * losses.median()
        if losses[stray].sum() < 2 * LEAST_GAIN * losses.sum():
            break
        other, shape = best.copy(), best.operator.measurement_shape
        pixels = stray.repeat_interleave(best.setting.batch.y[0].numel() // len(stray))
        other.fit(names, FORGETTING_STEPS, pixels.view(1, *shape))
        for name in names:
            _recall(other, name, stray)
        for name in jumping:
            _place(other, name, stray)
        other.fit(names, budget - other.steps)
        if not other.residual < (1 - LEAST_GAIN) * best.residual:
            break
        best = other
    return best


def _recall(calibration: Calibration, name: str, stray: Tensor) -> None:
    """A stray's own number, such as its distance, may have gone astray with it."""
    quantity = offered(calibration.operator)[name]
    value = quantity.read().detach()
    if value.shape == stray.shape:
        nominal = offered(calibration.nominal)[name].read().detach().to(value)
        stray = stray.to(value.device)
        quantity.write(torch.where(stray, nominal + (value - nominal)[~stray].mean(), value))


def _place(calibration: Calibration, name: str, stray: Tensor) -> None:
    """Try whole pixels around where each stray should have been, and around where it is."""
    with calibration.room([name]):
        problem = calibration.problem([name], None)
        leaf = problem.unknowns[0].leaf.detach()
        if len(leaf) != len(stray):  # other stages have added frames of their own
            return
        z, stray = problem.from_signal(calibration.x).to(problem.dtype), stray.to(leaf.device)
        present, best = leaf.clone(), leaf.clone()
        nominal = offered(calibration.nominal)[name].read().detach().to(leaf)
        lowest = problem.frame_losses(z)
        for center, reach in ((nominal, REACH), (present, 1)):
            for step in itertools.product(range(-reach, reach + 1), repeat=leaf.shape[1]):
                leaf.copy_(torch.where(stray[:, None], center + leaf.new_tensor(step), present))
                losses = problem.frame_losses(z)
                best = torch.where((losses < lowest)[:, None].to(leaf.device), leaf, best)
                lowest = lowest.minimum(losses)
        leaf.copy_(best)
