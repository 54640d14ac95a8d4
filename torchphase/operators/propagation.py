"""Free-space propagation by the angular spectrum."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchphase._arguments import as_shape, finite, positive, whole_number
from torchphase._tensors import ArrayLike, power
from torchphase.operators.base import Balance, Operator
from torchphase.operators.planes import resize_about_center
from torchphase.operators.sweep import Part


class Propagation(Operator):
    """w = F⁻¹(H ⊙ Fx) with H = exp(2πi z √(1/λ² − f²)), and H = 0 for evanescent waves.

    H is built in float64 with the carrier phase 2πz/λ split off, so it stays accurate in float32
    when z/λ is 1e9. The band limit is that of Matsushima and Shimobaba, "Band-limited angular
    spectrum method for numerical simulation of free-space propagation in far and near fields".

    Args:
        signal_shape: (H, W), or (W,) for a line.
        wavelength: λ in the medium, in metres.
        pixel_size: in metres; one number, or one for each axis.
        distances: z in metres, negative to go back. A sequence of D distances gives the
            measurement shape (D, H, W), and a single number gives (H, W).
        padding: dark pixels added on each side while propagating. With none the field is
            periodic, which suits a frame that is lit up to its edges.
        band_limit: drop the waves that travel more than half the padded width sideways, for
            which H is undersampled. By default it is on when there is padding.
    """

    def __init__(
        self,
        signal_shape: int | Sequence[int],
        *,
        wavelength: float,
        pixel_size: float | Sequence[float],
        distances: float | Sequence[float],
        padding: int = 0,
        band_limit: bool | None = None,
    ) -> None:
        shape = as_shape(signal_shape, "signal_shape")
        if len(shape) > 2:
            raise ValueError(f"signal_shape must be (H, W) or (W,); got {shape}")
        stack = np.shape(distances)
        if len(stack) > 1 or stack == (0,):
            raise ValueError("distances must be one number or a non-empty sequence of numbers")
        if np.shape(pixel_size) not in ((), (1,), (len(shape),)):
            raise ValueError(f"pixel_size must be one number or {len(shape)}, one for each axis")
        super().__init__(shape, (*stack, *shape))
        self._stacked = bool(stack)
        self._set_geometry(
            wavelength,
            np.broadcast_to(pixel_size, len(shape)).tolist(),
            np.ravel(distances).tolist(),
        )
        self.padding = whole_number(padding, "padding", minimum=0)
        self.band_limit = self.padding > 0 if band_limit is None else band_limit
        self._axes = tuple(range(-len(shape), 0))
        self._padded_shape = tuple(size + 2 * self.padding for size in shape)
        steepest = sum((self.wavelength / (2 * pitch)) ** 2 for pitch in self.pixel_size)
        self.has_orthogonal_columns = steepest < 1 and not (self.padding or self.band_limit)

    def _set_geometry(self, wavelength: float, pitches: list[float], depths: list[float]) -> None:
        # Python floats, which no cast of the module can round.
        self.wavelength = positive(wavelength, "wavelength")
        self.pixel_size = tuple(positive(pitch, "pixel_size") for pitch in pitches)
        self._depths = tuple(finite(depth, "each distance") for depth in depths)
        self._cache.clear()

    @property
    def distances(self) -> float | tuple[float, ...]:
        """The distances in metres, as they were given."""
        return self._depths if self._stacked else self._depths[0]

    def get_extra_state(self) -> Tensor:
        geometry = [self.wavelength, *self.pixel_size, *self._depths]
        return torch.tensor(geometry, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        wavelength, *lengths = state.tolist()
        axes = len(self.signal_shape)
        if len(lengths) != axes + len(self._depths):
            raise ValueError("the stored Propagation has another number of axes or distances")
        self._set_geometry(wavelength, lengths[:axes], lengths[axes:])

    def transfer_function(self, precision: torch.dtype, device: torch.device) -> Tensor:
        """H for each distance on the padded grid, with DC at index 0."""
        return self._cached(
            (precision, device, self.band_limit),
            lambda: torch.stack([self._transfer(depth) for depth in self._depths]).to(
                device, precision.to_complex()
            ),
        )

    def _transfer(self, depth: float) -> Tensor:
        axes = list(zip(self._padded_shape, self.pixel_size, strict=True))
        lines = [torch.fft.fftfreq(*axis, dtype=torch.float64, device="cpu") for axis in axes]
        sines = [self.wavelength * f for f in torch.meshgrid(*lines, indexing="ij")]
        sine_squared = torch.stack(sines).square().sum(0)
        cosine = (1 - sine_squared).clamp_min(0).sqrt()
        passed = sine_squared < 1
        if self.band_limit:
            for sine, (size, pitch) in zip(sines, axes, strict=True):
                passed &= abs(depth) * sine.abs() <= cosine * size * pitch / 2
        waves = depth / self.wavelength
        turns = waves % 1 - waves * sine_squared / (1 + cosine)  # cos − 1, without cancellation
        return torch.polar(passed.double(), 2 * math.pi * turns)

    def forward(self, x: ArrayLike) -> Tensor:
        signal = self._checked(x, "x", self.signal_shape)
        field = self._spread(self.transfer_function(signal.dtype.to_real(), signal.device), signal)
        return field if self._stacked else field.squeeze(self._axes[0] - 1)

    def adjoint(self, w: ArrayLike) -> Tensor:
        field = self._checked(w, "w", self.measurement_shape)
        field = field if self._stacked else field.unsqueeze(self._axes[0] - 1)
        return self._gather(
            self.transfer_function(field.dtype.to_real(), field.device), field, None
        )

    def _spectrum(self, tensor: Tensor) -> Tensor:
        return torch.fft.fftn(resize_about_center(tensor, self._padded_shape), dim=self._axes)

    def _plane(self, spectrum: Tensor) -> Tensor:
        return resize_about_center(torch.fft.ifftn(spectrum, dim=self._axes), self.signal_shape)

    def _spread(self, transfer: Tensor, x: Tensor) -> Tensor:
        return self._plane(transfer * self._spectrum(x).unsqueeze(-transfer.ndim))

    def _gather(self, transfer: Tensor, w: Tensor, total: Tensor | None) -> Tensor:
        back = self._plane((transfer.conj() * self._spectrum(w)).sum(-transfer.ndim))
        return back if total is None else total + back

    def parts(self, batch: int, precision: torch.dtype, device: torch.device) -> list[Part]:
        if not self._stacked:
            return super().parts(batch, precision, device)
        transfer = self.transfer_function(precision, device)
        return [
            Part(rows, partial(self._spread, transfer[rows]), partial(self._gather, transfer[rows]))
            for rows in self._slices(batch * math.prod(self._padded_shape), device)
        ]

    def squared_row_norms(self, precision: torch.dtype, device: torch.device) -> Tensor:
        """The share of the spectrum that propagates; exact without padding."""
        shares = power(self.transfer_function(precision, device)).mean(self._axes, keepdim=True)
        return shares if self._stacked else shares[0]

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        """AᴴA is D times the identity on the waves that propagate."""
        return Balance(None, torch.full((), 1 / len(self._depths), dtype=precision, device=device))

    def first_guess(self, seed: int) -> Tensor:
        """The undisturbed plane wave."""
        return torch.ones(self.signal_shape)
