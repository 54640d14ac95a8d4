"""Iterations on a map that is known only by its values."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchphase._tensors import dot, from_pairs, ratio, real_pairs, root

LinearMap = Callable[[Tensor], Tensor]


def largest_eigenvalue(multiply: LinearMap, vector: Tensor, steps: int) -> Tensor:
    """That of a positive semidefinite map, from below, by power iteration on one vector."""

    def norm(vector: Tensor) -> Tensor:
        peak = vector.detach().abs().max()  # its square may be out of the range of the type
        flat = (vector * ratio(1, peak)).reshape(1, -1)
        return root(dot(flat, flat))[0, 0] * peak

    for _ in range(steps):
        vector = multiply(vector * ratio(1, norm(vector)))
    return norm(vector)


def conjugate_steps(
    multiply: LinearMap, right: Tensor, steps: int, precondition: LinearMap, floor: float = 0.0
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Conjugate gradients on H·u = right, (B, n): each step's length, direction and ⟨r, Mr⟩.

    u is the sum of length·direction. A ⟨r, Mr⟩ below `floor` is taken to be rounding.
    """
    remainder, direction, size = right, 0 * right, right.real.new_zeros(len(right), 1)
    for _ in range(steps):
        mapped = precondition(remainder)
        previous, size = size, dot(remainder, mapped)
        direction = mapped + direction * ratio(size, previous * (previous > floor))
        product = multiply(direction)
        length = ratio(size, dot(direction, product) + floor)
        remainder = remainder - length * product
        yield length, direction, size


def anderson_steps(
    step: LinearMap, point: Tensor, steps: int, memory: int = 20
) -> Iterator[tuple[Tensor, Tensor]]:
    """Points (B, n) that approach a zero of `step`, each with its step. The map need not be linear.

    Walker and Ni, "Anderson acceleration for fixed-point iterations".
    """
    rows = real_pairs(point)
    changes, leaps = rows.new_zeros(2, len(rows), memory, rows.shape[1])
    ridge = torch.eye(memory, dtype=rows.dtype, device=rows.device) * torch.finfo(rows.dtype).eps
    earlier = None
    for index in range(steps):
        move = step(point)
        yield point, move
        own, ahead = real_pairs(move), real_pairs(point + move)
        if earlier is not None:
            inverse = ratio(1, (own - earlier[0]).norm(dim=1, keepdim=True))
            changes[:, index % memory] = (own - earlier[0]) * inverse
            leaps[:, index % memory] = (ahead - earlier[1]) * inverse
        earlier = own, ahead
        weights = torch.linalg.solve(changes @ changes.mT + 1e3 * ridge, changes @ own[..., None])
        point = from_pairs(ahead - (weights.mT @ leaps)[:, 0], point.dtype)
