"""Phase retrieval in PyTorch: recover x from the intensities y = |Ax|²."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from torchphase._public import *  # noqa: F403
else:
    # Names load on first use, so that `torchphase --help` does not wait for torch.
    def __getattr__(name: str) -> Any:
        if name in ("io", "training"):
            return import_module(f"torchphase.{name}")
        if name == "__all__" or not name.startswith("_"):
            public = import_module("torchphase._public")
            if name == "__all__" or name in public.__all__:
                globals()[name] = getattr(public, name)
            if name in globals():
                return globals()[name]
        raise AttributeError(f"module 'torchphase' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted([*__getattr__("__all__"), "__version__", "io", "training"])
