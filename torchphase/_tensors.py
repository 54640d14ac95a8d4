"""Small tensor helpers that every layer shares."""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

ArrayLike = Tensor | np.ndarray | Sequence[Any]


def as_tensor(value: ArrayLike, name: str) -> Tensor:
    """Convert an array of any byte order, stride or writability, keeping its values."""
    tensor = as_counts(value, name)
    if isinstance(value, Tensor) or tensor.dtype.is_signed or tensor.dtype.itemsize == 1:
        return tensor
    # Torch has few kernels for the wider unsigned types.
    return tensor.to(torch.int32 if tensor.dtype.itemsize == 2 else torch.int64)


def as_counts(value: ArrayLike, name: str) -> Tensor:
    """`as_tensor` in the very type of the array, so that a large one is not copied."""
    if isinstance(value, Tensor):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, got {array.dtype} entries")
    array = np.require(array, array.dtype.newbyteorder("="), ["C", "W", "A"])
    if any(stride < 0 for stride in array.strides):  # a reversed axis of length one
        array = array.copy()
    return torch.from_numpy(array)


def precision_of(*dtypes: torch.dtype | None) -> torch.dtype:
    """float64 if any of the types is double precision, else float32."""
    double = (torch.float64, torch.complex128)
    return torch.float64 if any(dtype in double for dtype in dtypes) else torch.float32


def to_precision(tensor: Tensor, precision: torch.dtype) -> Tensor:
    """Cast to a precision; real stays real and complex stays complex."""
    return tensor.to(precision.to_complex() if tensor.is_complex() else precision)


def as_floating(value: ArrayLike, name: str) -> Tensor:
    """A real or complex tensor of at least single precision."""
    tensor = as_tensor(value, name)
    return to_precision(tensor, precision_of(tensor.dtype))


def tracks_gradient(*tensors: Tensor) -> bool:
    """Whether operations on the tensors are recorded, so that none may work in place."""
    if is_traced():
        return True
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def is_traced() -> bool:
    """Whether this runs inside `torch.func`, `torch.export` or `torch.compile`."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def is_readable(tensor: Tensor) -> bool:
    """Whether a shortcut may look at the values: they are on the host, and are not being traced."""
    return tensor.is_cpu and not is_traced()


def any_true(flags: Tensor) -> bool:
    """`flags.any()` to skip needless work. Where asking would wait for a device, it says True."""
    return not is_readable(flags) or bool(flags.any())


def any_false(flags: Tensor) -> bool:
    """`any_true(~flags)`, without the kernel."""
    return not is_readable(flags) or not flags.all()


def real_product(first: Tensor, second: Tensor, out: Tensor | None = None) -> Tensor:
    """Re(conj(first)·second), entry by entry."""
    if not first.is_complex():
        return torch.mul(first, second, out=out)
    # Several times faster than abs(), or than arithmetic on the strided real and imaginary views.
    pairs = torch.view_as_real(first.resolve_conj()) * torch.view_as_real(second.resolve_conj())
    real, imaginary = pairs.unbind(-1)
    return torch.add(real, imaginary, out=out)


class _Power(torch.autograd.Function):
    """|w|² with the one-product backward pass 2·g·w."""

    @staticmethod
    def forward(context: Any, field: Tensor) -> Tensor:
        context.save_for_backward(field)
        return real_product(field, field)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        return context.saved_tensors[0] * (2 * gradient)


def power(field: Tensor) -> Tensor:
    """|field|², entry by entry."""
    if field.is_complex() and tracks_gradient(field) and not is_traced():
        return _Power.apply(field)
    return real_product(field, field)


def real_pairs(rows: Tensor) -> Tensor:
    """View complex (B, n) as real (B, 2n)."""
    return torch.view_as_real(rows.resolve_conj()).flatten(1) if rows.is_complex() else rows


def from_pairs(rows: Tensor, dtype: torch.dtype) -> Tensor:
    """Undo `real_pairs`, for rows that had this type."""
    return torch.view_as_complex(rows.unflatten(1, (-1, 2))) if dtype.is_complex else rows


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Re⟨first, second⟩ of each row: (B, n) and (B, n) give (B, 1)."""
    first, second = real_pairs(first), real_pairs(second)
    if len(first) == len(second) == 1:
        return torch.dot(first[0], second[0]).view(1, 1)
    return (first * second).sum(1, keepdim=True)


