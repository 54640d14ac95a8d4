"""Finds the distance of holograms from the sharpness of the picture."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchphase._arguments import finite
from torchphase._tensors import ArrayLike, power, ratio, root
from torchphase.operators.base import Operator
from torchphase.operators.planes import blurred
from torchphase.problem.batch import Batch, prepare
from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.inputs import check_values
from torchphase.reconstruction.result import ReconstructionWarning
from torchphase.reconstruction.searches import focus_trial
from torchphase.reconstruction.state import Goal, Run, Sample, State
from torchphase.reconstruction.stopping import PATIENCE
from torchphase.reconstruction.trial import CLEARLY
from torchphase.refinement.descent import JointDescent
from torchphase.refinement.instrument import detached_copy
from torchphase.refinement.led_arrays import FOCUS_OFFSETS, FOCUS_STEP, depth_of_focus
from torchphase.solvers.lbfgs import AmplitudeLBFGS

COARSE_STEPS = 128
# A peak of the logarithm must rise this many times further than the chance ripple, which is about
# one over the root of the pixel count.
LEAST_OVER_CHANCE = 8.0
_NO_FOCUS = (
    "No clear focus between {:.3g} and {:.3g} m: {}. Give another range with search= "
    "(--focus-range), or crop to a sharp feature."
)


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

    A bead or a speck also has a bright spot, which is as sharp but lies in another plane. So the
    focus is clear only if the fine detail agrees, in holograms whose spectrum has been made flat.
    For one frame |Σx²|/Σ|x|² must peak too, as it does where the Thon rings are those of the
    distance. A stack also shows objects that leave no such rings, so there the kurtosis must.

    An LED array's defocus does show in the residual, so there the best fit of a few frames counts.

    Args:
        y: intensities, (..., *op.measurement_shape). A batch shares one focus.
        op: has `distances`, as a `Propagation` or a chain with one has; or a `defocus`.
        search: the nearest and farthest distance of the first frame, in metres. By default from
            half to twice the operator's, and no sharper focus may lie outside; or, if that is
            zero, all that the frame can resolve. For an LED array, 3λ/NA² to either side.
        valid: True for the pixels to trust.

    Warns:
        ReconstructionWarning: no clear focus was found.
    """
    from scipy.optimize import minimize_scalar

    batch = prepare(y, op, valid=valid)
    check_values(batch)
    operator = detached_copy(op)
    if "defocus" in operator.refinable_quantities():
        return _of_an_led_array(batch, operator, search)
    quantity = operator.refinable_quantities().get("distances")
    if quantity is None or operator.traits().scan:
        raise ValueError(f"autofocus is for holograms and LED arrays, not a {type(op).__name__}")
    given = quantity.read().detach().double()
    first = float(given.flatten()[0])
    distances, others = _grids(quantity.owner, first, search)
    amplitude = _filled(batch.y, batch.valid, op.frame_ndim)
    is_stack = math.prod(op.measurement_shape[: -op.frame_ndim]) > 1
    both = torch.stack([amplitude, _whitened(amplitude, op.frame_ndim)])

    def move(distance: float) -> None:
        moved = given + (distance - first)
        quantity.restore(
            moved.tolist() if not isinstance(quantity.owner.distances, Tensor) else moved
        )

    def measures(distance: float) -> tuple[float, float]:
        move(distance)
        carrier = operator(amplitude.new_ones(op.signal_shape)).sgn()  # so that frames add in phase
        picture, white = operator.adjoint(both * carrier)
        seen = operator.seen_pixels()
        second = _edge_sparsity(white, seen) if is_stack else _ring_match(white)
        return _edge_sparsity(picture, seen), second

    tried = np.union1d(distances, others)
    curve, detail = np.array([measures(distance) for distance in tried.tolist()]).T
    peak, doubt = _judged(tried, curve, detail, math.prod(op.signal_shape))
    if doubt is None and tried[peak] not in distances:
        doubt = f"the picture is sharpest outside, at {tried[peak]:.3g} m"
    note = doubt and _NO_FOCUS.format(distances[0], distances[-1], doubt)
    best = first  # a rough distance is worth more than a peak of the noise
    if note is None or not first:
        low, high = tried[max(peak - 1, 0)], tried[min(peak + 1, len(tried) - 1)]
        options = {"xatol": (high - low) / COARSE_STEPS}
        best = float(
            minimize_scalar(lambda z: -measures(z)[0], bounds=(low, high), options=options).x
        )
    move(best)
    if note is not None:
        warnings.warn(note, ReconstructionWarning, stacklevel=3)
    sharpness = curve[np.isin(tried, distances)]
    return Focus(best, operator, note, torch.from_numpy(distances), torch.from_numpy(sharpness))


