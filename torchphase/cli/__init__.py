"""The `torchphase` command."""

from torchphase.cli.entry import main

__all__ = ["main"]
