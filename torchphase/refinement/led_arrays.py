"""Other defocus and other geometry for an LED array as a whole, and a field to try them on."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchphase._tensors import root
from torchphase.operators.fourier_ptychography import FourierPtychography
from torchphase.problem.frames import Frames
from torchphase.refinement.model import Model

# In units of λ/NA². A fit finds the defocus from about half a step away.
FOCUS_STEP = 0.75
FOCUS_OFFSETS = [FOCUS_STEP * steps for steps in sorted(range(-4, 5), key=abs)]
# Scale, rotation and shear, to be added to the identity, and the most that one move adds of each.
DISTORTIONS = (((1, 0), (0, 1)), ((0, -1), (1, 0)), ((0, 1), (1, 0)))
LARGEST_MOVE = 0.04
# In pixels of the spectrum: an LED this far from the edge is wholly on its side.
CLEARANCE = 0.2
# A bright frame lacks less than this share of the light, and a dark one has less. Only an LED
# within the same share of the aperture's edge can be neither.
STRAY_SHARE = 0.2


def depth_of_focus(array: Any) -> float:
    """λ/NA², in metres."""
    return float(array.wavelength) / float(array.numerical_aperture) ** 2


def small_field(
    whole: Any, directions: Tensor, frames: Frames
) -> tuple[FourierPtychography, Frames]:
    """Some LEDs of an array, on the tile of the field that has the most detail."""
    lengths: dict[str, Any] = {name: float(getattr(whole, name)) for name in whole._lengths}
    # The least field in which the largest move is a pixel of the spectrum at the aperture's edge.
    needed = min(whole.frame_shape) / _radius(whole) / LARGEST_MOVE
    side, pupil = 8 * math.ceil(needed / 8), whole.pupil.detach()
    shape = [min(side, size) for size in whole.frame_shape]
    if tuple(shape) != whole.frame_shape:
        for axis, (new, old) in enumerate(zip(shape, whole.frame_shape, strict=True)):
            places = (torch.arange(new, device=pupil.device) - new // 2) * old / new
            pupil = pupil.index_select(axis, places.long() + old // 2)  # rounded into the aperture
        top, left = _most_detail(frames, shape)
        frames = frames.rearranged(lambda y: y[..., top : top + shape[0], left : left + shape[1]])
    part = FourierPtychography(shape, directions, pupil=pupil, **lengths)
    part.upsampling = min(part.upsampling, whole.upsampling)
    return part, frames


def _most_detail(frames: Frames, shape: list[int]) -> tuple[int, int]:
    """The corner of the tile in which diagonal neighbours differ most."""
    y, valid = frames.block(slice(None))
    steps = (root(y[..., 1:, 1:]) - root(y[..., :-1, :-1])).abs()
    steps = steps if valid is None else steps * (valid[..., 1:, 1:] & valid[..., :-1, :-1])
    stride = max(1, min(shape) // 8)
    tiles = functional.avg_pool2d(steps.sum((0, 1))[None], [n - 1 for n in shape], stride)[0]
    row, column = divmod(int(tiles.argmax()), tiles.shape[1])
    return stride * row, stride * column


def distorted(array: Any, move: int) -> Any:
    """The array after one of the `DISTORTIONS`, of either sign, by a pixel at the aperture's edge.

    None if even the largest move is so much less than that, that descent makes it as well.
    """
    radius = _radius(array)
    if 2 * LARGEST_MOVE * radius < 1:
        return None
    size = (-1) ** move * min(LARGEST_MOVE, 1 / radius)
    change = array.directions @ array.directions.new_tensor(DISTORTIONS[move // 2])
    return array._sibling(directions=array.directions + size * change)


def _radius(array: Any) -> float:
    """Of the aperture, in pixels of the spectrum."""
    return float(array._radii().detach().min())


def side_with_the_light(model: Model, light: Tensor) -> None:
    """Move each LED at the aperture's edge to the side of it that its frame's `light` (J,) shows.

    On the wrong side a frame is dark where it should be bright, or the reverse. That spoils every
    fit, and no small move changes it.
    """
    quantity = model.quantities["directions"]
    sines, radius = quantity.read().detach(), _radius(quantity.owner)
    if len(light) != len(sines):  # other stages have added frames of their own
        return
    own = quantity.owner._slopes() * radius
    light = light.to(own.device)
    is_bright = light > light[own <= own.min().clamp_min(radius - 1)].nanmedian() / 2
    wanted = torch.where(
        is_bright, own.clamp_max(radius - CLEARANCE), own.clamp_min(radius + CLEARANCE)
    )
    is_near = ((own - radius).abs() < 1) & light.isfinite()
    quantity.write(sines * torch.where(is_near, wanted / own, 1)[:, None])


def half_lit(array: Any, light: Tensor) -> Tensor:
    """Flags (J,) for the frames whose `light` (J,) lies midway on a step at the aperture's edge.

    An LED has a width, and its angle changes across the field, so the edge may cut it. A coherent
    model can mimic that only by a strong grating in x, which drowns a weak object.
    """
    beyond, light = array._slopes().detach().cpu() - 1, light.cpu()
    share = light / light[beyond < -STRAY_SHARE].nanmedian()
    is_midway = (beyond.abs() < STRAY_SHARE) & (share > STRAY_SHARE) & (share < 1 - STRAY_SHARE)
    # A strong object leaves no step, and an array with most of its LEDs there cannot spare them.
    has_step = not (share[beyond > STRAY_SHARE] > STRAY_SHARE / 2).any()
    return is_midway & has_step & (is_midway.float().mean() < STRAY_SHARE)


def carry(before: Any, after: Any, model: Model) -> list[str]:
    """Give the whole array what was found for its middle. Returns "defocus" if that has changed."""
    start, end = (part.directions.detach().cpu().double() for part in (before, after))
    directions = model.quantities["directions"]
    if not torch.equal(start, end):
        change = torch.linalg.lstsq(start, end - start).solution.to(before.directions.dtype)
        given = directions.read().detach()
        directions.write(given + given @ change.to(given))
    if (defocus := float(after.defocus)) == float(before.defocus):
        return []
    model.quantities["defocus"].write(torch.tensor(defocus, dtype=torch.float64, device="cpu"))
    return ["defocus"]
