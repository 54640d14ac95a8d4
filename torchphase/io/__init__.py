"""Reads and writes arrays, photographs, problems, results and trained solvers.

Nothing here runs code from a file. Bad content raises `ValueError` with one line that names the
file, the cause and the cure.
"""

from torchphase.io.arrays import read_array
from torchphase.io.checkpoints import load_operator, load_prior, load_solver, save_solver
from torchphase.io.loading.problem import load_problem
from torchphase.io.loading.spots import load_spot
from torchphase.io.photographs import list_images, read_image, write_image
from torchphase.io.problems import StoredProblem, save_problem
from torchphase.io.results import draw_result, load_result, save_result
from torchphase.problem.lazy import LazyFrames

__all__ = [
    "LazyFrames",
    "StoredProblem",
    "draw_result",
    "list_images",
    "load_operator",
    "load_prior",
    "load_problem",
    "load_result",
    "load_solver",
    "load_spot",
    "read_array",
    "read_image",
    "save_problem",
    "save_result",
    "save_solver",
    "write_image",
]
