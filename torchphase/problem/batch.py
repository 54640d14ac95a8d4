"""Checks a caller's measurements against an operator and flattens their batch axes."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchphase._tensors import ArrayLike, as_floating, as_tensor, precision_of, to_precision
from torchphase.operators.base import Operator
from torchphase.problem.frames import Frames


@dataclasses.dataclass(frozen=True)
class Batch:
    """B samples: y is (B, *measurement_shape), `valid` has B or 1 rows, x0 has B.

    `shape` is the caller's batch shape, and `accuracy` the lower of the precisions of the data
    as it came and of the operator. With a batched operator, `members` says which of its samples
    each one is.
    """

    y: Tensor
    valid: Tensor | None
    x0: Tensor | None
    shape: tuple[int, ...]
    accuracy: torch.dtype
    members: Sequence[int] = ()

    def frames(self) -> Frames:
        """The measurements."""
        return Frames(self.y, self.valid, self.members)

    def restore(self, samples: Tensor) -> Tensor:
        """Give (B, ...) the caller's batch axes."""
        return samples.reshape((*self.shape, *samples.shape[1:]))


def prepare(
    y: ArrayLike, operator: Operator, x0: ArrayLike | None = None, valid: ArrayLike | None = None
) -> Batch:
    """Check shapes, types and devices, without reading any value back to the host."""
    if not isinstance(operator, Operator):
        raise TypeError(
            f"op must be an Operator, got {type(operator).__name__}; the order is (y, op), and "
            "DenseOperator wraps a matrix, FunctionOperator a function"
        )
    device = operator.device or (y.device if isinstance(y, Tensor) else torch.device("cpu"))
    data = _on_device(y, "y", device, operator.precision if device.type != "cpu" else None)
    if data.is_complex():
        raise TypeError("y must be real intensities, got a complex array; use op.measure(x)")
    frame = operator.measurement_shape
    if data.shape[-len(frame) :] != frame or data.numel() == 0:
        raise ValueError(
            f"y must have shape (..., {', '.join(map(str, frame))}), the operator's "
            f"measurement_shape after any batch axes; got {tuple(data.shape)}"
        )
    shape = tuple(data.shape[: -len(frame)])
    precision = operator.precision or precision_of(data.dtype)

    mask = None
    if valid is not None:
        mask = _on_device(valid, "valid", device) != 0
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
    rounded = data.is_floating_point() and data.dtype != torch.float64
    accuracy = torch.float32 if rounded else precision
    members: list[int] = []
    if count := operator.batched_samples:
        if shape[-1:] != (count,):
            raise ValueError(
                f"the operator is batched for {count} samples, so y must have shape "
                f"(..., {count}, {', '.join(map(str, frame))}); got {tuple(data.shape)}"
            )
        members = list(range(count)) * math.prod(shape[:-1])
    return Batch(data.to(precision).reshape(-1, *frame), mask, start, shape, accuracy, members)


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