def inner(first: Tensor, second: Tensor) -> Tensor:
    """`dot` in one kernel of a device. As a matrix product, it needs `full_precision`."""
    if first.is_cpu:
        return dot(first, second)
    return torch.bmm(real_pairs(first)[:, None], real_pairs(second)[:, :, None])[:, 0]


def length(rows: Tensor) -> Tensor:
    """The norm of each row, (B, 1), for use without gradients."""
    if rows.is_cpu:  # where `vector_norm` is slower, and loses digits
        return dot(rows, rows).sqrt_()
    return torch.linalg.vector_norm(real_pairs(rows), dim=1, keepdim=True)


def ratio(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """numerator / denominator, and zero with zero gradient where the denominator is not > 0."""
    usable = denominator > torch.finfo(denominator.dtype).tiny
    if not torch.is_grad_enabled() and not is_traced():
        return (numerator / denominator).masked_fill_(usable.logical_not_(), 0)
    return torch.where(usable, numerator / torch.where(usable, denominator, 1), 0)


def root(value: Tensor) -> Tensor:
    """√value, and zero with zero gradient where the value is not > 0."""
    if not tracks_gradient(value):
        if value.numel() < 2**12 or not is_readable(value):
            return value.clamp_min(0).sqrt_()
        # MKL takes twenty times as long over exact zeros, and dim frames are full of them.
        tiny = torch.finfo(value.dtype).tiny
        return torch.threshold_(value.clamp_min(tiny).sqrt_(), tiny**0.5, 0)
    negligible = value <= 0  # NaN passes through, so that divergence stays visible
    return torch.where(negligible, 0, torch.where(negligible, 1, value).sqrt())


def unit(rows: Tensor) -> Tensor:
    """Scale each row to norm one; a zero row stays zero."""
    return rows * ratio(1, root(dot(rows, rows)))


def derived_seed(*keys: object) -> int:
    """A seed that depends on all the keys, and is the same in every process."""
    return int.from_bytes(hashlib.blake2b(repr(keys).encode(), digest_size=7).digest())


def make_generator(
    seed: int | None, purpose: str, device: torch.device | str = "cpu"
) -> torch.Generator:
    """A private generator; None takes the seed from torch's global generator.

    Each purpose has its own stream. Otherwise a signal and a matrix row, or a signal and a first
    guess, drawn with the same seed would be the same vector.
    """
    generator = torch.Generator(device)
    if seed is None:
        return generator.manual_seed(int(torch.randint(2**62, (), device="cpu")))
    return generator.manual_seed(derived_seed(int(seed), purpose))


def random_normal(
    shape: Sequence[int], dtype: torch.dtype, device: torch.device, seed: int | None, purpose: str
) -> Tensor:
    """Unit-variance Gaussian entries that are the same on every device and in every precision."""
    single = torch.complex64 if dtype.is_complex else torch.float32
    with _outside_tracing():
        generator = make_generator(seed, purpose)
        values = torch.randn(tuple(shape), dtype=single, device="cpu", generator=generator)
    return values.to(dtype).to(device)


@contextlib.contextmanager
def _outside_tracing() -> Iterator[None]:
    """Seeded draws are constants, which `vmap` would refuse and `export` cannot record."""
    if not is_traced():
        yield
        return
    from torch.utils._python_dispatch import _disable_current_modes

    with torch._C._DisableFuncTorch(), _disable_current_modes(), torch._C.DisableTorchFunction():
        yield