def _of_an_led_array(batch: Batch, operator: Operator, search: Sequence[float] | None) -> Focus:
    """The defocus at which the frames near the axis fit best: on a grid, and then by descent."""
    quantity, samples = operator.refinable_quantities()["defocus"], range(len(batch.y))
    run = Run(operator, AmplitudeLBFGS(), Goal(0.0), seed=0)
    few = State(run, batch.frames, operator, [*map(Sample, samples)], ("defocus",)).central_part()
    if few is None:
        raise ValueError("autofocus needs four frames or more, as the LED array alone makes them")
    own, depth = float(quantity.read()), depth_of_focus(quantity.owner)
    offsets = sorted(FOCUS_OFFSETS)
    if search is not None:
        low, high = ((end - own) / depth for end in _limits(search))
        offsets = np.linspace(low, high, 2 + int((high - low) / FOCUS_STEP)).tolist()
    fits = list(focus_trial(offsets).candidates(few, range(len(offsets))))
    residuals = torch.tensor([fit.residual for fit in fits], dtype=torch.float64, device="cpu")
    tried, best = own + depth * residuals.new_tensor(offsets), int(residuals.argmin())
    found = Fit(JointDescent(PATIENCE), few.free)(fits[best]).operator.defocus
    quantity.restore(float(found))  # type: ignore[arg-type]
    note = None
    if not residuals[best] < CLEARLY * residuals.median():
        note = _NO_FOCUS.format(tried[0], tried[-1], "no defocus fits clearly better than the rest")
        warnings.warn(note, ReconstructionWarning, stacklevel=4)
    return Focus(float(found), operator, note, tried, 1 / residuals)  # type: ignore[arg-type]


def _limits(search: Sequence[float]) -> tuple[float, float]:
    if len(search) != 2 or not finite(search[0], "search") < finite(search[1], "search"):
        raise ValueError(f"search must be (nearest, farthest) in metres; got {search}")
    return float(search[0]), float(search[1])


def _grids(
    propagation: Any, first: float, search: Sequence[float] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The distances to search, and those outside where a better focus would show a wrong guess."""
    if search is not None:
        return _steps(*_limits(search)), np.empty(0)
    pixel, wavelength = max(propagation.signal_pixel_size), float(propagation.wavelength)
    width = pixel * max(propagation.signal_shape)
    # Beyond this even the coarse fringes of a point have left the frame.
    farthest = 2 * width * max(pixel / wavelength, 1)
    resolved = _steps(farthest / 400, farthest)
    if not first:
        return resolved, np.empty(0)
    outside = (resolved < abs(first) / 2) | (resolved > 2 * abs(first))
    return _steps(*sorted([first / 2, 2 * first])), np.copysign(resolved[outside], first)


def _steps(*ends: float) -> np.ndarray:
    """Even steps in √z, since the depth of focus grows with the distance."""
    nearest, farthest = (math.copysign(abs(end) ** 0.5, end) for end in ends)
    roots = np.linspace(nearest, farthest, COARSE_STEPS)
    return roots * np.abs(roots)


def _filled(y: Tensor, valid: Tensor | None, ndim: int) -> Tensor:
    """The departure of √y from each frame's mean, and zero at invalid pixels."""
    axes = tuple(range(-ndim, 0))
    trusted = torch.ones_like(y) if valid is None else valid.to(y.dtype).expand_as(y)
    amplitude = root(torch.where(trusted > 0, y, 0))
    mean = ratio(amplitude.sum(axes, keepdim=True), trusted.sum(axes, keepdim=True))
    return (amplitude * ratio(1, mean) - (mean > 0).to(y.dtype)) * trusted


def _whitened(frames: Tensor, ndim: int) -> Tensor:
    """Frames whose spectra are divided by their envelopes, so that every ring counts alike."""
    axes, shape = tuple(range(-ndim, 0)), frames.shape[-ndim:]
    spectra = torch.fft.fftn(frames.reshape(-1, *shape), dim=axes)
    envelope = blurred(spectra.abs(), max(shape) / 50)
    return torch.fft.ifftn(spectra * ratio(1, envelope), dim=axes).real.reshape(frames.shape)


def _edge_sparsity(x: Tensor, seen: Tensor | None) -> float:
    x = blurred(x, 0.7)  # or noise, which is alike at every distance, would make most of the edges
    slopes = torch.stack([power(x - x.roll(1, axis)) for axis in range(1, x.ndim)]).sum(0)
    slopes = slopes.flatten(1) if seen is None else slopes[:, seen.to(x.device)]
    return float((slopes * ratio(1, slopes.mean(1, keepdim=True))).square().mean())


def _ring_match(x: Tensor) -> float:
    return float(ratio(x.square().flatten(1).sum(1).abs(), power(x).flatten(1).sum(1)).mean())


def _judged(
    distances: np.ndarray, sparsity: np.ndarray, detail: np.ndarray, pixels: int
) -> tuple[int, str | None]:
    """The index of the sharpest picture, and why it is no clear focus, unless it is."""
    from scipy.signal import find_peaks

    places, found = find_peaks(np.log(sparsity.clip(min=1)), prominence=0)
    peak = int(places[found["prominences"].argmax()] if len(places) else sparsity.argmax())
    if found["prominences"].max(initial=0) < LEAST_OVER_CHANCE / pixels**0.5:
        return peak, "no distance gives a much sharper picture than those around it"
    places, found = find_peaks(detail, prominence=0, width=0)
    # Near the detector x is nearly real, so even noise matches there.
    rises = found["prominences"] * (np.abs(distances[places]) >= abs(distances[peak]) / 2)
    best = rises.argmax() if rises.any() else None
    if best is not None and found["left_ips"][best] <= peak <= found["right_ips"][best]:
        return peak, None
    return peak, (
        f"the picture is sharp at {distances[peak]:.3g} m, but its fine detail does not confirm "
        "it, as happens at the bright spot behind a bead"
    )
