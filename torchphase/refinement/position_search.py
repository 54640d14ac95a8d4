"""Finds anew the place of frames whose displacement has locked onto the wrong feature."""

import itertools
import math
from collections.abc import Collection

import torch
from torch import Tensor

from torchphase.refinement.model import Model

# A frame is sought this many pixels around where it should have been.
SEARCH_RADIUS = 3


def place_anew(model: Model, names: Collection[str], misplaced: Tensor) -> None:
    """Move the flagged frames to where they fit an x that has been fitted without them."""
    for name in names:
        # A frame's own number, such as its distance, may have gone astray with it.
        quantity = model.quantities[name]
        value = quantity.read().detach()
        if value.shape == misplaced.shape:
            nominal, flags = model.nominal_value(name), misplaced.to(value.device)
            quantity.write(torch.where(flags, nominal + (value - nominal)[~flags].mean(), value))
    for name in names:
        # Other stages may have added frames of their own.
        if model.quantities[name].jumps and len(model.quantities[name].read()) == len(misplaced):
            _search(model, name, misplaced)


def _search(model: Model, name: str, misplaced: Tensor) -> None:
    """Try whole pixels around where each frame should have been, and around where it is."""
    problem = model.joint_problem([name])
    leaf, z = problem.unknowns[0].leaf.detach(), problem.from_signal(model.x)
    present, best, flags = leaf.clone(), leaf.clone(), misplaced.to(leaf.device)[:, None]
    lowest = problem.frame_losses(z)
    for center, radius in ((model.nominal_value(name), SEARCH_RADIUS), (present, 1)):
        for step in itertools.product(range(-radius, radius + 1), repeat=leaf.shape[1]):
            leaf.copy_(torch.where(flags, center + leaf.new_tensor(step), present))
            # Along a direction without features, the nearest place is the likeliest.
            losses = problem.frame_losses(z) * (1 + (math.hypot(*step) / (2 * SEARCH_RADIUS)) ** 2)
            best = torch.where((losses < lowest)[:, None].to(leaf.device), leaf, best)
            lowest = lowest.minimum(losses)
    leaf.copy_(best)
    model.close()
