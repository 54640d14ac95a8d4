"""Vector approximate message passing."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchphase._arguments import fraction
from torchphase._tensors import ratio, root
from torchphase.initializers.base import Initializer
from torchphase.initializers.sparse import LargestCoordinate
from torchphase.initializers.spectral import (
    FlatOrSpectral,
    OptimalSpectral,
    TaperedSpectral,
    median_to_mean,
)
from torchphase.noise import NoiseLike, as_noise, has_outliers, leaves_level_open
from torchphase.priors.combination import PriorLike, stages_of
from torchphase.priors.constraints import Support
from torchphase.priors.sparsity import Sparse
from torchphase.problem.base import Problem
from torchphase.problem.blocks import Blocks, each
from torchphase.problem.statistics import median
from torchphase.solvers.base import Assessment, Iterate, Solver
from torchphase.solvers.likelihood import NoiseModel, Posterior, noise_model, posterior
from torchphase.solvers.schedule import Factors, Learnable
from torchphase.solvers.shrinkage import ENOUGH_REDUNDANCY, first_share, shrink
from torchphase.solvers.spectrum import Spectrum, obstacle

FACTORS = ("damping", "sigma", "slope")
# Slopes stay this far from one, since a message divides by the difference.
MARGIN = 1e-3
# The most of the field's energy that the first belief leaves open.
FIRST_DOUBT = 0.9
# A sample has settled when a step's mean square is below this share of its posterior variance.
# Near the fewest measurements progress is slow, and without a denoiser steps are cheap.
SETTLED, SETTLED_WITH_DENOISER = 1e-5, 1e-3
# The share of non-zeros is learned once τ is below this; before, it would drift upwards.
LEARNING_VARIANCE = 0.1
# The share of a full step that the brightness and the estimate of the noise take.
RELAXATION = 0.5
# Beside outliers that estimate is shrunk at each step, or small ones would pass for noise.
NOISE_BESIDE_OUTLIERS = 0.6


@dataclasses.dataclass(frozen=True)
class Messages(Iterate):
    """The messages between the data, the operator and the prior. Variances are per real part.

    Attributes:
        linear, field: the last linear estimate of x, and its field.
        belief, variance: p and τ, what all but its own pixel says of each entry of the field.
        centre, spread: the mean and variance of what the prior says of x.
        share: of the non-zero coefficients, for a sparse prior.
        moving: the last step was not negligible.
    """

    linear: Tensor
    field: Blocks
    belief: Blocks
    variance: Tensor
    centre: Tensor
    spread: Tensor
    share: Tensor
    noise: NoiseModel
    moving: Tensor


class MessagePassing(Solver[Messages]):
    """Approximates the posterior mean of x, from the fewest measurements and photons.

    It holds a belief w ~ N(p, τ) about the field, with one τ for each sample. A step is one sweep:

        ŵ, v = mean and variance of w given p, τ and y;  a = v/τ
        p₂ = (ŵ − a·p)/(1 − a),  τ₂ = τ·a/(1 − a)
        x̂ = mean of x given Ax ~ N(p₂, τ₂) and the prior;  b = the mean slope of Ax̂ in p₂
        p ← (Ax̂ − b·p₂)/(1 − b),  τ ← τ₂·b/(1 − b)

    Schniter, Rangan and Fletcher, "Vector approximate message passing for the generalized linear
    model"; with a denoiser, Shastri and Schniter, "Fast and robust phase retrieval via deep
    expectation-consistent approximation".

    The theory is for random projections. Unless its columns are orthogonal, the operator is
    decomposed as a matrix, so n ≤ 4096. Scans, single patterns, modes and binning are refused;
    `PlugAndPlay` takes them. See also `Solver`.

    Args:
        noise: the likelihood: a `Noise` module or a list of them. None estimates shot and read
            noise from the data, as does `OutlierNoise` alone, whose magnitude is not used.
        prior: constraints, with `Sparse`, `ImagePrior` or any denoiser. Without, x is Gaussian.
        damping: the share of the old p and τ that a step keeps.
        learnable: True learns, for each layer, a factor on the "damping", on the "sigma" that the
            denoiser is told, and on the "slope" that is taken for it. A list learns those named.
    """

    _added_arguments = ("learnable",)
    learnable: Learnable = False
    patience = 1
    creeps = False

    def __init__(
        self,
        noise: NoiseLike | None = None,
        prior: PriorLike | None = None,
        *,
        iterations: int = 1000,
        damping: float = 0.2,
        initializer: Initializer | None = None,
        checkpoint: bool = False,
        learnable: Learnable = False,
    ) -> None:
        super().__init__(iterations, initializer, prior, checkpoint)
        self.noise = as_noise(noise)
        self.damping = fraction(damping, "damping")
        self.learnable, self.factors = learnable, Factors(FACTORS, iterations, learnable)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "factors" not in self._modules:  # it was pickled before it could learn
            self.factors = Factors(FACTORS, self.iterations, False)

    @property
    def rejects_outliers(self) -> bool:  # type: ignore[override]
        return has_outliers(self.noise)

    def default_initializer(self) -> Initializer:
        stages = [stage for stage in stages_of(self.prior) if not isinstance(stage, Support)]
        if any(isinstance(stage, Sparse) for stage in stages):
            return LargestCoordinate()
        if self.rejects_outliers:
            return TaperedSpectral()
        return FlatOrSpectral() if stages else OptimalSpectral()

    def first_guess(self, problem: Problem, x0: Tensor | None = None) -> Tensor:
        if reason := obstacle(problem.operator):
            raise ValueError(
                f"MessagePassing cannot use this {type(problem.operator).__name__}: {reason}. "
                "Leave the solver to `reconstruct`, or use PlugAndPlay with a denoiser"
            )
        return super().first_guess(problem, x0)

    def start(self, problem: Problem, z: Tensor) -> Messages:
        y = _balanced(problem, problem.signal_intensity).stored()
        brightness = problem.mean(y).clamp_min(MARGIN)
        if self.rejects_outliers:
            typical = median(problem, y) * median_to_mean(problem)
            brightness = torch.where(typical > 0, typical, brightness)
        field = problem.sweep.forward(z).stored()
        light = _balanced(problem, problem.light(field)).stored()
        factor = root(ratio(brightness, problem.mean(light)))
        # The amplitudes show one real part of the error of z.
        misfit = problem.mean(each(lambda a, b: (root(a) * factor - root(b)).square(), light, y))
        doubt = (_parts(problem) * misfit / brightness).clamp(problem.floor, FIRST_DOUBT)
        return Messages(
            z=z,
            linear=z,
            field=field,
            belief=each(torch.mul, field, factor * (1 - doubt).sqrt()).stored(),
            variance=doubt * brightness / _parts(problem),
            centre=torch.zeros_like(z),
            spread=_mean_square(problem, brightness),
            share=first_share(problem),
            noise=noise_model(problem, self.noise),
            moving=torch.ones_like(problem.dark),
        )

    def advance(self, problem: Problem, state: Messages, index: int) -> Messages:
        found = posterior(problem, state.noise, state.belief, state.variance)
        linear = _LinearStep(problem, state, *_data_message(problem, state, found))

        energy = _mean_square(problem, found.brightness)
        damping, sigma, bias = (self.factors.at(name, index, energy) for name in FACTORS)
        damping = damping * self.damping / (1 + (damping - 1) * self.damping)  # it stays below one
        if problem.prior.is_soft or problem.prior.is_non_negative:
            state = _consult_prior(problem, state, linear, energy, sigma, bias)
            x, slope = linear.estimate(state.centre, state.spread)
        else:
            x, slope = linear.estimate(state.centre, energy)
            state = dataclasses.replace(state, z=problem.prior.project(x))

        field, odds = problem.sweep.forward(x).stored(), slope / (1 - slope)
        belief = each(
            lambda w, new, old: _between(w + (w - new) * odds, old, damping),
            field,
            linear.message,
            state.belief,
        )
        noise = state.noise
        if leaves_level_open(self.noise):
            shot = noise.shot.lerp(found.shot, RELAXATION).relu()
            shot = shot * NOISE_BESIDE_OUTLIERS if self.rejects_outliers else shot
            noise = dataclasses.replace(noise, shot=shot)
        return dataclasses.replace(
            state,
            linear=x,
            field=field,
            belief=belief.stored(),
            variance=_between(linear.variance * odds, state.variance, damping) + problem.floor,
            noise=noise,
            moving=_has_moved(problem, state.field, field, linear.variance * slope),
        )

    def assess(self, problem: Problem, state: Messages, index: int) -> tuple[Messages, Assessment]:
        is_linear = not (problem.prior.is_soft or problem.prior.is_non_negative)
        field = problem.field_of(state.field) if is_linear else problem.field(state.z)
        residual = problem.residual(field)
        # The residual may rise while the estimate improves, so only a standstill ends a run.
        progress = torch.ones_like(residual).masked_fill(state.moving, torch.inf)
        return state, Assessment(residual, progress)


class _LinearStep:
    """Combines the data's message Ax ~ N(p₂, τ₂) with a Gaussian belief about x.

    It solves for the change from the last estimate, so rounding in the decomposition dies away.
    """

    def __init__(
        self, problem: Problem, state: Messages, message: Blocks, variance: Tensor
    ) -> None:
        self.message, self.variance, self.spectrum = message, variance, Spectrum.of(problem)
        self._last, self._reals = state.linear, _parts(problem) * _pixels(problem)
        self._parts = 1 + problem.dtype.is_complex
        rows = problem.row_weights or problem.even_weights
        error = each(torch.sub, message, state.field).stored()
        self._gradient = problem.sweep.adjoint(error, rows)
        self._support = problem.prior.support(problem.device)
        if self._support is not None:
            self._gradient = self._gradient * self._support
        if _has_denoiser(problem):
            # A denoiser must be told the true noise, and what no x explains is a fair sample of it.
            spare = self._reals - self._parts * (self.spectrum.values > 0).sum(1, keepdim=True)
            outside = _balanced(problem, problem.light(error)).total()
            outside = (outside - self.spectrum.explained(self._gradient)).relu()
            measured = outside / spare.clamp_min(1) + problem.floor
            self.variance = torch.where(spare >= ENOUGH_REDUNDANCY, measured, variance)

    def estimate(self, centre: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """x̂ for the belief x ~ N(centre, spread), and the mean slope of Ax̂ in p₂."""
        ridge, values = self.variance / spread, self.spectrum.values
        x = self._last + self.spectrum.solve(self._gradient + ridge * (centre - self._last), ridge)
        x = x if self._support is None else x * self._support  # rounding there would grow
        freedom = self._parts * (values / (values + ridge)).sum(1, keepdim=True)
        return x, (freedom / self._reals).clamp(MARGIN**2, 1 - MARGIN)

    def extrinsic(self, centre: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """q = x + noise and the noise's variance: the estimate with the belief taken out again."""
        ridge, values = self.variance / spread, self.spectrum.values
        seen = (values / (values + ridge)).sum(1, keepdim=True)
        blind = self.spectrum.unknowns - (values > 0).sum(1, keepdim=True)
        odds = (((values > 0) * ridge / (values + ridge)).sum(1, keepdim=True) + blind) / seen
        x = self.estimate(centre, spread)[0]
        return x + (x - centre) * odds, spread * odds


