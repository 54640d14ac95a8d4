"""Trained solvers and their operators, in files that open with `weights_only=True`."""

import pickle
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from torchphase import __version__
from torchphase.io.descriptions import describe
from torchphase.io.guards import (
    FORMAT_VERSION,
    MAX_BYTES,
    PathLike,
    RefusedError,
    check_size,
    check_version,
    existing_file,
    reading,
)
from torchphase.io.size_limits import build_within, check_tensors
from torchphase.io.stored_calibration import Calibration, is_result
from torchphase.io.writing import atomic
from torchphase.operators.base import Operator
from torchphase.priors.networks import ImagePrior
from torchphase.solvers.base import Solver

# Our entry in a checkpoint. Lightning's own would be instantiated without any check of the names.
RECORD_KEY = "torchphase"


def make_record(parts: Mapping[str, Any]) -> dict[str, Any]:
    """What a checkpoint holds beside its `state_dict`: versions, and how to build each part."""
    described = {name: describe(part) for name, part in parts.items()}
    return {"format_version": FORMAT_VERSION, "version": __version__, **described}


def save_solver(
    path: PathLike, solver: Solver[Any], op: Operator | None = None, *, overwrite: bool = False
) -> None:
    """Store a solver that was trained without Lightning, and optionally its operator."""
    parts = {"solver": solver, "operator": op}
    state = nn.ModuleDict({name: part for name, part in parts.items() if part is not None})
    with atomic(path, None, overwrite) as scratch:
        torch.save({RECORD_KEY: make_record(parts), "state_dict": state.state_dict()}, scratch)


def read_checkpoint(path: PathLike, max_bytes: int = MAX_BYTES) -> dict[str, Any]:
    """The content of one of our checkpoints, on the CPU."""
    file = existing_file(path)
    with reading(file, "a checkpoint"):
        with zipfile.ZipFile(file) as archive:
            check_size(file, [sum(item.file_size for item in archive.infolist())], 1, max_bytes)
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise RefusedError(
                f"{file} holds pickled objects, which could run code; use a checkpoint from "
                "`torchphase fit` or save_solver"
            ) from None
    record = content.get(RECORD_KEY) if isinstance(content, dict) else None
    if not isinstance(record, dict) or "state_dict" not in content:
        raise RefusedError(f"{file} was not written by `torchphase fit` or by save_solver")
    check_version(file, record.get("format_version"))
    check_tensors(content, file, max_bytes)
    return content


def restore(
    content: dict[str, Any], name: str, classes: Sequence[Any] = (), max_bytes: int = MAX_BYTES
) -> Any:
    """One part of a checkpoint with its stored weights, or None if there is no such part."""
    part = build_within(
        content[RECORD_KEY].get(name), f"the checkpoint's {name}", max_bytes, classes
    )
    if isinstance(part, nn.Module):
        prefix = f"{name}."
        stored = content["state_dict"].items()
        state = {key.removeprefix(prefix): value for key, value in stored if key.startswith(prefix)}
        try:
            part.load_state_dict(state, assign=True)  # assigning keeps the stored precision
        except RuntimeError as error:
            raise RefusedError(
                f"the stored weights do not fit the {name}; pass classes=[a module built as in "
                f"training] ({' '.join(str(error).split())[:200]})"
            ) from error
    return part


def load_solver(
    path: PathLike, *, classes: Sequence[Any] = (), max_bytes: int = MAX_BYTES
) -> Solver[Any]:
    """The solver in a checkpoint, on the CPU and in evaluation mode.

    Args:
        path: from `torchphase fit`, from a Lightning `Trainer`, or from `save_solver`.
        classes: your own classes that the solver uses, such as a denoiser. A class is called with
            the arguments that it kept as attributes; pass an instance if that is not enough.
        max_bytes: refuse a checkpoint whose declared size is larger.
    """
    return restore_solver(read_checkpoint(path, max_bytes), path, classes, max_bytes)


def load_prior(
    path: PathLike, *, classes: Sequence[Any] = (), max_bytes: int = MAX_BYTES
) -> nn.Module:
    """The prior of the solver in a checkpoint, or an `ImagePrior` from a .npz file of weights."""
    if existing_file(path).suffix.lower() == ".npz":
        return ImagePrior(weights=existing_file(path))
    prior = load_solver(path, classes=classes, max_bytes=max_bytes).prior
    if prior is None:
        raise RefusedError(f"the solver in {path} has no prior; use it with --checkpoint")
    return prior


def restore_solver(
    content: dict[str, Any], path: PathLike, classes: Sequence[Any], max_bytes: int
) -> Solver[Any]:
    """`load_solver` for a checkpoint that has been read."""
    solver = restore(content, "solver", classes, max_bytes)
    if not isinstance(solver, Solver):
        raise RefusedError(f"{path} holds no solver")
    return solver.eval()


def load_operator(
    path: PathLike, *, classes: Sequence[Any] = (), max_bytes: int = MAX_BYTES
) -> Operator:
    """The operator in a checkpoint, or the refined one in a result. See `load_solver`."""
    if is_result(path, max_bytes):
        return Calibration(path, max_bytes).operator
    operator = restore(read_checkpoint(path, max_bytes), "operator", classes, max_bytes)
    if not isinstance(operator, Operator):
        raise RefusedError(f"{path} holds no operator; give one with the measurements")
    return operator
