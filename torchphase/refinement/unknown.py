"""One refined quantity as a block of the vector that is optimised."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchphase._tensors import ratio
from torchphase.operators.refinable import Evidence, Refinable

# A tensor with up to this many entries may hold quantities of quite different kinds.
LARGEST_MIXED = 32
WEAKEST_GROUP = 1e-2
# The curvature is an average over about this many of the latest probes.
PROBES_REMEMBERED = 8
# A step keeps this share of the distance to a steep minimum, whose slope would mislead L-BFGS.
KEPT_CLEARANCE = 0.25


class Unknown:
    """value = start + unit · offset, so that any quantity is of order one and keeps its digits.

    Attributes:
        leaf: the very tensor that the operator uses.
        inverse: the preconditioner of the offsets.
        project: onto the changes that are allowed.
    """

    def __init__(self, quantity: Refinable, leaf: Tensor, is_of_detector: bool) -> None:
        self.quantity, self.leaf, self.is_of_detector = quantity, leaf, is_of_detector
        self._start = leaf.detach().clone()
        reach = quantity.reach or float(self._start.cpu().abs().double().square().mean().sqrt())
        self._unit, self._is_damped = reach or 1.0, reach > 0
        self.size = leaf.numel() * (1 + leaf.is_complex())
        self.probed: Tensor | None = None
        self._probes = 0
        self.inverse: Tensor | float = 0.0
        self.project: Callable[[Tensor], Tensor] = lambda change: change

    def precondition(self, gradient: Tensor) -> Tensor:
        """The step for a flat gradient."""
        return self.project(self.project(gradient) * self.inverse)

    def move_to(self, offset: Tensor) -> None:
        """Write the value for a flat, real offset into the operator."""
        start = self._start
        offset = offset.to(start.device).to(start.dtype.to_real())
        offset = torch.complex(*offset.view(-1, 2).unbind(1)) if start.is_complex() else offset
        self.leaf.detach().copy_(start.add(offset.view_as(start), alpha=self._unit))

    def offset(self, like: Tensor) -> Tensor:
        """The inverse of `move_to`, for the value that the operator has now."""
        return self.flattened((self.leaf.detach() - self._start) / self._unit / self._unit, like)

    def flattened(self, gradient: Tensor, like: Tensor) -> Tensor:
        """The gradient with respect to the offsets."""
        pairs = torch.view_as_real(gradient.resolve_conj()) if gradient.is_complex() else gradient
        return (pairs.flatten() * self._unit).to(like.dtype).to(like.device)

    def _per_offset(self, values: Tensor, like: Tensor) -> Tensor:
        entries = values.to(like.dtype).to(like.device).expand(self.leaf.shape).flatten()
        return entries.repeat_interleave(2) if self.leaf.is_complex() else entries

    def lowest(self, offset: Tensor) -> Tensor:
        """The lower bound of each offset, for a step from the given one."""
        if self.quantity.minimum is None:
            return torch.full_like(offset, -math.inf)
        bound = self._per_offset((self.quantity.minimum - self._start) / self._unit, offset)
        return bound.lerp(offset, KEPT_CLEARANCE) if self.quantity.is_steep else bound

    def measure_curvature(
        self, squares: Tensor, count: int, evidence: Evidence, misfit: float
    ) -> None:
        """Take in the mean of (Jᵀs)² over `count` draws of signs s, which estimates diag JᵀJ."""
        self._probes = min(self._probes + count, max(count, PROBES_REMEMBERED))
        self.probed = (
            squares if self.probed is None else self.probed.lerp(squares, count / self._probes)
        )
        quantity, curvature = self.quantity, self.probed
        profile = quantity.curvature(evidence) if quantity.sees_signal else None
        if profile is not None:
            # Axes that the profile lacks, such as strong and weak modes, each get their own factor.
            groups = math.prod(self.leaf.shape[: self.leaf.ndim - profile.ndim])
            profile = self._per_offset(profile, curvature).view(groups, -1)
            totals = curvature.view(groups, -1).sum(1, keepdim=True)
            totals = totals + WEAKEST_GROUP * totals.max()
            curvature = (profile * ratio(totals, profile.sum(1, keepdim=True))).flatten()
        elif self.size > LARGEST_MIXED or quantity.unit is not None:
            # Or the noisiest would step too far. The mean would let a few stiff ones slow them all.
            curvature = curvature + 0.3 * curvature.median()
        # However little an entry acts as yet, it then stays within about its trust radius.
        self.inverse = ratio(1, curvature + self._is_damped * misfit / self.size)
        if (movable := quantity.movable()) is not None:
            self.inverse = self.inverse * self._per_offset(movable, curvature)
