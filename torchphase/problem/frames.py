"""Checks a caller's measurements against an operator and flattens their batch axes."""

import dataclasses
import math
import sys
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchphase._tensors import ArrayLike, as_floating, as_tensor, precision_of, to_precision
from torchphase.operators.base import Operator

# On a CPU, samples are solved in groups of at most this many blocks of measurements.
BLOCKS_PER_GROUP = 16
# The share of a device's free memory that a group may take, and the bytes if it will not tell.
MEMORY_SHARE, UNKNOWN_MEMORY = 0.7, 2**31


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

    def take(self, samples: slice | Tensor) -> "Batch":
        """Some of the samples."""
        y = self.y[samples]
        shared = self.valid is None or len(self.valid) == 1
        valid = self.valid if shared else self.valid[samples]  # type: ignore[index]
        x0 = None if self.x0 is None else self.x0[samples]
        members = self.members
        if members:
            members = (
                members[samples]
                if isinstance(samples, slice)
                else [members[k] for k in samples.tolist()]
            )
        return Batch(y, valid, x0, (len(y),), self.accuracy, members)

    def operator(self, whole: Operator) -> Operator:
        """The operator of these samples."""
        if not self.members:
            return whole
        if len(self.members) == 1:
            return whole.for_samples(self.members[0])
        if list(self.members) == list(range(whole.batched_samples or 0)):
            return whole
        return whole.for_samples(torch.tensor(self.members).to(self.y.device))

    def group_size(self, operator: Operator) -> int:
        """How many samples to solve together so that their vectors stay in cache."""
        if self.members and not operator._sweeps_batches:
            return 1
        budget = operator.block_budget(self.y.device)
        by_signal = budget // math.prod(operator.signal_shape)
        by_data = BLOCKS_PER_GROUP * budget // math.prod(operator.measurement_shape)
        by_memory = _free_bytes(self.y.device) // (self.y.itemsize * _working_entries(operator))
        return max(1, min(by_signal, by_data, by_memory))

    def groups(self, operator: Operator) -> Iterator["Batch"]:
        """The samples in order, in groups of nearly equal size."""
        size = even_size(len(self.y), self.group_size(operator))
        return (self.take(slice(start, start + size)) for start in range(0, len(self.y), size))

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


def even_size(count: int, capacity: int) -> int:
    """The size of the fewest, nearly equal groups that hold `count` samples."""
    return math.ceil(count / math.ceil(count / capacity))


def _working_entries(operator: Operator) -> int:
    """The real numbers that solving one sample holds: copies of its data, and vectors."""
    return 12 * math.prod(operator.measurement_shape) + 80 * math.prod(operator.signal_shape)


def _free_bytes(device: torch.device) -> int:
    """What a group may take of a device's memory. A CPU's groups are far smaller anyway."""
    backend = None if device.type in ("cpu", "meta") else getattr(torch, device.type, None)
    if backend is not None and hasattr(backend, "mem_get_info"):
        cached = backend.memory_reserved(device) - backend.memory_allocated(device)
        return int(MEMORY_SHARE * (backend.mem_get_info(device)[0] + cached))
    if backend is not None and hasattr(backend, "recommended_max_memory"):
        return int(
            MEMORY_SHARE * (backend.recommended_max_memory() - backend.current_allocated_memory())
        )
    return sys.maxsize if backend is None else UNKNOWN_MEMORY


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
