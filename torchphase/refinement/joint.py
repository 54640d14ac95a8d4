"""The loss of x and the refined quantities together, one block of measurements at a time."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from functools import partial

import torch
from torch import Tensor, nn

from torchphase._tensors import dot, from_pairs, make_generator, power, ratio, real_pairs, root
from torchphase.operators.base import Operator
from torchphase.operators.caching import unchanging
from torchphase.operators.refinable import Evidence
from torchphase.problem.base import Problem
from torchphase.problem.blocks import Blocks, LazyBlocks, each
from torchphase.problem.frames import Frames
from torchphase.refinement.gains import EliminatedGains
from torchphase.refinement.regularisation import (
    GradientPenalty,
    dim_pixel_penalty,
    total_variation_penalty,
)
from torchphase.refinement.unknown import Unknown
from torchphase.solvers.amplitude_loss import noise_level

# Random signs sent back to measure curvatures: at first, and at each later refresh.
FIRST_PROBES, LATER_PROBES = 4, 1
# In units of the misfit of the amplitude: four standard deviations of the intensity.
BACKGROUND_MARGIN = 8.0
# The straight part of the root begins at the mean squared misfit, and at most at this intensity.
KNEE = 1e-4
# Above this much data a sweep is dear, and the many frames average out the noise of few probes.
LARGE_ENTRIES = 2**18


class JointProblem(Problem):
    """All the samples, which share one instrument, as a single real vector (1, N).

    It holds each sample's normalised x, and then each unknown's offset. The loss is
    ½ Σ (√(counts + b) − √(y + b))² over the valid pixels, where b follows
    the noise as in `AmplitudeLBFGS`. Any `gains` are not in the vector, but follow it.
    Scans, and holograms with no pixels to spare, add a penalty from `regularisation`.
    """

    def __init__(
        self,
        frames: Frames,
        operator: Operator,
        unknowns: Mapping[str, Unknown],
        constraints: nn.Module | None,
        seed: int,
        gains: EliminatedGains | None = None,
    ) -> None:
        super().__init__(frames, operator, prior=constraints, seed=seed)
        self.names, self.unknowns = tuple(unknowns), list(unknowns.values())
        self.gains = gains
        self._moves_field = any(not unknown.is_of_detector for unknown in self.unknowns)
        self._sizes = [len(self) * self.size * (1 + self.dtype.is_complex)]
        self._sizes += [unknown.size for unknown in self.unknowns]
        self._generator = make_generator(seed, "curvature")
        self._penalty: GradientPenalty | None = None
        self._knee = torch.full_like(self.scale, KNEE)
        self.level: Tensor | float = 0.0

    def pack(self, x: Tensor) -> Tensor:
        """The vector for signals (B, *signal_shape) and the operator as it is now."""
        signals = real_pairs(self.from_signal(x).to(self.dtype)).reshape(1, -1)
        return torch.cat(
            [signals, *(unknown.offset(signals)[None] for unknown in self.unknowns)], dim=1
        )

    def repack(self, vector: Tensor) -> None:
        """Write the operator as it is now into the vector."""
        for unknown, offset in zip(self.unknowns, vector[0].split(self._sizes)[1:], strict=True):
            offset.copy_(unknown.offset(vector))

    def unpack(self, vector: Tensor) -> Tensor:
        """Set the operator's tensors, and return the normalised signals (B, n)."""
        for unknown, offset in zip(self.unknowns, vector[0].split(self._sizes)[1:], strict=True):
            unknown.move_to(offset)
        return self.signals(vector)

    def signals(self, vector: Tensor) -> Tensor:
        """A view of the vector's normalised signals, (B, n)."""
        return from_pairs(vector[0, : self._sizes[0]].view(len(self), -1), self.dtype)

    def lowest(self, vector: Tensor) -> Tensor | None:
        """The lower bounds for a step from this vector, if there are any."""
        bounds = list(map(Unknown.lowest, self.unknowns, vector[0].split(self._sizes)[1:]))
        if not self.prior.is_non_negative and not any(bound.isfinite().any() for bound in bounds):
            return None
        own = self.scale.new_full(self._sizes[:1], 0 if self.prior.is_non_negative else -math.inf)
        return torch.cat([own, *bounds])[None]

    def _light(self, plane: Tensor, index: int) -> tuple[Tensor, Tensor]:
        """One block's field, for signals as the parts take them, and its pooled power (B, k)."""
        part, readout = self.sweep.parts[index], self.sweep.readout
        moves = self._moves_field
        field = self.operator.forward_rows(plane, part.rows) if moves else part.forward(plane)
        light = power(field.detach().reshape(len(plane), -1))
        return field, light if readout is None else readout.pool(light)

    def _counts(self, light: Tensor, rows: slice) -> Tensor:
        readout, shape = self.operator.detector_stage(), self.operator.measurement_shape
        if readout is None:
            return light

        def block(values: Tensor) -> Tensor:
            return values[rows] if values.ndim == len(shape) and len(values) > 1 else values

        counts = light.view(len(light), -1, *shape[1:])
        if readout.response is not None:
            counts = counts * block(readout.response)
        if readout.background is not None:
            brightness = self.scale.square().view(-1, *[1] * len(shape))
            counts = counts + block(readout.background) / brightness
        return counts.flatten(1)

    def _root(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """√(counts + b), and one over twice its slope.

        A background can take the sum below zero, so the root then goes on as a straight line.
        """
        lifted = counts + self.level
        if self.background is None:
            modulus = lifted.clamp_min_(self.floor).sqrt_()
            return modulus, modulus
        modulus = lifted.maximum(self._knee).sqrt_()
        return lifted.div_(modulus).add_(modulus).div_(2), modulus

    def _compare(
        self, counts: Tensor, index: int, probing: bool, squares: Tensor
    ) -> tuple[Tensor, Tensor]:
        """One block's terms of the loss before they are squared, and the model's modulus.

        The block's plain squared misfit is added to `squares`.
        """
        (model, modulus), (measured, _) = self._root(counts), self._root(self.intensity[index])
        misfit = model - measured
        plain = counts.clamp_min(0).sqrt_().sub_(self.amplitude[index])
        if probing:
            signs = torch.empty_like(misfit, device="cpu")  # the same on every device
            misfit = (
                signs.bernoulli_(0.5, generator=self._generator).mul_(2).sub_(1).to(self.device)
            )
        if self.valid is not None:
            misfit, plain = misfit.mul_(self.valid[index]), plain.mul_(self.valid[index])
        squares += dot(plain, plain)
        if self.frame_weights is not None:
            factor = self.frame_weights[index].sqrt()
            return misfit.mul_(factor), modulus.div_(factor)
        return misfit, modulus

    @torch.no_grad()
    def _fit_gains(self, light: Tensor, index: int) -> None:
        assert self.gains is not None
        rows = self.sweep.parts[index].rows
        counts = self._counts(light, rows)
        signal = counts if self.background is None else counts - self._counts(0 * light, rows)
        (model, modulus), (measured, _) = self._root(counts), self._root(self.intensity[index])
        weights = None if self._frame_weights is None else self._frame_weights[:, rows]
        slope, misfit = signal.div_(modulus), measured.sub_(model)
        if self.valid is not None:
            slope, misfit = slope.mul_(self.valid[index]), misfit.mul_(self.valid[index])
        self.gains.correct(rows, slope, misfit, weights)

    @contextlib.contextmanager
    def tracking(self) -> Iterator[list[Tensor]]:
        """Let autograd record the unknowns, which it yields."""
        leaves = [unknown.leaf for unknown in self.unknowns]
        before = [leaf.requires_grad for leaf in leaves]
        try:
            with torch.enable_grad():
                yield [leaf.requires_grad_() for leaf in leaves]
        finally:
            for leaf, flag in zip(leaves, before, strict=True):
                leaf.requires_grad_(flag)

    def evaluate(self, vector: Tensor, probing: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The loss (1, 1), its gradient, and the samples' residuals (1, B).

        `probing` sends back random signs in place of the misfits.
        """
        z = self.unpack(vector)
        plane = self.sweep.prepared(z).detach().requires_grad_(self._moves_field)
        loss, squares = vector.new_zeros(1, 1), torch.zeros_like(self.scale)
        with self.tracking() as leaves:
            back, sums = torch.zeros_like(plane), [torch.zeros_like(leaf) for leaf in leaves]
            plane.gradient_sink = back  # type: ignore[attr-defined]

            def pull(output: Tensor, cotangent: Tensor, source: Tensor) -> Tensor | None:
                """Add to the leaves' gradients, and return that of the source."""
                *found, own = torch.autograd.grad(
                    output, [*leaves, source], cotangent, allow_unused=True
                )
                for total, gradient in zip(sums, found, strict=True):
                    total += 0 if gradient is None else gradient
                return own

            for index, part in enumerate(self.sweep.parts):
                field, light = self._light(plane, index)
                if self.gains is not None and not probing:
                    self._fit_gains(light, index)
                counts = self._counts(light.requires_grad_(), part.rows)
                with torch.no_grad():
                    misfit, modulus = self._compare(counts, index, probing, squares)
                    loss += dot(misfit, misfit).sum() / 2
                    weight = misfit.div_(modulus)  # twice the slope in the counts
                    if counts is not light:
                        weight = pull(counts, weight / 2, light).mul_(2)  # type: ignore[union-attr]
                    sent = self.sweep.weighted(field.reshape(len(z), -1), weight).view(field.shape)
                    if not self._moves_field:
                        back = part.add_adjoint(sent, back if index else None)
                    elif (own := pull(field, sent, plane)) is not None:
                        back += own
        gradient = self.sweep.finished(back)
        loss, squares, *sums = map(self.sweep.team.sum, (loss, squares, *sums))
        if self._penalty is not None and not probing:
            penalty, pull_back = self._penalty.evaluate(z)
            loss, gradient = loss + penalty, gradient + pull_back
        if self.gains is not None and not probing:
            self.gains.share(self.sweep)
            loss = loss + self.gains.penalty()
            self.gains.remember(loss)
        pieces = [u.flattened(total, vector) for u, total in zip(self.unknowns, sums, strict=True)]
        residuals = root(ratio(squares, self.energy)).T
        return loss, torch.cat([real_pairs(gradient).flatten(), *pieces])[None], residuals

    def _squared_misfits(self, z: Tensor) -> Blocks:
        """(|Az| − √y)² at the valid pixels, for the operator as it is now."""
        plane = self.sweep.prepared(z)

        def block(index: int) -> Tensor:
            counts = self._counts(self._light(plane, index)[1], self.sweep.parts[index].rows)
            return counts.clamp_min(0).sqrt_().sub_(self.amplitude[index]).square_()

        return self.masked(LazyBlocks(block, len(self.sweep.parts), team=self.sweep.team))

    def residuals(self, z: Tensor) -> Tensor:
        """Of each sample, (1, B), for the operator as it is now."""
        with unchanging(self.operator):
            return root(ratio(self._squared_misfits(z).total(), self.energy)).T

    def frame_losses(self, z: Tensor) -> Tensor:
        """The squared misfit of each frame, summed over the samples."""
        with unchanging(self.operator):
            return self.frame_sums(self._squared_misfits(z)).sum(0)

    def refresh(self, vector: Tensor, residuals: Tensor) -> None:
        """Rebuild what depends on the point: the jumps, the preconditioner and the level b."""
        z = self.unpack(vector)
        if self.gains is not None:
            self.gains.restart()
        for unknown in self.unknowns:
            unknown.quantity.hop(partial(self.frame_losses, z))
        for name in ("_balance", "_sample_inverse"):
            vars(self).pop(name, None)
        x = z.unflatten(1, self.operator.signal_shape)
        traits, pixels = self.operator.traits(), math.prod(self.operator.measurement_shape)
        if traits._are_holograms and pixels <= 2 * self.size:
            light = self._balance[2].real.mean().reciprocal()
            # Two frames need all of their default solver's smoothing; with more it hides errors.
            frames = math.prod(self.operator.measurement_shape[: -self.operator.frame_ndim])
            strength = residuals.T / (2 if frames <= 2 else 8)
            self._penalty = total_variation_penalty(x, light, strength)
        elif traits.scan and self._balance[2].ndim == 1:
            rows, _, undamped = self._balance
            light = ratio(1, undamped.real).view(x.shape[1:])
            self._penalty, inverse = dim_pixel_penalty(light, residuals.max())
            support = self.prior.support(self.device)
            self._balance = rows, inverse if support is None else inverse * support, undamped
        misfits = residuals.T.square() * self.energy
        self._knee = (misfits / self.count).clamp(self.floor, KNEE)
        self.level = self._noise_level(misfits)
        if not self.unknowns:
            return
        damping = float(misfits.sum())
        is_large = math.prod(self.operator.measurement_shape) * len(self) >= LARGE_ENTRIES
        is_first = any(unknown.probed is None for unknown in self.unknowns)
        count = (FIRST_PROBES if is_first else LATER_PROBES) * (1 if is_large else 3)
        squares = sum(self.evaluate(vector, probing=True)[1][0].square() for _ in range(count))
        whole = partial(self.sweep.assembled, self.intensity)
        evidence = Evidence(x, whole, partial(self.frame_sums, self.intensity))
        for unknown, probed in zip(self.unknowns, squares.split(self._sizes)[1:], strict=True):  # type: ignore[union-attr]
            unknown.measure_curvature(probed / count, count, evidence, damping)

    def _noise_level(self, squares: Tensor) -> Tensor:
        level, variance = noise_level(self, squares), squares / self.count
        background = getattr(self.operator.detector_stage(), "background", None)
        if background is None:
            return level
        # A background flattens the loss wherever it outshines the signal, which slows descent.
        # So all of it is taken off, but for enough to cover the misfit.
        counted = self.intensity
        if self.valid is not None:
            counted = each(
                lambda y, valid: y.masked_fill(valid == 0, math.inf), counted, self.valid
            )
        darkest = -each(torch.neg, counted).highest()
        floor = darkest.minimum(background.min() / self.scale.square()).relu()
        return level - (floor - BACKGROUND_MARGIN * (floor * variance).sqrt()).relu()

    def promises(self, vector: Tensor) -> list[float]:
        """For each unknown, the share of the loss that a step on it alone removes beyond chance."""
        self.refresh(vector, self.residuals(self.unpack(vector)))
        loss, gradient, _ = self.evaluate(vector)
        falls = (gradient * self.precondition_all(gradient))[0].split(self._sizes)[1:]
        chance = [size / float(self.count.sum()) for size in self._sizes[1:]]
        return [
            float(fall.sum() / (2 * loss)) - 2 * c for fall, c in zip(falls, chance, strict=True)
        ]

    def precondition_all(self, gradient: Tensor) -> Tensor:
        """An estimate of the inverse Hessian, block by block."""
        rest = gradient[0].split(self._sizes)[1:]
        # A complex field shows only the radial half of an error, which halves the curvature.
        own = self.precondition(self.signals(gradient), weighted=True) * (
            1 if self.operator.is_real else 2
        )
        pieces = [
            unknown.precondition(piece) for unknown, piece in zip(self.unknowns, rest, strict=True)
        ]
        return torch.cat([real_pairs(own).flatten(), *pieces])[None]
