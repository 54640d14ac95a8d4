"""Two hints to glibc's allocator, which serves torch's CPU tensors. Elsewhere they do nothing."""

import ctypes
import sys

import torch


def keep_freed_blocks() -> None:
    """Freeing one block of just under 32 MiB teaches glibc to keep that much for reuse.

    Otherwise it hands each temporary back to the kernel, and the page faults of a sweep cost as
    much as its arithmetic.
    """
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")


def return_freed_pages() -> None:
    """Give back the holes that small, lasting allocations leave between freed temporaries."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    if trim is not None:
        trim(0)
