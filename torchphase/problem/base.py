"""A batch of measurements in the normalised, flat form that initializers and solvers use."""

import copy
import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchphase._heap import return_freed_pages
from torchphase._precision import full_precision
from torchphase._tensors import dot, power, ratio, real_product, root, tracks_gradient
from torchphase.operators.base import Operator
from torchphase.operators.row_blocks import RowBlock
from torchphase.priors.combination import CombinedPrior
from torchphase.problem.blocks import Blocks, LazyBlocks, each
from torchphase.problem.frames import Frames
from torchphase.problem.preconditioning import Preconditioning
from torchphase.problem.sweep import Sweep

Value = TypeVar("Value")

# Graph nodes pin the memory of each step's temporaries, which would undo much of the saving.
CHECKPOINTS_PER_TRIM = 8
# No frame is weighted as if its amplitude were below this share of the brightest one's.
DIMMEST_FRAME = 1e-2
READ_NOISE_MARGIN = 4.0


@dataclasses.dataclass(frozen=True)
class Field:
    """w = Az, and the counts that it makes: |w|², unless there is a detector stage."""

    values: Blocks
    power: Blocks

    def stored(self) -> "Field":
        """The field computed and kept, for methods that pass over it more than once."""
        pairs = list(zip(self.values, self.power, strict=True))
        return Field(*(Blocks(own, self.values.team) for own in zip(*pairs, strict=True)))