def _data_message(problem: Problem, state: Messages, found: Posterior) -> tuple[Blocks, Tensor]:
    """p₂ and τ₂."""
    a = (found.variance / state.variance).clamp(MARGIN**2, 1 - MARGIN)
    rise, common = each(lambda gain: gain - 1, found.gain).stored(), torch.zeros_like(a)
    if _has_denoiser(problem):
        light = _balanced(problem, problem.light(state.belief)).stored()
        # In theory 1 − a is also |ŵ − p|²/τ. Where the model is wrong, that is the safer step.
        moved = each(lambda power, step: power * step.square(), light, rise).total()
        moved = moved / (_parts(problem) * _pixels(problem) * state.variance)
        a = torch.minimum(a, (1 - 0.8 * moved).clamp_min(0.5))
        # A denoiser passes a change of brightness whole, and the data see it several times as
        # well as the average change, so a full step along p would overshoot and grow.
        common = (1 - RELAXATION) * ratio(each(torch.mul, light, rise).total(), light.total())
    message = each(lambda p, step: p * (1 + (step - common) / (1 - a)), state.belief, rise)
    return message.stored(), state.variance * a / (1 - a)


def _between(new: Tensor, old: Tensor, share: Tensor | float) -> Tensor:
    return new.lerp(old, share.to(new.dtype) if isinstance(share, Tensor) else share)


