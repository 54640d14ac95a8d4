"""Any linear callable as an operator."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchphase._arguments import as_shape
from torchphase._derived import derived
from torchphase._iterative import LinearMap
from torchphase._precision import full_precision
from torchphase._tensors import ArrayLike, is_traced, precision_of, random_normal
from torchphase.operators.adjoint_check import faults
from torchphase.operators.base import Balance, Operator, field_shape, floored_inverse
from torchphase.operators.fourier import asymmetric_guess
from torchphase.operators.function.probing import probe_traits
from torchphase.operators.readout import Readout
from torchphase.operators.refinable import Refinable
from torchphase.operators.structure import OF_ROWS
from torchphase.operators.traits import Traits
from torchphase.operators.wrapper import Transform, Wrapper, has_stock_maps

_CANDIDATES = (torch.complex128, torch.complex64, torch.float64, torch.float32)


class FunctionOperator(Wrapper):
    """Wraps a linear function or `nn.Module`.

    The constructor calls `forward` on random signals to learn its output shape, the types it
    accepts and whether it handles a batch axis; if not, samples are passed one at a time. It also
    probes what kind of measurement this is, so that wrapped holograms and scans are solved as
    such. A wrapped `Operator` is asked instead.

    Args:
        forward: maps (*signal_shape) to a field. A module's parameters stay trainable.
        signal_shape: the shape of one signal.
        adjoint: its adjoint; taken from autograd if None.
        dtype: the type that `forward` takes; a real one means a real signal. Found if None.
        device: where `forward` runs; that of the module's tensors, or the CPU, if None.
    """

    def __init__(
        self,
        forward: LinearMap,
        signal_shape: int | Sequence[int],
        adjoint: LinearMap | None = None,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        shape = as_shape(signal_shape, "signal_shape")
        if getattr(forward, "batched_samples", None):
            raise ValueError("a batched operator cannot be wrapped; use it as it is")
        is_module = isinstance(forward, nn.Module)
        state = [*forward.parameters(), *forward.buffers()] if is_module else []  # type: ignore[attr-defined]
        place = torch.device(device or (state[0].device if state else "cpu"))
        signal, field = _first_accepted(forward, shape, [dtype] if dtype else _CANDIDATES, place)
        super().__init__()
        self.function, self.adjoint_function = forward, adjoint
        self._input_shape, self._output_shape = shape, as_shape(field.shape, "measurement_shape")
        self.is_real = not (signal.is_complex() or field.is_complex())
        self._real_input = not signal.is_complex()
        self._complex_field = field.is_complex()

        single = signal.to(torch.complex64 if signal.is_complex() else torch.float32)
        pair = _attempt(forward, torch.stack([single, -single]))
        follows_data = dtype is None and signal.dtype != single.dtype
        follows_data &= pair is not None and precision_of(pair.dtype) == torch.float32
        self._batches = _takes_batches(forward, signal, field)
        self._adjoint_batches = adjoint is not None and _takes_batches(
            adjoint, field, _attempt(adjoint, field)
        )
        if not follows_data and self.precision is None:
            # Records the one precision in which the function works.
            anchor = torch.empty(0, dtype=precision_of(signal.dtype), device=place)
            self.register_buffer("_anchor", anchor, persistent=False)
        elif self.device is None and place.type != "cpu":
            # Records where it works, and leaves the precision to the data.
            self.register_buffer("_anchor", torch.empty(0, dtype=torch.uint8, device=place), False)
        self._traits = Traits() if self._inner else probe_traits(self, signal.dtype, place)
        is_checked = place.type != "meta" and (self._inner is None or adjoint is not None)
        self._fault = faults(self, signal.dtype, place) if is_checked else None

    def doubts(self, fits_poorly: bool) -> list[str]:
        return [] if self._fault is None else [self._fault]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_input_shape" not in state:  # pickled before the shape followed a wrapped operator
            state["_input_shape"] = state.pop("signal_shape")
        super().__setstate__(state)

    @property
    def _inner(self) -> Operator | None:
        """The function, if it is an operator to which no axis of our signals is a batch axis."""
        inner = self.function
        fits = isinstance(inner, Operator) and len(inner.signal_shape) == len(self._input_shape)
        return inner if fits else None  # type: ignore[return-value]

    def _transform(self) -> Transform:
        return _Asked(self, inner) if (inner := self._inner) else _Probed(self, self)

    def _inner_attribute(self, name: str) -> Any:
        if isinstance(self.function, nn.Module) and name in dict(self.function.named_parameters()):
            return getattr(self.function, name)
        return super()._inner_attribute(name)

    @derived
    def measurement_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self._inner.measurement_shape if self._inner else self._output_shape

    def detector_stage(self) -> Readout | None:
        return self._inner.detector_stage() if self._inner else None

    def forward(self, x: ArrayLike) -> Tensor:
        signal = self._checked(x, "x", self.signal_shape)
        if not self._real_input:
            signal = signal.to(signal.dtype.to_complex())
        elif signal.is_complex():
            return self(signal.real) + 1j * self(signal.imag)
        with full_precision(signal.device):
            return _over_samples(self.function, signal, len(self.signal_shape), self._batches)

    def adjoint(self, w: ArrayLike) -> Tensor:
        field = self._checked(w, "w", field_shape(self))
        if self._complex_field:
            field = field.to(field.dtype.to_complex())
        elif field.is_complex():
            return self.adjoint(field.real) + 1j * self.adjoint(field.imag)
        if self.adjoint_function is None:
            return self._adjoint_by_autograd(field)
        return _over_samples(
            self.adjoint_function, field, len(field_shape(self)), self._adjoint_batches
        )

    def _adjoint_by_autograd(self, field: Tensor) -> Tensor:
        shape = (*field.shape[: -len(field_shape(self))], *self.signal_shape)
        differentiable = torch.is_grad_enabled() and any(
            tensor.requires_grad for tensor in (field, *self.parameters())
        )
        if is_traced():
            return torch.func.vjp(self, field.new_zeros(shape))[1](field)[0]
        # Identity hooks keep this inner graph out of an enclosing activation checkpoint.
        keep = torch.autograd.graph.saved_tensors_hooks(lambda t: t.detach(), lambda t: t)
        # A device's own thread could still be freeing these hooks as Python exits, and abort it.
        here = torch.autograd.set_multithreading_enabled
        with torch.inference_mode(False), torch.enable_grad(), keep, here(False):
            origin = torch.zeros(shape, dtype=field.dtype, device=field.device, requires_grad=True)
            cotangent = field.clone() if field.is_inference() else field
            return torch.autograd.grad(
                self(origin), origin, cotangent, create_graph=differentiable
            )[0]


class _Asked(Transform):
    """That of a wrapped operator, whose parts serve unless a user's code stands in for them."""

    def holds(self, fact: str) -> bool:
        if fact not in OF_ROWS:
            return True
        wrapper = self.operator
        return wrapper.adjoint_function is None and self.feeds_parts and has_stock_maps(wrapper)

    def traits(self) -> Traits:
        return dataclasses.replace(self.inner.traits(), opaque=True)