def select(value: Any, keep: Tensor, repeats: bool = False) -> Any:
    """The samples at the indices `keep` of a state.

    What has one row is shared by the batch and passes through, unless one sample `repeats`.
    """
    if isinstance(value, Tensor) and value.ndim:
        if repeats:
            return value.expand(len(keep), *value.shape[1:])
        return value[keep] if len(value) > 1 else value
    if isinstance(value, Blocks):
        chosen = each(select, value, keep, repeats)
        return chosen if isinstance(value, LazyBlocks) else chosen.stored()
    if isinstance(value, tuple | list):
        return type(value)(select(item, keep, repeats) for item in value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return type(value)(**{name: select(item, keep) for name, item in vars(value).items()})
    return value


class Problem(Preconditioning):
    """B samples of y ≈ |Az|², each divided by its own mean intensity.

    Signals z are flat (B, n), measurements are `Blocks`, and per-sample numbers are (B, 1).
    Invalid pixels hold zero and are left out of every sum, mean and adjoint taken here.

    Attributes:
        valid: 1 and 0, or None if every pixel counts.
        count: the number of valid pixels, m.
        background: the detector's, normalised as y is, or None.
        frame_weights: where frames are dark field, the weight of each in the loss; else None.
        scale: x = scale · z.
        dark: samples with no light. They are solved on stand-in data and returned as zero.
        floor: an intensity too small to matter, for guarding divisions.
    """

    _PER_SAMPLE = (
        "_raw",
        "_brightness",
        "intensity",
        "valid",
        "count",
        "scale",
        "dark",
        "amplitude",
        "energy",
        "gain",
        "norm",
        "read_noise",
        "headroom",
        "background",
        "frame_weights",
        "light_amplitude",
        "block_targets",
        "smooth_phase",
        "_frame_weights",
        "_sample_inverse",
    )

    def __init__(
        self,
        frames: Frames,
        operator: Operator,
        *,
        prior: nn.Module | None = None,
        seed: int = 0,
        checkpointing: bool = False,
    ) -> None:
        operator = frames.operator(operator)
        self.operator, self.seed, self.checkpointing = operator, seed, checkpointing
        self._checkpoints = 0
        self.smooth_phase: tuple[Tensor, Tensor] | None = None
        self.prior, self._given_prior = CombinedPrior(prior, operator.signal_shape), prior
        self.precision, self.device = frames.dtype, frames.device
        is_real = operator.is_real or self.prior.is_real
        self.dtype = self.precision if is_real else self.precision.to_complex()
        self.size = math.prod(operator.signal_shape)
        self.floor = torch.finfo(self.precision).eps ** 2
        self.frames = frames
        self.sweep = Sweep(operator, len(frames), self.dtype, self.device, frames)
        self._read(frames)
        # The result does not depend on this factor, so no gradient need pass through it.
        if frames.is_streamed:
            light = frames.totals.light.sum(1, keepdim=True) / self.count
        else:
            light = each(lambda block: block.detach().clamp_min(0), self._raw).total() / self.count
        self.dark = light == 0
        self._brightness = light = light + self.dark
        self.scale = light.sqrt()
        self.background: Blocks | None = None
        if self.sweep.readout is not None and self.sweep.readout.background is not None:
            added = self.sweep.split(self.sweep.readout.background.to(self.precision))
            self.background = self.sweep.kept(each(torch.div, added, light))
        self._frame_weights = None
        if operator.traits().dark_field:
            self._frame_weights = self._weigh_frames(each(Tensor.detach, self.amplitude))
        # The first use may be under no_grad, which would cut the graph.
        if not frames.is_streamed and tracks_gradient(self._raw[0]):
            self.intensity, self.amplitude, self.energy  # noqa: B018
        if checkpointing:  # a step must do the same work when it is recomputed, so fill the caches
            for name in ("intensity", "energy", "gain", "inverse_row_variance", "row_weights"):
                getattr(self, name)
            if self.frame_weights is not None:
                self._sample_inverse  # noqa: B018

    def _read(self, frames: Frames) -> None:
        """Set `_raw`, `valid` and `count`."""
        pairs: Any = self.sweep.kept(self.sweep.by_part(lambda part: frames.block(part.rows)))  # type: ignore[arg-type, return-value]
        self._raw = self.sweep.kept(each(lambda pair: pair[0].flatten(1), pairs))
        self.valid: Blocks | None = None
        self.count = self._raw[0].new_full((len(frames), 1), math.prod(frames.shape))
        if frames.is_streamed and frames.valid_counts() == [math.prod(frames.shape)] * len(frames):
            return
        if not frames.is_streamed and pairs[0][1] is None:
            return

        def trusted(pair: tuple[Tensor, Tensor | None]) -> Tensor:
            y, valid = pair
            return (torch.ones_like(y) if valid is None else valid.to(y.dtype)).flatten(1)

        self.valid = self.sweep.kept(each(trusted, pairs))
        counted = frames.totals.pixels.sum(1, True) if frames.is_streamed else self.valid.total()
        self.count = counted.clamp_min(1).expand(len(frames), 1)

    def _weigh_frames(self, amplitude: Blocks) -> Tensor:
        """(B, J): one over each frame's mean amplitude, which is fair to the dim frames.

        Without weights the bright frames' model errors would decide the fine detail, and with
        their square the dim frames' noise would.
        """
        pixels = self.frame_sums(self.valid or self.even_weights).clamp_min(1)
        amplitude = self.sweep.kept(self.masked(amplitude))
        levels = self.frame_sums(amplitude) / pixels
        weights = (levels + DIMMEST_FRAME * levels.amax(1, keepdim=True)).reciprocal()
        energies = self.frame_sums(each(torch.square, amplitude))
        return weights * (energies.sum(1, keepdim=True) / dot(weights, energies))

    def differentiate_frame_weights(self) -> None:
        """Let them pass gradients to y, which layers are spared."""
        if self._frame_weights is not None:
            self._frame_weights = self._weigh_frames(self.amplitude)
            for name in ("frame_weights", "_sample_inverse"):
                vars(self).pop(name, None)

    @cached_property
    def frame_weights(self) -> Blocks | None:
        if self._frame_weights is None:
            return None
        return self.sweep.split(self.over_frames(self._frame_weights))

    def __len__(self) -> int:
        return self.scale.shape[0]

    def select(self, keep: Tensor) -> Self:
        """The problem of the samples at the indices `keep`, which a trial may repeat."""
        subset = copy.copy(self)
        for name in vars(self).keys() & self._PER_SAMPLE:
            setattr(subset, name, select(getattr(self, name), keep, repeats=len(self) == 1))
        if self.operator.batched_samples:
            subset._use(self.operator.for_samples(int(keep) if len(keep) == 1 else keep))
        return subset

    def part(self, rows: list[int]) -> Self:
        """`select`, for rows that the host knows."""
        is_whole = rows == list(range(len(self)))
        return self if is_whole else self.select(torch.tensor(rows, device=self.device))

    def with_prior(self, prior: nn.Module | None) -> Self:
        """The problem with another prior, which must hold the same constraints."""
        if prior is self._given_prior:
            return self
        other = copy.copy(self)
        other.prior, other._given_prior = CombinedPrior(prior, self.operator.signal_shape), prior
        return other

    def _use(self, operator: Operator) -> None:
        """Change to the operator of fewer samples, and forget what came from the old one."""
        self.operator = operator
        self.sweep = Sweep(operator, len(self.frames), self.dtype, self.device, self.frames)
        for name in ("_balance", "_row_variance", "inverse_row_variance", "row_blocks"):
            vars(self).pop(name, None)

    def to_signal(self, z: Tensor) -> Tensor:
        """(B, *signal_shape) in the caller's units."""
        return torch.where(self.dark, 0, z * self.scale).unflatten(1, self.operator.signal_shape)

    def from_signal(self, x: Tensor) -> Tensor:
        """The inverse of `to_signal`."""
        return x.flatten(1) / self.scale

    def field(self, z: Tensor) -> Field:
        """Az, lazily."""
        return self.field_of(self.sweep.forward(z))

    def field_of(self, values: Blocks) -> Field:
        """A lazy field, which can be swept once."""
        counts = self.light(values)
        if self.background is not None:
            counts = each(lambda light, added: (light + added).relu(), counts, self.background)
        return Field(values, counts)

    def light(self, values: Blocks, other: Blocks | None = None) -> Blocks:
        """The counts that |w|², or Re(conj(w)·other), makes without the background."""
        terms = each(power, values) if other is None else each(real_product, values, other)
        return self.sweep.detected(terms)

    @property
    def signal_intensity(self) -> Blocks:
        """y without the background: the light that x has to explain."""
        if self.background is None:
            return self.intensity
        return self.masked(each(torch.sub, self.intensity, self.background))

    def adjoint(self, values: Blocks, weights: Blocks) -> Tensor:
        """Aᴴ(weights ⊙ values) over the valid pixels."""
        return self.sweep.adjoint(values, self.masked(weights))

    @property
    def even_weights(self) -> Blocks:
        """One for every pixel."""
        return self.sweep.split(self.scale.new_ones(()))

    def masked(self, terms: Blocks) -> Blocks:
        """The terms, with zero at invalid pixels."""
        return terms if self.valid is None else each(torch.mul, terms, self.valid)

    def mean(self, terms: Blocks) -> Tensor:
        """The mean over the valid pixels."""
        return self.masked(terms).total() / self.count

    def frame_sums(self, terms: Blocks, reduction: Callable[..., Tensor] = Tensor.sum) -> Tensor:
        """The sum, or another reduction, over each of several frames, (B, frames)."""
        shape, ndim = self.operator.measurement_shape, self.operator.frame_ndim
        if len(shape) == ndim:
            return terms.total()
        pixels = math.prod(shape[-ndim:])
        sums = (reduction(block.unflatten(1, (-1, pixels)), 2) for block in terms)
        if not self.sweep.is_streamed:
            return torch.cat(list(sums), dim=1)
        table = self.scale.new_zeros(len(self), shape[0], math.prod(shape[1:-ndim]))
        for part, own in zip(self.sweep.parts, sums, strict=True):
            table[:, part.rows] = own.unflatten(1, (-1, table.shape[2]))
        return self.sweep.team.sum(table.flatten(1))

    def over_frames(self, values: Tensor) -> Tensor:
        """A value (B, frames) at every pixel of its frame, (B, *measurement_shape)."""
        shape, ndim = self.operator.measurement_shape, self.operator.frame_ndim
        return values.view(-1, *shape[:-ndim], *[1] * ndim).expand(-1, *shape)

    def run(self, function: Callable[..., Value], *arguments: Any) -> Value:
        """Call a function; with checkpointing, recompute it in the backward pass."""
        if self.checkpointing and torch.is_grad_enabled():
            self._checkpoints += 1
            if self.device.type == "cpu" and self._checkpoints % CHECKPOINTS_PER_TRIM == 0:
                return_freed_pages()
            # The backward pass has the user's settings, but must recompute the same values.
            exact = full_precision(self.device)(function)
            return checkpoint(exact, *arguments, use_reentrant=False)
        return function(*arguments)

    def _normalised(self) -> Blocks:
        stand_in = self.dark.to(self.precision)
        return self.masked(each(lambda y: torch.div(y, self._brightness).add_(stand_in), self._raw))

    @cached_property
    def intensity(self) -> Blocks:
        """The normalised y."""
        return self.sweep.packed(self._normalised())

    @cached_property
    def amplitude(self) -> Blocks:
        """√y. Negative intensities count as zero."""
        return self.sweep.packed(
            each(Tensor.clamp_min_, self._normalised(), self.floor), torch.sqrt
        )

    @cached_property
    def light_amplitude(self) -> tuple[Blocks, Blocks | None]:
        """The modulus that the light has before the detector, and where that is known."""
        response = self.sweep.response
        if response is None and self.background is None:
            return self.amplitude, self.valid
        light, kept = self.signal_intensity, self.sweep.kept
        if response is None:
            return kept(each(root, light)), self.valid
        known = kept(self.masked(each(lambda factor: (factor > 0).to(factor.dtype), response)))
        return kept(each(lambda y, factor: root(ratio(y, factor)), light, response)), known

    @cached_property
    def row_blocks(self) -> list[RowBlock]:
        """The operator's, for methods that correct z block by block."""
        return self.operator.row_blocks(self.precision, self.device)

    @cached_property
    def block_targets(self) -> list[tuple[Tensor, Tensor | None]]:
        """`light_amplitude` for each of the row blocks."""
        target, valid = (None if own is None else own.stored() for own in self.light_amplitude)
        return [
            (self.at_rows(target, b.rows), self.at_rows(valid, b.rows)) for b in self.row_blocks
        ]

    def at_rows(self, data: Blocks | None, rows: slice) -> Any:
        """The data at a slice of the first measurement axis, (B, k)."""
        shape = self.sweep.measurement_shape
        start, stop, _ = rows.indices(shape[0])
        width = math.prod(shape[1:])
        return None if data is None else data.columns(start * width, stop * width)

    @cached_property
    def energy(self) -> Tensor:
        """‖√y‖². Normalisation makes it the number of valid pixels, but it carries a gradient."""
        if self.sweep.is_streamed:
            return self.count
        return each(lambda block: dot(block, block), self.amplitude).total()

    @cached_property
    def norm(self) -> Tensor:
        """‖√y‖."""
        return self.energy.sqrt()

    @cached_property
    def read_noise(self) -> Tensor:
        """The root mean square of the negative intensities, which only additive noise makes."""
        if self.sweep.is_streamed:
            _, _, count, squares = (own.sum(1, keepdim=True) for own in self.frames.totals)
            return root(ratio(squares, count)) / self._brightness
        negative = each(lambda block: block.detach().clamp_max(0), self.intensity)
        squares = each(torch.square, negative).total()
        return root(ratio(squares, -each(torch.sign, negative).total()))

    @cached_property
    def headroom(self) -> Tensor:
        """What makes y positive when it is added, so that no value is clipped."""
        return READ_NOISE_MARGIN * self.read_noise + self.floor

    def misfit(self, field: Field) -> Blocks:
        """|Az| − √y."""
        return each(
            lambda power, amplitude: (
                (power + self.floor).sqrt() - amplitude
                if tracks_gradient(power, amplitude)
                else power.sqrt().sub_(amplitude)
            ),
            field.power,
            self.amplitude,
        )

    def residual(self, field: Field) -> Tensor:
        """‖|Az| − √y‖ / ‖√y‖."""
        squares = each(lambda block: dot(block, block), self.masked(self.misfit(field)))
        return root(squares.total() / self.energy)

    @cached_property
    def _row_variance(self) -> Tensor:
        return self.operator.squared_row_norms(self.precision, self.device) / self.size

    @cached_property
    def inverse_row_variance(self) -> Blocks:
        """n/‖aᵢ‖², and zero for a dead row. A block of equal values is a single number."""
        blocks = self.sweep.split(ratio(1, self._row_variance))
        return Blocks([block[:, :1] if block.stride(1) == 0 else block for block in blocks])

    @cached_property
    def gain(self) -> Tensor:
        """The mean of ‖aᵢ‖²/n. The papers' constants assume that it is one."""
        gain = self.mean(self.sweep.split(self._row_variance))
        return torch.where(gain > 0, gain, 1)

    def fitted_to_brightness(self, z: Tensor) -> Tensor:
        """z scaled so that it sends as much light to the valid pixels as was measured."""
        wanted = self.energy
        if self.background is not None:
            wanted = torch.maximum(self.signal_intensity.total(), 1e-3 * wanted)
        return z * root(ratio(wanted, self.masked(self.light(self.sweep.forward(z))).total()))
