"""How well an estimate explains measurements, as differentiable functions."""

import torch
from torch import Tensor

from torchphase._tensors import make_generator, ratio, root
from torchphase.io.problems import StoredProblem

# The share of the pixels that the loss "held_out" hides from the solver.
HIDDEN_SHARE = 0.1


def residual(problem: StoredProblem, estimate: Tensor, pixels: Tensor | None) -> Tensor:
    """‖√(counts of x) − √y‖/‖√y‖ over some pixels, or over all. The counts are the detector's."""
    axes = tuple(range(-len(problem.operator.measurement_shape), 0))
    counts, y = problem.operator.measure(estimate), problem.y
    if pixels is not None:
        counts, y = (torch.where(pixels, values, 0) for values in (counts, y))
    return root(ratio((root(counts) - root(y)).square().sum(axes), y.relu().sum(axes)))


def split_pixels(problem: StoredProblem, seed: int) -> tuple[Tensor, Tensor]:
    """The valid pixels that a solver may see, and those that it must predict.

    Their noise is independent, so fitting the noise of the first cannot help with the second.
    Batson and Royer, "Noise2Self: blind denoising by self-supervision".
    """
    y = problem.y
    generator = make_generator(seed, "hidden pixels", y.device)
    hidden = torch.rand(y.shape, generator=generator, device=y.device) < HIDDEN_SHARE
    valid = torch.ones_like(hidden) if problem.valid is None else problem.valid != 0
    return valid & ~hidden, valid & hidden
