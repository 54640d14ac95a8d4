"""Remembers what was derived from tensors for as long as their values stay the same."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from functools import lru_cache
from types import MappingProxyType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchphase._tensors import random_normal, tracks_gradient

Value = TypeVar("Value")

# Up to this size a tensor is its own fingerprint.
LARGEST_COPIED = 2**16
_HELD: ContextVar[Mapping[int, dict[Any, Any]]] = ContextVar("held", default=MappingProxyType({}))


class Cache:
    """Checks values, since an edit through `.data` or NumPy leaves no other trace."""

    def __init__(self) -> None:
        self._entries: dict[str, tuple[object, list[Tensor], Any]] = {}

    def get(
        self, name: str, settings: object, tensors: Sequence[Tensor], compute: Callable[[], Value]
    ) -> Value:
        """`compute()`, which must depend on nothing but the plain settings and the tensors."""
        if tracks_gradient(*tensors):
            return compute()
        held = _HELD.get().get(id(self))
        if held is None:
            return self._checked(name, settings, tensors, compute)
        if (name, settings) not in held:
            held[name, settings] = self._checked(name, settings, tensors, compute)
        return held[name, settings]

    def while_unchanging(self, name: str, settings: object, compute: Callable[[], Value]) -> Value:
        """`compute()`, which may depend on anything, and is kept only inside `unchanging`."""
        held = _HELD.get().get(id(self), {})
        if (name, settings) not in held:
            held[name, settings] = compute()
        return held[name, settings]

    def _checked(
        self, name: str, settings: object, tensors: Sequence[Tensor], compute: Callable[[], Value]
    ) -> Value:
        # On an accelerator the comparison would wait for the device, which costs more.
        if not all(tensor.is_cpu for tensor in tensors):
            return compute()
        key = settings, [(tensor.shape, tensor.dtype) for tensor in tensors]
        prints = [_fingerprint(tensor.detach()) for tensor in tensors]
        entry = self._entries.get(name)
        if entry is None or entry[0] != key or not all(map(torch.equal, entry[1], prints)):
            with torch.inference_mode(False), torch.no_grad():  # training may use it later
                entry = self._entries[name] = key, prints, compute()
        return entry[2]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()  # a copy of an operator starts empty


@contextlib.contextmanager
def unchanging(module: nn.Module) -> Iterator[None]:
    """For the length of one call nothing edits the module, so each value is checked only once."""
    caches = [
        part._cache for part in module.modules() if isinstance(getattr(part, "_cache", None), Cache)
    ]
    token = _HELD.set({id(cache): {} for cache in caches})
    try:
        yield
    finally:
        _HELD.reset(token)


def _fingerprint(tensor: Tensor) -> Tensor:
    """A random projection of each row, which costs one pass."""
    if tensor.numel() <= LARGEST_COPIED:
        return tensor.clone()
    pairs = torch.view_as_real(tensor.resolve_conj()).flatten(-2) if tensor.is_complex() else tensor
    return pairs @ _projection(pairs.shape[-1], pairs.dtype)


@lru_cache(maxsize=8)
def _projection(size: int, dtype: torch.dtype) -> Tensor:
    return random_normal((size,), dtype, torch.device("cpu"), 0, "fingerprint")
