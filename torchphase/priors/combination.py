"""Reads what a prior, or a sequence of priors, says about the signal."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchphase._tensors import power, root
from torchphase.metrics import positive_rotation
from torchphase.priors.constraints import NonNegative, Real, Support
from torchphase.priors.networks import Denoiser, ImagePrior, needs_sigma
from torchphase.priors.sparsity import Sparse
from torchphase.priors.total_variation import ResidualTotalVariation

PriorLike = nn.Module | Sequence[nn.Module] | Callable[..., Any] | Sequence[Callable[..., Any]]
# Between gradient steps, a denoiser is told this share of residual·rms(x) as the noise in x.
NOISE_PER_RESIDUAL = 0.3


class Function(nn.Module):
    """A plain function of signals (B, *signal_shape), as a module."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


def _as_module(prior: object) -> nn.Module:
    if not callable(prior) or isinstance(prior, type):
        raise TypeError(
            f"a prior must be an nn.Module instance, such as tp.NonNegative(), a function, or a "
            f"list of them; got {prior!r}"
        )
    if needs_sigma(prior):
        return Denoiser(prior)
    return prior if isinstance(prior, nn.Module) else Function(prior)


def as_prior(*priors: PriorLike | None) -> nn.Module | None:
    """One module that applies all the given priors in order."""
    modules: list[nn.Module] = []
    for prior in priors:
        if prior is not None:
            modules += map(_as_module, prior if isinstance(prior, list | tuple) else [prior])
    return nn.Sequential(*modules) if len(modules) > 1 else next(iter(modules), None)


def stages_of(prior: nn.Module | None) -> Iterator[nn.Module]:
    """The modules of a prior, in order."""
    if type(prior) is nn.Sequential:
        for module in prior:
            yield from stages_of(module)
    elif prior is not None:
        yield prior


def constraints_of(prior: nn.Module | None) -> nn.Module | None:
    """The stages of a prior that are hard constraints."""
    return as_prior([stage for stage in stages_of(prior) if isinstance(stage, Real | Support)])


def _takes_sigma(stage: nn.Module) -> bool:
    return isinstance(stage, Denoiser | ImagePrior) and stage.takes_sigma


def without_denoisers(prior: nn.Module | None) -> nn.Module | None:
    """The stages of a prior that need not be told the noise."""
    return as_prior([stage for stage in stages_of(prior) if not _takes_sigma(stage)])


def keeping_phase(prior: nn.Module | None) -> nn.Module | None:
    """The prior with each undecided `Denoiser` keeping the phase; None if it has no such stage."""
    stages = list(stages_of(prior))
    undecided = [isinstance(stage, Denoiser) and stage.keep_phase is None for stage in stages]
    if not any(undecided) or any(isinstance(stage, Real) for stage in stages):
        return None
    for index in (index for index, flag in enumerate(undecided) if flag):
        stages[index] = copy.copy(stages[index])
        stages[index].keep_phase = True  # type: ignore[assignment]
    return as_prior(stages)


class CombinedPrior:
    """Applies a prior to flat signals (B, n), and knows which hard constraints it holds.

    Attributes:
        is_soft: some stage is not a projection, so solvers cannot treat it as a constraint.
        adds_knowledge: some such stage stays in force when the data is fitted.
        takes_sigma: some such stage is a denoiser that is told the level of the noise.
        sparse: the `Sparse` stage, if it is the only such stage.
        is_posterior_mean: the only such stage is a denoiser known to minimise the squared error.
    """

    def __init__(self, prior: nn.Module | None, signal_shape: tuple[int, ...]) -> None:
        stages = list(stages_of(prior))
        self._shape = signal_shape
        self._soft = [stage for stage in stages if not isinstance(stage, Real | Support)]
        self._masks = [stage.mask for stage in stages if isinstance(stage, Support)]
        self.is_empty = not stages
        self.is_soft = bool(self._soft)
        self.adds_knowledge = any(type(s) is not ResidualTotalVariation for s in self._soft)
        self.takes_sigma = any(map(_takes_sigma, stages))
        alone = self._soft[0] if len(self._soft) == 1 else None
        self.sparse = alone if isinstance(alone, Sparse) else None
        self.is_posterior_mean = isinstance(alone, ImagePrior)
        if len(signal_shape) < 2 and self.takes_sigma:
            raise ValueError(
                f"an image denoiser needs a signal of shape (..., H, W); got {signal_shape}. Give "
                "the operator a 2-D signal_shape, or use tp.Sparse or tp.TotalVariation"
            )
        self.is_real = any(isinstance(stage, Real) for stage in stages)
        self.is_non_negative = any(isinstance(stage, NonNegative) for stage in stages)
        for mask in self._masks:
            if mask.shape != signal_shape:
                raise ValueError(
                    f"the support must have the signal's shape {signal_shape}; got "
                    f"{tuple(mask.shape)}"
                )

    def support(self, device: torch.device) -> Tensor | None:
        """The pixels that may be non-zero, (n,), or None for all."""
        if not self._masks:
            return None
        return torch.stack([mask.to(device).flatten() for mask in self._masks]).all(0)

    def project(self, z: Tensor) -> Tensor:
        """Enforce the hard constraints."""
        support = self.support(z.device)
        z = z if support is None else z * support
        return z.clamp_min(0) if self.is_non_negative else z

    def rotation(self, z: Tensor) -> Tensor | float:
        """The global phase to apply before the soft stages see z."""
        return positive_rotation(z, 1) if self.is_soft else 1.0

    def apply(
        self,
        z: Tensor,
        scale: Tensor,
        residual: Tensor | None = None,
        sigma: Tensor | None = None,
        **options: bool,
    ) -> Tensor:
        """Run the soft stages on scale·z, the signal in the caller's units, then project.

        `sigma` (B, 1) is the noise in each real part of z. By default it follows the residual.
        The `options` are for `ImagePrior`, which by default works `jointly`.
        """
        if self.takes_sigma and sigma is None and residual is not None:
            sigma = NOISE_PER_RESIDUAL * residual * root(power(z).mean(1, keepdim=True))
        if self._soft:
            x = (z * scale).unflatten(1, self._shape)
            for stage in self._soft:
                if isinstance(stage, ResidualTotalVariation) and residual is not None:
                    x = stage.denoise(x, stage.weight * residual.view(-1, *[1] * len(self._shape)))
                elif _takes_sigma(stage) and sigma is not None:
                    ours = {"jointly": True} | options if type(stage) is ImagePrior else {}
                    x = stage(x, (sigma * scale)[:, 0], **ours)
                else:
                    x = _run_stage(stage, x)
            if x.shape != (len(z), *self._shape):
                raise ValueError(
                    f"a prior must return the shape it is given, {(len(z), *self._shape)}; got "
                    f"{tuple(x.shape)}"
                )
            z = (x if z.is_complex() else x.real).to(z.dtype).flatten(1) / scale
        return self.project(z)


def _run_stage(stage: nn.Module, x: Tensor) -> Tensor:
    try:
        return stage(x)
    except RuntimeError as error:
        error.add_note(
            f"The prior {type(stage).__name__} was given a {x.dtype} tensor of shape "
            f"{tuple(x.shape)}. Wrap a network for real (N, 1, H, W) images in tp.Denoiser."
        )
        raise
