"""Keeps products in full precision, whatever the caller has set for their networks."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import backends


class _Exact:
    """TF32 is a setting of the process, so the last thread to leave puts it back."""

    lock = threading.Lock()
    users = 0
    restore: Callable[[], None]


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Half precision has no complex FFT of general size, nor the accuracy."""
    if not torch.amp.is_autocast_available(device.type) or not torch.is_autocast_enabled(
        device.type
    ):
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn autocast and TF32 off. TF32 keeps three digits, so no residual would pass 1e-4."""
    if torch.compiler.is_compiling():
        yield
        return
    with _Exact.lock:
        if not _Exact.users:
            _Exact.restore = _make_exact()
        _Exact.users += 1
    try:
        with without_autocast(device):
            yield
    finally:
        with _Exact.lock:
            _Exact.users -= 1
            if not _Exact.users:
                _Exact.restore()


def _make_exact() -> Callable[[], None]:
    """Change only the switches that are not exact, and give a way to put all back as they were."""
    owners: list[Any] = [
        getattr(backend, "matmul", None) for backend in (backends.cuda, backends.mkldnn)
    ]
    newer = [(own, own.fp32_precision) for own in owners if hasattr(own, "fp32_precision")]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # the newer switch of some backend has been set
        older = "highest"
    if older != "highest":
        torch.set_float32_matmul_precision("highest")
    for owner, _ in newer:
        if owner.fp32_precision not in ("none", "ieee"):
            owner.fp32_precision = "ieee"

    def restore() -> None:
        if older != "highest":
            torch.set_float32_matmul_precision(older)
        for owner, value in newer:
            if owner.fp32_precision != value:
                owner.fp32_precision = value

    return restore
