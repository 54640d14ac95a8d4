"""How an operator holds and saves the lengths of its geometry."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchphase.operators.base import Operator


def as_double(value: Any) -> Tensor:
    """A length as a float64 tensor on the host, still attached to its graph."""
    if isinstance(value, Tensor):
        return value.cpu().double()
    return torch.tensor(value, dtype=torch.float64, device="cpu")


class WithLengths(Operator):
    """Holds its `_lengths` as numbers, tensors or parameters, which no cast of the module rounds.

    They are saved in the shapes from `_shapes`. The last may be None, which is the same as zero.
    """

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(self._lengths, ())

    def _store_length(self, name: str, value: Any) -> None:
        self._forget(name)
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            vars(self)[name] = value

    def _exact_tensors(self) -> list[Tensor]:
        return list(self.parameters(recurse=False))

    def get_extra_state(self) -> Tensor:
        """The wavelength, the pixel size and the other lengths that are not None, in a row."""
        given = ((getattr(self, name), shape) for name, shape in self._shapes().items())
        return torch.cat(
            [as_double(v).detach().expand(shape).flatten() for v, shape in given if v is not None]
        )

    def set_extra_state(self, state: Tensor) -> None:
        shapes = self._shapes()
        sizes = [math.prod(shape) for shape in shapes.values()]
        has_last = len(state) == sum(sizes)
        if not has_last and len(state) != sum(sizes[:-1]):
            raise ValueError(
                f"the stored {type(self).__name__} has another number of axes or distances"
            )
        state = state if has_last else torch.cat([state, state.new_zeros(sizes[-1])])
        for (name, shape), values in zip(shapes.items(), state.split(sizes), strict=True):
            if has_last or getattr(self, name) is not None:
                self._restore(name, values.view(shape))

    def _restore(self, name: str, value: Tensor) -> None:
        own = getattr(self, name)
        if not isinstance(own, nn.Parameter):
            setattr(self, name, value if isinstance(own, Tensor) else value.tolist())
        elif own.numel() == value.numel():
            own.detach().copy_(value.view_as(own))
        elif value.min() == value.max():
            own.detach().fill_(value.max())
        else:
            raise ValueError(f"the stored {name} has a value for each axis, and this one has not")

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Geometry loads alike whether it was, or now is, a parameter or plain numbers."""
        named = {name: state.pop(prefix + name, None) for name in self._lengths}
        for name, own in self.named_parameters(recurse=False):
            if name in self._lengths:
                state[prefix + name] = own
        super()._load_from_state_dict(state, prefix, *rest)
        for name, value in named.items():
            if value is not None:
                self._restore(name, value.detach())
