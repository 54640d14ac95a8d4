"""The smoothed amplitude loss, in its two stages, and the sweep that evaluates it."""

import dataclasses

import torch
from torch import Tensor

from torchphase._tensors import any_false, inner, length, tracks_gradient
from torchphase.problem.base import Problem
from torchphase.problem.blocks import Blocks, each

# ε of the search. A real field must cross zero to change sign, so it needs more smoothing.
REAL_SMOOTHING, COMPLEX_SMOOTHING = 3.0, 0.3
# b of the polish, in units of the mean squared misfit: a fifth of a photon under Poisson noise.
BACKGROUND = 0.75


@dataclasses.dataclass(frozen=True)
class Stage:
    """Which loss each sample descends.

    Attributes:
        offset: √b, (B, 1); zero while searching.
        searching: True where it is zero.
        weights: (1 + ε)ω in the search and in the polish.
    """

    offset: Tensor
    searching: Tensor
    weights: tuple[Blocks, Blocks]

    @staticmethod
    def search(problem: Problem) -> "Stage":
        """Every sample searches."""
        ones = torch.ones_like(problem.scale)
        even = Blocks([ones] * len(problem.sweep.parts))
        rows = problem.row_weights or even
        # Fixed proximal steps are stable only on the balanced operator.
        polish = rows if problem.prior.is_soft else even
        search = problem.sweep.kept(each(torch.mul, rows, 1 + _smoothing(problem)))
        return Stage(0 * ones, ones > 0, (search, polish))

    def moved_on(self, level: Tensor, staying: Tensor | None = None) -> "Stage":
        """The samples polish with b = level, but for those that are `staying` as they are."""
        offset = level.sqrt()
        offset = offset if staying is None else torch.where(staying, self.offset, offset)
        return Stage(offset, offset == 0, self.weights)


def noise_level(problem: Problem, squares: Tensor) -> Tensor:
    """b, for a given sum of squared misfits of the amplitude."""
    # The misfit of bright frames says nothing of the noise in the dark field, and would drown it.
    share = BACKGROUND * (problem.frame_weights is None)
    return problem.headroom.addcdiv(squares, problem.count, value=share)


def amplitude_sweep(problem: Problem, z: Tensor, stage: Stage) -> tuple[Tensor, Tensor, Tensor]:
    """Twice the loss (B, 1), the gradient (B, n) of the loss and the residual, in one pass.

    Training has no use for the residual, so it is zero where gradients are on.
    """
    epsilon = _smoothing(problem)
    polishing = any_false(stage.searching)
    rows = each(torch.where, stage.searching, *stage.weights) if polishing else problem.row_weights
    if problem.frame_weights is not None:
        rows = (
            problem.frame_weights if rows is None else each(torch.mul, rows, problem.frame_weights)
        )
    rows = problem.valid if rows is None else problem.masked(rows)
    field = problem.field(z)
    # A CPU is several times faster by way of |w|²; a device is spared three kernels without it.
    is_direct = not z.is_cpu and problem.sweep.readout is None
    loss: Tensor | None = None
    distance: Tensor | None = None

    def weigh(
        light: Tensor, amplitude: Tensor, y: Tensor, row: Tensor | None, valid: Tensor | None
    ) -> Tensor:
        nonlocal loss, distance
        if not torch.is_grad_enabled():
            plain = light - amplitude if is_direct else light.sqrt().sub_(amplitude)
            more = length(plain if valid is None else plain.mul_(valid))
            distance = more if distance is None else distance.hypot_(more)
        in_place = not tracks_gradient(light, amplitude, stage.offset)
        spare = light if in_place else None
        if polishing:
            offset = stage.offset.addcmul(stage.searching, amplitude, value=epsilon**0.5)
            if is_direct:
                modulus = torch.hypot(light, offset, out=spare)
            else:
                modulus = torch.addcmul(light, offset, offset, out=spare).sqrt_()
            misfit = modulus - y.addcmul(offset, offset).clamp_min(problem.floor).sqrt_()
        else:
            modulus = torch.addcmul(light, amplitude, amplitude, value=epsilon, out=spare).sqrt_()
            misfit = modulus.sub(amplitude, alpha=(1 + epsilon) ** 0.5)
        weighted = misfit if row is None else misfit * row
        more = inner(weighted, misfit)
        loss = more if loss is None else loss.add_(more)
        return weighted.div_(modulus) if in_place else weighted / modulus

    light = each(torch.abs, field.values) if is_direct else field.power
    weights = each(weigh, light, problem.amplitude, problem.intensity, rows, problem.valid)
    gradient = problem.sweep.adjoint(field.values, weights)
    assert loss is not None
    if (team := problem.sweep.team).size > 1:
        loss, distance = team.sum(loss), team.sum(distance.square()).sqrt()  # type: ignore[union-attr]
    if not polishing:
        loss, gradient = loss * (1 + epsilon), gradient * (1 + epsilon)
    return loss, gradient, torch.zeros_like(loss) if distance is None else distance / problem.norm


def _smoothing(problem: Problem) -> float:
    return REAL_SMOOTHING if problem.operator.is_real else COMPLEX_SMOOTHING
