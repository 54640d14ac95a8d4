"""A private copy of an operator, and what can be refined in it."""

import copy
from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn

from torchphase.operators.base import Operator
from torchphase.operators.detector import Detector
from torchphase.operators.fourier_ptychography import FourierPtychography
from torchphase.operators.refinable import Refinable
from torchphase.operators.wrapper import overrides
from torchphase.problem.frames import Frames


def detached_copy(operator: Operator) -> Operator:
    """A deep copy whose tensors are plain leaves, whatever graph or mode made the originals."""
    memo: dict[int, object] = {}
    for module in operator.modules():
        for value in (
            *vars(module).values(),
            *module._buffers.values(),
            *module._parameters.values(),
        ):
            if isinstance(value, Tensor):
                leaf = value.detach().clone()
                is_parameter = isinstance(value, nn.Parameter)
                memo[id(value)] = nn.Parameter(leaf, value.requires_grad) if is_parameter else leaf
    return copy.deepcopy(operator, memo)


def with_detector(operator: Operator) -> Detector:
    """The operator behind a detector, which does nothing until it has gains or a background."""
    return operator if isinstance(operator, Detector) else Detector(operator)


def led_array(operator: Operator) -> FourierPtychography | None:
    """The LED array in an operator, if it is the library's own and each frame is one LED's."""
    path, stage = operator._scan_path, operator.detector_stage()
    if not (path and isinstance(array := path.scan, FourierPtychography)):
        return None
    is_whole = operator.measurement_shape[:-2] == (len(array.directions),)
    is_plain = not (operator.batched_samples or overrides(array, "aperture", "corners", "passband"))
    return array if is_whole and is_plain and (stage is None or stage.keeps_rows) else None


def offered(detector: Operator) -> dict[str, Refinable]:
    """Everything that can be refined: what the operator names, and then its other parameters."""
    named = detector.refinable_quantities()
    owned = {(id(quantity.owner), quantity.attribute) for quantity in named.values()}
    return named | {
        name: quantity
        for name, quantity in _parameters(detector).items()
        if (id(quantity.owner), quantity.attribute) not in owned
    }


def automatic(detector: Operator, but: Collection[str] = ()) -> list[str]:
    """The names that `refine="auto"` tries, apart from some."""
    return [name for name, own in offered(detector).items() if own.automatic and name not in but]


def _parameters(detector: Operator) -> dict[str, Refinable]:
    found = {}
    for root in (with_detector(detector).operator, detector):
        for path, parameter in root.named_parameters(recurse=root is not detector):
            place, _, attribute = path.rpartition(".")
            owner = root.get_submodule(place)
            found[path] = Refinable(owner, attribute, automatic=parameter.requires_grad)
    return found


def resolve(detector: Operator, names: Sequence[str]) -> dict[str, str]:
    """Each of the caller's names, and the name in `offered` that it means."""
    choices = offered(detector)
    places = {(id(quantity.owner), quantity.attribute): key for key, quantity in choices.items()}
    aliases = {path: places[id(q.owner), q.attribute] for path, q in _parameters(detector).items()}
    resolved, kind = {}, type(with_detector(detector).operator).__name__
    for name in names:
        path = str(name).removeprefix("operator.")
        own = [key for alias, key in aliases.items() if alias == path]
        # A parameter of the user's may bear the name of one of the detector's quantities.
        endings = {key for alias, key in aliases.items() if alias.endswith(f".{path}")}
        is_named = path in choices and not (endings and path == "blur")
        matches = own or ([path] if is_named else list(endings))
        if len(matches) != 1:
            raise ValueError(
                f"cannot refine {name!r} in this {kind}, which offers "
                f"{', '.join(choices)}. Probe and positions belong to Ptychography, distances and "
                "shifts to Propagation; a quantity of your own must be an nn.Parameter of a module"
            )
        resolved[name] = matches[0]
    return resolved


def without_idle_detector(operator: Operator, original: Operator) -> Operator:
    """The bare operator, if a detector was only added for refinement and holds nothing."""
    if isinstance(original, Detector) or not isinstance(operator, Detector):
        return operator
    is_idle = all(getattr(operator, name) is None for name in operator._inputs)
    return operator.operator if is_idle else operator


def placed(value: Tensor, quantity: Refinable, like: Frames) -> Tensor:
    """A new leaf of the value; a detector's tensors join the data's device and precision."""
    if isinstance(quantity.owner, Detector):
        value = value.to(like.device, like.dtype)
    return value.detach().clone(memory_format=torch.contiguous_format)
