"""Sequential epochs on a scan or an LED array. Each does the work of five or ten steps of descent.

Full steps find the picture soonest, but leave the last frames' noise in it. So they shrink once the
picture only jitters from epoch to epoch, which is long after the residual has levelled.
"""

import dataclasses
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchphase._tensors import power, ratio, root
from torchphase.refinement.array_epoch import ArrayEpoch
from torchphase.refinement.descent import JointSolver
from torchphase.refinement.joint import JointProblem
from torchphase.refinement.scan_epoch import ScanEpoch
from torchphase.refinement.smooth_phase import extra_steps, extra_turn
from torchphase.solvers.base import Iterate

MOMENTUM = 0.8
# The last so many epochs each multiply the steps by this.
SHRINKING_EPOCHS, SHRINKAGE = 8, 0.7
# Full steps hold the residual at least this many times above where shrinking ones take it.
STEP_NOISE = 1.08
# An epoch that changes the residual by more than this share is not just jitter.
NOTICEABLE = 0.01
# Drift is judged from the means over squares of this side, against their mean over so many epochs.
COARSE_PIXEL, REMEMBERED_EPOCHS = 4, 4


@dataclasses.dataclass(frozen=True)
class EpochState(Iterate):
    """How the epochs stand.

    Attributes:
        residual: (1, B), as the last epoch's batches met it.
        previous: z before that epoch.
        light: Σ|probe|² at each pixel of x, from this process's frames.
        extra, trust: see `extra_steps`; and a factor on them, which halves if the residual rises.
        pictures: the coarse picture now, and its running mean.
        streak: the epochs since the momentum last began anew.
        shrunk: the epochs since the picture began only to jitter; None until then.
    """

    residual: Tensor
    previous: Tensor
    light: Tensor | None = None
    extra: Tensor | None = None
    trust: float = 1.0
    pictures: tuple[Tensor, Tensor] | None = None
    streak: int = 0
    shrunk: int | None = None
    is_finished: bool = False


