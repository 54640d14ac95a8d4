"""The base of operators that multiply windows of a plane by one aperture."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchphase._tensors import ArrayLike, any_true, power, ratio, tracks_gradient
from torchphase.operators.base import Operator, field_shape
from torchphase.operators.row_blocks import RowBlock, interleaved
from torchphase.operators.scanning.windows import Scan
from torchphase.operators.structure import ScanPath
from torchphase.operators.sweep import Part, add_products

FEWEST_RUNS, LONGEST_RUN, RUN_DAMPING = 16, 8, 0.2
# Shifted apertures are kept between the sweeps of a call up to this many entries in all.
MOST_KEPT_ENTRIES = 2**25


class Scanning(Operator):
    """wⱼ = D(aperture, shifted by the fraction of position j, ⊙ window j of a plane).

    A subclass says what the aperture, the positions and D are.

    Attributes:
        anchors: while positions are fitted, the whole pixels that their windows keep to. The
            loss is smooth for as long as these stay.
    """

    anchors: Tensor | None = None

    @property
    def _scan_path(self) -> ScanPath:  # type: ignore[override]
        return ScanPath(self)

    def aperture(self) -> Tensor:
        """The complex modes (M, h, w) that each window is multiplied by."""
        raise NotImplementedError

    def corners(self) -> Tensor:
        """The top-left corners (J, 2) of the windows, in fractional pixels of the plane."""
        raise NotImplementedError

    def _apertures(self, scan: Scan, aperture: Tensor) -> Tensor:
        """The `aperture()` at each position of a run: (K, M, h, w), or (M, h, w) if whole."""
        return scan.shift(aperture)

    def _to_detector(self, scan: Scan, waves: Tensor) -> Tensor:
        """D, from (..., K, M, h, w) to (..., K, M, *frame)."""
        raise NotImplementedError

    def _from_detector(self, scan: Scan, w: Tensor) -> Tensor:
        """The adjoint of `_to_detector`."""
        raise NotImplementedError

    def _nearest(self, corners: Tensor) -> Tensor:
        return corners.round()

    def whole_corners(self, corners: Tensor) -> Tensor:
        """The nearest windows inside the plane; a shift of the aperture supplies the rest."""
        nearest = self._nearest(corners.detach()).clamp_min(0)
        room = zip(nearest.unbind(1), self._plane, self._window, strict=True)
        return torch.stack([line.clamp_max(size - width) for line, size, width in room], dim=1)

    @property
    def _window(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def _plane(self) -> tuple[int, ...]:
        return self.signal_shape

    def _placed(self, like: Tensor) -> Callable[[Any], Scan]:
        """From a slice or an index of the positions, as they are now, to their windows."""
        corners = self.corners().to(like.device)
        whole = self.whole_corners(corners) if self.anchors is None else self.anchors
        remainder = (corners - whole).to(like.dtype.to_real())
        # Asking an accelerator whether there are any fractions would cost more than shifting.
        shifts = tracks_gradient(remainder) or any_true(remainder != 0)
        shape, window, whole = self._plane, self._window, whole.long()
        return lambda rows: Scan(
            shape, window, whole[rows], remainder[rows] if shifts else None, rows
        )

    def _scans(self, slices: list[slice], like: Tensor) -> list[Scan]:
        return list(map(self._placed(like), slices))

    def _block_scans(self, batch: int, aperture: Tensor) -> list[tuple[slice, Scan]]:
        """The positions in runs that fit one block each."""
        slices = self._slices(batch * aperture.numel(), aperture.device)
        return list(zip(slices, self._scans(slices, aperture), strict=True))

    def _spread(self, scan: Scan, apertures: Callable[[], Tensor], plane: Tensor) -> Tensor:
        field = self._to_detector(scan, apertures() * scan.windows(plane).unsqueeze(-3))
        return field.reshape(*plane.shape[:-2], len(scan), *field_shape(self)[1:])

    def _gather(
        self, scan: Scan, apertures: Callable[[], Tensor], w: Tensor, total: Tensor | None
    ) -> Tensor:
        frame = self.measurement_shape[1:]
        w = w.reshape(*w.shape[: w.ndim + 1 - len(field_shape(self))], -1, *frame)
        waves = add_products(None, apertures().conj(), self._from_detector(scan, w), -3)
        return scan.add_windows(waves, total)

    def forward_rows(self, x: Tensor, rows: slice) -> Tensor:
        aperture = self.aperture()
        place = functools.partial(self._placed, aperture)
        if torch.is_grad_enabled():
            scan = place()(rows)
        else:  # placing all the windows for each block would take quadratic time
            scan = self._cache.while_unchanging("places", aperture.dtype, place)(rows)
        return self._spread(scan, lambda: self._apertures(scan, aperture), x)

    def forward(self, x: ArrayLike) -> Tensor:
        signal = self._checked(x, "x", self.signal_shape)
        return self.forward_rows(self.before_parts(signal), slice(None))

    def adjoint(self, w: ArrayLike) -> Tensor:
        field, aperture = self._checked(w, "w", field_shape(self)), self.aperture()
        (scan,) = self._scans([slice(None)], aperture)
        return self.after_parts(
            self._gather(scan, lambda: self._apertures(scan, aperture), field, None)
        )

    def parts(self, batch: int, precision: torch.dtype, device: torch.device) -> list[Part]:
        aperture = self.aperture()
        runs = self._block_scans(batch, aperture)
        share = MOST_KEPT_ENTRIES / (self.measurement_shape[0] * aperture.numel())
        shift = functools.partial(self._apertures, aperture=aperture)
        kept, latest = functools.cache(shift), functools.lru_cache(1)(shift)
        tracked = tracks_gradient(*self.parameters(), *self.buffers())
        parts = []
        for index, (rows, scan) in enumerate(runs):
            shifted = functools.partial(
                kept if tracked or index < share * len(runs) else latest, scan
            )
            if tracked:
                shifted()  # a checkpointed step must do the same work when it is recomputed
            maps = (functools.partial(map, scan, shifted) for map in (self._spread, self._gather))
            parts.append(Part(rows, *maps))
        return parts

    def runs(self) -> list[slice]:
        """The positions in runs of a length that only their number sets, in scattered order."""
        count = self.measurement_shape[0]
        size = max(1, min(LONGEST_RUN, count // FEWEST_RUNS))
        return interleaved([slice(k, min(k + size, count)) for k in range(0, count, size)])

    def row_blocks(self, precision: torch.dtype, device: torch.device) -> list[RowBlock]:
        aperture, runs = self.aperture(), self.runs()
        light, gain = power(aperture).sum(0), self.plane_gain(precision, device)
        shift = functools.partial(self._apertures, aperture=aperture)
        latest = functools.lru_cache(1)(shift)
        every, *scans = self._scans([slice(None), *runs], aperture)
        fits_a_block = len(every) * aperture.numel() <= self.block_budget(device)

        def shifted(scan: Scan) -> Callable[[], Tensor]:
            if torch.is_grad_enabled():  # a checkpointed step must do the same work again
                return functools.partial(shift, scan)
            if fits_a_block and not every.is_whole:
                return lambda: latest(every)[scan.rows]
            return functools.partial(latest, scan)

        def forward(scan: Scan, x: Tensor) -> Tensor:
            return self._spread(scan, shifted(scan), self.before_parts(x))

        def correct(scan: Scan, w: Tensor, x: Tensor) -> Tensor:
            change = self._gather(scan, shifted(scan), w, None) * run_inverse(scan, light)
            return x + self.after_parts(change) / gain

        return [
            RowBlock(rows, functools.partial(forward, scan), functools.partial(correct, scan))
            for rows, scan in zip(runs, scans, strict=True)
        ]

    def run(self, rows: slice) -> Scan:
        """The windows of some positions."""
        return self._scans([rows], self.aperture())[0]

    def plane_gain(self, precision: torch.dtype, device: torch.device) -> Tensor | float:
        """The factor on the power of everything but the aperture."""
        return self.squared_row_norms(precision, device) / Scanning.squared_row_norms(
            self, precision, device
        )

    def coverage(self, shifted: bool = True) -> Tensor:
        """Σⱼ |aperture|² at each pixel of the plane; at the nearest pixels unless `shifted`."""
        aperture, total = self.aperture(), None
        for _, scan in self._block_scans(1, aperture):
            light = power(self._apertures(scan, aperture) if shifted else aperture).sum(-3)
            total = scan.add_windows(light.expand(len(scan), *self._window), total)
        assert total is not None
        return total

    def seen_by_aperture(self, plane: Tensor) -> Tensor:
        """Σ |window|² over the samples and positions, (h, w): how much each entry acts."""
        light = power(plane).sum(0)
        sums = (scan.windows(light).sum(0) for _, scan in self._block_scans(1, self.aperture()))
        return functools.reduce(Tensor.add_, sums)

    def first_guess(self, seed: int) -> Tensor:
        """A uniform, transparent object."""
        return torch.ones(self.signal_shape)

    def squared_row_norms(self, precision: torch.dtype, device: torch.device) -> Tensor:
        return power(self.aperture()).sum() / math.prod(self._window)


def run_inverse(scan: Scan, light: Tensor) -> Tensor:
    """One over the light that a run puts on the plane, damped where that is dim.

    Maiden, Johnson and Li, "Further improvements to the ptychographical iterative engine".
    """
    coverage = scan.add_windows(light.expand(len(scan), *light.shape), None)
    return ratio(1, coverage.lerp(coverage.max(), RUN_DAMPING))
