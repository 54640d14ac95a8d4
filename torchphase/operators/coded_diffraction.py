"""Coded diffraction patterns."""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchphase._arguments import as_shape, one_of, whole_number
from torchphase._derived import derived
from torchphase._tensors import (
    ArrayLike,
    any_true,
    as_tensor,
    make_generator,
    power,
    precision_of,
    ratio,
    tracks_gradient,
)
from torchphase.operators.base import ILLUMINATION_FLOOR, Balance, Operator
from torchphase.operators.redundancy import distinct_masks
from torchphase.operators.refinable import Evidence, Refinable, Transmission
from torchphase.operators.row_blocks import RowBlock
from torchphase.operators.sweep import Part, add_products, added

# Up to this size, the masks are also kept in other forms for the length of a call.
MOST_COPIED_ENTRIES = 2**24
MASK_KINDS = ("quaternary", "octanary", "uniform", "sign", "binary")


class CodedDiffraction(Operator):
    """wₗ = F(maskₗ ⊙ x), with F the orthonormal FFT and DC at index 0.

    Candès, Li and Soltanolkotabi, "Phase retrieval from coded diffraction patterns".

    Args:
        masks: (L, *signal_shape) for a 1-D to 3-D signal. An `nn.Parameter` is trainable.
        phase_only: use masks/|masks|, so that training changes nothing but their phases.
        batched: the masks are (B, L, *signal_shape), a set for each sample.
        levels: round the phases to this many even steps, as a modulator shows them. Gradients pass
            the rounding as if it were not there.
    """

    levels: int | None = None
    _added_arguments = ("levels",)
    masks: Tensor
    has_orthogonal_columns = True
    is_far_field = True
    _inputs = ("masks",)
    _sweeps_batches = True
    _is_random = True

    def __init__(
        self,
        masks: ArrayLike,
        *,
        phase_only: bool = False,
        batched: bool = False,
        levels: int | None = None,
    ) -> None:
        masks = as_tensor(masks, "masks")
        if not 2 <= masks.ndim - batched <= 4 or masks.numel() == 0:
            raise ValueError(
                f"masks must have shape ({'B, ' * batched}L, *signal_shape), with at least one "
                f"mask and a 1-D to 3-D signal; got {tuple(masks.shape)}"
            )
        super().__init__(1, 1)  # both shapes are derived
        self.masks, self.phase_only, self.batched = masks, phase_only, batched
        self.levels = None if levels is None else whole_number(levels, "levels", minimum=2)

    @derived
    def measurement_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.masks.shape[self.batched :])

    @derived
    def signal_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.masks.shape[1 + self.batched :])

    @property
    def batched_samples(self) -> int | None:
        return len(self.masks) if self.batched else None

    def for_samples(self, samples: int | Tensor) -> Operator:
        if not self.batched:
            return self
        return self._sibling(masks=self.masks[samples], batched=isinstance(samples, Tensor))

    @derived
    def part_scale(self) -> float:  # type: ignore[override]
        return 1.0 if self._copies_masks else self._unitary

    @property
    def _unitary(self) -> float:
        """The factor that makes the FFT orthonormal."""
        return math.prod(self.signal_shape) ** -0.5

    @property
    def _copies_masks(self) -> bool:
        """Whether `parts` hold scaled and conjugate masks, which spares a device four kernels."""
        return not self.masks.is_cpu and self.masks.numel() <= MOST_COPIED_ENTRIES

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(1 + self.batched - self.masks.ndim, 0))

    @staticmethod
    def random(
        signal_shape: int | Sequence[int],
        num_masks: int,
        *,
        kind: str = "quaternary",
        seed: int | None = None,
        dtype: torch.dtype = torch.complex64,
        trainable: bool = False,
        phase_only: bool = False,
        batch_size: int | None = None,
        levels: int | None = None,
    ) -> "CodedDiffraction":
        """Masks with independent entries.

        Args:
            signal_shape: 1-D to 3-D.
            num_masks: L.
            kind: "quaternary" (±1, ±i), "octanary" (a quaternary phase times √2/2 with
                probability 4/5, else √3), "uniform" (any phase), "sign" (±1) or "binary" (0, 1).
            seed: None draws new masks at every call.
            dtype: sets the precision.
            trainable: make the masks an `nn.Parameter`.
            phase_only: hold the masks to modulus one.
            batch_size: draw a set for each of this many samples.
            levels: hold the phases to this many even steps.
        """
        shape = (whole_number(num_masks, "num_masks"), *as_shape(signal_shape, "signal_shape"))
        one_of(kind, "kind", MASK_KINDS)
        generator = make_generator(seed, "masks")
        precision = precision_of(dtype)
        batch = () if batch_size is None else (whole_number(batch_size, "batch_size"),)
        masks = torch.empty(*batch, *shape, dtype=precision.to_complex(), device="cpu")
        for mask in masks.view(-1, *shape[1:]):  # one at a time, to keep the temporaries small
            mask.copy_(_draw(kind, shape[1:], precision, generator))
        return CodedDiffraction(
            nn.Parameter(masks) if trainable else masks,
            phase_only=phase_only,
            batched=bool(batch),
            levels=levels,
        )

    def transmission(self) -> Tensor:
        """The complex masks as they are applied, (L, *signal_shape)."""
        masks = self.masks.to(self.masks.dtype.to_complex())
        masks = masks.sgn() if self.phase_only else masks
        if self.levels is None:
            return masks
        angles, step = masks.detach().angle(), 2 * math.pi / self.levels
        return masks * torch.exp(1j * ((angles / step).round() * step - angles))

    def _stack(self) -> Tensor:
        """The masks as they are applied, with L first and any batch behind it."""
        return self.transmission().transpose(0, 1) if self.batched else self.transmission()

    def forward(self, x: ArrayLike) -> Tensor:
        signal = self._checked(x, "x", self.signal_shape)
        return self._diffract(self.transmission(), signal * self._unitary)

    def forward_rows(self, x: Tensor, rows: slice) -> Tensor:
        return self._diffract(
            self.transmission()[rows], x * self._unitary if self._copies_masks else x
        )

    def adjoint(self, w: ArrayLike) -> Tensor:
        field = self._checked(w, "w", self.measurement_shape)
        return self._gather(self.transmission().conj(), field, None) * self._unitary

    def _diffract(self, masks: Tensor, x: Tensor) -> Tensor:
        axes = self._axes
        return torch.fft.fftn(masks * x.unsqueeze(axes[0] - 1), dim=axes)

    def _gather(self, conjugates: Tensor, w: Tensor, total: Tensor | None) -> Tensor:
        back = torch.fft.ifftn(w, dim=self._axes, norm="forward")
        return add_products(total, conjugates, back, self._axes[0] - 1)

    def parts(self, batch: int, precision: torch.dtype, device: torch.device) -> list[Part]:
        slices = self._slices(batch * math.prod(self.signal_shape), device)
        sizes = [rows.stop - rows.start for rows in slices]

        def part(rows: slice, masks: Tensor) -> Part:
            masks = masks * self._unitary if self._copies_masks else masks
            conjugates = masks.conj_physical() if self._copies_masks else masks.conj()
            return Part(rows, partial(self._diffract, masks), partial(self._gather, conjugates))

        return list(map(part, slices, self.transmission().split(sizes, int(self.batched))))

    def row_blocks(self, precision: torch.dtype, device: torch.device) -> list[RowBlock]:
        light, axes, masks = self._light(), self._axes, self._stack()

        def way_back(index: int) -> Tensor:
            if light.is_unit:
                return masks[index].conj()
            # An exact projection would blow up what a dim pixel of this mask hardly saw.
            least = light.coverage / (len(masks) * light.weights[index])
            return masks[index].conj() * ratio(1, power(masks[index]).maximum(least))

        is_kept = masks.numel() <= MOST_COPIED_ENTRIES and not torch.is_grad_enabled()
        back = cache(way_back) if is_kept else way_back

        def forward(mask: Tensor, x: Tensor) -> Tensor:
            return torch.fft.fftn(mask * x, dim=axes, norm="ortho")

        def correct(index: int, w: Tensor, x: Tensor) -> Tensor:
            return added(x, back(index), torch.fft.ifftn(w, dim=axes, norm="ortho"))

        @cache
        def changes() -> Tensor:
            """What turns the light behind each unit mask into that behind the next, or into x."""
            factors = masks.conj_physical().contiguous()
            factors[:-1].mul_(masks[1:])
            return factors

        def onward(index: int, w: Tensor) -> Tensor:
            lit = torch.fft.ifftn(w, dim=axes, norm="ortho").mul_(changes()[index])
            return lit if index == len(masks) - 1 else torch.fft.fftn(lit, dim=axes, norm="ortho")

        relays = light.is_unit and is_kept and masks.is_complex()
        return [
            RowBlock(
                slice(index, index + 1),
                partial(forward, mask),
                partial(correct, index),
                partial(onward, index) if relays else None,
            )
            for index, mask in enumerate(masks)
        ]

    def _light(self) -> "_Light":
        def compute() -> _Light:
            masks, axes = self._stack(), self._axes
            # One tensor for all the means: a list of small ones would pin the heap.
            norms = masks.real.new_empty(*masks.shape[: axes[0]], *[1] * len(axes))
            if tracks_gradient(masks) or not masks.is_cpu:
                norms, spread = power(masks).mean(axes, keepdim=True), math.inf
            else:
                coverage, spread = norms.new_zeros(()), 0.0
                for index, mask in enumerate(masks):
                    light = power(mask)
                    norms[index], coverage = light.mean(axes, keepdim=True), coverage + light
                    spread = max(spread, *(abs(float(end) - 1) for end in light.aminmax()))
            is_uneven = norms.amax(0) > 1.5 * norms.amin(0)
            weights = torch.where(is_uneven & (norms > 0), ratio(norms.mean(0), norms), 1)
            is_even = not any_true(is_uneven)
            if not is_even or spread == math.inf:
                pairs = zip(weights, masks, strict=True)
                coverage = sum(
                    (weight * power(mask) for weight, mask in pairs), norms.new_zeros(())
                )
            is_unit = spread < 4 * torch.finfo(norms.dtype).eps
            return _Light(norms, weights, coverage, ratio(1, coverage), is_even, is_unit)

        return self._cache.get("light", (self.phase_only, self.levels), [self.masks], compute)

    def squared_row_norms(self, precision: torch.dtype, device: torch.device) -> Tensor:
        return self._light().norms.transpose(0, int(self.batched))

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        light = self._light()
        weights = None if light.is_even else light.weights.transpose(0, int(self.batched))
        return Balance(
            weights, light.inverse.flatten(1)[:, None] if self.batched else light.inverse.flatten()
        )

    def independent_measurements(self) -> int:
        unlit = self.balance(self.masks.dtype.to_real(), self.masks.device).inverse.min() == 0
        return 0 if unlit else distinct_masks(self.transmission()) * math.prod(self.signal_shape)

    def refinable_quantities(self) -> dict[str, Refinable]:
        # They have as many entries as one sample's data, so only a batch can determine them.
        return {"masks": _Masks(self, "masks", automatic=False)}


