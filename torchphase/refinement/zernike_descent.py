"""Descent on the Zernike terms of pupils, together with any refined quantities."""

import dataclasses
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchphase._tensors import from_pairs, power, real_pairs
from torchphase.operators.point_spread import zernike
from torchphase.refinement.descent import MEMORY, JointSolver, is_time_to_refresh
from torchphase.refinement.joint import JointProblem
from torchphase.solvers.base import Iterate
from torchphase.solvers.quasi_newton import Descent, Objective, descend


class _Terms:
    """P = P₀·exp(Σ cⱼZⱼ) for each pupil. The real part of c shapes |P|, and the rest its phase.

    A point holds each sample's c, and then the offsets of the problem's unknowns.
    """

    def __init__(self, problem: JointProblem, vector: Tensor, degree: int, shaping: int) -> None:
        self._problem, self._start = problem, problem.unpack(vector)
        count = zernike.count_terms(degree)
        basis = zernike.polynomials(problem.operator.signal_shape[0], count).flatten(1)
        self._basis = basis.to(problem.precision).to(problem.device)
        self._pixels, self._entries = 2 * self._start.numel(), 2 * len(problem) * count
        entries = torch.arange(count, device=problem.device)
        moves = torch.stack([entries < zernike.count_terms(shaping), entries > 0], 1).flatten()
        # The terms are orthogonal, so each is as stiff as the pupil's light over all the frames.
        light = power(self._start).mean(1, keepdim=True) * problem.size
        inverse = problem.precondition(torch.ones_like(self._start)).real.amax(1, keepdim=True)
        self._inverse = (2 * inverse / light * moves).view(1, -1)
        self.first = torch.cat([0 * self._inverse, vector[:, self._pixels :]], dim=1)

    def _pupils(self, point: Tensor) -> Tensor:
        pairs = point[0, : self._entries].view(len(self._start), -1, 2).mT @ self._basis
        return self._start * torch.polar(pairs[:, 0].exp(), pairs[:, 1])

    def vector(self, point: Tensor) -> Tensor:
        """The problem's own, for a point."""
        pupils = real_pairs(self._pupils(point)).view(1, -1)
        return torch.cat([pupils, point[:, self._entries :]], dim=1)

    def evaluate(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        vector = self.vector(point)
        loss, gradient, residual = self._problem.evaluate(vector)
        pupils, slopes = (
            from_pairs(own[0, : self._pixels].view(len(self._start), -1), self._start.dtype)
            for own in (vector, gradient)
        )
        pull = self._basis @ torch.view_as_real(pupils.conj() * slopes)
        return loss, torch.cat([pull.reshape(1, -1), gradient[:, self._pixels :]], dim=1), residual

    def _for_unknowns(self, method: Any, point: Tensor) -> Tensor | None:
        """What a method of the problem gives for the offsets alone."""
        whole = method(torch.cat([point.new_zeros(1, self._pixels), point[:, self._entries :]], 1))
        return None if whole is None else whole[:, self._pixels :]

    def precondition(self, gradient: Tensor) -> Tensor:
        rest: Any = self._for_unknowns(self._problem.precondition_all, gradient)
        return torch.cat([gradient[:, : self._entries] * self._inverse, rest], dim=1)

    def lowest(self, point: Tensor) -> Tensor | None:
        rest = self._for_unknowns(self._problem.lowest, point)
        return None if rest is None else torch.cat([0 * self._inverse - torch.inf, rest], dim=1)


@dataclasses.dataclass(frozen=True)
class _State(Iterate):
    residual: Tensor
    terms: _Terms
    descent: Descent


class ZernikeDescent(JointSolver):
    """L-BFGS on a smooth factor of each pupil.

    Args:
        degree: the highest radial degree in the phase.
        shaping: the same in the logarithm of the amplitude; by default `degree`.
    """

    def __init__(self, iterations: int, degree: int, shaping: int | None = None) -> None:
        super().__init__(iterations)
        self.degree, self.shaping = degree, degree if shaping is None else shaping

    def start(self, problem: Any, z: Tensor) -> _State:
        terms, ones = _Terms(problem, z, self.degree, self.shaping), z.new_ones(1, 1)
        residual = problem.residuals(problem.unpack(z))
        descent = Descent(terms.first, ones, terms.first, residual, None, 2 * ones, ones)
        return _State(z, residual, terms, _refreshed(problem, terms, descent))

    def advance(self, problem: Any, state: _State, index: int) -> _State:
        terms, descent = state.terms, state.descent
        descent = _refreshed(problem, terms, descent) if is_time_to_refresh(index) else descent
        objective = partial(Objective, terms.evaluate, terms.precondition)
        descent = descend(objective(terms.lowest(descent.z), problem.floor), descent, 1.0, MEMORY)
        return _State(terms.vector(descent.z), descent.residual, terms, descent)


def _refreshed(problem: JointProblem, terms: _Terms, descent: Descent) -> Descent:
    problem.refresh(terms.vector(descent.z), descent.residual)
    loss, gradient, residual = terms.evaluate(descent.z)
    return dataclasses.replace(descent, loss=loss, gradient=gradient, residual=residual)