class Epochs(JointSolver):
    """Fits x and what a `ScanEpoch` or an `ArrayEpoch` fits. A step is one epoch.

    Args:
        tolerance: the residual that is wanted, so that the steps can shrink in time.
        shrinking: the most epochs with shrinking steps.
        resumes: x has taken shape already, so the first epoch need not be a special one.
    """

    def __init__(
        self,
        iterations: int,
        tolerance: float,
        shrinking: int = SHRINKING_EPOCHS,
        resumes: bool = False,
    ) -> None:
        super().__init__(iterations)
        self.tolerance, self.shrinking, self.resumes = tolerance, shrinking, resumes

    def is_finished(self, state: EpochState) -> bool:
        return state.is_finished

    def start(self, problem: Any, z: Tensor) -> EpochState:
        residual = problem.residuals(problem.unpack(z))
        return EpochState(z, residual, z)

    def after_a_stall(self, state: EpochState) -> EpochState:
        return dataclasses.replace(state, shrunk=state.shrunk or 0)

    def advance(self, problem: Any, state: EpochState, index: int) -> EpochState:
        shrinking = min(self.shrinking, self.iterations // 3)
        # The limit also makes the steps shrink, but then the picture has not settled.
        forced = index + 1 + shrinking - self.iterations
        shrunk = None if state.shrunk is None else state.shrunk + 1
        scale = SHRINKAGE ** (SHRINKING_EPOCHS * max(shrunk or 0, forced) / max(shrinking, 4))
        after, z, drifts = _epoch(problem, state, index + self.resumes, scale)
        worst, earlier = float(after.residual.max()), float(state.residual.max())
        is_level = index >= REMEMBERED_EPOCHS and abs(worst - earlier) < NOTICEABLE * earlier
        is_enough = not drifts or worst < STEP_NOISE * self.tolerance
        if shrunk is None and forced <= 0 and is_level and is_enough:
            shrunk = 0
        is_finished = shrunk is not None and shrunk >= max(shrinking, 1)
        residual, is_last = after.residual, is_finished or index + 1 == self.iterations
        # The batches met the residual of the epoch's middle, and it has fallen further since.
        if is_last or worst * min(worst, earlier) <= self.tolerance * earlier:
            exact = problem.residuals(z)
            is_exact = is_last or min(worst, float(exact.max())) <= self.tolerance
            residual = exact if is_exact else residual
        return dataclasses.replace(after, residual=residual, shrunk=shrunk, is_finished=is_finished)


def _epoch(
    problem: JointProblem, state: EpochState, index: int, scale: float
) -> tuple[EpochState, Tensor, bool]:
    """The state after one epoch with momentum, its signals, and whether the picture drifts.

    It may edit the z of the given state, which serves only as the next `previous`.
    """
    momentum = min(MOMENTUM, max(state.streak - 1, 0) / (state.streak + 2))
    ahead = state.z.lerp(state.previous, -momentum)
    lowest = problem.lowest(state.z)
    z = problem.unpack(ahead if lowest is None else ahead.clamp_min_(lowest))  # a view
    # The light changes with the probe: fast at first, and then hardly.
    is_due = index.bit_count() == 1
    is_array = problem.operator.traits().dark_field
    epoch = (ArrayEpoch if is_array else ScanEpoch)(problem, index, scale, state.residual)
    light = epoch.own_light() if state.light is None or (is_due and problem.names) else state.light
    team = problem.frames.team
    whole = team.sum(light.clone()) if team.size > 1 else light
    extra = extra_steps(problem, z, whole) if is_due and not is_array else state.extra
    before = None if extra is None else z.clone()
    squares = epoch.run(z, light)
    if before is not None and extra is not None:
        # These shrink less than the steps, or the smooth phase would freeze with its jitter.
        turn = extra_turn(z, before, whole, extra * (state.trust / scale**0.5))
        z *= turn
        # With momentum on top of them, the smooth phase of a wide scan would never settle.
        problem.signals(state.z).mul_(turn)
        del turn
    del before
    residual = root(ratio(squares, problem.energy)).T
    pictures, drifts = _drift(problem, z, whole, state.pictures)
    has_risen = float(residual.max()) > (1 + 5 * NOTICEABLE) * float(state.residual.max())
    streak, trust = (1, state.trust / 2) if has_risen else (state.streak + 1, state.trust)
    problem.repack(ahead)
    return EpochState(ahead, residual, state.z, light, extra, trust, pictures, streak), z, drifts


def _drift(
    problem: JointProblem, z: Tensor, light: Tensor, earlier: tuple[Tensor, Tensor] | None
) -> tuple[tuple[Tensor, Tensor], bool]:
    """The new `pictures`, and whether x has left its running mean by well over its last step.

    Only well-lit pixels count, and no change of the factor or of the ramp that a probe can undo.
    """
    pool = partial(functional.avg_pool2d, kernel_size=COARSE_PIXEL, ceil_mode=True)
    x = z.unflatten(1, light.shape).to(z.dtype.to_complex())
    now = torch.complex(*pool(torch.view_as_real(x).movedim(-1, 1)).unbind(1))
    now *= pool(light[None]) > light.max() / 4
    if earlier is None:
        return (now, now), True
    down, across = (torch.linspace(-1, 1, n, device=z.device) for n in now.shape[1:])
    changes = torch.stack([(now - own) * (own != 0) * (now != 0) for own in earlier])
    for gauge in (now, now * down[:, None], now * across):
        along = (gauge.conj() * changes).sum((2, 3), True)
        changes -= gauge * along * ratio(1, power(gauge).sum((1, 2), True))
    step, distance = power(changes).sum((1, 2, 3)).tolist()
    mean = earlier[1].lerp(now, 1 / REMEMBERED_EPOCHS)
    return (now, mean), problem.frames.team.any(distance > 2 * step)
