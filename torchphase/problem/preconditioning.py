"""The half of a `Problem` that evens out its rows, its columns and its slow directions."""

from functools import cached_property

import torch
from torch import Tensor

from torchphase.operators.base import Operator, SpectralBalance
from torchphase.priors.combination import CombinedPrior
from torchphase.problem.blocks import Blocks
from torchphase.problem.sweep import Sweep

# In a scan, the residual below which steps on dim pixels grow, and the most that they do.
DAMPED_RESIDUAL, MOST_BOOST = 1e-2, 100.0


class Preconditioning:
    """The operator's `balance`, within the support and fitted to the present point."""

    operator: Operator
    prior: CombinedPrior
    sweep: Sweep
    precision: torch.dtype
    dtype: torch.dtype
    device: torch.device
    size: int
    floor: float
    count: Tensor
    smooth_phase: tuple[Tensor, Tensor] | None
    _frame_weights: Tensor | None

    @cached_property
    def _balance(self) -> tuple[Blocks | None, Tensor, Tensor]:
        balance = self.operator.balance(self.precision, self.device)
        weights, inverse, undamped = balance
        self._is_spectral = isinstance(balance, SpectralBalance)
        support = None if self._is_spectral else self.prior.support(self.device)

        def restricted(matrix: Tensor) -> Tensor:
            if support is not None:
                matrix = matrix * support * (support[:, None] if matrix.ndim == 2 else 1)
            return matrix.to(self.dtype) if self.dtype.is_complex else matrix.real

        inverse = restricted(inverse)
        rows = None if weights is None else self.sweep.split(weights)
        return rows, inverse, inverse if undamped is None else restricted(undamped)

    @property
    def row_weights(self) -> Blocks | None:
        """The weights Ω that even out the rows, or None if they are even."""
        return self._balance[0]

    def precondition(self, gradient: Tensor, damped: bool = True, weighted: bool = False) -> Tensor:
        """Apply the operator's estimate of (AᴴΩA)⁻¹ within the support.

        `weighted` is for the amplitude loss with the `frame_weights`. It also speeds up the
        smooth phase, once that has been measured by `sensitivity.adapt`.
        """
        step = self._balanced(gradient, damped, weighted)
        if not weighted or self.smooth_phase is None:
            return step
        z, spectrum = self.smooth_phase
        return step + _turned_by(spectrum, z, gradient, self.operator.signal_shape)

    @property
    def has_smooth_phase(self) -> bool:
        """Whether the data say much less of a slowly varying phase than of the rest."""
        traits = self.operator.traits()
        imaging = traits.near_field or traits.scan or traits.dark_field
        return imaging and self.dtype.is_complex and max(self.operator.signal_shape) >= 8

    def relax_damping(self, residual: Tensor) -> None:
        """Hold back the dimly lit pixels of a scan only as far as the misfit could mislead them."""
        _, damped, undamped = self._balance
        boost = (DAMPED_RESIDUAL / (residual + self.floor)).clamp(1, MOST_BOOST)
        if damped.ndim == 1 and undamped is not damped:
            self._sample_inverse = undamped.real.minimum(boost * damped.real.max())

    def _balanced(self, gradient: Tensor, damped: bool, weighted: bool) -> Tensor:
        inverse = self._balance[1] if damped else self._balance[2]
        if weighted and (self._frame_weights is not None or "_sample_inverse" in vars(self)):
            inverse = self._sample_inverse
        elif inverse.ndim == 2:
            return gradient @ inverse.T
        elif inverse.ndim == 3:
            inverse = inverse[:, 0]
        if not self._is_spectral:
            return gradient * inverse
        support = self.prior.support(self.device)
        step = self._filtered(gradient if support is None else gradient * support, inverse)
        return step if support is None else step * support

    @cached_property
    def _sample_inverse(self) -> Tensor:
        assert self._frame_weights is not None
        return self.operator.balance_for(self._frame_weights).inverse

    @cached_property
    def _seen(self) -> Tensor | None:
        seen = self.operator.seen_pixels()
        if seen is None and self.operator.traits().dark_field:
            seen = self._balance[2].real > 0 if self._balance and self._is_spectral else None
        return None if seen is None else seen.to(self.device).flatten()

    def visible(self, z: Tensor) -> Tensor:
        """z without the pixels, or the frequencies, that no frame sees."""
        if self._seen is None:
            return z
        return (
            self._filtered(z, self._seen) if self.operator.traits().dark_field else z * self._seen
        )

    def _filtered(self, z: Tensor, factors: Tensor) -> Tensor:
        shape = self.operator.signal_shape
        axes = tuple(range(-len(shape), 0))
        spectrum = torch.fft.fftn(z.unflatten(1, shape), dim=axes).flatten(1) * factors
        filtered = torch.fft.ifftn(spectrum.unflatten(1, shape), dim=axes).flatten(1)
        return filtered if z.is_complex() else filtered.real


def _turned_by(spectrum: Tensor, z: Tensor, gradient: Tensor, shape: tuple[int, ...]) -> Tensor:
    """i·z·φ, with φ the gradient's pull on the phase of z, filtered by `spectrum`."""
    axes = tuple(range(-len(shape), 0))
    pull = torch.fft.rfftn((z.conj() * gradient).imag.unflatten(1, shape), dim=axes)
    pull = pull * spectrum.unflatten(1, shape)[..., : pull.shape[-1]]
    return 1j * z * torch.fft.irfftn(pull, shape, dim=axes).flatten(1)
