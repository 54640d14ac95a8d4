"""The measurements as solvers see them: frames, the sweep over them, and preconditioning."""

from torchphase.problem.base import Problem

__all__ = ["Problem"]
