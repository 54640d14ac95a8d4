"""Finds the distance of holograms from the sharpness of the picture."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchphase._arguments import finite
from torchphase._tensors import ArrayLike, power, ratio, root
from torchphase.operators.base import Operator
from torchphase.operators.planes import blurred
from torchphase.problem.batch import prepare
from torchphase.reconstruction.inputs import check_values
from torchphase.reconstruction.result import ReconstructionWarning
from torchphase.refinement.instrument import detached_copy

COARSE_STEPS, FINE_STEPS, ZOOMS = 128, 9, 3
# A focus is clear if its peak rises this far in the logarithm, and this many times further than
# both any other peak and the chance ripple, which is about one over the root of the pixel count.
LEAST_RISE, LEAST_LEAD, LEAST_OVER_CHANCE = 0.03, 2.0, 8.0


@dataclasses.dataclass(frozen=True, eq=False)
class Focus:
    """What `autofocus` found.

    Attributes:
        distance: of the first frame, in metres. The others keep their distances from it. Without
            a clear focus it is the operator's own, unless that is zero.
        operator: a copy of the caller's, at that distance.
        note: why the focus is not to be trusted, or None if it is clear.
        distances, sharpness: the coarse curve.
    """

    distance: float
    operator: Operator
    note: str | None
    distances: Tensor
    sharpness: Tensor

    @property
    def is_clear(self) -> bool:
        """Whether one focus stands out."""
        return self.note is None


@torch.no_grad()
def autofocus(
    y: ArrayLike,
    op: Operator,
    *,
    search: Sequence[float] | None = None,
    valid: ArrayLike | None = None,
) -> Focus:
    """The distance at which the holograms, sent back, have the sparsest edges.

    The residual cannot tell it, as holograms fit equally well at any common distance. The measure
    is the kurtosis of the gradient, mean|∇x|⁴/(mean|∇x|²)², a variant of Zhang et al., "Edge
    sparsity criterion for robust holographic autofocusing". Its most prominent peak counts, since
    it also rises towards the detector, where x is real.

    Args:
        y: intensities, (..., *op.measurement_shape). A batch shares one focus.
        op: has `distances`, as a `Propagation` or a chain with one has.
        search: the nearest and farthest distance of the first frame, in metres. By default from
            half to twice the operator's; or, if that is zero, all that the frame can resolve.
        valid: True for the pixels to trust.

    Warns:
        ReconstructionWarning: no clear focus was found.
    """
    batch = prepare(y, op, valid=valid)
    check_values(batch)
    operator = detached_copy(op)
    quantity = operator.refinable_quantities().get("distances")
    if quantity is None or operator.traits().scan:
        raise ValueError(f"autofocus is for holograms, and this {type(op).__name__} makes none")
    given = quantity.read().detach().double()
    first = float(given.flatten()[0])
    nearest, farthest = _range(quantity.owner, first, search)
    amplitude = _filled(batch.y, batch.valid, op.frame_ndim)

    def move(distance: float) -> None:
        moved = given + (distance - first)
        quantity.restore(
            moved.tolist() if not isinstance(quantity.owner.distances, Tensor) else moved
        )

    def sharpness(distance: float) -> float:
        move(distance)
        carrier = operator(amplitude.new_ones(op.signal_shape)).sgn()  # so that frames add in phase
        return _edge_sparsity(operator.adjoint(amplitude * carrier), operator.seen_pixels())

    # Even steps in √z: the depth of focus grows with the distance.
    ends = [math.copysign(abs(end) ** 0.5, end) for end in (nearest, farthest)]
    roots = torch.linspace(*ends, COARSE_STEPS, dtype=torch.float64, device="cpu")  # type: ignore[call-overload]
    distances = roots * roots.abs()
    curve = distances.new_tensor([sharpness(distance) for distance in distances.tolist()])
    peak, note = _peak(distances, curve, math.prod(op.signal_shape))
    # A rough distance is worth more than a peak of the noise.
    best = first if note is not None and first else _zoomed(sharpness, distances, peak)
    move(best)
    if note is not None:
        warnings.warn(note, ReconstructionWarning, stacklevel=3)
    return Focus(best, operator, note, distances, curve)


def _range(flight: Any, first: float, search: Sequence[float] | None) -> tuple[float, float]:
    if search is not None:
        if len(search) != 2 or not finite(search[0], "search") < finite(search[1], "search"):
            raise ValueError(f"search must be (nearest, farthest) in metres; got {search}")
        return float(search[0]), float(search[1])
    if first:
        return min(first / 2, 2 * first), max(first / 2, 2 * first)
    pixel, wavelength = max(flight.signal_pixel_size), float(flight.wavelength)
    width = pixel * max(flight.signal_shape)
    # Beyond this even the coarse fringes of a point have left the frame.
    farthest = 2 * width * max(pixel / wavelength, 1)
    return farthest / 400, farthest


def _filled(y: Tensor, valid: Tensor | None, ndim: int) -> Tensor:
    """The departure of √y from each frame's mean, and zero at invalid pixels."""
    axes = tuple(range(-ndim, 0))
    trusted = torch.ones_like(y) if valid is None else valid.to(y.dtype).expand_as(y)
    amplitude = root(torch.where(trusted > 0, y, 0))
    mean = ratio(amplitude.sum(axes, keepdim=True), trusted.sum(axes, keepdim=True))
    return (amplitude * ratio(1, mean) - (mean > 0).to(y.dtype)) * trusted


def _edge_sparsity(x: Tensor, seen: Tensor | None) -> float:
    x = blurred(x, 0.7)  # or noise, which is alike at every distance, would make most of the edges
    slopes = torch.stack([power(x - x.roll(1, axis)) for axis in range(1, x.ndim)]).sum(0)
    slopes = slopes.flatten(1) if seen is None else slopes[:, seen.to(x.device)]
    return float((slopes * ratio(1, slopes.mean(1, keepdim=True))).square().mean())


def _zoomed(sharpness: Callable[[float], float], distances: Tensor, peak: int) -> float:
    for _ in range(ZOOMS):
        low, high = distances[max(peak - 1, 0)], distances[min(peak + 1, len(distances) - 1)]
        distances = torch.linspace(low, high, FINE_STEPS, dtype=torch.float64, device="cpu")
        peak = int(torch.tensor([sharpness(distance) for distance in distances.tolist()]).argmax())
    return float(distances[peak])


def _peak(distances: Tensor, curve: Tensor, pixels: int) -> tuple[int, str | None]:
    """The index of the most prominent peak, and a note unless it is clear."""
    from scipy.signal import find_peaks

    places, found = find_peaks(curve.clamp_min(1).log().numpy(), prominence=0)
    ranked = sorted(zip(found["prominences"], places.tolist(), strict=True), reverse=True)
    (rise, peak), (rival_rise, rival) = [*ranked, *[(0.0, int(curve.argmax()))] * 2][:2]
    if rise < max(LEAST_RISE, LEAST_OVER_CHANCE / pixels**0.5):
        reason = "no distance gives a much sharper picture than those around it"
    elif rise < LEAST_LEAD * rival_rise:
        reason = f"the picture is sharp at both {distances[peak]:.3g} and {distances[rival]:.3g} m"
    else:
        return peak, None
    return peak, (
        f"No clear focus between {distances[0]:.3g} and {distances[-1]:.3g} m: {reason}. Give "
        "another range with search= (--focus-range), or crop to a sharp feature."
    )
