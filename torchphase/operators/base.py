"""The base class of all linear operators."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from torchphase._arguments import as_shape
from torchphase._module import ComplexSafeModule
from torchphase._tensors import (
    ArrayLike,
    as_floating,
    power,
    precision_of,
    random_normal,
    ratio,
    to_precision,
)
from torchphase.operators.sweep import Part

Value = TypeVar("Value")

# Entries per block: what stays in a CPU's last-level cache, and what keeps a GPU busy.
CPU_BLOCK_ENTRIES = 2**18
ACCELERATOR_BLOCK_ENTRIES = 2**26


class Balance(NamedTuple):
    """What makes an operator well conditioned: row weights Ω and an estimate of (AᴴΩA)⁻¹.

    `row_weights` broadcasts to the measurement shape, and None means even rows. `inverse` is a
    diagonal, of shape (n,) or (), or a full (n, n) matrix. Where it is damped for the sake of
    gradient steps, `undamped` is the diagonal that projections should use.
    """

    row_weights: Tensor | None
    inverse: Tensor
    undamped: Tensor | None = None


class Operator(ComplexSafeModule):
    """A linear map A from (..., *signal_shape) to (..., *measurement_shape).

    A subclass defines `forward` and `adjoint`. The other hooks have working defaults; override
    them where the operator knows better.

    Attributes:
        is_real: the map takes real signals to real fields.
        has_orthogonal_columns: the diagonal from `balance` is the exact inverse of AᴴΩA.
        is_far_field: the patterns are Fourier transforms, with DC at index 0.
        block_entries: entries per block of a sweep; None chooses by device.
        part_scale: a factor that `parts` leave out, and a sweep applies once instead of per block.
    """

    is_real = False
    has_orthogonal_columns = False
    is_far_field = False
    block_entries: int | None = None
    part_scale = 1.0

    def __init__(
        self, signal_shape: int | Sequence[int], measurement_shape: int | Sequence[int]
    ) -> None:
        super().__init__()
        self.signal_shape = as_shape(signal_shape, "signal_shape")
        self.measurement_shape = as_shape(measurement_shape, "measurement_shape")
        self._cache: dict[object, tuple[object, object]] = {}

    def forward(self, x: ArrayLike) -> Tensor:
        """The field Ax."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, w: ArrayLike) -> Tensor:
        """Aᴴw."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(w)")

    def measure(self, x: ArrayLike) -> Tensor:
        """The intensity |Ax|²."""
        return power(self(x))

    def parts(self, batch: int, precision: torch.dtype, device: torch.device) -> list[Part]:
        """The blocks of a sweep over `batch` samples. By default there is one."""
        return [Part(slice(None), lambda x: self(x).clone(), lambda w, _: self.adjoint(w))]

    def squared_row_norms(self, precision: torch.dtype, device: torch.device) -> Tensor:
        """‖aᵢ‖², broadcastable to the measurement shape. By default their mean, from probes."""
        count = 1 if math.prod(self.measurement_shape) >= 2**13 else 4
        dtype = precision if self.is_real else precision.to_complex()
        probes = random_normal((count, *self.signal_shape), dtype, device, 0, "row norms")
        return self.measure(probes.sgn()).mean()

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        """The preconditioner. By default rows and columns are taken to be even."""
        rows = self.squared_row_norms(precision, device).expand(self.measurement_shape)
        return Balance(None, ratio(math.prod(self.signal_shape), rows.sum()))

    @property
    def frame_ndim(self) -> int:
        """How many trailing measurement axes form one detector frame."""
        return min(len(self.signal_shape), len(self.measurement_shape))

    def first_guess(self, seed: int) -> Tensor | None:
        """A signal to start from, up to scale; None where a spectral start works."""
        return None

    @property
    def precision(self) -> torch.dtype | None:
        """float32 or float64; None for an operator without tensors, which follows the data."""
        dtypes = [tensor.dtype for tensor in self._state() if _is_inexact(tensor)]
        return precision_of(*dtypes) if dtypes else None

    @property
    def device(self) -> torch.device | None:
        """Where the operator's tensors are; None if it has none."""
        return next((tensor.device for tensor in self._state()), None)

    def extra_repr(self) -> str:
        return f"{self.signal_shape} -> {self.measurement_shape}"

    def _state(self) -> list[Tensor]:
        return [*self.parameters(), *self.buffers()]

    def _register(self, name: str, value: ArrayLike, *, make_complex: bool = False) -> Tensor:
        """Keep an `nn.Parameter` as it is, and store anything else as a buffer."""
        tensor = value if isinstance(value, nn.Parameter) else as_floating(value, name)
        if not tensor.is_meta and not tensor.detach().sum().isfinite():
            raise ValueError(f"{name} holds NaN or infinity; every entry must be finite")
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
            return tensor
        tensor = tensor.to(tensor.dtype.to_complex()) if make_complex else tensor
        # A copy, so that loading a state_dict never writes into the caller's array.
        tensor = tensor.resolve_conj().clone(memory_format=torch.contiguous_format)
        self.register_buffer(name, tensor)
        return tensor

    def _checked(self, value: ArrayLike, name: str, shape: tuple[int, ...]) -> Tensor:
        """A signal or field as a tensor of the right shape and at least our precision."""
        tensor = as_floating(value, name)
        if tensor.shape[-len(shape) :] != shape:
            raise ValueError(
                f"{name} must have shape (..., {', '.join(map(str, shape))}) for this "
                f"{type(self).__name__}; got {tuple(tensor.shape)}"
            )
        device = self.device or tensor.device
        if isinstance(value, Tensor) and tensor.device != device:
            raise ValueError(
                f"{name} is on device {tensor.device} but the operator is on {device}; "
                "move one of them with .to(device)"
            )
        return to_precision(tensor.to(device), precision_of(tensor.dtype, self.precision))

    def _slices(self, entries_per_row: int, device: torch.device) -> list[slice]:
        """Cut the first measurement axis into blocks of nearly equal size."""
        rows = self.measurement_shape[0]
        count = math.ceil(rows / max(1, self.block_budget(device) // entries_per_row))
        size = math.ceil(rows / count)
        return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]

    def block_budget(self, device: torch.device) -> int:
        """How many entries a block should hold on a device."""
        default = CPU_BLOCK_ENTRIES if device.type == "cpu" else ACCELERATOR_BLOCK_ENTRIES
        return self.block_entries or default

    def _cached(self, name: object, compute: Callable[[], Value]) -> Value:
        """Remember a quantity derived from the operator's tensors until one of them changes."""
        state = self._state()
        if any(tensor.requires_grad or tensor.is_inference() for tensor in state):
            return compute()
        stamp = [(id(t), t.data_ptr(), t._version, t.dtype, t.device) for t in state]
        if name not in self._cache or self._cache[name][0] != stamp:
            with torch.inference_mode(False):  # so that training can use the value later
                self._cache[name] = stamp, compute()
        return self._cache[name][1]  # type: ignore[return-value]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._cache.clear()
        return super()._apply(fn, recurse)


def _is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()
