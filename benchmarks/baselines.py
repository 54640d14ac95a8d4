"""What torchphase is compared with: the formulas written directly in torch, and deepinv."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def stack_maps(masks: Tensor) -> tuple[Map, Map]:
    """A and Aᴴ over the whole stack, (B, H, W) to (B, L, H, W), with orthonormal FFTs."""
    return (
        lambda x: torch.fft.fft2(masks * x[:, None], norm="ortho"),
        lambda w: (masks.conj() * torch.fft.ifft2(w, norm="ortho")).sum(1),
    )


def _norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=(-2, -1), keepdim=True)


def plain_start(y: Tensor, masks: Tensor, iterations: int = 50) -> Tensor:
    """Chen and Candès's truncated spectral start, for unit-modulus masks."""
    forward, adjoint = stack_maps(masks)
    mean = y.mean((1, 2, 3), keepdim=True)
    weights = y * (y <= 9 * mean)
    generator = torch.Generator().manual_seed(0)
    z = torch.randn(y[:, 0].shape, dtype=masks.dtype, generator=generator).to(y.device)
    for _ in range(iterations):
        z = adjoint(weights * forward(z))
        z = z / _norm(z)
    return z * (mean[:, 0] * masks[0].numel()).sqrt()


def plain_steps(
    y: Tensor, masks: Tensor, z: Tensor, iterations: int, learned: Tensor | None = None
) -> Tensor:
    """Their truncated gradient steps.

    `learned` is (iterations, 4): logarithms of factors on the step and on the three thresholds,
    whose masks are then hard going forward and sigmoids going back.
    """
    forward, adjoint = stack_maps(masks)

    def below(value: Tensor, limit: Tensor | float) -> Tensor:
        if learned is None:
            return value <= limit
        soft = torch.sigmoid(4 * (limit / value.clamp_min(1e-12)).log())
        return (value <= limit) + soft - soft.detach()

    for index in range(iterations):
        factors = [1.0] * 4 if learned is None else learned[index].exp()
        w = forward(z)
        residual = y - w.abs() ** 2
        t = (w.abs() * masks[0].numel() ** 0.5 / _norm(z)[:, None]).detach()
        excess = (residual.abs() / (residual.abs().mean((1, 2, 3), keepdim=True) * t)).detach()
        keep = below(1 / t, 1 / (0.3 * factors[1])) * below(t, 5 * factors[2])
        keep = keep * below(excess, 5 * factors[3])
        z = z + 0.2 * factors[0] * 2 / len(masks) * adjoint(keep * residual / w.conj())
    return z


def conjugate_gradients(matrix: Tensor, b: Tensor) -> Iterator[Tensor]:
    """The iterates for the linear problem matrix @ x = b, real, on the normal equations."""
    remainder = b @ matrix
    x, direction, size = torch.zeros_like(remainder), remainder, remainder @ remainder
    while True:
        product = (matrix @ direction) @ matrix
        length = size / (direction @ product)
        x, remainder = x + length * direction, remainder - length * product
        previous, size = size, remainder @ remainder
        direction = remainder + size / previous * direction
        yield x


def deepinv_iterates(
    y: Tensor, forward: Map, adjoint: Map, gain: float, step: float
) -> Iterator[Tensor]:
    """deepinv's spectral start, then its amplitude gradient steps, for one sample (1, ...).

    `forward` and `adjoint` are an isometry: the operator of y divided by √gain.
    """
    import deepinv
    from deepinv.optim.phase_retrieval import spectral_methods

    linear = deepinv.physics.LinearPhysics(lambda x, **_: forward(x), lambda w, **_: adjoint(w))
    physics, loss = deepinv.physics.PhaseRetrieval(linear), deepinv.optim.AmplitudeLoss()
    y = y / gain
    x = spectral_methods(y, physics, n_iter=50, lamb=5)
    while True:
        x = x - step * loss.grad(x, y, physics)
        yield x
