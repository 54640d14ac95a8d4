"""Simple optical elements, for use as stages of a `Composition`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchphase._derived import derived
from torchphase._tensors import ArrayLike, as_tensor, power
from torchphase.operators.base import Operator
from torchphase.operators.planes import resize_about_center
from torchphase.operators.refinable import Refinable


class Mask(Operator):
    """w = transmission ⊙ x.

    Args:
        transmission: (*signal_shape), or a stack (L, *signal_shape) that gives L fields. An
            `nn.Parameter` is trainable.
        ndim: how many trailing axes belong to the signal.
    """

    transmission: Tensor
    _inputs = ("transmission",)
    keeps_plane = True

    def __init__(self, transmission: ArrayLike, ndim: int = 2) -> None:
        shape = as_tensor(transmission, "transmission").shape
        if ndim < 1 or len(shape) not in (ndim, ndim + 1):
            raise ValueError(
                f"transmission must have ndim={ndim} axes, or one more for a stack of masks; "
                f"got shape {tuple(shape)}"
            )
        super().__init__(shape[-ndim:], shape)
        self.ndim = ndim
        self.transmission = transmission  # type: ignore[assignment]

    @derived
    def measurement_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.transmission.shape)

    @derived
    def signal_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.measurement_shape[-self.ndim :]

    @property
    def _stacked(self) -> bool:
        return self.transmission.ndim > self.ndim

    _is_random = _stacked  # type: ignore[assignment]

    @property
    def masks(self) -> Tensor:
        """The transmission, under the name by which it is refined."""
        return self.transmission

    def refinable_quantities(self) -> dict[str, Refinable]:
        return {"masks": Refinable(self, "transmission", automatic=False)}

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
    """Keeps the central `measurement_shape` pixels, as a small detector does.

    In a `Composition` after a far field, those are the pixels around DC, which stays at index 0.
    """

    keeps_plane = True

    def __init__(
        self, signal_shape: int | Sequence[int], measurement_shape: int | Sequence[int]
    ) -> None:
        super().__init__(signal_shape, measurement_shape)
        outer, inner = self.signal_shape, self.measurement_shape
        if len(inner) != len(outer) or any(a > b for a, b in zip(inner, outer, strict=True)):
            raise ValueError(f"measurement_shape {inner} must fit inside signal_shape {outer}")

    def forward(self, x: ArrayLike) -> Tensor:
        return resize_about_center(self._checked(x, "x", self.signal_shape), self.measurement_shape)

    def about_dc(self, field: Tensor, back: bool) -> Tensor:
        """`forward`, or `adjoint` if `back`, on patterns with DC at index 0."""
        axes = tuple(range(-len(self.signal_shape), 0))
        centered = torch.fft.fftshift(field, axes)
        return torch.fft.ifftshift(self.adjoint(centered) if back else self(centered), axes)

    def adjoint(self, w: ArrayLike) -> Tensor:
        return resize_about_center(self._checked(w, "w", self.measurement_shape), self.signal_shape)

    def first_guess(self, seed: int) -> Tensor:
        return torch.ones(self.signal_shape)
