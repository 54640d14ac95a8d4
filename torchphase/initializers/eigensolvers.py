"""The leading eigenvector of Aᴴ diag(weights) A, from products alone."""

import dataclasses

import torch
from torch import Tensor, nn

from torchphase._arguments import positive, whole_number
from torchphase._tensors import dot, random_normal, ratio, root, unit
from torchphase.priors.transforms import transform
from torchphase.problem.base import Problem, select
from torchphase.problem.blocks import Blocks


@dataclasses.dataclass(frozen=True)
class SpectralMatrix:
    """H = Aᴴ diag(weights) A, with the metric M in which to seek M·H·v = λ·v.

    M is the problem's preconditioner if `balanced`, the projection onto the coordinates in
    `selection` if one is given, and otherwise the identity.
    """

    problem: Problem
    weights: Blocks
    balanced: bool = False
    selection: "Selection | None" = None

    def multiply(self, vector: Tensor) -> Tensor:
        """H·vector."""
        problem = self.problem
        return problem.run(
            lambda v: problem.adjoint(problem.sweep.forward(v), self.weights), vector
        )

    def metric(self, vector: Tensor) -> Tensor:
        """M·vector."""
        if self.balanced:
            return self.problem.precondition(vector)
        if self.selection is not None:
            return self.selection.project(vector, self.problem.operator.signal_shape)
        support = self.problem.prior.support(vector.device)
        return vector if support is None else vector * support

    def random_vector(self) -> Tensor:
        """The same random start for every sample, so that none depends on its batch."""
        problem = self.problem
        shape = (1, problem.size)
        vector = random_normal(shape, problem.dtype, problem.device, problem.seed, "eigenvector")
        return vector.expand(len(problem), -1)

    def select(self, keep: Tensor) -> "SpectralMatrix":
        """The matrices of some of the samples."""
        weights, selection = select((self.weights, self.selection), keep)
        return SpectralMatrix(self.problem.select(keep), weights, self.balanced, selection)


@dataclasses.dataclass(frozen=True)
class Selection:
    """Some coordinates (B, n) of an orthonormal basis."""

    chosen: Tensor
    basis: str | None

    def project(self, vector: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Zero the other coordinates."""
        kept = transform(vector, self.basis, shape) * self.chosen
        return transform(kept, self.basis, shape, inverse=True)


class Eigensolver(nn.Module):
    """Finds the leading eigenvector v of a `SpectralMatrix`, scaled so that vᴴM⁻¹v = 1."""

    def forward(self, matrix: SpectralMatrix) -> Tensor:
        raise NotImplementedError


class PowerIteration(Eigensolver):
    """A fixed number of power iterations from a random vector, as the papers run them.

    It finds the eigenvalue of largest magnitude, so it does not suit weights that are mostly
    negative. It reads nothing back from the device.
    """

    def __init__(self, iterations: int = 50) -> None:
        super().__init__()
        self.iterations = whole_number(iterations, "iterations")

    def forward(self, matrix: SpectralMatrix) -> Tensor:
        vector = unit(matrix.metric(matrix.random_vector()))
        for _ in range(self.iterations):
            product = matrix.multiply(vector)
            vector = matrix.metric(product)
            vector = vector * ratio(1, root(dot(product, vector)))
        return vector


class Lanczos(Eigensolver):
    """The Krylov method for the largest algebraic eigenvalue; each sample stops on its own.

    It starts from a constant plus a random vector: most images overlap the constant strongly,
    which saves half the steps, and other signals lose nothing.

    Args:
        max_iterations: the most products with the matrix.
        tolerance: stop when ‖Hv − λv‖ over the gap to the next Ritz value, a bound on the sine
            of the angle to the eigenvector, falls below this.
    """

    def __init__(self, max_iterations: int = 100, tolerance: float = 0.1) -> None:
        super().__init__()
        self.max_iterations = whole_number(max_iterations, "max_iterations")
        self.tolerance = positive(tolerance, "tolerance", or_zero=True)

    def forward(self, matrix: SpectralMatrix) -> Tensor:
        # The basis vectors are v = M·u. The recurrence runs on u, so M is never inverted.
        following = 1 + matrix.random_vector()
        mapped = matrix.metric(following)
        length = root(dot(following, mapped))
        current = torch.zeros_like(following)
        result = torch.zeros_like(following)
        active = torch.arange(len(result), device=result.device)
        basis: list[Tensor] = []
        diagonal: list[Tensor] = []
        couplings: list[Tensor] = []
        limit = min(self.max_iterations, matrix.problem.size)
        while True:
            inverse = ratio(1, length)
            previous, current = current, following * inverse
            basis.append(mapped * inverse)
            product = matrix.multiply(basis[-1])
            diagonal.append(dot(basis[-1], product))
            following = product.addcmul(current, -diagonal[-1]).addcmul_(previous, -length)
            mapped = matrix.metric(following)
            length = root(dot(following, mapped))
            coefficients, finished = self._ritz(diagonal, couplings, length)
            couplings.append(length)
            if len(basis) == limit or result.is_meta or finished.all():
                return result.index_copy(0, active, _combine(basis, coefficients))
            if finished.any():
                done, keep = finished.nonzero()[:, 0], (~finished).nonzero()[:, 0]
                vectors = _combine(select(basis, done), coefficients[done])
                result = result.index_copy(0, active[done], vectors)
                matrix = matrix.select(keep)
                state = (active, basis, diagonal, couplings, current, following, mapped, length)
                active, basis, diagonal, couplings, current, following, mapped, length = select(
                    state, keep
                )

    def _ritz(
        self, diagonal: list[Tensor], couplings: list[Tensor], length: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The top eigenvector of the tridiagonal matrix, and whether it has converged."""
        tridiagonal = torch.cat(diagonal, 1).diag_embed()
        if couplings:
            band = torch.cat(couplings, 1)
            tridiagonal = tridiagonal + band.diag_embed(1) + band.diag_embed(-1)
        values, vectors = torch.linalg.eigh(tridiagonal.detach().nan_to_num(0, 0, 0))
        vectors = vectors * torch.where(vectors[:, :1] < 0, -1, 1)
        top, gaps = vectors[:, :, -1:], values[:, -1:] - values
        if tridiagonal.requires_grad:
            # First-order perturbation: unlike eigh's own backward, it survives equal eigenvalues.
            change = vectors.mT @ (tridiagonal - tridiagonal.detach()) @ top
            top = top + vectors @ (change * ratio(1, gaps)[:, :, None])
        bound = length[:, 0] * top[:, -1, 0].abs()
        exhausted = ~(length[:, 0] > 100 * torch.finfo(values.dtype).eps * values.abs().amax(1))
        # Two Ritz values say little about the gap.
        converged = bound < self.tolerance * gaps[:, -2] if len(diagonal) > 2 else exhausted
        return top[:, :, 0], converged | exhausted


def _combine(basis: list[Tensor], coefficients: Tensor) -> Tensor:
    total = torch.zeros_like(basis[0])
    for vector, coefficient in zip(basis, coefficients.split(1, dim=1), strict=True):
        total.addcmul_(vector, coefficient)
    return total
