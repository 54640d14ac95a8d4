"""Scanning a probe across an object."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchphase._arguments import as_shape, whole_number
from torchphase._derived import derived
from torchphase._tensors import (
    ArrayLike,
    as_floating,
    as_tensor,
    is_readable,
    power,
    tracks_gradient,
)
from torchphase.operators.base import ILLUMINATION_FLOOR, Balance, Operator, floored_inverse
from torchphase.operators.ptychography.modes import with_weak_modes
from torchphase.operators.ptychography.refinement import Positions, Probe
from torchphase.operators.ptychography.steps import ScanSteps
from torchphase.operators.readout import Readout
from torchphase.operators.refinable import Refinable
from torchphase.operators.scanning import Scanning
from torchphase.operators.scanning.windows import Scan
from torchphase.operators.traits import Traits

# The object starts at the scan rather than at zero where that spares this many empty pixels.
MOST_EMPTY_PIXELS = 2**23
# The pixels by which an edited window may overhang the object, and the room given to refinement.
OVERHANG, MARGIN = 3, 8


class Ptychography(Scanning):
    """yⱼ = Σₘ |D(probeₘ ⊙ x[rⱼ : rⱼ + h, cⱼ : cⱼ + w])|², with D the FFT or a propagator.

    Each window sits at the nearest whole pixel, and a Fourier shift of the probe supplies the
    remainder. Rodenburg and Faulkner, "A phase retrieval algorithm for shifting illumination";
    for modes, Thibault and Menzel, "Reconstructing state mixtures from diffraction measurements".

    Args:
        probe: (h, w), or incoherent modes (M, h, w), which make the field (J, M, h, w). An
            `nn.Parameter` is trainable.
        positions: (J, 2), the top-left corner (row, column) of each window in pixels. If some are
            negative the object grows to hold them, and `origin` is the position of x[0, 0]. An
            `nn.Parameter` is trainable, and then `origin` stays where it is.
        propagator: an operator from (h, w) to the detector, such as a `Propagation` to one
            distance. By default the far field, orthonormal and with DC at index 0.
        signal_shape: the object's shape; by default the smallest that holds every window.
        modes: add weak modes to the probe until there are this many, as a start for refinement.
    """

    probe: Tensor
    positions: Tensor
    _inputs = ("probe", "positions")

    def __init__(
        self,
        probe: ArrayLike,
        positions: ArrayLike,
        *,
        propagator: Operator | None = None,
        signal_shape: Sequence[int] | None = None,
        modes: int = 1,
    ) -> None:
        super().__init__((1, 1), 1)
        self.propagator = propagator
        self._held: Tensor | None = None  # the origin, where it must not follow the positions
        self._is_far_off = False
        self._shape_without_margin = self.signal_shape
        self.probe = probe  # type: ignore[assignment]
        if whole_number(modes, "modes") > 1:
            self.modes = modes
        if propagator is not None and propagator.signal_shape != self._window:
            raise ValueError(
                f"the propagator must take the probe's shape {self._window}; it takes "
                f"{propagator.signal_shape}"
            )
        points = _checked_positions(positions).detach().cpu().double()
        first = points.round().amin(0).clamp_min(0)
        tight = points.amax(0) - first + torch.tensor(self._window, device=points.device)
        if signal_shape is None:
            self._is_far_off = bool((tight + first).prod() - tight.prod() > MOST_EMPTY_PIXELS)
        else:
            self.signal_shape = as_shape(signal_shape, "signal_shape")
            beyond = zip(first.tolist(), self.signal_shape, strict=False)
            self._is_far_off = any(start > max(size, 1000) for start, size in beyond)
        self._store("positions", positions, grow=signal_shape is None)
        slack = OVERHANG if isinstance(positions, nn.Parameter) else 0
        if len(self.signal_shape) != 2 or self._overhang() > slack:
            raise ValueError(f"signal_shape must be at least {self._needed()} to hold every window")

    def _store(self, name: str, value: Any, grow: bool = True) -> None:
        if name == "probe":
            shape = tuple(as_tensor(value, "probe").shape)
            if len(shape) not in (2, 3) or 0 in shape:
                raise ValueError(f"probe must have shape (h, w) or (M, h, w); got {shape}")
            self._register("probe", value, make_complex=True)
        else:
            points = _checked_positions(value)
            if not isinstance(points, nn.Parameter):
                # Single precision cannot hold a fraction of a pixel far from zero.
                precision = points.dtype if self._is_far_off else self.probe.dtype.to_real()
                points = points.to(self.probe.device, precision)
            self._register("positions", points)
            self._hold_origin()
        if grow and hasattr(self, "positions"):
            self._grow()

    def _hold_origin(self) -> None:
        """Training moves positions a little at a time, and x must not jump when one passes zero."""
        self._held = None
        if isinstance(self.positions, nn.Parameter):
            self._held = self._origin().cpu()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        probe = state.get(f"{prefix}probe")
        if (
            probe is not None
            and probe.shape != self.probe.shape
            and probe.shape[-2:] == self._window
        ):
            self.probe.data = self.probe.new_zeros(probe.shape)  # another number of modes
        super()._load_from_state_dict(state, prefix, *rest)
        if self._held is None or self._overhang() > OVERHANG:
            self._hold_origin()
            self._grow()

    def _exact_tensors(self) -> list[Tensor]:
        return [self.positions] * (self._is_far_off or isinstance(self.positions, nn.Parameter))

    def _origin(self) -> Tensor:
        if self._held is not None:
            return self._held.to(self.positions.device, self.positions.dtype)
        first = self.positions.detach().round().amin(0)
        return first if self._is_far_off else first.clamp_max(0)

    @property
    def origin(self) -> tuple[int, int]:
        """The position of x[0, 0]."""
        row, column = self._origin().tolist()
        return int(row), int(column)

    def _needed(self) -> tuple[int, ...]:
        ends = (self.positions.detach().round() - self._origin()).amax(0).tolist()
        return tuple(int(end) + size for end, size in zip(ends, self._window, strict=True))

    def _overhang(self) -> int:
        before = int((self._origin() - self.positions.detach().round()).max())
        return max(before, *map(int.__sub__, self._needed(), self.signal_shape))

    def _grow(self) -> None:
        if not self.positions.is_meta:
            self.signal_shape = tuple(map(max, self.signal_shape, self._needed()))

    @property
    def modes(self) -> int:
        """The number of incoherent modes. Setting it adds weak ones."""
        return len(self.probe) if self.probe.ndim == 3 else 1

    @modes.setter
    def modes(self, count: int) -> None:
        if whole_number(count, "modes") < self.modes:
            raise ValueError(f"the probe has {self.modes} modes already; pass probe[:{count}]")
        if count > self.modes:
            probe = with_weak_modes(self.aperture(), count)
            trainable = isinstance(self.probe, nn.Parameter)
            self.probe = nn.Parameter(probe.detach()) if trainable else probe

    @property
    def _window(self) -> tuple[int, ...]:
        return tuple(self.probe.shape[-2:])

    @derived
    def measurement_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        frame = self._window if self.propagator is None else self.propagator.measurement_shape
        return len(self.positions), *(frame[1:] if len(frame) == 3 and frame[0] == 1 else frame)

    @derived
    def is_far_field(self) -> bool:  # type: ignore[override]
        return self.propagator is None or self.propagator.is_far_field

    @derived
    def has_orthogonal_columns(self) -> bool:  # type: ignore[override]
        return self.propagator is None or self.propagator.has_orthogonal_columns

    @property
    def signal_pixel_size(self) -> tuple[float, ...] | None:
        return None if self.propagator is None else self.propagator.signal_pixel_size

    def traits(self) -> Traits:
        near = self.propagator is not None and self.propagator.traits().near_field
        return Traits(scan=True, near_field=near)

    def detector_stage(self) -> Readout | None:
        if self.probe.ndim == 2:
            return None
        frames, *frame = self.measurement_shape
        return Readout((frames, len(self.probe), *frame), modes=(1,))

    def aperture(self) -> Tensor:
        return self.probe.to(self.probe.dtype.to_complex()).reshape(-1, *self._window)

    def corners(self) -> Tensor:
        if self.anchors is None and is_readable(self.positions) and self._overhang() > OVERHANG:
            raise ValueError(
                f"the edited positions reach {self._overhang()} pixels beyond the object of shape "
                f"{self.signal_shape}; let it grow with op.positions = op.positions"
            )
        return self.positions - self._origin()

    def _nearest(self, corners: Tensor) -> Tensor:
        # Ties round to even, so rounding must come before the origin is taken off.
        origin = self._origin().to(corners.device)
        return (corners + origin).round() - origin

    def _to_detector(self, scan: Scan, waves: Tensor) -> Tensor:
        if self.propagator is None:  # a far-field intensity does not show the sub-pixel shift
            return torch.fft.fft2(waves, norm="ortho")
        return self.propagator(scan.shift(waves, back=True))

    def _from_detector(self, scan: Scan, w: Tensor) -> Tensor:
        if self.propagator is None:
            return torch.fft.ifft2(w, norm="ortho")
        batch = w.shape[: 1 - len(self.measurement_shape)]
        field = w.reshape(*batch, *self.propagator.measurement_shape)
        return scan.shift(self.propagator.adjoint(field))

    def scan(self, rows: slice = slice(None)) -> ScanSteps:
        """The steps from the object to the detector, one by one, for a run of positions."""
        return ScanSteps(self, rows)

    def scans(self, batch: int, device: torch.device) -> list[tuple[slice, ScanSteps]]:
        """The positions in runs that fit one block each."""
        slices = self._slices(batch * self.probe.numel(), device)
        return [(rows, self.scan(rows)) for rows in slices]

    def illumination(self) -> Tensor:
        """Σⱼ |probe|² at each pixel of the object: the diagonal of AᴴA in the far field."""
        if self.anchors is not None and not tracks_gradient(self.probe):
            return self.coverage(shifted=False)  # near enough while the positions move
        settings = self.signal_shape, None if self._held is None else tuple(self._held.tolist())
        return self._cache.get(
            "light", settings, [self.probe, self.positions], self.coverage
        ).clone()

    def seen_pixels(self) -> Tensor:
        with torch.no_grad():
            light = self.coverage(shifted=False)
        return light > 0.02 * light.max()

    def independent_measurements(self) -> int:
        """Each distinct position counts the pixels that its probe lights."""
        light = power(self.aperture().detach()).sum(0)
        area = float((light / light.sum()).square().sum().reciprocal())
        places = len(self.positions.detach().cpu().round().unique(dim=0))
        return int(places * min(area, math.prod(self.measurement_shape[1:])))

    def squared_row_norms(self, precision: torch.dtype, device: torch.device) -> Tensor:
        norms = super().squared_row_norms(precision, device)
        if self.propagator is None:
            return norms
        return norms * self.propagator.squared_row_norms(precision, device).mean()

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        light = self.illumination().flatten()
        if self.propagator is not None:
            light = light / self.propagator.balance(precision, device).inverse.real.mean()
        floors = (ILLUMINATION_FLOOR, torch.finfo(precision).eps)
        return Balance(None, *(floored_inverse(light, floor) for floor in floors))

    def refinable_quantities(self) -> dict[str, Refinable]:
        found: dict[str, Refinable] = {"probe": Probe(self, "probe")}
        found["positions"] = Positions(self, "positions", unit="px", reach=1.0)
        if self.propagator is not None and (inner := self.propagator.refinable_quantities()):
            found |= {
                k: v.behind_a_stage() for k, v in inner.items() if k not in (*found, "shifts")
            }
        return found

    @property
    def distances(self) -> Any:
        """Those of the propagator."""
        return self.propagator.distances  # type: ignore[union-attr]

    def with_margin(self, x: Tensor) -> Tensor:
        self._shape_without_margin = self.signal_shape
        self._held = self._origin().cpu() - MARGIN
        self.signal_shape = tuple(size + 2 * MARGIN for size in self.signal_shape)
        return padded(x, [MARGIN] * 4)

    def without_margin(self, x: Tensor) -> Tensor:
        before = self.origin
        self.signal_shape = self._shape_without_margin
        self._hold_origin()
        self._grow()
        margins = []
        for axis in (1, 0):
            start = before[axis] - self.origin[axis]
            margins += [start, self.signal_shape[axis] - x.shape[axis - 2] - start]
        return padded(x, margins)


def padded(x: Tensor, margins: list[int]) -> Tensor:
    """(B, H, W) with its edges repeated, or cut where a margin is negative."""
    if x.is_complex():
        return torch.complex(padded(x.real, margins), padded(x.imag, margins))
    return functional.pad(x, margins, mode="replicate")


def _checked_positions(positions: ArrayLike) -> Tensor:
    whole = as_tensor(positions, "positions")
    large = not whole.is_floating_point() and whole.numel() and whole.abs().max() > math.exp2(24)
    points = whole.cpu().double() if large else as_floating(whole, "positions")
    if points.ndim != 2 or points.shape[1] != 2 or not len(points) or points.is_complex():
        raise ValueError(
            f"positions must be real with shape (J, 2), as (row, column) in pixels; got "
            f"{tuple(points.shape)}"
        )
    if not points.isfinite().all():
        raise ValueError("positions holds NaN or infinity; every entry must be finite")
    if 0 < (points - points[0]).abs().max() < 0.01:
        raise ValueError("positions span under 0.01 pixels; divide metres by the pixel size")
    return points
