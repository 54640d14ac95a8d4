"""The images of a point through a lens, whose pupil is the unknown."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torchphase._arguments import as_shape, finite, one_of, positive, whole_number
from torchphase._derived import derived
from torchphase._precision import full_precision
from torchphase._tensors import ArrayLike, as_floating, power, ratio, root, to_precision
from torchphase.operators.base import Balance, field_shape
from torchphase.operators.lengths import WithLengths, as_double
from torchphase.operators.point_spread import zernike
from torchphase.operators.propagation.transfer import defocus_turns
from torchphase.operators.readout import Readout

# The radial degree of the terms that are always fitted and reported.
DEGREE = 8
SMALLEST_PUPIL = 48


class PointSpread(WithLengths):
    """Frame k is |F⁻¹[P·exp(iφ_k)·exp(2πi z_k √(n²/λ² − f²))]|²: a bead or a star through focus.

    x is the pupil P on the square that just holds the aperture |f| ≤ NA/λ. The axis of the lens
    meets a frame at (H // 2, W // 2). F is evaluated at the pixels alone, so light that leaves a
    frame does not wrap round, and the pixels may be as coarse as λ/(2·NA). Hanser, Gustafsson,
    Agard and Sedat, "Phase-retrieved pupil functions in wide-field fluorescence microscopy".

    `reconstruct` fits Zernike terms, and gives them as `Result.wavefront`. It also tries a
    background, gains and a blur, as `refine="auto"` does.

    Args:
        frame_shape: (H, W).
        wavelength: λ in vacuum, in metres.
        pixel_size: at the sample, in metres.
        numerical_aperture: NA = n·sin θ. For a telescope it is 1/(2·f-number).
        defocus: z_k in metres, for the measurement shape (K, H, W). A single number without any
            diversity gives (H, W).
        refractive_index: n, of the medium around the point.
        diversity: a known aberration φ_k of each frame. Either (K, terms) coefficients as
            `zernike` gives them, or maps (K, h, w) of any size on the square around the aperture:
            unwrapped phases in radians, or complex transmissions.
        vectorial: add up the light of three dipoles in two polarisations, as a fluorescent bead
            under a high aperture needs. Any apodisation is part of P.
        pupil_size: the side of x. By default the spot repeats after two widths of a frame.
        subpixels: add up this many samples along each side of a pixel, in place of taking the one
            at its centre. `reconstruct` tries 2 where the pixel is coarser than λ/(4·NA).
    """

    wavelength: Any
    pixel_size: Any
    numerical_aperture: Any
    refractive_index: Any
    defocus: Any
    diversity: Tensor | None
    _lengths = ("wavelength", "pixel_size", "numerical_aperture", "refractive_index", "defocus")
    _inputs = (*_lengths, "diversity")

    def __init__(
        self,
        frame_shape: int | Sequence[int],
        *,
        wavelength: float | Tensor,
        pixel_size: float | Tensor,
        numerical_aperture: float | Tensor,
        defocus: float | Sequence[float] | Tensor,
        refractive_index: float | Tensor = 1.0,
        diversity: ArrayLike | None = None,
        vectorial: bool = False,
        pupil_size: int | None = None,
        subpixels: int = 1,
    ) -> None:
        super().__init__(1, 1)  # both shapes are derived
        shape = as_shape(frame_shape, "frame_shape")
        if len(shape) > 2:
            raise ValueError(f"frame_shape must be that of one frame, (H, W); got {shape}")
        self.frame_shape = (shape * 2)[:2]
        self.wavelength, self.pixel_size, self.defocus = wavelength, pixel_size, defocus
        self.numerical_aperture, self.refractive_index = numerical_aperture, refractive_index
        self.diversity = diversity  # type: ignore[assignment]
        self.vectorial, self.subpixels = vectorial, whole_number(subpixels, "subpixels")
        self._check()
        needed = max(SMALLEST_PUPIL, math.ceil(2 * max(shape) * self._coarseness))
        self.pupil_size = whole_number(pupil_size or needed, "pupil_size", minimum=16)

    def _store(self, name: str, value: Any) -> None:
        if name == "diversity":
            if value is None:
                self._forget(name)
                return self.register_buffer(name, None)
            # Numbers in a list must not turn the operator into a double one.
            is_plain = not hasattr(value, "dtype")
            tensor = self._register(name, torch.tensor(value) if is_plain else value)
            if tensor.ndim not in (2, 3) or (tensor.ndim == 2 and tensor.is_complex()):
                raise ValueError(
                    "diversity must be Zernike coefficients (K, terms) or maps (K, h, w), one for "
                    f"each frame; got shape {tuple(tensor.shape)}"
                )
            return None
        shape = tuple(np.shape(value))
        if len(shape) > (name == "defocus") or 0 in shape:
            raise ValueError(f"{name} must be one number{' or a list' * (name == 'defocus')}")
        check = finite if name == "defocus" else positive
        plain = np.ravel(value.tolist() if isinstance(value, Tensor) else value).tolist()
        numbers = tuple(check(number, name) for number in plain)
        if not isinstance(value, Tensor):
            value = numbers if shape else numbers[0]
        is_kept = isinstance(value, nn.Parameter) or not isinstance(value, Tensor)
        return self._store_length(name, value if is_kept else as_double(value).clone())

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return super()._shapes() | {"defocus": tuple(np.shape(self.defocus))}

    def _number(self, name: str) -> float:
        return float(as_double(getattr(self, name)).detach())

    @property
    def _coarseness(self) -> float:
        """The pixel over λ/(2·NA). Above a half, the camera undersamples the intensity."""
        wavelength, pixel, aperture = map(self._number, self._lengths[:3])
        return 2 * aperture * pixel / wavelength

    def _check(self) -> None:
        wavelength, pixel, aperture, index = map(self._number, self._lengths[:4])
        if aperture >= index:
            raise ValueError(
                f"the numerical aperture {aperture:g} must be below the refractive index "
                f"{index:g}; give refractive_index (--refractive-index), such as 1.33 for water "
                "or 1.518 for oil"
            )
        if self._coarseness > 1 + 1e-9:
            raise ValueError(
                f"a pixel of {pixel:.3g} m is too coarse for this aperture, which needs at most "
                f"λ/(2·NA) = {wavelength / (2 * aperture):.3g} m. Give the pixel size at the "
                "sample, which is the camera's over the magnification; or magnify more"
            )
        planes = np.shape(self.defocus)
        if self.diversity is not None and planes not in ((), (1,), self.diversity.shape[:1]):
            raise ValueError(
                f"there are {planes[0]} defocus distances but {len(self.diversity)} diversities; "
                "give one of each for every frame"
            )

    @derived
    def signal_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.pupil_size, self.pupil_size

    @derived
    def measurement_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        stack = np.shape(self.defocus) if self.diversity is None else self.diversity.shape[:1]
        return *stack, *self.frame_shape

    @property
    def _point_spread(self) -> "PointSpread":  # type: ignore[override]
        return self

    def detector_stage(self) -> Readout | None:
        if not self.vectorial and self.subpixels == 1:
            return None
        stack, fine = self.measurement_shape[:-2], (n * self.subpixels for n in self.frame_shape)
        shape, modes = (*stack, *[6] * self.vectorial, *fine), (len(stack),) * self.vectorial
        return Readout(shape, modes, subpixels=self.subpixels)

    def _sines(self) -> tuple[Tensor, Tensor]:
        """Of the angle to the axis, along the rows and the columns. Rim cells take the rim's."""
        line = zernike.grid(self.pupil_size)
        rim = as_double(self.numerical_aperture) / as_double(self.refractive_index)
        scale = rim / torch.hypot(line[:, None], line).clamp_min(1)
        return scale * line[:, None], scale * line

    def _focusing(self, distances: Tensor) -> Tensor:
        """The phase (K, N, N) of each defocus in radians, without the carrier."""
        down, across = self._sines()
        waves = distances * as_double(self.refractive_index) / as_double(self.wavelength)
        return 2 * math.pi * defocus_turns(waves.reshape(-1, 1, 1), down**2 + across**2)

    def _known_pupils(self) -> Tensor:
        """(K, N, N): the defocus and the diversity of each frame, on the host."""
        lenses = torch.exp(1j * self._focusing(as_double(self.defocus)))
        if self.diversity is None:
            return lenses
        given = to_precision(self.diversity.cpu(), torch.float64)
        if given.ndim == 2:
            waves = torch.tensordot(given, zernike.polynomials(self.pupil_size, given.shape[1]), 1)
            return lenses * torch.exp(2j * math.pi * waves / as_double(self.wavelength))

        def resized(maps: Tensor) -> Tensor:
            return functional.interpolate(maps[None], self.signal_shape, mode="bicubic")[0]

        if given.is_complex():
            return lenses * torch.complex(resized(given.real), resized(given.imag))
        return lenses * torch.exp(1j * resized(given))

    def _dipoles(self) -> Tensor:
        """(6, N, N): what each of three dipoles gives to each of two polarisations."""
        down, across = self._sines()
        bend = 1 / (1 + root(1 - down**2 - across**2))
        cross = -bend * down * across
        factors = [1 - bend * across**2, cross, across, cross, 1 - bend * down**2, down]
        return torch.stack(factors) / math.sqrt(2)

    def _matrices(self, like: Tensor) -> list[Tensor]:
        """The factors on x, and the transforms of the rows and the columns."""

        def compute() -> list[Tensor]:
            self._check()
            lenses = self._known_pupils() * zernike.disc(self.pupil_size)
            lenses = lenses[:, None] * self._dipoles() if self.vectorial else lenses
            found = [lenses.view(*field_shape(self)[:-2], *self.signal_shape)]
            rim = lengths[2] * lengths[1] / lengths[0]  # in cycles for each pixel
            for size in self.frame_shape:
                places = (zernike.grid(size * self.subpixels) + 1) * size / 2 - 0.5 - size // 2
                turns = places[:, None] * zernike.grid(self.pupil_size) * rim
                step = 2 * rim / (self.pupil_size * self.subpixels)
                found.append(torch.exp(2j * math.pi * turns) * step.sqrt())
            return [part.to(dtype).to(like.device) for part in found]

        dtype = like.dtype.to_complex()
        lengths = [as_double(getattr(self, name)) for name in self._lengths]
        shapes = self.frame_shape, self.pupil_size, self.vectorial, self.subpixels
        tensors = lengths + [self.diversity] * (self.diversity is not None)
        return self._cache.get("matrices", (shapes, dtype, like.device), tensors, compute)  # type: ignore[arg-type]

    def forward(self, x: ArrayLike) -> Tensor:
        pupil = self._checked(x, "x", self.signal_shape)
        lenses, rows, columns = self._matrices(pupil)
        spectra = lenses * pupil[(..., *[None] * (lenses.ndim - 2), slice(None), slice(None))]
        with full_precision(pupil.device):
            return rows @ (spectra @ columns.T)

    def adjoint(self, w: ArrayLike) -> Tensor:
        field = self._checked(w, "w", field_shape(self))
        lenses, rows, columns = self._matrices(field)
        with full_precision(field.device):
            spectra = rows.mH.resolve_conj() @ field.to(rows.dtype) @ columns.conj()
        spectra = spectra * lenses.conj()
        return spectra.sum(tuple(range(-lenses.ndim, -2))) if lenses.ndim > 2 else spectra

    def squared_row_norms(self, precision: torch.dtype, device: torch.device) -> Tensor:
        lenses = self._matrices(torch.empty(0, dtype=precision, device=device))[0]
        planes = math.prod(self.measurement_shape[:-2])
        return power(lenses).sum() * (self._coarseness / self.pupil_size) ** 2 / planes

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        """A smooth pupil sends nearly all its light to each frame."""
        inside = self.seen_pixels().flatten().to(device, precision)
        return Balance(None, inside / math.prod(self.measurement_shape[:-2]))

    def seen_pixels(self) -> Tensor:
        return zernike.disc(self.pupil_size) > 0

    def first_guess(self, seed: int) -> Tensor:
        """The perfect lens."""
        return self.seen_pixels().float()

    def guess_from(self, intensity: Tensor) -> Tensor:
        """The perfect lens, tilted to where the light is."""
        frames = intensity.reshape(len(intensity), -1, *self.frame_shape)
        spot = (frames - frames.mean((2, 3), keepdim=True)).relu().square().sum(1)
        line = (math.pi * self._coarseness * zernike.grid(self.pupil_size)).to(spot.dtype)
        tilts = []
        for profile in (spot.sum(2), spot.sum(1)):
            places = torch.arange(profile.shape[1], device=spot.device) - profile.shape[1] // 2
            offset = ratio((profile * places).sum(1, True), profile.sum(1, True))
            tilts.append(torch.exp(-1j * offset * line.to(spot.device)))
        return tilts[0][:, :, None] * tilts[1][:, None] * self.seen_pixels().to(spot.device)

    def doubts(self, fits_poorly: bool) -> list[str]:
        sine = self._number("numerical_aperture") / self._number("refractive_index")
        farthest = float(as_double(self.defocus).detach().abs().max())
        radius = farthest * sine / self._number("pixel_size")
        if radius < self.pupil_size / self._coarseness - max(self.frame_shape) / 2:
            return []
        return [
            f"A defocus of {farthest:.3g} spreads the spot over {2 * radius:.3g} pixels, far more "
            "than a frame. Check that it is in metres at the sample. If it is, use larger frames "
            "or a larger pupil_size."
        ]

    def zernike(self, x: ArrayLike, terms: int = 15, *, order: str = "noll") -> Tensor:
        """The coefficients (..., terms) of the wavefront W in P = |P|·exp(2πi W/λ), in metres rms.

        The angle runs from the column axis towards the row axis. The piston is given as zero,
        since no intensity shows it.

        Args:
            x: pupils (..., *signal_shape). Their phase may wrap.
            terms: how many to give.
            order: in "noll", entry k is Noll's term k + 1. In "ansi" it is term k of ANSI Z80.28.
        """
        pupils = as_floating(x, "x")
        if pupils.shape[-2:] != self.signal_shape:
            raise ValueError(f"x must be a pupil {self.signal_shape}; got {tuple(pupils.shape)}")
        wanted = zernike.noll_entries(
            whole_number(terms, "terms"), one_of(order, "order", zernike.ORDERS)
        )
        degree = max(DEGREE, zernike.degree_of(terms - 1))
        if 2 * degree > self.pupil_size:
            raise ValueError(f"{terms} terms need a pupil_size of at least {2 * degree}")
        flat = pupils.reshape(-1, *self.signal_shape)
        found = torch.stack(
            [zernike.expand_phase(own, zernike.count_terms(degree))[0] for own in flat]
        )
        metres = functional.pad(found[:, 1:], (1, 0)) * self._number("wavelength") / (2 * math.pi)
        return metres[:, wanted].view(*pupils.shape[:-2], terms).to(flat.real.dtype).to(flat.device)
