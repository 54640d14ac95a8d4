"""Order statistics over the valid pixels of each sample."""

from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from torchphase._tensors import tracks_gradient
from torchphase.problem.base import Problem
from torchphase.problem.blocks import Blocks, each


def quantile(problem: Problem, terms: Blocks, level: float) -> Tensor:
    """The smallest value that a share `level` of the valid terms does not exceed, (B, 1).

    `torch.quantile` refuses large inputs, `median(dim=)` has no deterministic CUDA kernel, and
    both are several times slower on a CPU than NumPy's selection.
    """
    if problem.valid is not None:
        terms = each(lambda block, ok: block.masked_fill(ok == 0, torch.inf), terms, problem.valid)
    values = terms.joined()
    # In whole numbers: single precision cannot count many pixels, and a device may lack double.
    share = Fraction(level).limit_denominator(10**6)
    ranks = (problem.count.long() * share.numerator - 1) // share.denominator
    ranks = ranks.clamp(0, values.shape[1] - 1)
    if not values.is_cpu or tracks_gradient(values):
        return values.sort(dim=1).values.gather(1, ranks)
    rows = values.detach().numpy()
    for row, rank in zip(rows, ranks[:, 0].tolist(), strict=True):
        row.partition(rank)
    return torch.from_numpy(np.take_along_axis(rows, ranks.numpy(), axis=1))


def median(problem: Problem, terms: Blocks) -> Tensor:
    """The (lower) median of the valid terms, (B, 1)."""
    return quantile(problem, terms, 0.5)


def trimmed_mean(problem: Problem, terms: Blocks, fraction: float) -> tuple[Tensor, Tensor]:
    """The mean without the largest `fraction` of the valid terms, and the largest term kept."""
    cut = quantile(problem, terms, 1 - fraction)
    kept = each(lambda block: (block <= cut).to(block.dtype), terms).stored()
    return problem.mean(each(torch.mul, terms, kept)) / problem.mean(kept), cut
