"""One epoch of a scan, in random batches from chunk after chunk."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torchphase._tensors import power, ratio
from torchphase.refinement.epoch import SAMPLING_INTERVAL, Epoch
from torchphase.solvers.rpie import Engine

# After the first epoch only some batches correct the probe, if each mode has so many frames left.
FRAMES_FOR_A_MODE = 200


class ScanEpoch(Epoch):
    """rPIE on x, and on any of the probe, the positions and the gains."""

    fits = ("probe", "positions", "gains")

    def own_light(self) -> Tensor:
        aperture, total = self._scan.aperture(), None
        light, place = power(aperture).sum(0), self._scan._placed(aperture)
        for part in self._problem.sweep.parts:
            run = place(part.rows)
            total = run.add_windows(light.expand(len(run), *light.shape), total)
        return total  # type: ignore[return-value]

    def _visit(self, x: Tensor, light: Tensor) -> None:
        team, index = self._problem.frames.team, self._index
        before = x.clone() if team.size > 1 else x
        self._moves, self._gain_steps = (
            light.new_zeros(self._count, 2),
            light.new_zeros(self._count),
        )
        engine, corners = self._engine(x, light), self._scan._placed(x)
        first_probe, own = engine.probe.clone(), len(team.share(self._count))
        # Probes that drift apart would make the processes' parts of x disagree.
        meetings, met, done = 2 * (team.size - 1) * ("probe" in self._free), 0, 0
        moves = "positions" in self._free and index > 0  # a flat x says nothing of them
        spare = own // (FRAMES_FOR_A_MODE * len(engine.probe)) if index else 0
        interval = max(1, min(SAMPLING_INTERVAL, spare))
        for rows, y, valid in self._batches():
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
            weighted = team.sum((x - before).mul_(light))
            x.copy_(before.add_(weighted.mul_(ratio(1, team.sum(light.clone())))))
        self._gain_steps *= index > 2  # or they would stand in for what the object absorbs
        self._update_the_instrument(engine.probe - first_probe)

    def _engine(self, x: Tensor, light: Tensor) -> Engine:
        problem, scan = self._problem, self._scan
        step = 1 / scan.plane_gain(problem.precision, problem.device) / self._gain_of_the_rest()
        chunk = min(own.stop - own.start for own in problem.frames.chunks())
        overlap = ratio(light.max(), power(scan.aperture()).sum(0).max())
        crowding = (self._size - 1) * (overlap / chunk).clamp_max(1)
        return Engine(scan, x, step, self._scale, crowding)

    def _batches(self) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """The numbers of some frames, on the host; their normalised y and `valid`, (B, k)."""
        problem = self._problem
        frames, inverse = problem.frames, problem.scale.square().reciprocal()
        for chunk in frames.chunks():
            y, valid = frames.block(chunk)
            is_shared = valid is not None and valid.stride(1) == 0
            order = torch.randperm(y.shape[1], generator=self._generator, device="cpu")
            for rows in order.tensor_split(math.ceil(len(order) / self._size)):
                places = rows.to(y.device)
                trusted = valid
                if valid is not None:
                    trusted = valid[:, :1] if is_shared else valid.index_select(1, places)
                    trusted = trusted.to(y.dtype).flatten(2)
                batch = y.index_select(1, places).flatten(2)
                yield rows + chunk.start, batch.mul_(inverse[..., None]), trusted

    def _fit_gains(
        self, rows: Tensor, light: Tensor, modulus: Tensor, measured: Tensor, valid: Tensor | None
    ) -> Tensor:
        if "gains" in self._free:
            seen = light if valid is None else light * valid
            explained = (measured / modulus).mul_(seen).sum((0, 2))
            self._gain_steps[rows] = ratio((total := seen.sum((0, 2))) - explained, total)
        return modulus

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
