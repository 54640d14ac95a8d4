"""The eight ways in which a detector can be mounted."""

import torch
from torch import Tensor

# As numbers: 4 transposes, and then 2 reverses the order of the rows and 1 that of the columns.
ORIENTATIONS = (
    "none", "flip-columns", "flip-rows", "flip-both",
    "transpose", "transpose-flip-columns", "transpose-flip-rows", "transpose-flip-both",
)  # fmt: skip
TRANSPOSE, HALF_TURN = 4, 3


def turn(frames: Tensor, orientation: int) -> Tensor:
    """Frames (..., H, W) in an orientation."""
    frames = frames.mT if orientation & TRANSPOSE else frames
    axes = [axis for axis, bit in ((-2, 2), (-1, 1)) if orientation & bit]
    return (frames.flip(axes) if axes else frames).contiguous()


def turn_again(frames: Tensor, present: int, wanted: int, far: bool) -> Tensor:
    """Frames that were read in one orientation, as they would have been read in another."""
    frames = torch.fft.fftshift(frames, (-2, -1)) if far else frames
    stored = turn(turn(frames, present & HALF_TURN), present & TRANSPOSE)
    frames = turn(stored, wanted)
    return torch.fft.ifftshift(frames, (-2, -1)) if far else frames
