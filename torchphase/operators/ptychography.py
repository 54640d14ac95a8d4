"""Scanning a probe across an object."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchphase._tensors import ArrayLike, as_floating, as_tensor, power, ratio
from torchphase.operators.base import Balance, Operator
from torchphase.operators.sweep import Part

# Pixels with less than this share of the peak illumination are updated more slowly.
ILLUMINATION_FLOOR = 1e-2


class Ptychography(Operator):
    """wⱼ = D(probe ⊙ x[rⱼ : rⱼ + h, cⱼ : cⱼ + w]), with D the orthonormal FFT or a propagator.

    Each window sits at the nearest whole pixel, and a Fourier shift of the probe supplies the
    remainder. Rodenburg and Faulkner, "A phase retrieval algorithm for shifting illumination".

    Args:
        probe: (h, w). An `nn.Parameter` is trainable.
        positions: (J, 2), the top-left corner (row, column) of each window in pixels. If some are
            negative the object grows to hold them, and `origin` is the position of x[0, 0].
        propagator: an operator from (h, w) to the detector, such as a `Propagation` to one
            distance. By default the far field, with DC at index 0.
        signal_shape: the object's shape; by default the smallest that holds every window.
    """

    probe: Tensor
    positions: Tensor

    def __init__(
        self,
        probe: ArrayLike,
        positions: ArrayLike,
        *,
        propagator: Operator | None = None,
        signal_shape: Sequence[int] | None = None,
    ) -> None:
        probe, points = as_tensor(probe, "probe"), as_floating(positions, "positions").detach()
        if probe.ndim != 2:
            raise ValueError(f"probe must have shape (h, w); got {tuple(probe.shape)}")
        if points.ndim != 2 or points.shape[1] != 2 or not len(points) or points.is_complex():
            raise ValueError(
                f"positions must be real with shape (J, 2), as (row, column) in pixels; got "
                f"{tuple(points.shape)}"
            )
        if not points.isfinite().all():
            raise ValueError("positions holds NaN or infinity; every entry must be finite")
        if 0 < (points - points[0]).abs().max() < 0.01:
            raise ValueError("positions span under 0.01 pixels; divide metres by the pixel size")
        if propagator is not None and propagator.signal_shape != probe.shape:
            raise ValueError(
                f"the propagator must take the probe's shape {tuple(probe.shape)}; it takes "
                f"{propagator.signal_shape}"
            )
        origin = points.round().amin(0).clamp_max(0)
        extent = (points.round() - origin).amax(0).tolist()
        needed = tuple(int(end) + size for end, size in zip(extent, probe.shape, strict=True))
        frame = probe.shape if propagator is None else propagator.measurement_shape
        frame = frame[1:] if len(frame) == 3 and frame[0] == 1 else frame
        super().__init__(needed if signal_shape is None else signal_shape, (len(points), *frame))
        if len(self.signal_shape) != 2 or min(map(int.__sub__, self.signal_shape, needed)) < 0:
            raise ValueError(f"signal_shape must be at least {needed} to hold every window")
        self.propagator = propagator
        self.is_far_field = propagator is None
        self.has_orthogonal_columns = propagator is None or propagator.has_orthogonal_columns
        self.origin = (int(origin[0]), int(origin[1]))
        self._subpixel = bool((points != points.round()).any())
        stored = self._register("probe", probe, make_complex=True)
        self._register("positions", points.to(stored.device, stored.dtype.to_real()))

    def _load_from_state_dict(self, *arguments: object) -> None:  # type: ignore[override]
        super()._load_from_state_dict(*arguments)  # type: ignore[call-arg,arg-type]
        self._subpixel = bool((self.positions != self.positions.round()).any())

    def scan(self, rows: slice = slice(None)) -> "Scan":
        """The geometry of a run of positions."""
        return Scan(self, self.positions[rows])

    def scans(self, batch: int, device: torch.device) -> list[tuple[slice, "Scan"]]:
        """The positions in runs that fit one block each."""
        return [
            (rows, self.scan(rows)) for rows in self._slices(batch * self.probe.numel(), device)
        ]

    def forward(self, x: ArrayLike) -> Tensor:
        scan = self.scan()
        return scan.forward(scan.shifted(self.probe), self._checked(x, "x", self.signal_shape))

    def adjoint(self, w: ArrayLike) -> Tensor:
        scan, field = self.scan(), self._checked(w, "w", self.measurement_shape)
        return scan.add_adjoint(scan.shifted(self.probe), field, None)

    def parts(self, batch: int, precision: torch.dtype, device: torch.device) -> list[Part]:
        runs = [(rows, scan, scan.shifted(self.probe)) for rows, scan in self.scans(batch, device)]
        return [
            Part(rows, partial(scan.forward, probes), partial(scan.add_adjoint, probes))
            for rows, scan, probes in runs
        ]

    def illumination(self) -> Tensor:
        """Σⱼ |probe|² at each pixel of the object: the diagonal of AᴴA in the far field."""
        total = None
        for _, scan in self.scans(1, self.probe.device):
            total = scan.add_windows(power(scan.shifted(self.probe)), total)
        assert total is not None
        return total

    def squared_row_norms(self, precision: torch.dtype, device: torch.device) -> Tensor:
        if self.propagator is None:
            return power(self.probe).mean()
        return (
            power(self.probe).mean() * self.propagator.squared_row_norms(precision, device).mean()
        )

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        lit = self._cached("illumination", self.illumination)
        gain = (
            1.0 if self.propagator is None else self.propagator.balance(precision, device).inverse
        )
        numerator = torch.as_tensor(gain).mean() * (lit > 0)
        damped, undamped = (
            ratio(numerator, torch.maximum(lit, floor * lit.max())).flatten()
            for floor in (ILLUMINATION_FLOOR, torch.finfo(precision).eps)
        )
        return Balance(None, damped, undamped)

    def first_guess(self, seed: int) -> Tensor:
        """A uniform, transparent object."""
        return torch.ones(self.signal_shape)


class Scan:
    """The linear steps between object, exit waves and detector for a run of K positions."""

    def __init__(self, operator: Ptychography, positions: Tensor) -> None:
        self._shape = operator.signal_shape
        self._window = operator.probe.shape
        self._frame = operator.measurement_shape[1:]
        self._propagator = operator.propagator
        nearest = positions.round()
        row, column = (nearest[:, axis].long() - operator.origin[axis] for axis in (0, 1))
        self._corners = row * self._shape[1] + column
        down, across = (torch.arange(size, device=positions.device) for size in self._window)
        self._offsets = (down[:, None] * self._shape[1] + across).flatten()
        self._ramps = None
        if operator._subpixel:
            remainder = positions - nearest
            self._ramps = [_ramp(remainder[:, axis], self._window[axis]) for axis in (0, 1)]

    def _shift(self, planes: Tensor, back: bool = False) -> Tensor:
        if self._ramps is None:
            return planes
        down, across = (ramp.conj() if back else ramp for ramp in self._ramps)
        return torch.fft.ifft2(torch.fft.fft2(planes) * (down[:, :, None] * across[:, None, :]))

    def shifted(self, probe: Tensor) -> Tensor:
        """The probe at each position's sub-pixel offset, (K, h, w)."""
        return self._shift(probe).expand(len(self._corners), *self._window)

    def sum_unshifted(self, planes: Tensor) -> Tensor:
        """The adjoint of `shifted`: (K, h, w) to (h, w)."""
        return self._shift(planes, back=True).sum(-3)

    def _indices(self) -> Tensor:
        return (self._corners[:, None] + self._offsets).flatten()

    def windows(self, x: Tensor) -> Tensor:
        """The object under each position, (..., K, h, w)."""
        flat = x.flatten(-2)
        picked = flat.gather(-1, self._indices().expand(*flat.shape[:-1], -1))
        return picked.unflatten(-1, (-1, *self._window))

    def add_windows(self, windows: Tensor, total: Tensor | None) -> Tensor:
        """The adjoint of `windows`, added into `total`."""
        flat = windows.flatten(-3)
        if total is None:
            total = flat.new_zeros(*flat.shape[:-1], *self._shape)
        total.flatten(-2).scatter_add_(-1, self._indices().expand_as(flat), flat)
        return total

    def to_detector(self, waves: Tensor) -> Tensor:
        """Propagate exit waves. A far-field intensity does not show the sub-pixel shift."""
        if self._propagator is None:
            return torch.fft.fft2(waves, norm="ortho")
        field = self._propagator(self._shift(waves, back=True))
        return field.reshape(*waves.shape[:-2], *self._frame)

    def from_detector(self, w: Tensor) -> Tensor:
        """The adjoint of `to_detector`."""
        if self._propagator is None:
            return torch.fft.ifft2(w, norm="ortho")
        field = w.reshape(*w.shape[: -len(self._frame)], *self._propagator.measurement_shape)
        return self._shift(self._propagator.adjoint(field))

    def forward(self, probes: Tensor, x: Tensor) -> Tensor:
        """The fields of this run."""
        return self.to_detector(probes * self.windows(x))

    def add_adjoint(self, probes: Tensor, w: Tensor, total: Tensor | None) -> Tensor:
        """The adjoint of `forward`, added into `total`."""
        return self.add_windows(probes.conj() * self.from_detector(w), total)


def _ramp(shifts: Tensor, size: int) -> Tensor:
    frequencies = torch.fft.fftfreq(size, dtype=shifts.dtype, device=shifts.device)
    return torch.exp(-2j * math.pi * shifts[:, None] * frequencies)
