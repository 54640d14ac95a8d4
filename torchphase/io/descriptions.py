"""Solvers and operators as plain data, in the `class_path` and `init_args` form of configs.

A class is described by its constructor's arguments, read from the attributes of the same names.
Building never imports anything: a name is looked up among our classes and the caller's.
"""

import contextlib
import dataclasses
import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchphase import _public
from torchphase.io.guards import RefusedError
from torchphase.operators.composition import Composition
from torchphase.operators.dense import DenseOperator, GaussianOperator
from torchphase.priors.total_variation import ResidualTotalVariation
from torchphase.solvers.base import Solver
from torchphase.solvers.schedule import Schedule

Description = dict[str, Any]

_UNBUILDABLE = {
    "FunctionOperator",
    "Initializer",
    "MatrixFit",
    "Noise",
    "Operator",
    "Result",
    "Solver",
    "Traits",
    "Wavefront",
}
_OUR_CLASSES: dict[str, type] = {
    name: value
    for name, value in vars(_public).items()
    if isinstance(value, type) and name not in _UNBUILDABLE
    if issubclass(value, nn.Module) or dataclasses.is_dataclass(value)
} | {"ResidualTotalVariation": ResidualTotalVariation}
_CHAINS: dict[str, type] = {"torchphase.Composition": Composition, "Sequential": nn.Sequential}

SOLVER_NAMES = [name for name, value in _OUR_CLASSES.items() if issubclass(value, Solver)]


class ForeignClassError(RefusedError):
    """A description names a class that is neither ours nor among the caller's."""


def describe(value: Any) -> Any:
    """Nested dicts, lists, numbers, strings and tensors from which `build` makes the value."""
    if isinstance(value, Schedule):
        return describe(value.base)
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str | Tensor):
        return value
    for name, chain in _CHAINS.items():
        if type(value) is chain:
            stages: Any = getattr(value, "stages", value)
            return {"class_path": name, "stages": describe(list(stages))}
    kind = DenseOperator if type(value) is GaussianOperator else type(value)
    ours = _OUR_CLASSES.get(kind.__name__) is kind
    arguments = {}
    for name in _parameters(kind):
        argument = getattr(value, name, None)
        if name == "step" and getattr(value, "line_search", None) is not None:
            argument = value.line_search
        if name == "blur" and isinstance(value, _public.Detector):
            argument = value._blur  # not the operator's
        if name in getattr(kind, "_added_arguments", ()) and (
            argument is None or argument is False
        ):
            continue  # so that an earlier release can read what it can build
        plain = not isinstance(argument, Tensor) and not callable(argument)
        if hasattr(value, name) and (ours or plain or isinstance(value, Solver)):
            arguments[name] = describe(argument)
    path = f"torchphase.{kind.__name__}" if ours else f"{kind.__module__}.{kind.__name__}"
    return {"class_path": path, "init_args": arguments}


def _parameters(kind: type) -> list[str]:
    with contextlib.suppress(TypeError, ValueError):  # some built-in types have no signature
        parameters = inspect.signature(kind).parameters.values()
        return [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    return []


def build(description: Any, classes: Sequence[Any] = ()) -> Any:
    """The value that was described.

    Args:
        description: from `describe` or from a config.
        classes: the caller's own classes, or ready-made instances of them, matched by name.
    """
    if isinstance(description, list):
        return [build(item, classes) for item in description]
    if not isinstance(description, dict):
        return description
    unknown = set(description) - {"class_path", "init_args", "stages"}
    if unknown or not isinstance(description.get("class_path"), str):
        raise RefusedError(
            f"a class is given by the keys class_path and init_args; got {', '.join(description)}"
        )
    path = description["class_path"]
    if path in _CHAINS:
        stages = description.get("stages", [])
        for item in classes:  # a ready-made chain of the same layers
            if type(item) is nn.Sequential and _names(describe(list(item))) == _names(stages):
                return item
        return _CHAINS[path](*build(stages, classes))
    kind = _resolve(path, classes)
    if not isinstance(kind, type):
        return kind
    arguments = dict(description.get("init_args") or {})
    for name in arguments.keys() - set(_parameters(kind)):
        raise RefusedError(
            f"{kind.__name__} has no option {name!r}; it has {', '.join(_parameters(kind))}"
        )
    return kind(**{name: build(value, classes) for name, value in arguments.items()})


def _names(stages: list[Description]) -> list[str]:
    return [stage["class_path"] for stage in stages]


def find_class(path: str) -> type | None:
    """Our class of this name, in any letter case, with or without hyphens and the package."""
    package, _, name = path.rpartition(".")
    if package.partition(".")[0] not in ("", "torchphase"):
        return None
    wanted = re.sub(r"[-_ ]", "", name).lower()
    return next((kind for known, kind in _OUR_CLASSES.items() if known.lower() == wanted), None)


def _resolve(path: str, classes: Sequence[Any]) -> Any:
    if ours := find_class(path):
        return ours
    name = path.rpartition(".")[2]
    for item in classes:
        if (item if isinstance(item, type) else type(item)).__name__ == name:
            return item
    raise ForeignClassError(
        f"{path!r} is not a class that torchphase can build, and files never choose code to run; "
        f"if it is yours, pass it in Python as classes=[{name}]"
    )


def replace_leaves(description: Any, kind: type, replace: Callable[[Any], Any]) -> Any:
    """A copy of a description with every value of one type replaced."""
    if isinstance(description, kind):
        return replace(description)
    if isinstance(description, list):
        return [replace_leaves(item, kind, replace) for item in description]
    if isinstance(description, dict):
        return {key: replace_leaves(item, kind, replace) for key, item in description.items()}
    return description
