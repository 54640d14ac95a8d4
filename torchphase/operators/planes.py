"""Centred padding and cropping."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional


def resize_about_center(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """Zero-pad or crop the last axes to `shape`, keeping index size // 2 at the centre.

    Padding and cropping between the same two shapes are each other's adjoints.
    """
    margins: list[int] = []
    for old, new in zip(reversed(tensor.shape), reversed(shape), strict=False):
        before = new // 2 - old // 2
        margins += [before, new - old - before]
    return functional.pad(tensor, margins) if any(margins) else tensor
