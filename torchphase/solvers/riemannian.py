"""Riemannian gradient descent on the rank-one matrices zzᴴ, in vector form."""

from typing import Unpack

import torch
from torch import Tensor

from torchphase._arguments import one_of, positive
from torchphase._tensors import dot, root
from torchphase.initializers.base import Initializer
from torchphase.initializers.eigensolvers import PowerIteration
from torchphase.initializers.spectral import TruncatedSpectral
from torchphase.operators.sweep import added
from torchphase.problem.base import Field, Problem
from torchphase.problem.blocks import Blocks, each
from torchphase.solvers.base import stored_field
from torchphase.solvers.gradient import GradientSolver, GradientState, Options, Step
from torchphase.solvers.schedule import Schedule, Setting
from torchphase.solvers.straight_through import at_most


class RiemannianGradientDescent(GradientSolver):
    """Steps along the tangent space at zzᴴ and returns to rank one by a 2×2 eigenproblem.

    With u = z/‖z‖, r = y − |Az|², and c = ½ (weighted metric) or 1 (canonical):

        g = Aᴴ(mask ⊙ r ⊙ Au)/m      θ = Re⟨u, g⟩      q = g − θu
        α = (cθ² + 2‖q‖²) / mean(mask ⊙ (cθ|Au|² + 2 Re(conj(Au) ⊙ Aq))²)
        (λ, v) = the top eigenpair of [[‖z‖² + αcθ, α‖q‖], [α‖q‖, 0]]
        z ← √λ (v₁u + v₂q/‖q‖)

    The next Az is a combination of Au and Aq, so a step applies A and Aᴴ once each. Starts from
    `TruncatedSpectral` with 100 power iterations. Cai, Li and Li, "Weighted Riemannian
    optimization for solving quadratic equations from Gaussian magnitude measurements",
    Algorithm 1. See also `Solver` and `ScheduledSolver`.

    Args:
        metric: "weighted" or "canonical".
        truncate: keep only the terms with √y ≤ τ₀√mean|y|, |w| ≤ τ₁‖z‖ and
            |r| ≤ τ₂·mean|r|·(|w| + √y)/‖z‖.
        step: α; by default the exact line search above.
        tau_0: τ₀.
        tau_1: τ₁.
        tau_2: τ₂.
        alpha_y: the threshold of the default start.
    """

    tau_0: Schedule
    tau_1: Schedule
    tau_2: Schedule

    def __init__(
        self,
        metric: str = "weighted",
        *,
        truncate: bool = True,
        iterations: int = 500,
        step: Step | None = None,
        tau_0: Setting = 7.0,
        tau_1: Setting = 4.5,
        tau_2: Setting = 8.0,
        alpha_y: float = 3.0,
        momentum: Setting = 0.0,
        **options: Unpack[Options],
    ) -> None:
        settings = {"tau_0": tau_0, "tau_1": tau_1, "tau_2": tau_2, "momentum": momentum}
        # Unused thresholds would get no gradient.
        if options.get("learnable") is True and not truncate:
            has_momentum = torch.as_tensor(momentum).any()
            options["learnable"] = ["step", "momentum"] if has_momentum else ["step"]
        super().__init__(iterations, step, settings, **options)
        self.metric = one_of(metric, "metric", ("weighted", "canonical"))
        self.truncate = truncate
        self.alpha_y = positive(alpha_y, "alpha_y")

    def default_initializer(self) -> Initializer:
        return TruncatedSpectral(self.alpha_y, eigensolver=PowerIteration(100))

    def truncation(self, problem: Problem, z: Tensor, field: Field, index: int) -> Blocks | None:
        if not self.truncate:
            return None
        limits = [schedule(index, z) ** 2 for schedule in (self.tau_0, self.tau_1, self.tau_2)]
        with torch.no_grad():
            brightness = problem.mean(each(torch.abs, problem.intensity))
            energy = problem.gain * dot(z, z) + problem.floor
            typical = problem.mean(
                each(lambda p, y: (y - p).abs_(), field.power, problem.intensity)
            )
            scale = energy.sqrt() / (typical + problem.floor)

        def keep(p: Tensor, y: Tensor, amplitude: Tensor) -> Tensor:
            with torch.no_grad():
                excess = ((y - p) * scale / (p.sqrt() + amplitude)).pow_(2)
                bright, strong = y.relu() / brightness, p / energy
            return (
                at_most(bright, limits[0]) * at_most(strong, limits[1]) * at_most(excess, limits[2])
            )

        return each(keep, field.power, problem.intensity, problem.amplitude).stored()

    def advance(self, problem: Problem, state: GradientState, index: int) -> GradientState:
        field = stored_field(problem, state.z, state.field)
        mask = self.truncation(problem, state.z, field, index)
        c = 0.5 if self.metric == "weighted" else 1.0
        # The formulas hold for unit-variance rows, whose signal is √gain·z.
        to_paper = problem.gain.sqrt()
        z = state.z * to_paper
        energy = dot(z, z)
        inverse_norm = (energy + problem.floor).rsqrt()
        u = z * inverse_norm

        weights = each(torch.sub, problem.intensity, field.power)
        weights = weights if mask is None else each(torch.mul, weights, mask)
        g = problem.adjoint(field.values, weights) * (inverse_norm / (problem.count * to_paper))
        theta = dot(u, g)
        q = g - theta * u
        q_energy = dot(q, q)
        turn = problem.sweep.forward(q / to_paper).stored()

        def slope(light: Tensor, cross: Tensor) -> Tensor:
            return (c * theta * inverse_norm * light + 2 * cross).mul(inverse_norm).square()

        found: Tensor | float = 1.0
        if self.step.base is None:
            light = field.power if problem.background is None else problem.light(field.values)
            slopes = each(slope, light, problem.light(field.values, turn))
            curvature = problem.mean(slopes if mask is None else each(torch.mul, slopes, mask))
            found = self._search(c * theta**2 + 2 * q_energy, curvature + problem.floor)
        alpha = self.step(index, z, found)

        corner, off_squared = energy + alpha * c * theta, alpha**2 * q_energy
        eigenvalue = (corner + root(corner**2 + 4 * off_squared)) / 2
        # The eigenvector is (λ, α‖q‖) up to scale, so ‖q‖ cancels and q → 0 is harmless.
        scale = root(eigenvalue / (eigenvalue**2 + off_squared + problem.floor))
        along, across = scale * eigenvalue * inverse_norm, scale * alpha
        values = each(lambda w, aq: added(w * along, aq, across), field.values, turn)
        return self.settle(
            problem, state, (along * z + across * q) / to_paper, problem.field_of(values), index
        )

    def _search(self, slope: Tensor, curvature: Tensor) -> Tensor:
        """The step along the tangent, on which the loss is exactly a parabola."""
        if self.line_search is None:
            return slope / curvature
        with torch.no_grad():
            return self.line_search.search(
                lambda steps: [t * slope - t**2 * curvature / 2 for t in steps], slope
            )
