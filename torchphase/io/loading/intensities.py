"""From the stored counts to intensities in the operator's order: now, or as they are needed."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchphase.io.formats.stacks import Stack
from torchphase.io.guards import RefusedError
from torchphase.io.loading.corrections import Corrections
from torchphase.io.loading.framing import Framing
from torchphase.operators.base import Operator
from torchphase.problem.lazy import Chunk, LazyFrames, chunks
from torchphase.reconstruction.inputs import require_far_field, uncenter

# From some raw frames, and which they are, to their intensities and the pixels to trust.
Pipeline = Callable[[np.ndarray, slice], Chunk]


def pipeline(
    corrections: Corrections, framing: Framing, operator: Operator, centered: bool
) -> Pipeline:
    """Correct, turn, crop and bin, and put DC at index 0."""
    if centered:
        require_far_field(operator)
    far = centered or operator.is_far_field
    is_placed = framing.center is not None
    if not far and is_placed and framing.crop == framing.turned:
        raise RefusedError("in the near field, center places the crop; give --crop too")

    def finish(raw: np.ndarray, rows: slice) -> Chunk:
        y, valid = corrections.apply(raw, rows)
        if not framing.is_idle:
            if far and not centered and not is_placed:
                y = torch.fft.fftshift(y, (-2, -1))
                valid = None if valid is None else torch.fft.fftshift(valid, (-2, -1))
            y, valid = framing.apply(y, valid, far)
            y = y / framing.bin**2 if corrections.has_flat and framing.bin > 1 else y
        if not (centered or (far and not framing.is_idle)):
            return y, valid
        return uncenter(y, operator), None if valid is None else uncenter(valid, operator)

    return finish


def read_now(raw: np.ndarray, finish: Pipeline, operator: Operator) -> Chunk:
    """A chunk of the first axis at a time, so that no step copies all of a long stack."""
    pieces = chunks(range(len(raw)), raw.shape[1:]) if raw.ndim > operator.frame_ndim else []
    if len(pieces) < 2:
        return finish(raw, slice(None))
    y, masks = torch.empty(0), []
    for rows in pieces:
        some, valid = finish(raw[rows], rows)
        y = y if rows.start else some.new_empty(len(raw), *some.shape[1:])
        y[rows] = some
        masks.append(valid)
    is_shared = valid is None or valid.ndim < y.ndim or len(valid) != len(some)
    return y, valid if is_shared else torch.cat(masks)  # type: ignore[arg-type]


def read_later(
    stack: Stack, finish: Pipeline, has_frame_masks: bool
) -> tuple[LazyFrames, Tensor | None]:
    """The frames, and the pixels that they all trust. Any others are left out as they are read."""
    y, valid = finish(np.zeros((2, *stack.shape[1:]), stack.dtype), slice(0, 2))
    if valid is not None:
        valid = valid.expand(y.shape)[0] | has_frame_masks

    def read(rows: slice) -> Chunk:
        some, trusted = finish(stack.read(rows.start, rows.stop), rows)
        is_usual = trusted is None or bool(trusted.eq(valid).all())  # type: ignore[arg-type]
        return some, None if is_usual else trusted.expand(some.shape)  # type: ignore[union-attr]

    return LazyFrames(read, (stack.count, *y.shape[1:]), y.dtype), valid
