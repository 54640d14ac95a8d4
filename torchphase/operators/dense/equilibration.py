"""The preconditioner of an explicit matrix."""

import math

import torch
from torch import Tensor

from torchphase._iterative import largest_eigenvalue
from torchphase._tensors import is_traced, power, random_normal, ratio, root
from torchphase.operators.base import Balance

# Whitening costs m·n² operations and n² memory.
LARGEST_WHITENED = 8192


def equilibrate(matrix: Tensor) -> Balance:
    """Even out row and column norms (Sinkhorn), then whiten the columns if they are correlated."""
    rows, columns = matrix.shape
    energy = power(matrix)
    norms = energy.sum(1)
    row_weights = ratio(1, energy @ ratio(1, ratio(1, norms) @ energy))
    row_weights = row_weights * ratio(norms.sum(), row_weights @ norms)  # keeps ‖A‖_F
    inverse = ratio(1, row_weights @ energy)
    if matrix.is_meta or is_traced() or not columns < rows or columns > LARGEST_WHITENED:
        return Balance(row_weights, inverse)
    scales = root(inverse)
    if not _correlated(matrix.detach(), row_weights.detach(), scales.detach()):
        return Balance(row_weights, inverse)
    scaled = matrix * scales
    gram = (scaled.mH * row_weights) @ scaled
    ridge = columns * torch.finfo(norms.dtype).eps  # dead or repeated columns make it singular
    identity = torch.eye(columns, dtype=matrix.dtype, device=matrix.device)
    return Balance(
        row_weights, torch.linalg.inv(gram + ridge * identity) * scales * scales[:, None]
    )


def _correlated(matrix: Tensor, row_weights: Tensor, scales: Tensor) -> bool:
    """Whether the scaled Gram matrix has an eigenvalue past the Marchenko–Pastur edge."""
    rows, columns = matrix.shape
    vector = 1 + random_normal((1, columns), matrix.dtype, matrix.device, 0, "whitening")

    def gram(vector: Tensor) -> Tensor:
        field = (vector * scales) @ matrix.T
        return ((field * row_weights).conj_physical() @ matrix).conj_physical() * scales

    return bool(largest_eigenvalue(gram, vector, 3) > 1.2 * (1 + math.sqrt(columns / rows)) ** 2)
