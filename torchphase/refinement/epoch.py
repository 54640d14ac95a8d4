"""One epoch of a scan: every frame is visited once, in random batches from chunk after chunk."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchphase._iterative import largest_eigenvalue
from torchphase._tensors import derived_seed, dot, make_generator, power, random_normal, ratio, root
from torchphase.operators.base import field_shape, floored_inverse
from torchphase.operators.readout import Readout
from torchphase.operators.row_blocks import NORM_STEPS
from torchphase.operators.scanning import FEWEST_RUNS
from torchphase.refinement.joint import JointProblem
from torchphase.solvers.rpie import Engine

# The quantities that an epoch can fit with x.
SEQUENTIAL = ("probe", "positions", "gains")
# Frames in a batch: few on a CPU, whose cache holds them, and enough to keep a device busy.
CPU_BATCH, ACCELERATOR_BATCH = 8, 128
# The residual costs a fifth of a batch, so its ratio to the loss is measured on one in so many.
SAMPLING_INTERVAL = 4
# So is the probe corrected after the first epoch, if that leaves each of its modes so many frames.
FRAMES_FOR_A_MODE = 200


class Epoch:
    """It edits the normalised signals z (B, n) and the problem's operator in place.

    Args:
        scale: a factor on all the steps.
        level: b of the loss ½ Σ (√(counts + b) − √(y + b))², (B, 1).
        light: Σ|probe|² at each pixel of x, from this process's frames.
    """

    def __init__(
        self,
        problem: JointProblem,
        z: Tensor,
        scale: float,
        level: Tensor,
        light: Tensor,
    ) -> None:
        operator: Any = problem.operator
        self._problem, self._z, self._free, self._scale = problem, z, problem.names, scale
        self._level, self._light = level, light
        self._scan, self._mask, self._rest = operator._scan_path
        self._readout = operator.detector_stage() or Readout(operator.measurement_shape)
        self._count = count = operator.measurement_shape[0]
        most = CPU_BATCH if z.is_cpu else ACCELERATOR_BATCH
        self._size = max(1, min(most, count // FEWEST_RUNS))
        # The plain misfit of some batches; the loss of the same ones, and of all.
        self._squares = level.new_zeros(3, *level.shape)
        self._batch = 0
        self._moves, self._gain_steps = level.new_zeros(count, 2), level.new_zeros(count)

    def run(self, index: int) -> Tensor:
        """Epoch number `index`. Returns the squared misfits (B, 1), as the batches met them."""
        problem, scan, mask = self._problem, self._scan, self._mask
        team, x = problem.frames.team, self._z.unflatten(1, problem.operator.signal_shape)
        plane = x if mask is None else x * mask
        before = plane.clone() if team.size > 1 else plane
        engine, corners = self._engine(plane), scan._placed(plane)
        first_probe, own = engine.probe.clone(), len(team.share(self._count))
        # Probes that drift apart would make the processes' parts of x disagree.
        meetings, met, done = 2 * (team.size - 1) * ("probe" in self._free), 0, 0
        moves = "positions" in self._free and index > 0  # a flat x says nothing of them
        spare = own // (FRAMES_FOR_A_MODE * len(engine.probe)) if index else 0
        interval = max(1, min(SAMPLING_INTERVAL, spare))
        for rows, y, valid in self._batches(index):
            fits_probe = "probe" in self._free and not self._batch % interval
            pull = partial(self._pull, rows, y, valid)
            steps = engine.correct(corners(rows), pull, moves, fits_probe)
            if steps is not None:
                self._moves[rows] = steps
            done += len(rows)
            while met < meetings * done // own:
                engine.probe.copy_(team.sum(engine.probe) / team.size)
                met += 1
        if team.size > 1:
            weighted = team.sum((plane - before).mul_(self._light))
            plane.copy_(before.add_(weighted.mul_(ratio(1, team.sum(self._light.clone())))))
        if mask is not None:
            change = (plane - x * mask) * mask.conj() * floored_inverse(power(mask))
            x += change if x.is_complex() else change.real
        self._z.copy_(problem.prior.project(self._z))
        self._gain_steps *= index > 2  # or they would stand in for what the object absorbs
        self._update_the_instrument(engine.probe - first_probe)
        plain, sampled, loss = team.sum(self._squares)
        return loss * ratio(plain, sampled)

    def _engine(self, plane: Tensor) -> Engine:
        problem, scan, rest = self._problem, self._scan, self._rest
        step = 1 / scan.plane_gain(problem.precision, problem.device)
        if rest is not None:
            dtype = problem.precision.to_complex()
            wave = random_normal(field_shape(scan)[1:], dtype, problem.device, 0, "epochs")
            step = step / largest_eigenvalue(lambda w: rest(rest(w), back=True), wave, NORM_STEPS)
        chunk = min(own.stop - own.start for own in problem.frames.chunks())
        overlap = ratio(self._light.max(), power(scan.aperture()).sum(0).max())
        crowding = (self._size - 1) * (overlap / chunk).clamp_max(1)
        return Engine(scan, plane, step, self._scale, crowding)

    def _batches(self, index: int) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """The numbers of some frames, on the host; their normalised y and `valid`, (B, k)."""
        problem = self._problem
        frames, inverse = problem.frames, problem.scale.square().reciprocal()
        generator = make_generator(derived_seed(problem.seed, index), "epoch")
        for chunk in frames.chunks():
            y, valid = frames.block(chunk)
            is_shared = valid is not None and valid.stride(1) == 0
            order = torch.randperm(y.shape[1], generator=generator, device="cpu")
            for rows in order.tensor_split(math.ceil(len(order) / self._size)):
                places = rows.to(y.device)
                trusted = valid
                if valid is not None:
                    trusted = valid[:, :1] if is_shared else valid.index_select(1, places)
                    trusted = trusted.to(y.dtype).flatten(2)
                batch = y.index_select(1, places).flatten(2)
                yield rows + chunk.start, batch.mul_(inverse[..., None]), trusted

    def _pull(self, rows: Tensor, y: Tensor, valid: Tensor | None, field: Tensor) -> Tensor:
        """The gradient of the loss in the scan's own field."""
        rest = self._rest
        if rest is None:
            return self._weighted(rows, y, valid, field).view_as(field)
        seen = rest(field.view(len(y), -1, *field_shape(self._scan)[1:]))
        back = rest(self._weighted(rows, y, valid, seen).view_as(seen), back=True)
        return back.reshape(field.shape)

    def _weighted(self, rows: Tensor, y: Tensor, valid: Tensor | None, field: Tensor) -> Tensor:
        """w·(1 − √((y + b)/(counts + b))), where y is (B, K, pixels)."""
        problem, readout, level = self._problem, self._readout, self._level[..., None]
        flat = field.flatten(1)
        light = readout.pool(power(flat)).view(y.shape)
        if readout.response is not None:
            light.mul_(self._at(readout.response, rows))
        counts = light
        if readout.background is not None:
            added = self._at(readout.background, rows) / problem.scale[..., None].square()
            counts = (light + added).relu_()
        is_sampled, self._batch = not self._batch % SAMPLING_INTERVAL, self._batch + 1
        if is_sampled:
            self._squares[0] += _squares(counts.sqrt().sub_(root(y)), valid)
        modulus = (counts + level).sqrt_()
        weight = torch.sub(modulus, y.add_(level).relu_().sqrt_(), out=y)
        self._squares[2 - is_sampled :] += _squares(weight, valid)
        weight.div_(modulus)
        if readout.response is not None:
            weight.mul_(self._at(readout.response > 0, rows))
        if "gains" in self._free:
            seen = light if valid is None else light * valid
            self._gain_steps[rows] = ratio((weight * light).sum((0, 2)), seen.sum((0, 2)))
        return problem.sweep.weighted(flat, weight.flatten(1), in_place=True)

    def _at(self, values: Tensor, rows: Tensor) -> Tensor:
        """What broadcasts to the measurements, for some frames: (K or 1, pixels or 1)."""
        shape = self._readout.measurement_shape
        values = values.view(*[1] * (len(shape) - values.ndim), *values.shape)
        values = values[rows] if len(values) > 1 else values
        return (values if values[0].numel() == 1 else values.expand(-1, *shape[1:])).flatten(1)

    def _update_the_instrument(self, probe_change: Tensor) -> None:
        scan, team = self._scan, self._problem.frames.team
        if "probe" in self._free:
            scan.probe.detach().add_(probe_change.view_as(scan.probe))
        if "positions" in self._free:
            unknown = self._problem.unknowns[self._free.index("positions")]
            moves = unknown.project(team.sum(self._moves).flatten()).view(-1, 2)
            scan.positions.detach().add_(moves.to(scan.positions))
        if "gains" in self._free:
            steps = team.sum(self._gain_steps).mul_(self._scale).clamp_(-1, 1)
            # Half of Newton's step, since x and the probe correct the same error meanwhile.
            self._problem.operator.gains.detach().mul_((1 - steps / 2).square())  # type: ignore[operator]


def _squares(misfit: Tensor, valid: Tensor | None) -> Tensor:
    """Their sum for each sample, (B, 1). The misfit becomes zero at invalid pixels."""
    flat = (misfit if valid is None else misfit.mul_(valid)).flatten(1)
    return dot(flat, flat)
