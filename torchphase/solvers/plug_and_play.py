"""A denoiser in place of a proximal step, for any operator."""

import dataclasses
import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchphase._arguments import whole_number
from torchphase._iterative import largest_eigenvalue
from torchphase._tensors import power, random_normal, ratio, root
from torchphase.initializers.base import Initializer
from torchphase.initializers.spectral import FlatOrSpectral
from torchphase.noise import NoiseLike, as_noise, has_outliers, leaves_level_open
from torchphase.operators.base import Operator
from torchphase.priors.combination import CombinedPrior, PriorLike
from torchphase.priors.networks import visible_noise
from torchphase.problem.base import Problem
from torchphase.problem.blocks import Blocks, each
from torchphase.problem.statistics import median
from torchphase.solvers.base import Assessment, Iterate, Solver
from torchphase.solvers.likelihood import noise_model
from torchphase.solvers.schedule import Factors, Learnable
from torchphase.solvers.spectrum import gram_product

FACTORS = ("sigma", "weight", "step")
# Steps over which σ falls: where the data fixes x, and where the prior has to find it.
SHORT_ANNEALING, LONG_ANNEALING = 50, 300
# One pattern gains more from several short runs. For this share of each, its data step is a pure
# reflection.
SINGLE_PATTERN_ANNEALING, REFLECTING = 150, 0.85
# Meanwhile the noise in x is taken to be at most this share of the contrast.
REFLECTING_NOISE = 0.07
# The denoiser is told this multiple of the noise that the data leaves in x, and for one pattern of
# the contrast at first. Where the data fixes x, σ starts only so much higher than it ends, since
# more would wipe out what is weakly measured.
SIGMA_MARGIN, SHORT_RANGE = 1.3, 5.0
# Elsewhere it starts at the picture's contrast, and ends at no less than this share of it.
LONG_RANGE = 0.01
# b in units of s², half a photon: without it √y is biased at dim pixels.
OFFSET = 2.0
# The weight of the prior, where that of a true proximal step would be one.
WEIGHT = 0.8
# An outlier pulls no harder than a misfit of this many standard deviations.
LARGEST_PULL = 2.0


@dataclasses.dataclass(frozen=True)
class SplitState(Iterate):
    """Az, the scaled multiplier u, and (B, 1): the first contrast, ‖A‖², s² and its floor."""

    field: Blocks
    multiplier: Blocks
    contrast: Tensor
    gain: Tensor
    noise: Tensor
    least_noise: Tensor


def is_determined(operator: Operator, prior: CombinedPrior) -> bool:
    """Whether there are more pixels than real unknowns, so that not every y can be fitted."""
    parts = 1 if operator.is_real or prior.is_real else 2
    return math.prod(operator.measurement_shape) > parts * math.prod(operator.signal_shape)


