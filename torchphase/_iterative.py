"""Iterations on a linear map that is known only by its products."""

from collections.abc import Callable, Iterator

from torch import Tensor

from torchphase._tensors import dot, ratio, root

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
