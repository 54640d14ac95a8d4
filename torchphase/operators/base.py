"""The base class of all linear operators."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchphase._arguments import as_shape
from torchphase._derived import derived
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
from torchphase.operators.caching import Cache
from torchphase.operators.readout import Readout
from torchphase.operators.redundancy import distinct_share
from torchphase.operators.refinable import Refinable
from torchphase.operators.row_blocks import FINEST, RowBlock, from_part
from torchphase.operators.structure import Structure
from torchphase.operators.sweep import Part
from torchphase.operators.traits import Traits

# Entries per block: what stays in a CPU's last-level cache, and what keeps a GPU busy.
CPU_BLOCK_ENTRIES = 2**18
ACCELERATOR_BLOCK_ENTRIES = 2**26
# Pixels with less than this share of the peak illumination are updated more slowly.
ILLUMINATION_FLOOR = 1e-2


class Balance(NamedTuple):
    """What makes an operator well conditioned: row weights Ω and an estimate of (AᴴΩA)⁻¹.

    `row_weights` broadcasts to the measurement shape, and None means even rows. `inverse` is a
    diagonal, of shape (n,) or (), or a full (n, n) matrix; for a batched operator (B, 1, n).
    Where it is damped for gradient steps, `undamped` is the diagonal that projections should use.
    """

    row_weights: Tensor | None
    inverse: Tensor
    undamped: Tensor | None = None

    def times(self, factor: Tensor) -> Self:
        """The same, with both inverses multiplied by a factor."""
        undamped = None if self.undamped is None else self.undamped * factor
        return self._replace(inverse=self.inverse * factor, undamped=undamped)


class SpectralBalance(Balance):
    """The same, with `inverse` a diagonal in the Fourier transform of x, with DC at index 0."""


class Operator(ComplexSafeModule):
    """A linear map A from (..., *signal_shape) to (..., *measurement_shape).

    A subclass defines `forward` and `adjoint`. The other hooks have working defaults; override
    them where the operator knows better. Any edit of an operator takes effect at the next call.

    Attributes:
        is_real: the map takes real signals to real fields.
        has_orthogonal_columns: the diagonal from `balance` is the exact inverse of AᴴΩA.
        is_far_field: the patterns are Fourier transforms, with DC at index 0.
        keeps_plane: as a stage, it leaves the light in the plane, near or far, where it was.
        block_entries: entries per block of a sweep; None chooses by device.
        part_scale: a factor that `parts` leave out, and a sweep applies once instead of per block.
    """

    is_real = False
    has_orthogonal_columns = False
    is_far_field = False
    keeps_plane = False
    # Whether the sweep takes a batched operator whole, rather than one sample at a time.
    _sweeps_batches = False
    # Whether it acts as a random matrix does, whatever first guess a subclass gives it.
    _is_random = False
    _scan_path: Any = None
    # The `PointSpread` whose pupil x is, if there is one.
    _point_spread: Any = None
    block_entries: int | None = None
    part_scale = 1.0
    signal_shape: tuple[int, ...]
    measurement_shape: tuple[int, ...]
    # Assigning one of these attributes checks and stores it as the constructor does.
    _inputs: tuple[str, ...] = ()
    _lengths: tuple[str, ...] = ()

    def __init__(
        self, signal_shape: int | Sequence[int], measurement_shape: int | Sequence[int]
    ) -> None:
        super().__init__()
        for name, shape in ("signal_shape", signal_shape), ("measurement_shape", measurement_shape):
            if not isinstance(getattr(type(self), name, None), derived):
                setattr(self, name, as_shape(shape, name))
        self._cache = Cache()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._inputs:
            self._store(name, value)
        else:
            super().__setattr__(name, value)

    def _store(self, name: str, value: Any) -> None:
        self._register(name, value, make_complex=True)

    def forward(self, x: ArrayLike) -> Tensor:
        """The field Ax."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, w: ArrayLike) -> Tensor:
        """Aᴴw."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(w)")

    def measure(self, x: ArrayLike) -> Tensor:
        """The intensity |Ax|², or the counts that the detector is expected to make of it."""
        stage = self.detector_stage()
        return power(self(x)) if stage is None else stage.counts(power(self(x)))

    @property
    def batched_samples(self) -> int | None:
        """How many samples, on the last batch axis, a batched operator is for; else None."""
        return None

    def for_samples(self, samples: int | Tensor) -> "Operator":
        """The plain operator of one sample, or the batched one of several. It shares the graph."""
        return self

    def _structure(self) -> Structure:
        return Structure(self)

    def _sibling(self, **changes: Any) -> Self:
        """A shallow copy with some attributes replaced as they are, unchecked."""
        other = copy.copy(self)
        for store in ("_parameters", "_buffers", "_modules"):
            vars(other)[store] = dict(vars(self)[store])
        other._cache = Cache()
        for name, value in changes.items():
            is_state = name in self._parameters or name in self._buffers
            other._forget(name)
            place: Any = other._modules if isinstance(value, nn.Module) else vars(other)
            (other._buffers if is_state and name not in self._lengths else place)[name] = value
        return other

    def detector_stage(self) -> Readout | None:
        """How the field becomes counts; None where each entry is one pixel, |w|²."""
        return None

    def traits(self) -> Traits:
        """The kind of measurement, which decides how `reconstruct` goes about it."""
        return Traits()

    def refinable_quantities(self) -> dict[str, Refinable]:
        """What `refine=` can fit by name, besides the operator's parameters."""
        return {}

    def before_parts(self, x: Tensor) -> Tensor:
        """The fixed linear step that all `parts` begin with, and that a sweep takes only once."""
        return x if self.part_scale == 1 else x * self.part_scale

    def after_parts(self, total: Tensor) -> Tensor:
        """The adjoint of `before_parts`. It may overwrite its argument."""
        return total if self.part_scale == 1 else total.mul_(self.part_scale)

    def independent_measurements(self) -> int:
        """How many pixels say something that no other does, or fewer; zero if x has unseen parts.

        By default the rows that are not copies are counted, from three random signals.
        """
        precision, device = self.precision or torch.float32, self.device or torch.device("cpu")
        probes = self._probes(3, precision, device, "redundancy")
        responses = self(probes)
        is_real_in_disguise = (
            probes.is_complex() and not self(torch.ones_like(probes[0])).imag.any()
        )
        back = power(self.adjoint(responses[:1]))
        if (
            self.detector_stage() is not None
            or is_real_in_disguise
            or back.min() <= 1e-12 * back.max()
        ):
            return 0
        return int(distinct_share(responses.flatten(1)) * math.prod(self.measurement_shape))

    def doubts(self, fits_poorly: bool) -> list[str]:
        """Notes on whatever is suspicious about this operator itself, such as its units."""
        return []

    def forward_rows(self, x: Tensor, rows: slice) -> Tensor:
        """What one of the `parts` gives, but from the tensors as they are, with its own graph."""
        return self(x if self.part_scale == 1 else x / self.part_scale)[:, rows]

    def parts(self, batch: int, precision: torch.dtype, device: torch.device) -> list[Part]:
        """The blocks of a sweep over `batch` samples. By default there is one."""
        return [Part(slice(None), lambda x: self(x).clone(), lambda w, _: self.adjoint(w))]

    def row_blocks(self, precision: torch.dtype, device: torch.device) -> list[RowBlock]:
        """The blocks of `Kaczmarz`, in the order in which it visits them."""
        probe = self._probes(1, precision, device, "row blocks")
        parts = self.parts(FINEST, precision, device)
        return [from_part(part, self.before_parts, self.after_parts, probe) for part in parts]

    def squared_row_norms(self, precision: torch.dtype, device: torch.device) -> Tensor:
        """‖aᵢ‖², broadcastable to the measurement shape. By default their mean, from probes."""
        count = 1 if math.prod(self.measurement_shape) >= 2**13 else 4
        return self.measure(self._probes(count, precision, device, "row norms").sgn()).mean()

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        """The preconditioner. By default rows and columns are taken to be even."""
        rows = self.squared_row_norms(precision, device).expand(self.measurement_shape)
        return Balance(None, ratio(math.prod(self.signal_shape), rows.sum()))

    def balance_for(self, frame_weights: Tensor) -> Balance:
        """The preconditioner, with a diagonal (B, n), for frames that are weighted by (B, J)."""
        balance = self.balance(frame_weights.dtype, frame_weights.device)
        return balance._replace(inverse=balance.inverse / frame_weights.amax(1, keepdim=True))

    @property
    def frame_ndim(self) -> int:
        """How many trailing measurement axes form one detector frame."""
        return min(len(self.signal_shape), len(self.measurement_shape))

    def first_guess(self, seed: int) -> Tensor | None:
        """A signal to start from, up to scale; None where a spectral start works."""
        return None

    def guess_from(self, intensity: Tensor) -> Tensor | None:
        """A start (B, *signal_shape) made from the data, to be used where it fits better."""
        return None

    def seen_pixels(self) -> Tensor | None:
        """True where the data says something about x, if that is not everywhere."""
        return None

    @property
    def signal_pixel_size(self) -> tuple[float, ...] | None:
        """The pitch of x along each axis in metres, if the operator knows it."""
        return None

    def with_margin(self, x: Tensor) -> Tensor:
        """Widen the signal, in place, so that positions have room to move. Returns x to match."""
        return x

    def without_margin(self, x: Tensor) -> Tensor:
        """Undo `with_margin`, as far as the positions now allow."""
        return x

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

    def _probes(
        self, count: int, precision: torch.dtype, device: torch.device, purpose: str
    ) -> Tensor:
        """Random signals (count, *signal_shape) that are the same at every call."""
        dtype = precision if self.is_real else precision.to_complex()
        return random_normal((count, *self.signal_shape), dtype, device, 0, purpose)

    def _state(self) -> list[Tensor]:
        state = []
        for module in self.modules():
            own = [*module._parameters.values(), *module._buffers.values()]
            exact = module._exact_tensors() if own and isinstance(module, Operator) else ()
            state += [t for t in own if t is not None and all(t is not item for item in exact)]
        return state

    def _forget(self, name: str) -> None:
        for place in (vars(self), self._parameters, self._buffers):
            place.pop(name, None)

    def _register(self, name: str, value: ArrayLike, *, make_complex: bool = False) -> Tensor:
        """Keep an `nn.Parameter` as it is, and store anything else as a buffer."""
        tensor = value if isinstance(value, nn.Parameter) else as_floating(value, name)
        if not tensor.is_meta and not tensor.detach().sum().isfinite():
            raise ValueError(f"{name} holds NaN or infinity; every entry must be finite")
        self._forget(name)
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
        given = tensor.shape[: -len(shape)][-1:]
        if self.batched_samples not in (None, 1) and given not in (
            (),
            (1,),
            (self.batched_samples,),
        ):
            raise ValueError(
                f"this {type(self).__name__} is batched for {self.batched_samples} samples, so "
                f"that must be the last batch axis of {name}; got shape {tuple(tensor.shape)}"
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


def floored_inverse(coverage: Tensor, floor: float = ILLUMINATION_FLOOR) -> Tensor:
    """1/coverage, no larger than at the share `floor` of the peak, and zero without light."""
    return ratio(coverage > 0, torch.maximum(coverage, floor * coverage.max()))


def field_shape(operator: Operator) -> tuple[int, ...]:
    """The shape of one sample's field, which has modes and unbinned pixels that y has not."""
    stage = operator.detector_stage()
    return operator.measurement_shape if stage is None else stage.field_shape


def mixes_at_random(operator: Operator) -> bool:
    """Whether it acts as a random matrix does, as masks and matrices do."""
    return operator._structure().mixes_at_random


def _is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()