class PlugAndPlay(Solver[SplitState]):
    """Linearised ADMM on the amplitude loss, with a denoiser D(x, σ) whose σ falls to the noise.

        v = (Az + u)·(1 + k·(√((y + b)/(|Az + u|² + b)) − 1)),  k = λσ²/(λσ² + 0.8s²)
        u ← u + Az − v,  z ← D(z − Aᴴ(Az − v + u)/λ, σ)

    λ = ‖A‖², s² is the variance of √y, and b = 2s². While σ is large, k ≈ 1 and the data step is a
    reflection, which leaves local minima as `HybridInputOutput` does. It runs on every operator.
    Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play priors for model based reconstruction".
    `reconstruct` first fits the data without the denoiser. See also `Solver`.

    Args:
        noise: sets s. By default s follows the misfit.
        prior: a denoiser, with any constraints. Without one, D only projects.
        annealing: the steps over which σ falls, after which `reconstruct` stops. By default 150
            for a single pattern, 300 for no more pixels than real unknowns, and else 50.
        learnable: True learns, for each layer, a factor on the "sigma" that the denoiser is told,
            on the prior's "weight" and on the "step". A list learns those named.
    """

    _added_arguments = ("learnable",)
    learnable: Learnable = False
    patience = 1
    creeps = False
    # For a start that is the picture already: σ stays at its last value, and the prior weighs half.
    _sharpens = False

    def __init__(
        self,
        noise: NoiseLike | None = None,
        prior: PriorLike | None = None,
        *,
        iterations: int = 1000,
        annealing: int | None = None,
        initializer: Initializer | None = None,
        checkpoint: bool = False,
        learnable: Learnable = False,
    ) -> None:
        super().__init__(iterations, initializer, prior, checkpoint)
        self.noise = as_noise(noise)
        self.annealing = None if annealing is None else whole_number(annealing, "annealing")
        self.learnable, self.factors = learnable, Factors(FACTORS, iterations, learnable)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "factors" not in self._modules:  # it was pickled before it could learn
            self.factors = Factors(FACTORS, self.iterations, False)

    @property
    def rejects_outliers(self) -> bool:  # type: ignore[override]
        return has_outliers(self.noise)

    def default_initializer(self) -> Initializer:
        return FlatOrSpectral()

    def start(self, problem: Problem, z: Tensor) -> SplitState:
        field = problem.sweep.forward(z).stored()
        misfit = problem.residual(problem.field_of(field)).square()
        detail = power(z - z.mean(1, keepdim=True)).mean(1, keepdim=True)
        contrast = root(torch.maximum(detail, misfit * power(z).mean(1, keepdim=True)))
        least = _least_noise(problem)
        if leaves_level_open(self.noise):
            noise = torch.maximum(self._noise_left(problem, field, misfit), least)
        else:
            noise = noise_model(problem, self.noise).amplitude_variance + problem.floor
        gain = _squared_norm(problem).expand_as(noise)
        multiplier = each(torch.zeros_like, field).stored()
        return SplitState(z, field, multiplier, contrast, gain, noise, least)

    def advance(self, problem: Problem, state: SplitState, index: int) -> SplitState:
        is_single = problem.operator.traits().single_pattern
        reflects = is_single and not self._sharpens and index < REFLECTING * self._length(problem)
        if reflects and leaves_level_open(self.noise):
            # The misfit of a blurred picture is not noise, and taken as such would keep it blurred.
            most = state.gain * (REFLECTING_NOISE * state.contrast).square() + problem.floor
            state = dataclasses.replace(state, noise=torch.minimum(state.noise, most))
        sweep, sigma = problem.sweep, self._sigma(problem, state, index)
        told, weight, step = (self.factors.at(name, index, sigma) for name in FACTORS)
        spread, weight = state.gain * sigma.square(), weight * WEIGHT / (1 + self._sharpens)
        pull, offset = spread / (spread + weight * state.noise), OFFSET * state.noise
        pull = torch.ones_like(pull) if reflects else pull
        limit = LARGEST_PULL * (spread + state.noise).sqrt()

        def stretch(counts: Tensor, y: Tensor) -> Tensor:
            modulus = (counts + offset).sqrt()
            misfit = root(y + offset) - modulus
            misfit = misfit.clamp(-limit, limit) if self.rejects_outliers else misfit
            return pull * misfit / modulus

        point = each(torch.add, state.field, state.multiplier).stored()
        factors = problem.masked(each(stretch, problem.field_of(point).power, problem.intensity))
        multiplier = each(lambda w, c: sweep.weighted(w, -c), point, factors).stored()
        change = each(lambda old, new: old - 2 * new, state.multiplier, multiplier)
        q = state.z + sweep.adjoint(change, problem.even_weights) / (state.gain / step)
        rotation = problem.prior.rotation(q)
        # Where the prior has to find x, the sharp shapes of the grey weights guide it better.
        jointly = not _must_search(problem)
        z = problem.prior.apply(q * rotation, problem.scale, sigma=sigma * told, jointly=jointly)
        z = z / rotation
        field, noise = sweep.forward(z).stored(), state.noise
        if leaves_level_open(self.noise):
            noise = torch.maximum(self._noise_left(problem, field, noise), state.least_noise)
        return dataclasses.replace(state, z=z, field=field, multiplier=multiplier, noise=noise)

    def assess(
        self, problem: Problem, state: SplitState, index: int
    ) -> tuple[SplitState, Assessment]:
        residual = problem.residual(problem.field_of(state.field))
        annealing = index < self._length(problem) - 1
        return state, Assessment(residual, torch.full_like(residual, math.inf if annealing else 1))

    def _length(self, problem: Problem) -> int:
        usual = LONG_ANNEALING if _must_search(problem) else SHORT_ANNEALING
        usual = SINGLE_PATTERN_ANNEALING if problem.operator.traits().single_pattern else usual
        return min(self.annealing or usual, self.iterations)

    def _sigma(self, problem: Problem, state: SplitState, index: int) -> Tensor:
        """A geometric fall, which rests for the last tenth of its steps."""
        last = SIGMA_MARGIN * (state.noise / state.gain).sqrt()
        if _must_search(problem):
            first, last = state.contrast, torch.maximum(last, LONG_RANGE * state.contrast)
        else:
            first = torch.minimum(state.contrast, SHORT_RANGE * last)
        done = 1.0 if self._sharpens else min(1.0, index / (0.9 * self._length(problem)))
        first = first * SIGMA_MARGIN if problem.operator.traits().single_pattern else first
        return torch.maximum(first, last) ** (1 - done) * last**done

    def _noise_left(self, problem: Problem, field: Blocks, noise: Tensor) -> Tensor:
        """s² from the misfit. A pixel far dimmer than a photon shows little, and counts little."""
        offset = OFFSET * noise + problem.floor
        counts = problem.field_of(field).power.stored()
        squares = each(
            lambda c, y: ((c + offset).sqrt() - root(y + offset)).square(),
            counts,
            problem.intensity,
        )
        if self.rejects_outliers:
            return median(problem, squares) / 0.455 + problem.floor
        lit = problem.mean(each(lambda c: c / (c + offset), counts))
        return ratio(problem.mean(squares), lit) + problem.floor


def _least_noise(problem: Problem) -> Tensor:
    """A floor for s². One or two holograms can be fitted noise and all, but it shows in them."""
    operator = problem.operator
    if not operator.traits().near_field or is_determined(operator, problem.prior):
        return torch.zeros_like(problem.scale)
    frames = problem.amplitude.joined().view(-1, 1, *(1, *operator.measurement_shape)[-2:])
    return visible_noise(frames).view(len(problem), -1).square().mean(1, keepdim=True)


def _must_search(problem: Problem) -> bool:
    operator = problem.operator
    return operator.traits().single_pattern or not is_determined(operator, problem.prior)


def _squared_norm(problem: Problem) -> Tensor:
    """‖A‖². A random start has the share 1/n of the top mode, so the steps grow as log n."""
    vector = random_normal((1, problem.size), problem.dtype, problem.device, 0, "operator norm")
    multiply = partial(gram_product, problem, problem.even_weights)
    return largest_eigenvalue(multiply, vector, problem.size.bit_length())