def _has_denoiser(problem: Problem) -> bool:
    return problem.prior.is_soft and problem.prior.sparse is None


def _consult_prior(
    problem: Problem,
    state: Messages,
    linear: _LinearStep,
    energy: Tensor,
    sigma: Tensor | float,
    bias: Tensor | float,
) -> Messages:
    """The state with the prior's estimate z and its new message. The last two are `Factors`."""
    q, noise = linear.extrinsic(state.centre, state.spread)
    z, slope, share = shrink(
        problem, q, noise * sigma**2, energy, state.share, linear.spectrum.unknowns
    )
    slope = (slope * bias).clamp(MARGIN, 1 - MARGIN)
    odds, z = slope / (1 - slope), problem.prior.project(z)
    share = torch.where(state.variance < LEARNING_VARIANCE, share, state.share)
    return dataclasses.replace(
        state, z=z, centre=z + (z - q) * odds, spread=noise * odds, share=share
    )


def _has_moved(problem: Problem, old: Blocks, new: Blocks, variance: Tensor) -> Tensor:
    """Whether the field changed by more than a small share of its uncertainty and of its size."""
    reals = _parts(problem) * _pixels(problem)
    change = problem.light(each(torch.sub, new, old)).total() / reals
    size = problem.light(new).total() / reals
    share = SETTLED_WITH_DENOISER if _has_denoiser(problem) else SETTLED
    rounding = math.log2(reals) * problem.floor * size  # each level of an FFT or a sum adds its own
    return change > share * torch.minimum(variance, size) + rounding


def _mean_square(problem: Problem, brightness: Tensor) -> Tensor:
    """That of each real part of an x that gives this mean of ω|w|²."""
    trace = (1 + problem.dtype.is_complex) * Spectrum.of(problem).values.sum(1, keepdim=True)
    return brightness * _pixels(problem) / trace


def _balanced(problem: Problem, terms: Blocks) -> Blocks:
    return terms if problem.row_weights is None else each(torch.mul, terms, problem.row_weights)


def _parts(problem: Problem) -> int:
    return 1 if problem.operator.is_real else 2


def _pixels(problem: Problem) -> int:
    return math.prod(problem.operator.measurement_shape)
