"""Checks a caller's measurements against an operator and flattens their batch axes."""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchphase._tensors import (
    ArrayLike,
    as_counts,
    as_floating,
    as_tensor,
    precision_of,
    to_precision,
)
from torchphase.operators.base import Operator
from torchphase.problem.frames import LARGEST_COPIED, Frames
from torchphase.problem.lazy import LazyFrames
from torchphase.problem.team import ALONE, Team


@dataclasses.dataclass(frozen=True)
class Batch:
    """B samples: y is (B, *measurement_shape), `valid` has B or 1 rows, x0 has B.

    `shape` is the caller's batch shape, and `accuracy` the lower of the precisions of the data
    as it came and of the operator. With a batched operator, `members` says which of its samples
    each one is. A large scan stays in its own type and place, or lazy; `like` has the precision
    and the device of the work.
    """

    y: Any
    valid: Tensor | None
    x0: Tensor | None
    shape: tuple[int, ...]
    accuracy: torch.dtype
    like: Tensor
    members: Sequence[int] = ()
    team: Team = ALONE

    @property
    def is_lazy(self) -> bool:
        """Whether y is still in its file."""
        return isinstance(self.y, LazyFrames)

    @cached_property
    def frames(self) -> Frames:
        """The measurements."""
        y = self.y._within(self.team.share(len(self.y))) if self.is_lazy else self.y
        return Frames(y, self.valid, self.members, self.like, self.team)

    def restore(self, samples: Tensor) -> Tensor:
        """Give (B, ...) the caller's batch axes."""
        return samples.reshape((*self.shape, *samples.shape[1:]))


def prepare(
    y: Any,
    operator: Operator,
    x0: ArrayLike | None = None,
    valid: ArrayLike | None = None,
) -> Batch:
    """Check shapes, types and devices, without reading any value back to the host."""
    if not isinstance(operator, Operator):
        raise TypeError(
            f"op must be an Operator, got {type(operator).__name__}; the order is (y, op), and "
            "DenseOperator wraps a matrix, FunctionOperator a function"
        )
    device = operator.device or (y.device if isinstance(y, Tensor) else torch.device("cpu"))
    data: Any = y if isinstance(y, LazyFrames) else as_counts(y, "y")
    stays = isinstance(y, LazyFrames) or _stays_on_the_host(y, data, operator, device)
    if not stays:
        data = _on_device(y, "y", device, operator.precision if device.type != "cpu" else None)
    if data.dtype.is_complex:
        raise TypeError("y must be real intensities, got a complex array; use op.measure(x)")
    frame = operator.measurement_shape
    if data.shape[-len(frame) :] != frame or 0 in data.shape:
        raise ValueError(
            f"y must have shape (..., {', '.join(map(str, frame))}), the operator's "
            f"measurement_shape after any batch axes; got {tuple(data.shape)}"
        )
    shape = tuple(data.shape[: -len(frame)])
    precision = operator.precision or precision_of(data.dtype)

    mask = None
    if valid is not None:
        mask = _flags(as_tensor(valid, "valid") if stays else _on_device(valid, "valid", device))
        full = _broadcast(mask, "valid", tuple(data.shape))
        mask = mask.expand(1, *frame) if mask.ndim <= len(frame) else full.reshape(-1, *frame)

    if isinstance(y, np.ma.MaskedArray):
        unmasked = _on_device(~np.ma.getmaskarray(y), "y", device).reshape(-1, *frame)
        mask = unmasked if mask is None else mask & unmasked

    start = None
    if x0 is not None:
        signal = operator.signal_shape
        start = to_precision(as_floating(_on_device(x0, "x0", device), "x0"), precision)
        if start.shape[-len(signal) :] != signal:
            raise ValueError(
                f"x0 must have shape {(*shape, *signal)} or {signal}; got {tuple(start.shape)}"
            )
        start = _broadcast(start, "x0", (*shape, *signal)).reshape(-1, *signal)
    rounded = data.dtype.is_floating_point and data.dtype != torch.float64
    accuracy = torch.float32 if rounded else precision
    members: list[int] = []
    if count := operator.batched_samples:
        if shape[-1:] != (count,):
            raise ValueError(
                f"the operator is batched for {count} samples, so y must have shape "
                f"(..., {count}, {', '.join(map(str, frame))}); got {tuple(data.shape)}"
            )
        members = list(range(count)) * math.prod(shape[:-1])
    if not isinstance(data, LazyFrames):
        data = (data if stays else data.to(precision)).reshape(-1, *frame)
    like = torch.empty(0, dtype=precision, device=device)
    return Batch(data, mask, start, shape, accuracy, like, members)


def _flags(mask: Tensor) -> Tensor:
    return mask if mask.dtype == torch.bool else mask != 0


def _stays_on_the_host(y: Any, data: Tensor, operator: Operator, device: torch.device) -> bool:
    """Whether it is a scan or an LED array that is best converted and sent a block at a time."""
    if not data.is_cpu or isinstance(y, np.ma.MaskedArray) or data.requires_grad:
        return False
    is_large = math.prod(operator.measurement_shape) > LARGEST_COPIED
    if not (is_large or (isinstance(y, Tensor) and device.type != "cpu")):
        return False
    return operator.traits().scan or operator.traits().dark_field


def _on_device(
    value: ArrayLike, name: str, device: torch.device, precision: torch.dtype | None = None
) -> Tensor:
    if isinstance(value, Tensor) and value.device != device:
        raise ValueError(
            f"{name} is on device {value.device} but was expected on {device}, with the operator "
            "and the measurements; move them together with .to(device)"
        )
    tensor = as_tensor(value, name)
    # An array's double precision need not reach a device that works in single.
    return (
        tensor if precision is None or not tensor.is_floating_point() else tensor.to(precision)
    ).to(device)


def _broadcast(tensor: Tensor, name: str, shape: tuple[int, ...]) -> Tensor:
    try:
        return tensor.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"{name} must have shape {shape} or broadcast to it; got {tuple(tensor.shape)}"
        ) from None
