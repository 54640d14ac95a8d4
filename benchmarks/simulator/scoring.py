"""How far a picture is from the truth, once all that the data cannot show is forgiven."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, signal

from benchmarks.simulator.instrument import Truth
from benchmarks.simulator.optics import dot, frequencies

# A good picture's error is at most this share of the object's contrast, which is a correlation of
# 0.92. On contact sheets every feature is then in its place; from 0.5 on, false ones appear.
GOOD = 0.4

# Of each ambiguity, how many numbers it has and how far they may go from the first alignment:
# pixels, radians and nepers across the region, λz in square pixels, and a share.
FREEDOMS = {
    "shift": (2, 2.0),
    "ramp": (2, 3.0),
    "slope": (2, 1.0),
    "defocus": (1, 5.0),
    "magnification": (1, 0.1),
}


class Comparison(NamedTuple):
    """A picture beside the truth.

    Attributes:
        score: the error over the truth's own spread, so that a flat picture scores about 1.
        error: the error over the norm of the truth.
        picture: aligned and in the instrument's band, (h, w), and NaN outside the well-lit region.
        truth: likewise.
    """

    score: float
    error: float
    picture: np.ndarray
    truth: np.ndarray

    @property
    def is_good(self) -> bool:
        return self.score <= GOOD


def compare(picture: np.ndarray, truth: Truth) -> Comparison:
    """score = min ‖B·W·(c·picture − truth)‖ / min ‖B·W·(c − truth)‖.

    W keeps the well-lit region and B the band. The minima are over the complex factor c and any
    phase smoother than `truth.lowest`, and the first also over a shift and `truth.ambiguities`.
    The picture (H, W) has the truth's pitch, and any size and origin.
    """
    view, picture = _View(truth), np.asarray(picture, dtype=complex)
    if not np.isfinite(picture).all() or not picture.any():
        picture = np.ones_like(picture)  # it shows as much as a flat one
    candidates = [picture, *[picture[::-1, ::-1].conj()] * ("twin" in truth.ambiguities)]
    return min((_align(candidate, view) for candidate in candidates), key=lambda c: c.score)


class _View:
    """The box around the well-lit region, and what the instrument sees in it."""

    def __init__(self, truth: Truth) -> None:
        self.truth = truth
        self.box = ndimage.find_objects(truth.region.astype(int))[0]
        self.region = truth.region[self.box]
        self.places = (
            np.indices(self.region.shape) - (np.array(self.region.shape) - 1)[:, None, None] / 2
        )
        # The room around the box keeps the filter from wrapping.
        self._size = fft.next_fast_len(max(self.region.shape) + 8)
        self._band = 0.5 ** ((np.hypot(*frequencies(self._size, 1)) / truth.band) ** 8)
        self._spectrum = fft.fft2(truth.field)
        self._squared = (frequencies(len(truth.field), 1) ** 2).sum(0)

    def target(self, defocus: float = 0.0) -> np.ndarray:
        """The truth in the box, after a Fresnel flight of λz = `defocus` square pixels."""
        if not defocus:
            return self.truth.field[self.box]
        return fft.ifft2(self._spectrum * np.exp(-1j * np.pi * defocus * self._squared))[self.box]

    def seen(self, plane: np.ndarray) -> np.ndarray:
        """B·W·plane."""
        spectrum = fft.fft2(plane * self.region, (self._size, self._size))
        return fft.ifft2(spectrum * self._band)[: plane.shape[0], : plane.shape[1]]

    def matched(self, plane: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The plane with the factor, and the smooth phase, that bring it closest to the target."""
        if self.truth.lowest:
            width = np.sqrt(np.log(2) / 2) / (np.pi * self.truth.lowest)  # passes half there
            product = self.region * target * plane.conj()
            smooth = ndimage.gaussian_filter(product, width, mode="constant")
            plane = plane * np.exp(1j * np.angle(smooth))
        ours = self.seen(plane)
        return plane * np.vdot(ours, self.seen(target)) / (np.vdot(ours, ours).real or 1)


def _clipped(plane: np.ndarray, limit: float) -> np.ndarray:
    """The plane over the limit, with its modulus cut off at one."""
    return plane / np.maximum(limit, np.abs(plane))


