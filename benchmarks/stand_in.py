"""An accelerator that is really the CPU, but keeps an accelerator's rules and counts its costs.

Importing this registers a backend for the rest of the process, and needs torch 2.9 or later.
"""

import dataclasses
import traceback
from collections import Counter
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

backend_registration._setup_privateuseone_for_python_backend("standin")
torch.standin.get_amp_supported_dtype = lambda: [torch.bfloat16]
_AUTOCAST = torch.library.Library("_", "IMPL")
_AUTOCAST.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
DEVICE = torch.device("standin", 0)

# Operations whose result, or its size, the host has to wait for; and those that launch nothing.
WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "equal",
    "masked_select",
    "_linalg_check_errors",
    "_linalg_eigh",
}
WITHOUT_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view"}


class Remote(Tensor):
    """A tensor on the stand-in. Its values are in `held`."""

    held: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held: Tensor) -> "Remote":
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        remote = Tensor._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        remote.held = held
        return remote

    @classmethod
    def __torch_dispatch__(
        cls, function: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        return Accelerator.current.run(function, arguments, options or {})

    # These reach for the storage, and so pass the dispatcher by.
    def tolist(self) -> Any:
        return self.cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError("a tensor on an accelerator has no NumPy view")
        return self.detach().cpu().numpy(force=True)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.detach().clone()

    def __repr__(self) -> str:
        return f"Remote({self.held})"

    @property
    def data(self) -> Tensor:
        return self.detach()

    @data.setter
    def data(self, other: "Remote") -> None:
        self.held = other.held


def _mapped(change: Any, value: Any) -> Any:
    """The value with each tensor in it changed, several times as fast as torch's `tree_map`."""
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, (list, tuple)):
        return type(value)([_mapped(change, own) for own in value])
    if isinstance(value, dict):
        return {key: _mapped(change, own) for key, own in value.items()}
    return value


class _Uploads(TorchFunctionMode):
    """Tensors made from Python numbers are made on the host and sent over."""

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options = dict(options or {})
        if function is Tensor.new_tensor:
            like, *arguments = arguments
            function, options = torch.tensor, {"dtype": like.dtype, "device": like.device} | options
        if function in (torch.tensor, torch.as_tensor) and not isinstance(arguments[0], Tensor):
            device = options.pop("device", None) or "cpu"
            return function(*arguments, **options).to(device)
        return function(*arguments, **options)


@dataclasses.dataclass(eq=False)
class Accelerator(TorchDispatchMode):
    """Use as a context. It refuses double precision, and anything that mixes it with the host.

    Attributes:
        rounds_products: products keep ten bits unless the matmul precision is "highest".
        largest_tensor: bytes beyond which an allocation runs out of memory.
        kernels: launched so far.
        waits: reads back to the host, by the line that caused them.
    """

    current: ClassVar[Any] = None
    rounds_products: bool = False
    largest_tensor: float = float("inf")
    kernels: int = 0
    waits: Counter[str] = dataclasses.field(default_factory=Counter)

    def __post_init__(self) -> None:
        super().__init__()
        self._uploads = _Uploads()

    def __enter__(self) -> "Accelerator":
        self._outer, Accelerator.current = Accelerator.current, self
        self._uploads.__enter__()
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._uploads.__exit__(*error)
        Accelerator.current = self._outer or self

    def __torch_dispatch__(
        self, function: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        return self.run(function, arguments, options or {})

    def run(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        # Lazy conjugation is undone above this level, where a held tensor's flag cannot be seen.
        if function is torch.ops.aten._conj.default and isinstance(arguments[0], Remote):
            self.kernels += 1
            return Remote(arguments[0].held.conj_physical())
        name = function.overloadpacket.__name__
        tensors: list[Tensor] = []
        _mapped(tensors.append, (*arguments, *options.values()))
        reads = any(isinstance(tensor, Remote) for tensor in tensors)
        writes = (
            reads
            if options.get("device") is None
            else torch.device(options["device"]).type == DEVICE.type
        )
        if not (reads or writes):
            return function(*arguments, **options)
        if function.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
            with self._counting():
                return function.decompose(*arguments, **options)
        self._account(function, name, tensors, reads, writes)
        bare, settings = _mapped(lambda own: getattr(own, "held", own), (arguments, options))
        if settings.get("device") is not None:
            settings["device"] = torch.device("cpu")
        if (
            self.rounds_products
            and name in ("mm", "bmm")
            and torch.get_float32_matmul_precision() != "highest"
        ):
            bare = [factor * (1 + 2**-11 * torch.randn_like(factor)) for factor in bare]
        output = function(*bare, **settings)
        if function._schema.is_mutable:
            return options.get("out", arguments[0])
        return _mapped(self._placed if writes else Tensor.clone, output)

    def _counting(self) -> Any:
        mode = TorchDispatchMode()
        mode.__torch_dispatch__ = self.__torch_dispatch__
        return mode

    def _account(
        self, function: Any, name: str, tensors: list[Tensor], reads: bool, writes: bool
    ) -> None:
        on_host = [tensor for tensor in tensors if not isinstance(tensor, Remote) and tensor.ndim]
        if (
            reads
            and on_host
            and name not in ("copy_", "index", "index_put_", "_has_compatible_shallow_copy_type")
        ):
            raise RuntimeError(f"{function} mixes tensors of the host and of the accelerator")
        is_masked = name == "index" and any(tensor.dtype == torch.bool for tensor in tensors[1:])
        if name in WAITING or is_masked or (reads and not writes):
            places = (
                f"{frame.f_code.co_name}:{line}"
                for frame, line in traceback.walk_stack(None)
                if "torchphase" in frame.f_code.co_filename
            )
            self.waits[next(places, "the caller")] += 1
        elif not function.is_view and name not in WITHOUT_KERNEL:
            self.kernels += 1

    def _placed(self, tensor: Tensor) -> Remote:
        if tensor.dtype in (torch.float64, torch.complex128):
            raise TypeError("this accelerator has no double precision")
        if tensor.untyped_storage().nbytes() > self.largest_tensor:
            raise torch.OutOfMemoryError("this accelerator is out of memory")
        return Remote(tensor)
