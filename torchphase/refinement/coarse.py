"""The part of a quantity that is fitted first, where the rest would soak up errors of the model."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchphase.operators.refinable import Refinable

# A smooth change of the pupil is a polynomial of this degree.
DEGREE = 6

Projection = Callable[[Tensor], Tensor]


def coarse_projection(name: str, quantity: Refinable, like: Tensor) -> Projection | None:
    """Onto the flat, real changes that a coarse fit allows; None where it allows all.

    Positions may not scale, turn or shear the scan as a whole, and a pupil changes smoothly.
    """
    if name == "positions":
        points = quantity.read().detach().cpu().double()
        linear = _projection(points - points.mean(0), like)
        return lambda change: change - linear(change)
    if name != "pupil" or (inside := quantity.movable()) is None:
        return None
    places = inside.cpu().nonzero().double()
    down, across = ((places - places.mean(0)) / places.std(0).clamp_min(1)).T
    powers = [(a, b) for a in range(DEGREE + 1) for b in range(DEGREE + 1 - a)][: len(places)]
    terms = places.new_zeros(inside.numel(), len(powers))
    terms[inside.cpu().flatten()] = torch.stack([down**a * across**b for a, b in powers], 1)
    return _projection(terms, like)


def _projection(columns: Tensor, like: Tensor) -> Projection:
    """Onto the span of the columns (N, K), for N pairs of numbers."""
    basis = torch.linalg.qr(columns).Q.to(like.dtype).to(like.device)
    return lambda change: (change.view(len(basis), -1).T @ basis @ basis.T).T.flatten()