def _differences(plane: np.ndarray) -> list[np.ndarray]:
    """x(r + d)·conj x(r) along each axis, which a ramp changes only by a constant factor."""
    return [np.roll(plane, -1, axis) * np.roll(plane, 1, axis).conj() for axis in (0, 1)]


def _correlation(picture: np.ndarray, view: _View) -> np.ndarray:
    """The normalised cross-correlation with the truth in the region, for each corner of the box."""

    def correlate(plane: np.ndarray, template: np.ndarray) -> np.ndarray:
        return signal.correlate(plane, template, "valid", "fft")

    region, match, variance = 1.0 * view.region, 0.0, 0.0
    for ours, whole in zip(_differences(picture), _differences(view.truth.field), strict=True):
        true = whole[view.box]
        match += np.abs(correlate(ours, region * (true - true[view.region].mean())))
        variance += correlate(np.abs(ours) ** 2, region)
        variance -= np.abs(correlate(ours, region)) ** 2 / region.sum()
    # The floor keeps rounding errors in an empty part of the picture from winning.
    return match / np.sqrt(np.maximum(variance, 1e-11))


def _strongest_ramp(product: np.ndarray) -> np.ndarray:
    """The frequency (2,) of the highest peak in a plane's spectrum."""
    size = 4 * max(product.shape)
    peak = np.abs(fft.fft2(product, (size, size))).argmax()
    return fft.fftfreq(size)[list(np.unravel_index(peak, (size, size)))]


def _align(picture: np.ndarray, view: _View) -> Comparison:
    """Find whole pixels and the ramp globally, and then fit every ambiguity by least squares."""
    height, width = view.region.shape
    room = max(6, height - picture.shape[0], width - picture.shape[1])
    limits = 10 * np.quantile(np.abs(picture[picture != 0]), [0.3, 0.9])
    picture = np.pad(picture, room, "edge")
    # Barely lit pixels can hold anything, and must neither swamp the search nor ring in the spline.
    quality = np.max([_correlation(_clipped(picture, limit), view) for limit in limits], 0)
    corner = np.array(np.unravel_index(quality.argmax(), quality.shape))
    window = view.region * picture[corner[0] : corner[0] + height, corner[1] : corner[1] + width]
    picture = _clipped(picture, np.abs(window).max() or 1)
    if "ramp" in view.truth.ambiguities:
        ramp = _strongest_ramp(window * view.target().conj())
        picture = picture * np.exp(-2j * np.pi * dot(ramp, np.indices(picture.shape)))
    spline = ndimage.spline_filter(picture, 5, output=complex)
    centre = corner + (np.array([height, width]) - 1) / 2
    free = [name for name in FREEDOMS if name in ("shift", *view.truth.ambiguities)]
    owners = np.array([name for name in free for _ in range(FREEDOMS[name][0])])
    limits = np.array([FREEDOMS[name][1] for name in owners])

    def aligned(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = {name: np.zeros(count) for name, (count, _) in FREEDOMS.items()}
        value |= {name: (shares * limits)[owners == name] for name in free}
        places = (
            view.places * (1 + value["magnification"]) + (centre + value["shift"])[:, None, None]
        )
        plane = ndimage.map_coordinates(spline, places, order=5, prefilter=False, mode="mirror")
        plane *= np.exp(dot(value["slope"] + 1j * value["ramp"], view.places) / max(height, width))
        target = view.target(value["defocus"].item())
        return view.matched(plane, target), target

    def spread(target: np.ndarray) -> float:
        flat = view.matched(np.ones_like(target), target)
        return float(np.linalg.norm(view.seen(flat - target)))

    scale = spread(view.target())

    def misfit(shares: np.ndarray) -> np.ndarray:
        return view.seen(np.subtract(*aligned(shares))).ravel().view(float) / scale

    start = np.zeros(len(owners))
    best = optimize.least_squares(misfit, start, bounds=(-1, 1), ftol=1e-3, max_nfev=20).x
    plane, target = aligned(best)
    distance = float(np.linalg.norm(view.seen(plane - target)))
    # Dividing by the filtered region undoes the darkening of its rim.
    rim = np.where(view.region, view.seen(np.ones_like(target)).real, np.nan)
    shown = (view.seen(each) * (1 / rim) for each in (plane, target))
    error = distance / float(np.linalg.norm(view.seen(target)))
    return Comparison(distance / spread(target), error, *shown)
