"""The eigenvalues and eigenvectors of AᴴΩA, with which linear estimates are exact and cheap."""

import math
import weakref

import torch
from torch import Tensor

from torchphase._tensors import ratio, real_product, tracks_gradient
from torchphase.operators.base import Operator, field_shape
from torchphase.problem.base import Problem
from torchphase.problem.blocks import Blocks
from torchphase.problem.sweep import Sweep

# The decomposition takes n³ operations and n² memory.
LARGEST_MATRIX = 4096
# A sweep lasts for one call, so further attempts share the work and no edit can be missed.
_KNOWN: "weakref.WeakKeyDictionary[Sweep, Spectrum]" = weakref.WeakKeyDictionary()


def obstacle(operator: Operator) -> str | None:
    """Why message passing cannot run on an operator, if it cannot."""
    traits = operator.traits()
    if traits.scan or traits.single_pattern or traits.dark_field:
        return "its pixels differ too much in brightness for one variance to describe them"
    if math.prod(field_shape(operator)) != math.prod(operator.measurement_shape):
        return "its detector sums modes or binned pixels"
    if getattr(operator.detector_stage(), "blur", None) is not None:
        return "its detector blurs the intensity"
    size = math.prod(operator.signal_shape)
    if not operator.has_orthogonal_columns and size > LARGEST_MATRIX:
        return (
            f"its columns are not orthogonal, and {size} of them are too many to decompose as a "
            f"matrix (at most {LARGEST_MATRIX})"
        )
    return None


class Spectrum:
    """G = AᴴΩA = V·diag(λ)·Vᴴ within the support; its real part for a real signal.

    V is the identity for orthogonal columns. Otherwise G is formed by sweeps, as for a matrix.

    Attributes:
        values: λ, (1, n) or (B, n), with zero for whatever the data cannot see.
        unknowns: the number of entries within the support.
    """

    def __init__(self, problem: Problem) -> None:
        self._vectors: Tensor | None = None
        self._change: Tensor | None = None
        support = problem.prior.support(problem.device)
        self.unknowns = problem.size if support is None else support.sum()
        if problem.operator.has_orthogonal_columns:
            ones = torch.ones(1, problem.size, dtype=problem.dtype, device=problem.device)
            self.values = ratio(1, problem.precondition(ones, damped=False).real)
            return
        gram = _gram(problem)
        gram = gram if support is None else gram * support * support[:, None]
        values, self._vectors = torch.linalg.eigh(gram.detach())
        # Rounding adds up at random over the m terms of each entry and the n steps of `eigh`.
        terms = math.prod(problem.sweep.field_shape) + problem.size
        seen = values > math.sqrt(terms) * torch.finfo(problem.precision).eps * values[-1]
        if tracks_gradient(gram):
            # Zero, but it carries the gradient, which `eigh` cannot do where eigenvalues repeat.
            self._change = self._vectors.mH @ (gram - gram.detach()) @ self._vectors
            values = values + self._change.diagonal().real
            self._change = self._change - self._change.diagonal().diag()
        self.values = (values * seen)[None]

    @staticmethod
    def of(problem: Problem) -> "Spectrum":
        """The spectrum of a problem, made once for all its samples."""
        if problem.sweep not in _KNOWN:
            _KNOWN[problem.sweep] = Spectrum(problem)
        return _KNOWN[problem.sweep]

    def solve(self, right: Tensor, ridge: Tensor) -> Tensor:
        """(G + ridge)⁻¹·right, for rows (B, n) and ridge (B, 1)."""
        if self._vectors is None:
            return right / (self.values + ridge)
        found = (right.conj_physical() @ self._vectors).conj_physical() / (self.values + ridge)
        if self._change is not None:
            found = found - (found @ self._change.T) / (self.values + ridge)
        return found @ self._vectors.T

    def explained(self, gradient: Tensor) -> Tensor:
        """gᴴG⁺g, (B, 1): for g = AᴴΩe, the energy of the part of e that lies in the range of A."""
        if self._vectors is not None:
            gradient = gradient.conj_physical() @ self._vectors
        return ratio(real_product(gradient, gradient), self.values).sum(1, keepdim=True)


def gram_product(problem: Problem, weights: Blocks, x: Tensor) -> Tensor:
    """Aᴴ(weights ⊙ Ax), over all the pixels."""
    return problem.sweep.adjoint(problem.sweep.forward(x), weights)


def _gram(problem: Problem) -> Tensor:
    rows = problem.row_weights or problem.even_weights
    identity = torch.eye(problem.size, dtype=problem.dtype, device=problem.device)
    # So many columns at once that their fields take no more memory than G does.
    columns = identity.split(math.ceil(problem.size**2 / math.prod(problem.sweep.field_shape)))
    return torch.cat([gram_product(problem, rows, some) for some in columns]).T
