"""Optical elements, and chains of operators."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchphase._tensors import ArrayLike, as_tensor, power
from torchphase.operators.base import Operator
from torchphase.operators.planes import resize_about_center


class Mask(Operator):
    """w = transmission ⊙ x.

    Args:
        transmission: (*signal_shape), or a stack (L, *signal_shape) that gives L fields. An
            `nn.Parameter` is trainable.
        ndim: how many trailing axes belong to the signal.
    """

    transmission: Tensor

    def __init__(self, transmission: ArrayLike, ndim: int = 2) -> None:
        shape = as_tensor(transmission, "transmission").shape
        if ndim < 1 or len(shape) not in (ndim, ndim + 1):
            raise ValueError(
                f"transmission must have ndim={ndim} axes, or one more for a stack of masks; "
                f"got shape {tuple(shape)}"
            )
        super().__init__(shape[-ndim:], shape)
        self.ndim = ndim
        self._register("transmission", transmission, make_complex=True)
        self._stacked = len(shape) > ndim

    def forward(self, x: ArrayLike) -> Tensor:
        signal = self._checked(x, "x", self.signal_shape)
        return self.transmission * (signal.unsqueeze(-self.ndim - 1) if self._stacked else signal)

    def adjoint(self, w: ArrayLike) -> Tensor:
        back = self.transmission.conj() * self._checked(w, "w", self.measurement_shape)
        return back.sum(-self.ndim - 1) if self._stacked else back

    def squared_row_norms(self, precision: torch.dtype, device: torch.device) -> Tensor:
        return power(self.transmission)

    def first_guess(self, seed: int) -> Tensor | None:
        """A stack of masks has the diversity that a spectral start needs; one mask has not."""
        return None if self._stacked else torch.ones(self.signal_shape)


class Crop(Operator):
    """Keeps the central `measurement_shape` pixels, as a small detector does."""

    def __init__(
        self, signal_shape: int | Sequence[int], measurement_shape: int | Sequence[int]
    ) -> None:
        super().__init__(signal_shape, measurement_shape)
        outer, inner = self.signal_shape, self.measurement_shape
        if len(inner) != len(outer) or any(a > b for a, b in zip(inner, outer, strict=True)):
            raise ValueError(f"measurement_shape {inner} must fit inside signal_shape {outer}")

    def forward(self, x: ArrayLike) -> Tensor:
        return resize_about_center(self._checked(x, "x", self.signal_shape), self.measurement_shape)

    def adjoint(self, w: ArrayLike) -> Tensor:
        return resize_about_center(self._checked(w, "w", self.measurement_shape), self.signal_shape)

    def first_guess(self, seed: int) -> Tensor:
        return torch.ones(self.signal_shape)


class Composition(Operator):
    """Applies operators in the order given, as light meets them.

    Axes that one stage adds in front (masks, distances) are batch axes to the next.
    """

    def __init__(self, *stages: Operator) -> None:
        if not stages or not all(isinstance(stage, Operator) for stage in stages):
            raise TypeError("Composition takes operators; wrap a function in FunctionOperator")
        shape = stages[0].measurement_shape
        for earlier, stage in itertools.pairwise(stages):
            ndim = len(stage.signal_shape)
            if shape[-ndim:] != stage.signal_shape:
                raise ValueError(
                    f"{type(earlier).__name__} gives shape {shape}, but {type(stage).__name__} "
                    f"after it takes (..., {', '.join(map(str, stage.signal_shape))})"
                )
            shape = (*shape[:-ndim], *stage.measurement_shape)
        super().__init__(stages[0].signal_shape, shape)
        self.stages: Sequence[Operator] = nn.ModuleList(stages)  # type: ignore[assignment]
        self.is_far_field = stages[-1].is_far_field
        self.is_real = all(stage.is_real for stage in stages)

    def forward(self, x: ArrayLike) -> Tensor:
        field = self._checked(x, "x", self.signal_shape)
        for stage in self.stages:
            field = stage(field)
        return field

    def adjoint(self, w: ArrayLike) -> Tensor:
        field = self._checked(w, "w", self.measurement_shape)
        for stage in reversed(self.stages):
            field = stage.adjoint(field)
        return field

    def first_guess(self, seed: int) -> Tensor | None:
        """A spectral start if any stage allows one, else the first stage's guess."""
        guesses = [stage.first_guess(seed) for stage in self.stages]
        return None if any(guess is None for guess in guesses) else guesses[0]