class _Probed(Transform):
    """That of any other function: what probing found, and what operators inside a module offer."""

    def holds(self, fact: str) -> bool:
        return False

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.operator._input_shape

    def _operators(self) -> list[Operator]:
        return [part for part in self.operator.modules() if isinstance(part, Operator)][1:]

    def traits(self) -> Traits:
        found = self.operator._traits
        near = found.near_field or any(part.traits().near_field for part in self._operators())
        return dataclasses.replace(found, near_field=near, opaque=True)

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        """A scan's AᴴA is nearly diagonal, and so shows itself in AᴴA·1."""
        if not self.operator._traits.scan:
            return self.default("balance")(precision, device)
        ones = torch.ones(self.signal_shape, dtype=precision.to_complex(), device=device)
        light = self.operator.adjoint(self.operator(ones)).abs().flatten()
        return Balance(None, floored_inverse(light))

    def first_guess(self, seed: int) -> Tensor | None:
        found = self.operator._traits
        if found.single_pattern:
            return asymmetric_guess(self.signal_shape, seed)
        return torch.ones(self.signal_shape) if found.near_field or found.scan else None

    def refinable_quantities(self) -> dict[str, Refinable]:
        return {
            name: quantity.behind_a_stage()
            for part in reversed(self._operators())
            for name, quantity in part.refinable_quantities().items()
        }


def _over_samples(function: LinearMap, tensor: Tensor, ndim: int, batches: bool) -> Tensor:
    if tensor.ndim == ndim:
        return function(tensor)
    samples = tensor.flatten(0, -ndim - 1)
    mapped = function(samples) if batches else torch.stack([function(item) for item in samples])
    return mapped.reshape(*tensor.shape[:-ndim], *mapped.shape[1:])


def _attempt(function: LinearMap, signal: Tensor) -> Tensor | None:
    try:
        with torch.no_grad():
            return function(signal)
    except (RuntimeError, TypeError, ValueError, IndexError, AssertionError):
        return None


def _takes_batches(function: LinearMap, sample: Tensor, answer: Tensor | None) -> bool:
    """Whether each sample of a batch gets its own answer. Two can hide a shift of that axis."""
    if answer is None:
        return True  # then it takes nothing but batches
    for count in (2, 3):
        others = [sample.flatten().roll(k).view_as(sample) * (1 + k) for k in range(1, count)]
        together = _attempt(function, torch.stack([*others, sample]))
        if together is None or len(together) != count or not _agree(together[-1], answer):
            return False
    return True


def _agree(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape:
        return False
    return first.is_meta or bool((first - second).norm() <= 1e-3 * second.norm())


def _first_accepted(
    function: LinearMap, shape: tuple[int, ...], dtypes: Sequence[torch.dtype], device: torch.device
) -> tuple[Tensor, Tensor]:
    signals = []
    for dtype in dtypes:
        try:
            signals.append(random_normal(shape, dtype, device, 0, "function"))
        except (TypeError, RuntimeError):  # MPS has no double precision
            if len(dtypes) == 1 or precision_of(dtype) != torch.float64:
                raise
    for signal in signals:
        field = _attempt(function, signal)
        if isinstance(field, Tensor):
            return signal, field
    try:
        outcome = f"it returned {type(function(signals[len(signals) > 2])).__name__}"
    except (RuntimeError, TypeError, ValueError, IndexError, AssertionError) as error:
        outcome = str(error)
    raise ValueError(
        f"forward must map a tensor of shape {shape} on {device} to a tensor; check signal_shape "
        f"and device ({outcome})"
    )