class _Light(NamedTuple):
    """Each mask's mean power and weight, their weighted sum and its inverse, and two flags."""

    norms: Tensor
    weights: Tensor
    coverage: Tensor
    inverse: Tensor
    is_even: bool
    is_unit: bool


class _Masks(Transmission):
    def curvature(self, evidence: Evidence) -> Tensor:
        light = power(evidence.x).sum(0)
        return light.clamp_min(ILLUMINATION_FLOOR * light.max())

    def fix_gauge(self, x: Tensor, before: Tensor, is_free: bool) -> Tensor:
        """Each mask has a phase, and each pixel a factor that x undoes; stay near the old masks."""
        masks, axes = self.owner.transmission(), self.owner._axes
        before = before.sgn() if self.owner.phase_only else before
        for _ in range(3):
            masks = masks * torch.exp(1j * (masks.conj() * before).sum(axes, keepdim=True).angle())
            factor = ratio((masks.conj() * before).sum(0), power(masks).sum(0))
            factor = torch.where(factor == 0, 1, factor.sgn() if self.owner.phase_only else factor)
            masks, x = (masks * factor, x / factor) if is_free else (masks, x)
        self.write(masks)
        return x


def _draw(
    kind: str, shape: tuple[int, ...], precision: torch.dtype, generator: torch.Generator
) -> Tensor:
    def choose(values: list[complex]) -> Tensor:
        table = torch.tensor(values, dtype=precision.to_complex(), device="cpu")
        return table[torch.randint(len(values), shape, generator=generator, device="cpu")]

    if kind == "uniform":
        turns = torch.rand(shape, dtype=torch.float32, generator=generator, device="cpu")
        return torch.exp(2j * math.pi * turns.to(precision))
    if kind in ("sign", "binary"):
        return choose([1, -1] if kind == "sign" else [0, 1])
    phases = choose([1, -1, 1j, -1j])
    return phases if kind == "quaternary" else phases * choose([0.5**0.5] * 4 + [3**0.5])
