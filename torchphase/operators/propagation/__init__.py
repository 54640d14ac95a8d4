"""Free-space propagation by the angular spectrum."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchphase._arguments import as_shape, finite, positive, whole_number
from torchphase._derived import derived
from torchphase._tensors import ArrayLike, as_floating, power
from torchphase.operators.base import Balance
from torchphase.operators.lengths import WithLengths, as_double
from torchphase.operators.planes import resize_about_center
from torchphase.operators.propagation.refinement import Distances, Shifts
from torchphase.operators.propagation.transfer import (
    Geometry,
    fresnel_scaling,
    transfer_function,
    unit_doubts,
)
from torchphase.operators.propagation.transport import transport_estimate
from torchphase.operators.refinable import Refinable
from torchphase.operators.sweep import Part, add_products
from torchphase.operators.traits import Traits

Length = float | Sequence[float] | Tensor
_LENGTHS = ("wavelength", "pixel_size", "distances")


class Propagation(WithLengths):
    """w = F⁻¹(H ⊙ Fx) with H = exp(2πi z √(1/λ² − f²)), and H = 0 for evanescent waves.

    H is built in float64 with the carrier phase 2πz/λ split off, so it stays accurate in float32
    when z/λ is 1e9. The band limit is that of Matsushima and Shimobaba, "Band-limited angular
    spectrum method for numerical simulation of free-space propagation in far and near fields".

    Lengths and shifts may be numbers, tensors or trainable `nn.Parameter`s. No cast of the module
    rounds them, and they do not set its precision.

    Args:
        signal_shape: (H, W), or (W,) for a line.
        wavelength: λ in the medium, in metres.
        pixel_size: in metres; one number, or one for each axis.
        distances: z in metres, negative to go back. A sequence of D distances gives the
            measurement shape (D, H, W), and a single number gives (H, W).
        padding: dark pixels added on each side while propagating: one number for every axis
            longer than one, or a number for each axis. With none the field is periodic, which
            suits a frame that is lit up to its edges.
        band_limit: drop the waves that travel more than half the padded width sideways, for
            which H is undersampled. By default it is on when there is padding.
        shifts: (D, 2), how far each frame's picture is displaced along the axes, in pixels.
        border: pixels of x on each side that lie outside the frames, as for `padding`. Use it
            where the frames are crops of a larger field; `signal_shape` includes it.
        batched: each sample has its own geometry. The distances are (B, D) or (B,); or the
            wavelength is (B,), as for colours, and the distances are shared or (B, D).
    """

    wavelength: Any
    pixel_size: Any
    distances: Any
    shifts: Tensor | None
    _inputs = _lengths = (*_LENGTHS, "shifts")

    def __init__(
        self,
        signal_shape: int | Sequence[int],
        *,
        wavelength: Length,
        pixel_size: Length,
        distances: Length,
        padding: int | Sequence[int] = 0,
        band_limit: bool | None = None,
        shifts: ArrayLike | None = None,
        border: int | Sequence[int] = 0,
        batched: bool = False,
    ) -> None:
        shape = as_shape(signal_shape, "signal_shape")
        if len(shape) > 2:
            raise ValueError(f"signal_shape must be (H, W) or (W,); got {shape}")
        super().__init__(shape, shape)
        self.batched = batched
        self.wavelength, self.pixel_size, self.distances = wavelength, pixel_size, distances
        self.shifts = shifts  # type: ignore[assignment]
        self.padding, self.border = _margin(padding, "padding"), _margin(border, "border")
        if band_limit is not None:
            self.band_limit = band_limit
        if min(self.measurement_shape) < 1:
            raise ValueError(f"signal_shape {shape} must include the border {border} on each side")
        self._margins("padding")
        if batched and self.batched_samples is None:
            raise ValueError("batched=True needs distances or a wavelength for each sample")
        if batched and np.ndim(distances) == 2 and np.size(wavelength) not in (1, len(distances)):  # type: ignore[arg-type]
            raise ValueError("the distances and the wavelengths must be for the same samples")
        self.for_samples(0)._geometry()

    @property
    def batched_samples(self) -> int | None:
        lengths = (self.wavelength, self.distances) if self.batched else ()
        return next((len(length) for length in lengths if np.shape(length)), None)

    @property
    def _shares_distances(self) -> bool:
        return not self.batched or len(np.shape(self.distances)) <= len(np.shape(self.wavelength))

    def for_samples(self, samples: Any) -> "Propagation":
        if not self.batched:
            return self
        wavelength = self.wavelength[samples] if np.shape(self.wavelength) else self.wavelength
        distances = self.distances if self._shares_distances else self.distances[samples]
        return self._sibling(wavelength=wavelength, distances=distances, batched=False)

    def _each_sample(self, name: str, values: Tensor, ndim: int) -> Tensor:
        count = self.batched_samples or 1
        values = values.expand(*values.shape[: -ndim - 1], count, *values.shape[-ndim:])
        own = enumerate(values.unbind(-ndim - 1))
        mapped = [getattr(self.for_samples(index), name)(sample) for index, sample in own]
        return torch.stack(mapped, values.ndim - ndim - 1)

    @staticmethod
    def diverging(
        signal_shape: int | Sequence[int],
        *,
        wavelength: float,
        pixel_size: float | Sequence[float],
        distances: float | Sequence[float],
        focus_distance: float,
        **options: Any,
    ) -> "Propagation":
        """The plane-wave equivalent of a beam that diverges from `focus_distance` before x.

        By the Fresnel scaling theorem, the detector's `pixel_size` and its `distances` from the
        sample are divided by the magnification (focus_distance + distance)/focus_distance.
        """
        width = max(as_shape(signal_shape, "signal_shape"))
        scaled, magnification = fresnel_scaling(np.asarray(distances), focus_distance, width)
        pitches = (np.asarray(pixel_size) / magnification).tolist()
        lengths = {"wavelength": wavelength, "pixel_size": pitches, "distances": scaled.tolist()}
        return Propagation(signal_shape, **lengths, **options)

    def _store(self, name: str, value: Any) -> None:
        axes = len(self.signal_shape)
        if name == "shifts":
            value = value if value is None else as_floating(value, name)
            if value is not None and (value.is_complex() or not value.isfinite().all()):
                raise ValueError("shifts must be real and finite, in pixels")
        else:
            shape = tuple(np.shape(value))
            if name == "distances" and (len(shape) > 1 + self.batched or 0 in shape):
                raise ValueError("distances must be one number or a non-empty sequence of numbers")
            if name == "pixel_size" and shape not in ((), (1,), (axes,)):
                raise ValueError(f"pixel_size must be one number or {axes}, one for each axis")
            if (
                name == "wavelength"
                and math.prod(shape) != 1
                and not (self.batched and len(shape) == 1)
            ):
                raise ValueError(
                    f"wavelength must be one number unless batched=True; got shape {shape}"
                )
            plain = np.ravel(value.tolist() if isinstance(value, Tensor) else value).tolist()
            check = partial(finite, name="each distance") if name == "distances" else None
            numbers = tuple(map(check or partial(positive, name=name), plain))
            if name == "pixel_size" and not isinstance(value, nn.Parameter):
                numbers = (numbers * axes)[:axes]
                value = value.expand(axes) if isinstance(value, Tensor) else numbers
            elif not isinstance(value, Tensor):
                value = numbers if shape and (name == "distances" or self.batched) else numbers[0]
                value = (
                    tuple(map(tuple, np.reshape(numbers, shape).tolist()))
                    if len(shape) > 1
                    else value
                )
        is_plain = isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
        self._store_length(name, as_double(value).clone() if is_plain else value)

    def _geometry(self) -> Geometry:
        axes = len(self.signal_shape)
        wavelength, pitches, distances = (as_double(getattr(self, name)) for name in _LENGTHS)
        shifts = None if self.shifts is None else as_double(self.shifts)
        if shifts is not None and shifts.shape != (*distances.shape, axes):
            raise ValueError(
                f"shifts must have shape {(*distances.shape, axes)}, a row for each distance; got "
                f"{tuple(shifts.shape)}"
            )
        shifts = None if shifts is None else shifts.reshape(-1, axes)
        return Geometry(wavelength.reshape(()), pitches.expand(axes), distances.reshape(-1), shifts)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        axes = len(self.signal_shape)
        own = {name: tuple(np.shape(getattr(self, name))) for name in _LENGTHS}
        return own | {"pixel_size": (axes,), "shifts": (*self._stack, axes)}

    def _margins(self, name: str) -> tuple[int, ...]:
        margin, shape = _margin(getattr(self, name), name), self.signal_shape
        if isinstance(margin, int):
            return tuple(margin * (size > 1) for size in shape)
        if len(margin) != len(shape):
            raise ValueError(f"{name} must be one number or {len(shape)}, one for each axis")
        return margin

    def _widened(self, name: str, sign: int) -> tuple[int, ...]:
        pairs = zip(self.signal_shape, self._margins(name), strict=True)
        return tuple(size + 2 * sign * margin for size, margin in pairs)

    @property
    def _stack(self) -> tuple[int, ...]:
        shape = tuple(np.shape(self.distances))
        return shape if self._shares_distances else shape[1:]

    @property
    def padded_shape(self) -> tuple[int, ...]:
        """The grid on which the light propagates."""
        return self._widened("padding", 1)

    @derived
    def measurement_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return *self._stack, *self._widened("border", -1)

    @derived
    def band_limit(self) -> bool:
        return any(self._margins("padding"))

    @property
    def is_periodic(self) -> bool:
        """Whether x wraps round, so that moving or propagating it loses nothing."""
        return not (self.band_limit or any(self._margins("padding")))

    @derived
    def has_orthogonal_columns(self) -> bool:  # type: ignore[override]
        wavelength, pitches, _, _ = self.for_samples(0)._geometry()
        passes_all = bool((wavelength / (2 * pitches)).square().sum() < 1)
        return passes_all and self.is_periodic and not any(self._margins("border"))

    @property
    def signal_pixel_size(self) -> tuple[float, ...]:
        return tuple(as_double(self.pixel_size).expand(len(self.signal_shape)).tolist())

    def traits(self) -> Traits:
        return Traits(near_field=True)

    def transfer_function(
        self, precision: torch.dtype, device: torch.device, rows: slice = slice(None)
    ) -> Tensor:
        """H for each distance on the padded grid, with DC at index 0."""
        wavelength, pitches, distances, shifts = self._geometry()
        some = Geometry(
            wavelength, pitches, distances[rows], None if shifts is None else shifts[rows]
        )
        settings = self.padded_shape, self.band_limit, precision.to_complex(), device
        tensors = [part for part in some if part is not None]
        return self._cache.get(
            f"H {rows}", settings, tensors, lambda: transfer_function(some, *settings)
        )

    def forward(self, x: ArrayLike) -> Tensor:
        signal = self._checked(x, "x", self.signal_shape)
        if self.batched:
            return self._each_sample("forward", signal, len(self.signal_shape))
        return self.forward_rows(self.before_parts(signal), slice(None))

    def adjoint(self, w: ArrayLike) -> Tensor:
        field = self._checked(w, "w", self.measurement_shape)
        if self.batched:
            return self._each_sample("adjoint", field, len(self.measurement_shape))
        transfer = self.transfer_function(field.dtype.to_real(), field.device)
        return self.after_parts(self._gather(transfer, field, None))

    def before_parts(self, x: Tensor) -> Tensor:
        """The spectrum on the padded grid."""
        return torch.fft.fftn(
            resize_about_center(x, self.padded_shape), dim=self._axes, norm="forward"
        )

    def after_parts(self, total: Tensor) -> Tensor:
        return resize_about_center(torch.fft.ifftn(total, dim=self._axes), self.signal_shape)

    def forward_rows(self, x: Tensor, rows: slice) -> Tensor:
        return self._spread(self.transfer_function(x.dtype.to_real(), x.device, rows), x)

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.signal_shape), 0))

    def _spread(self, transfer: Tensor, spectrum: Tensor) -> Tensor:
        spectra = (
            transfer * spectrum.unsqueeze(-transfer.ndim) if self._stack else transfer[0] * spectrum
        )
        planes = torch.fft.ifftn(spectra, dim=self._axes, norm="forward")
        return resize_about_center(planes, self._widened("border", -1))

    def _gather(self, transfer: Tensor, w: Tensor, total: Tensor | None) -> Tensor:
        spectra = torch.fft.fftn(resize_about_center(w, transfer.shape[1:]), dim=self._axes)
        spectra = spectra if self._stack else spectra.unsqueeze(-transfer.ndim)
        return add_products(total, transfer.conj(), spectra, -transfer.ndim)

    def parts(self, batch: int, precision: torch.dtype, device: torch.device) -> list[Part]:
        transfer = self.transfer_function(precision, device)
        entries = batch * math.prod(self.padded_shape)
        return [
            Part(rows, partial(self._spread, transfer[rows]), partial(self._gather, transfer[rows]))
            for rows in (self._slices(entries, device) if self._stack else [slice(None)])
        ]

    def squared_row_norms(self, precision: torch.dtype, device: torch.device) -> Tensor:
        """The share of the spectrum that propagates; exact without padding."""
        shares = power(self.transfer_function(precision, device)).mean(self._axes, keepdim=True)
        return shares if self._stack else shares[0]

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        """AᴴA is D times the identity on the waves that propagate."""
        return Balance(
            None, torch.full((), 1 / math.prod(self._stack), dtype=precision, device=device)
        )

    def first_guess(self, seed: int) -> Tensor:
        """The undisturbed plane wave."""
        return torch.ones(self.signal_shape)

    def guess_from(self, intensity: Tensor) -> Tensor | None:
        """The transport-of-intensity start."""
        if (estimate := transport_estimate(intensity, self._geometry())) is None:
            return None
        x = estimate[0] * torch.exp(1j * estimate[1])
        mean = x.mean(self._axes, keepdim=True)  # for any border
        return resize_about_center(x - mean, self.signal_shape) + mean

    def doubts(self, fits_poorly: bool) -> list[str]:
        wavelength, pitches, distances = (part.detach() for part in self._geometry()[:3])
        return unit_doubts(
            float(wavelength), pitches.tolist(), distances.tolist(), self.padded_shape, fits_poorly
        )

    def seen_pixels(self) -> Tensor | None:
        if not any(self._margins("border")):
            return None
        frame = torch.ones(self._widened("border", -1), dtype=torch.bool)
        return resize_about_center(frame, self.signal_shape)

    def refinable_quantities(self) -> dict[str, Refinable]:
        found: dict[str, Refinable] = {"distances": Distances(self)}
        if math.prod(self._stack) > 1:
            found["shifts"] = Shifts(self, "shifts", unit="px", reach=1.0)
        return found


def _margin(value: Any, name: str) -> int | tuple[int, ...]:
    if np.ndim(value) == 0:
        return whole_number(value, name, minimum=0)
    return tuple(whole_number(size, name, minimum=0) for size in value)
