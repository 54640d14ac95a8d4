"""A microscope whose sample is lit from one direction after another."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchphase._arguments import as_shape, finite, positive, whole_number
from torchphase._derived import derived
from torchphase._tensors import (
    ArrayLike,
    as_floating,
    as_tensor,
    is_traced,
    power,
    ratio,
    root,
)
from torchphase.operators.base import ILLUMINATION_FLOOR, Balance, SpectralBalance
from torchphase.operators.fourier_ptychography.pupil import MARGIN, Interpolation, shifted_lenses
from torchphase.operators.lengths import WithLengths, as_double
from torchphase.operators.planes import resize_about_center
from torchphase.operators.propagation.transfer import defocus_turns, frequencies
from torchphase.operators.refinable import Refinable, Transmission
from torchphase.operators.scanning import MOST_KEPT_ENTRIES, Scanning
from torchphase.operators.scanning.windows import Scan
from torchphase.operators.traits import Traits

_PLANE = (-2, -1)


class FourierPtychography(Scanning, WithLengths):
    """wⱼ = F⁻¹(pupil ⊙ F(x ⊙ exp(2πi sⱼ·r/λ))), sampled at the camera's pixels.

    Frame j sees the spectrum of x around −sⱼ/λ. x is the object in real space, on a grid that is
    `upsampling` times finer than the camera's, and x = 1 gives bright-field frames of 1. Zheng,
    Horstmeyer and Yang, "Wide-field, high-resolution Fourier ptychographic microscopy".

    For a direction between two pixels of the spectrum, the aperture and the defocus are evaluated
    at the shifted frequencies, and the `pupil` is interpolated from its values inside the aperture.

    Args:
        frame_shape: (h, w) of the camera's frames.
        directions: (J, 2), the sines s (row, column) of the plane waves; see `led_directions`.
        wavelength: λ in metres.
        pixel_size: the camera's pixel at the sample, in metres.
        numerical_aperture: the objective's. The pupil is zero beyond it.
        defocus: z in metres, which multiplies the pupil by exp(2πi z (√(1/λ² − f²) − 1/λ)).
        pupil: (h, w), complex, with DC in the middle; one whose light lies in the corners is
            taken to have DC at index 0. By default it is clear.
        upsampling: by default the least that holds every frequency that some frame sees.

    The directions, the pupil and the lengths may be `nn.Parameter`s.
    """

    directions: Tensor
    pupil: Tensor
    wavelength: Any
    pixel_size: Any
    numerical_aperture: Any
    defocus: Any
    _lengths = ("wavelength", "pixel_size", "numerical_aperture", "defocus")
    _inputs = ("directions", "pupil", *_lengths)

    def __init__(
        self,
        frame_shape: Sequence[int],
        directions: ArrayLike,
        *,
        wavelength: float | Tensor,
        pixel_size: float | Tensor,
        numerical_aperture: float,
        defocus: float | Tensor = 0.0,
        pupil: ArrayLike | None = None,
        upsampling: int | None = None,
    ) -> None:
        super().__init__(1, 1)  # both shapes are derived
        self.frame_shape = as_shape(frame_shape, "frame_shape")
        if len(self.frame_shape) != 2:
            raise ValueError(f"frame_shape must be (h, w); got {self.frame_shape}")
        self.wavelength, self.pixel_size, self.defocus = wavelength, pixel_size, defocus
        self.numerical_aperture = numerical_aperture
        device = directions.device if isinstance(directions, Tensor) else None
        clear = self.passband().to(device, torch.complex64)
        self.pupil = clear if pupil is None else pupil  # type: ignore[assignment]
        self.directions = directions  # type: ignore[assignment]
        if int(self.passband().sum()) < 2:
            raise ValueError(
                "the pupil is less than one pixel of the spectrum wide; give the wavelength and "
                "the pixel size at the sample, both in metres"
            )
        steepest = float(self.directions.detach().abs().max()) + self.numerical_aperture
        needed = math.ceil(2 * steepest * self._waves_per_pixel() - 1e-6)
        self.upsampling = needed if upsampling is None else whole_number(upsampling, "upsampling")
        if self.upsampling > 64:
            raise ValueError(
                f"these directions need a grid {self.upsampling} times finer than the camera's; "
                "pixel_size must be the camera's pixel divided by the magnification"
            )

    def _store(self, name: str, value: Any) -> None:
        if name == "pupil":
            self._register(name, self._centered(value), make_complex=True)
        elif name == "directions":
            sines = as_floating(value, name)
            if sines.ndim != 2 or sines.shape[1] != 2 or not len(sines) or sines.is_complex():
                raise ValueError(f"directions must be real, (J, 2); got {tuple(sines.shape)}")
            if not sines.is_meta and sines.detach().norm(dim=1).max() >= 2:
                raise ValueError("directions must be sines; tp.led_directions gives them for LEDs")
            plain = sines.to(self.pupil.device, self.pupil.dtype.to_real())
            self._register(name, sines if isinstance(sines, nn.Parameter) else plain)
        else:
            plain = value.detach() if isinstance(value, Tensor) else value
            number = (finite if name == "defocus" else positive)(plain, name)
            is_kept = isinstance(value, Tensor if name == "defocus" else nn.Parameter)
            self._store_length(name, value if is_kept else number)

    def _centered(self, value: ArrayLike) -> Tensor:
        pupil = as_tensor(value, "pupil")
        if pupil.shape != self.frame_shape:
            raise ValueError(
                f"pupil must have the frames' shape {self.frame_shape}; got {tuple(pupil.shape)}"
            )
        if isinstance(pupil, nn.Parameter):
            return pupil
        inside, shifted = self.passband().to(pupil.device), torch.fft.fftshift(pupil)
        return (
            shifted if (shifted * inside).abs().sum() > 3 * (pupil * inside).abs().sum() else pupil
        )

    def _exact_tensors(self) -> list[Tensor]:
        return [value for name, value in self.named_parameters(recurse=False) if name != "pupil"]

    @derived
    def signal_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(size * self.upsampling for size in self.frame_shape)

    @derived
    def measurement_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return len(self.directions), *self.frame_shape

    @property
    def signal_pixel_size(self) -> tuple[float, ...]:
        return (float(as_double(self.pixel_size).detach()) / self.upsampling,) * 2

    @property
    def _window(self) -> tuple[int, ...]:
        return self.frame_shape

    @property
    def _plane(self) -> tuple[int, ...]:
        """The spectrum, with room for a window that is centred on its very edge."""
        return tuple(size * (self.upsampling + 1) for size in self.frame_shape)

    def _waves_per_pixel(self) -> Any:
        return as_double(self.pixel_size) / as_double(self.wavelength)

    def _sine_squared(self) -> Tensor:
        down, across = map(torch.fft.fftshift, frequencies(self.frame_shape))
        return (down.square() + across.square()) / self._waves_per_pixel().square()

    def passband(self) -> Tensor:
        """True within the numerical aperture, (h, w) with DC in the middle."""
        return self._sine_squared() <= self.numerical_aperture**2

    def _waves(self) -> Tensor:
        return as_double(self.defocus) / as_double(self.wavelength)

    def _lens(self) -> Tensor:
        """The defocus within the passband, (h, w)."""
        dtype, waves = self.pupil.dtype.to_complex(), self._waves()

        def compute() -> Tensor:
            return torch.exp(2j * math.pi * defocus_turns(waves, self._sine_squared())).to(dtype)

        lengths = [waves, self._waves_per_pixel()]
        phases = self._cache.get("lens", (self.frame_shape, dtype), lengths, compute)
        return (phases * self.passband()).to(self.pupil.device)

    def aperture(self) -> Tensor:
        return (self.pupil * self._lens())[None]

    @property
    def _is_round(self) -> bool:
        """Whether the edge is known off the grid, which that of a subclass's passband is not."""
        return type(self).passband is FourierPtychography.passband

    def _pixels_per_sine(self) -> Tensor:
        """Of the spectrum, along each axis."""
        return as_double(self.frame_shape) * self._waves_per_pixel()

    def _radii(self) -> Tensor:
        """Of the aperture, in pixels of the spectrum along each axis."""
        return self._pixels_per_sine() * as_double(self.numerical_aperture)

    def _slopes(self) -> Tensor:
        """The sine of each LED over the numerical aperture: above one in the dark field."""
        sine = float(as_double(self.numerical_aperture).detach())
        return self.directions.detach().norm(dim=1) / sine

    def _off_grid(self, device: torch.device) -> tuple[Interpolation, list[Tensor]]:
        """How to move the pupil, and the lengths that `shifted_lenses` takes."""
        shape, radii = self.frame_shape, self._radii()

        def interpolation() -> Interpolation:
            # Only a box around the aperture is worked on, unless a tracer must know the shapes.
            needed = shape if is_traced() else (2 * (radii.long() + MARGIN) + 1).tolist()
            box = tuple(map(min, shape, needed))
            return Interpolation.of(self.passband(), radii.detach(), box, device)

        mover = self._cache.get("mover", (shape, device), [radii.detach()], interpolation)
        return mover, [radii, as_double(self.numerical_aperture), self._waves()]

    def _apertures(self, scan: Scan, aperture: Tensor) -> Tensor:
        if scan.remainder is None or not self._is_round:
            return super()._apertures(scan, aperture)
        mover, lengths = self._off_grid(aperture.device)
        lengths = [scan.remainder, *lengths]
        compute = partial(shifted_lenses, mover.box, *lengths)
        if len(self.directions) * math.prod(mover.box) > MOST_KEPT_ENTRIES:
            lenses = compute()
        else:
            lenses = self._cache.get(f"lenses {scan.rows}", mover.box, lengths, compute)
        # Taken from the aperture, so that it has whatever a subclass adds to that.
        pupils = mover.forward(aperture * self._lens().conj(), scan.remainder)
        return resize_about_center(pupils * lenses, self.frame_shape)

    def corners(self) -> Tensor:
        sines = self.directions.to(self.pupil.device, self.pupil.dtype.to_real())
        steps = self._pixels_per_sine()
        middle = [
            plane // 2 - size // 2 for plane, size in zip(self._plane, self._window, strict=True)
        ]
        return as_double(middle).to(sines) - sines * steps.to(sines.dtype).to(sines.device)

    def before_parts(self, x: Tensor) -> Tensor:
        spectrum = torch.fft.fft2(x.to(x.dtype.to_complex()), norm="ortho") / self.upsampling
        return resize_about_center(torch.fft.fftshift(spectrum, _PLANE), self._plane)

    def after_parts(self, total: Tensor) -> Tensor:
        spectrum = torch.fft.ifftshift(resize_about_center(total, self.signal_shape), _PLANE)
        return torch.fft.ifft2(spectrum, norm="ortho") / self.upsampling

    def _to_detector(self, scan: Scan, waves: Tensor) -> Tensor:
        # The fraction of a direction only tilts the field at the camera, so it is left out.
        return torch.fft.ifft2(torch.fft.ifftshift(waves, _PLANE), norm="ortho")

    def _from_detector(self, scan: Scan, w: Tensor) -> Tensor:
        return torch.fft.fftshift(torch.fft.fft2(w, norm="ortho"), _PLANE)

    def traits(self) -> Traits:
        return Traits(dark_field=True)

    def squared_row_norms(self, precision: torch.dtype, device: torch.device) -> Tensor:
        return self.coverage().sum() / (math.prod(self.measurement_shape) * self.upsampling**2)

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        even = self.pupil.real.new_ones(1, len(self.directions))
        return SpectralBalance(None, self.balance_for(even).inverse[0])

    def balance_for(self, frame_weights: Tensor) -> Balance:
        aperture, total = self.aperture(), None
        for rows, scan in self._block_scans(len(frame_weights), aperture):
            light = power(self._apertures(scan, aperture)).sum(-3)
            total = scan.add_windows(frame_weights[:, rows, None, None] * light, total)
        assert total is not None
        coverage = torch.fft.ifftshift(resize_about_center(total, self.signal_shape), _PLANE)
        # Weights may span decades, so the floor is set by the weakest frame.
        floor = (
            ILLUMINATION_FLOOR * 10 * power(aperture).max() * frame_weights.amin(1, keepdim=True)
        )
        coverage = coverage.flatten(1)
        inverse = ratio((coverage > 0) * self.upsampling**2, coverage.maximum(floor))
        return SpectralBalance(None, inverse)

    def guess_from(self, intensity: Tensor) -> Tensor:
        """The amplitude of the bright-field frames' mean, interpolated, with a flat phase."""
        slopes = self._slopes().to(intensity.device)
        bright = slopes <= slopes.min().clamp_min(0.7)
        mean = (intensity * bright[:, None, None]).sum(1, keepdim=True) / bright.sum()
        wrapped = functional.pad(root(mean), (0, 1, 0, 1), mode="replicate")
        finer = [size + 1 for size in self.signal_shape]  # so that the first pixels coincide
        return functional.interpolate(wrapped, finer, mode="bilinear", align_corners=True)[
            :, 0, :-1, :-1
        ]

    def refinable_quantities(self) -> dict[str, Refinable]:
        step = 1 / float(self._pixels_per_sine().detach().max())
        depth = float(as_double(self.wavelength).detach()) / self.numerical_aperture**2
        return {
            "pupil": _Pupil(self, "pupil"),
            "directions": _Directions(self, "directions", unit="in sine", reach=step),
            "defocus": Refinable(self, "defocus", unit="m", reach=depth / 4, automatic=False),
        }


class _Pupil(Transmission):
    def movable(self) -> Tensor:
        return self.owner.passband()

    def fix_gauge(self, x: Tensor, before: Tensor, is_free: bool) -> Tensor:
        """The pupil passes as much light as it did, and x takes the brightness."""
        inside = self.movable().to(x.device)
        factor = root(ratio(power(self.read() * inside).sum(), power(before * inside).sum()))
        self.write(self.read() / factor)
        return x * factor


class _Directions(Refinable):
    def write(self, value: Tensor) -> Tensor:
        self.owner.directions.data = value
        return self.owner.directions
