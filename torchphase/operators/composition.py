"""Optical elements, and chains of operators."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor, nn

from torchphase._derived import derived
from torchphase._iterative import largest_eigenvalue
from torchphase._tensors import ArrayLike, any_true, power, ratio
from torchphase.operators.base import (
    Balance,
    Operator,
    SpectralBalance,
    field_shape,
    floored_inverse,
)
from torchphase.operators.elements import Crop, Mask
from torchphase.operators.fourier import asymmetric_guess
from torchphase.operators.readout import Readout
from torchphase.operators.refinable import Refinable
from torchphase.operators.row_blocks import NORM_STEPS, RowBlock
from torchphase.operators.structure import OF_ROWS, OF_SIGNAL, ScanPath
from torchphase.operators.sweep import Part, added
from torchphase.operators.traits import Traits
from torchphase.operators.wrapper import Transform, Wrapper, has_stock_maps, overrides

# Stored configs may name the elements by this module.
__all__ = ["Composition", "Crop", "Mask"]


class Composition(Wrapper):
    """Applies operators in the order given, as light meets them.

    Axes that one stage adds in front (masks, distances) are batch axes to the next. The chain
    keeps the traits of its stages, and what they offer to refine can be read here by its name.
    """

    def __init__(self, *stages: Operator) -> None:
        if not stages or not all(isinstance(stage, Operator) for stage in stages):
            raise TypeError("Composition takes operators; wrap a function in FunctionOperator")
        super().__init__()
        self.stages: Sequence[Operator] = nn.ModuleList(stages)  # type: ignore[assignment]
        self.detector_stage()

    def _transform(self) -> Transform:
        return (Transform if len(self.stages) == 1 else _Chained)(self, self.stages[0])

    def _readout(self) -> Readout:
        shape, modes = self.signal_shape, ()
        for earlier, stage in itertools.pairwise([self, *self.stages]):
            ndim = len(stage.signal_shape)
            if shape[-ndim:] != stage.signal_shape:
                raise ValueError(
                    f"{type(earlier).__name__} gives shape {shape}, but {type(stage).__name__} "
                    f"after it takes (..., {', '.join(map(str, stage.signal_shape))})"
                )
            own = stage.detector_stage() or Readout(stage.measurement_shape)
            if stage.batched_samples and len(shape) > ndim:
                raise ValueError(
                    f"a batched {type(stage).__name__} must come before any stage that adds frames"
                )
            if own.binning:
                raise ValueError(
                    "a Detector cannot be a stage; put it around the chain, as in "
                    "tp.Detector(tp.Composition(...))"
                )
            modes += tuple(len(shape) - ndim + axis for axis in own.modes)  # type: ignore[assignment]
            shape = (*shape[:-ndim], *own.field_shape)
        return Readout(shape, modes, subpixels=own.subpixels)

    def detector_stage(self) -> Readout | None:
        stage = self._readout()
        return stage if stage.modes or stage.subpixels > 1 else None

    @derived
    def measurement_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self._readout().measurement_shape

    def for_samples(self, samples: int | Tensor) -> Operator:
        if not self.batched_samples:
            return self
        return self._sibling(
            stages=nn.ModuleList(stage.for_samples(samples) for stage in self.stages)
        )

    def _through(self, field: Tensor, start: int, back: bool = False) -> Tensor:
        """Apply the stages from number `start` on, or their adjoint if `back`."""
        steps, is_far = [], False
        for stage in self.stages:
            if is_far and isinstance(stage, Crop):
                steps.append(partial(stage.about_dc, back=back))
            else:
                steps.append(partial(stage.adjoint if back else stage))
            # A second transform leads back to an image, which has its middle in the middle.
            is_far = is_far if stage.keeps_plane else stage.is_far_field and not is_far
        for step in reversed(steps[start:]) if back else steps[start:]:
            field = step(field)
        return field

    def forward(self, x: ArrayLike) -> Tensor:
        return self._through(self._checked(x, "x", self.signal_shape), 0)

    def adjoint(self, w: ArrayLike) -> Tensor:
        return self._through(self._checked(w, "w", field_shape(self)), 0, back=True)


def _is_plain_mask(stage: Operator) -> bool:
    return type(stage) is Mask and not stage._stacked


class _Chained(Transform):
    """A = R·C·diag(m): the structure is that of the core C, seen through the other stages.

    m is a single mask in front, if there is one, and R is all that comes after the core.
    """

    operator: Composition

    def __init__(self, chain: Composition, first: Operator) -> None:
        self.stages = list(chain.stages)
        self.mask: Any = first.transmission if _is_plain_mask(first) else None
        start = 1 if self.mask is None else 2
        self.core, self.later = self.stages[start - 1], self.stages[start:]
        self.rest = partial(chain._through, start=start)
        super().__init__(chain, self.core)

    def holds(self, fact: str) -> bool:
        if fact in OF_ROWS:  # a mask may be refined, so it cannot be among the fixed steps
            return self.mask is None and self._keeps_rows
        return fact in OF_SIGNAL and self.mask is None

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.stages[0].signal_shape

    @property
    def is_real(self) -> bool:
        return all(stage.is_real for stage in self.stages)

    @property
    def is_far_field(self) -> bool:
        return next((s.is_far_field for s in reversed(self.stages) if not s.keeps_plane), False)

    @property
    def _is_random(self) -> bool:
        return any(stage._is_random for stage in self.stages)

    @property
    def _scan_path(self) -> ScanPath | None:
        path = self.inner._scan_path
        if path is None or not self._keeps_frames:
            return None
        masks = [mask for mask in (self.mask, path.mask) if mask is not None]
        steps = [step for step in (path.rest, self.rest if self.later else None) if step]

        def rest(field: Tensor, back: bool = False) -> Tensor:
            return reduce(lambda w, step: step(w, back=back), steps[:: -1 if back else 1], field)

        return ScanPath(
            path.scan, reduce(torch.mul, masks) if masks else None, rest if steps else None
        )

    @property
    def batched_samples(self) -> int | None:
        return next((stage.batched_samples for stage in self.stages if stage.batched_samples), None)

    @property
    def signal_pixel_size(self) -> tuple[float, ...] | None:
        for stage in self.stages:
            if stage.signal_pixel_size is not None or stage.is_far_field:
                return stage.signal_pixel_size
        return None

    def traits(self) -> Traits:
        traits = [stage.traits() for stage in self.stages]
        found = Traits(**{name: any(vars(own)[name] for own in traits) for name in vars(Traits())})
        if found.single_pattern and len(self.operator.measurement_shape) != len(self.signal_shape):
            return dataclasses.replace(found, single_pattern=False)
        return found

    def refinable_quantities(self) -> dict[str, Refinable]:
        """A name that several stages offer means the first; stages.N.NAME means any of them."""
        found: dict[str, Refinable] = {}
        for index, stage in enumerate(self.stages):
            for name, quantity in stage.refinable_quantities().items():
                name = f"stages.{index}.{name}" if name in found else name
                found[name] = quantity.behind_a_stage() if index else quantity
        return found

    def seen_pixels(self) -> Tensor | None:
        return self.inner.seen_pixels() if self._core_sees_signal else None

    def independent_measurements(self) -> int:
        if not (self.operator.traits().scan and self._core_sees_signal):
            return self.default("independent_measurements")()
        share = math.prod(self.operator.measurement_shape) / math.prod(self.core.measurement_shape)
        return int(min(share, 1) * self.inner.independent_measurements())

    def first_guess(self, seed: int) -> Tensor | None:
        """A spectral start if any stage allows one, else the first stage's guess."""
        guesses = [stage.first_guess(seed) for stage in self.stages]
        if any(guess is None for guess in guesses):
            return None
        is_single = self.operator.traits().single_pattern
        return asymmetric_guess(self.signal_shape, seed) if is_single else guesses[0]

    def guess_from(self, intensity: Tensor) -> Tensor | None:
        """The core's, where masks are all that must be divided out."""
        if not (self._core_sees_signal and all(map(_is_plain_mask, self.later))):
            return None
        for stage in self.later:
            intensity = intensity * ratio(1, power(stage.transmission))  # type: ignore[arg-type]
        guess = self.inner.guess_from(intensity)
        return guess if guess is None or self.mask is None else guess * self._unmask

    @property
    def _core_sees_signal(self) -> bool:
        """Whether no axis of x is a batch axis to the core."""
        return self.core.signal_shape == self.signal_shape

    @property
    def _unmask(self) -> Tensor:
        """1/m, damped where the mask is nearly opaque."""
        return self.mask.conj() * floored_inverse(power(self.mask))

    @property
    def _keeps_frames(self) -> bool:
        """Whether the first axis that the core makes is a batch axis to all the later stages."""
        ndim = len(field_shape(self.core))
        for stage in self.later:
            if len(stage.signal_shape) >= ndim:
                return False
            ndim += len(field_shape(stage)) - len(stage.signal_shape)
        return self._core_sees_signal

    @property
    def _keeps_rows(self) -> bool:
        # Each part applies the mask anew, which pays only where the field is far larger than x.
        pays = self.mask is None or (self.core.traits().scan and has_stock_maps(self.operator))
        return pays and self._keeps_frames and self.feeds_parts

    def _before(self, x: Tensor) -> Tensor:
        return x if self.mask is None else self.inner.before_parts(self.mask * x)

    def forward_rows(self, x: Tensor, rows: slice) -> Tensor:
        if not self._keeps_rows:
            return self.default("forward_rows")(x, rows)
        return self.rest(self.inner.forward_rows(self._before(x), rows))

    def parts(self, batch: int, precision: torch.dtype, device: torch.device) -> list[Part]:
        def chained(part: Part) -> Part:
            def add_adjoint(w: Tensor, total: Tensor | None) -> Tensor:
                if self.mask is None:
                    return part.add_adjoint(self.rest(w, back=True), total)
                back = self.inner.after_parts(part.add_adjoint(self.rest(w, back=True), None))
                back = back * self.mask.conj()
                return back if total is None else total + back

            return Part(part.rows, lambda x: self.rest(part.forward(self._before(x))), add_adjoint)

        if not self._keeps_rows:
            return self.default("parts")(batch, precision, device)
        return list(map(chained, self.inner.parts(batch, precision, device)))

    def row_blocks(self, precision: torch.dtype, device: torch.device) -> list[RowBlock]:
        if not self._keeps_rows or overrides(self.operator, "parts"):
            return self.default("row_blocks")(precision, device)
        blocks = self.inner.row_blocks(precision, device)
        probe = blocks[0].forward(self.core._probes(1, precision, device, "row blocks"))
        gain = largest_eigenvalue(lambda w: self.rest(self.rest(w), back=True), probe, NORM_STEPS)
        unmask = None if self.mask is None else self._unmask

        def forward(block: RowBlock, x: Tensor) -> Tensor:
            return self.rest(block.forward(x if unmask is None else self.mask * x))

        def correct(block: RowBlock, w: Tensor, x: Tensor) -> Tensor:
            w = self.rest(w, back=True) * ratio(1, gain)
            if unmask is None:
                return block.correct(w, x)
            return added(x, block.correct(w, torch.zeros_like(x)), unmask)

        return [RowBlock(b.rows, partial(forward, b), partial(correct, b)) for b in blocks]

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        carried = self._carried(self.inner.balance(precision, device), 1)
        return carried or self.default("balance")(precision, device)

    def balance_for(self, frame_weights: Tensor) -> Balance:
        follows = self._keeps_frames and not overrides(self.operator, "balance")
        carried = follows and self._carried(self.inner.balance_for(frame_weights), 2)
        return carried or self.default("balance_for")(frame_weights)

    def _carried(self, inner: Balance, ndim: int) -> Balance | None:
        """The core's diagonal, for the light that the other stages pass on; None if it has none."""
        diagonal, size = inner.inverse.real, math.prod(self.signal_shape)
        if inner.row_weights is not None or diagonal.shape[ndim - 1 :] != (size,):
            return None
        if self.mask is not None:
            light = power(self.mask).flatten()
            if isinstance(inner, SpectralBalance) and any_true(self.mask != self.mask.flatten()[0]):
                return None  # the mask mixes the frequencies
            inner = inner.times(floored_inverse(light))
        if not self.later:
            return inner
        field = self.core(self.core._probes(1, diagonal.dtype, diagonal.device, "row norms").sgn())
        return inner.times(ratio(power(field).sum(), power(self.rest(field)).sum()))
