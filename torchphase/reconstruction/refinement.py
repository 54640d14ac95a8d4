"""Blind ptychography: the probe is fitted together with the object."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchphase._batch import Batch
from torchphase._tensors import power, ratio, root
from torchphase.initializers.base import OperatorGuess
from torchphase.operators.base import Balance, Operator
from torchphase.operators.ptychography import ILLUMINATION_FLOOR, Ptychography, Scan
from torchphase.operators.sweep import Part
from torchphase.problem import Problem
from torchphase.reconstruction.result import Status
from torchphase.reconstruction.stopping import Goal, converge
from torchphase.solvers.lbfgs import AmplitudeLBFGS

# The preconditioner depends on the point, so it is rebuilt after each round of this many steps.
FIRST_ROUND, LONGEST_ROUND = 10, 40
# Refinement ends with a round that lowers the residual by less than this share.
ROUND_IMPROVEMENT = 1e-2


class _ObjectAndProbe(Operator):
    """The bilinear map of z = (object, probe). Each part's adjoint is that of its derivative at
    the point it last mapped, which is all that a gradient sweep asks for."""

    def __init__(self, operator: Ptychography, specimen: Tensor) -> None:
        self._sizes = [specimen.numel(), operator.probe.numel()]
        super().__init__(sum(self._sizes), operator.measurement_shape)
        self.operator, self._specimen = operator, specimen

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the object and the probe in a single flat z."""
        specimen, probe = z.view(-1).split(self._sizes)
        return specimen.view(self.operator.signal_shape), probe.view(self.operator.probe.shape)

    def parts(self, batch: int, precision: torch.dtype, device: torch.device) -> list[Part]:
        return [self._part(rows, scan) for rows, scan in self.operator.scans(1, device)]

    def _part(self, rows: slice, scan: Scan) -> Part:
        factors: list[Tensor] = []

        def forward(z: Tensor) -> Tensor:
            specimen, probe = self.split(z)
            factors[:] = scan.windows(specimen), scan.shifted(probe)
            return scan.to_detector(factors[0] * factors[1])[None]

        def add_adjoint(w: Tensor, total: Tensor | None) -> Tensor:
            total = w.new_zeros(1, *self.signal_shape) if total is None else total
            specimen, probe = self.split(total)
            waves = scan.from_detector(w[0])
            scan.add_windows(factors.pop().conj() * waves, specimen)
            probe += scan.sum_unshifted(factors.pop().conj() * waves)
            return total

        return Part(rows, forward, add_adjoint)

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        brightness = power(self._specimen)
        seen = torch.stack(
            [s.windows(brightness).sum(0) for _, s in self.operator.scans(1, device)]
        )
        probe = ratio(1, seen.sum(0).clamp_min(ILLUMINATION_FLOOR * seen.sum(0).max()))
        specimen = self.operator.balance(precision, device).inverse
        return Balance(None, torch.cat([specimen, probe.flatten()]))


def refine_probe(
    batch: Batch,
    operator: Ptychography,
    goal: Goal,
    max_iterations: int,
    report: Callable[[float], None] | None,
) -> tuple[Ptychography, Tensor, list[float]]:
    """A copy of the operator with a fitted probe, the object (1, H, W), and the residuals.

    Object and probe trade any complex factor; the probe takes the brightness, so that the lit
    object has a root mean square of one.
    """
    operator = copy.deepcopy(operator)
    known = Problem(batch.y, operator, batch.valid)
    scale = known.scale[0]
    start = OperatorGuess().guess(known) if batch.x0 is None else known.from_signal(batch.x0)
    specimen = start.to(known.dtype).view(operator.signal_shape)
    operator.probe.data = operator.probe.data.to(known.dtype)
    del known
    history: list[float] = []
    length = FIRST_ROUND
    while True:
        specimen = _normalise(operator, specimen)
        joint = _ObjectAndProbe(operator, specimen)
        z = torch.cat([specimen.flatten(), operator.probe.flatten()])[None]
        solver = AmplitudeLBFGS(iterations=min(length, max_iterations - len(history)))
        (outcome,) = converge(solver, Problem(batch.y, joint, batch.valid), z, goal, report)
        specimen, probe = joint.split(outcome.x / scale)
        operator.probe.copy_(probe)
        before = history[-1] if history else math.inf
        history += outcome.history[1:]
        slow = outcome.residual > (1 - ROUND_IMPROVEMENT) * before
        if slow or outcome.status == Status.SOLVED or len(history) >= max_iterations:
            specimen = _normalise(operator, specimen)
            operator.probe.mul_(scale)
            return operator, specimen[None], history
        length = min(2 * length, LONGEST_ROUND)


def _normalise(operator: Ptychography, specimen: Tensor) -> Tensor:
    lit = operator.illumination()
    size = root(ratio((lit * power(specimen)).sum(), lit.sum()))
    operator.probe.mul_(size)
    return specimen * ratio(1, size)
