"""Finds out whether a scan fits poorly because its detector was mounted another way."""

import warnings

import torch
from torch import Tensor

from torchphase._tensors import ArrayLike, as_tensor
from torchphase.driver import reconstruct
from torchphase.io.operator_fields import guess_probe
from torchphase.io.orientations import ORIENTATIONS, turn_again
from torchphase.operators.ptychography import Ptychography
from torchphase.reconstruction.result import ReconstructionWarning, Result

POOR_FIT = 0.07
TRIAL_FRAMES, TRIAL_ITERATIONS = 25, 30
# A run that was cut shorter than this fits poorly in any orientation.
FEWEST_ITERATIONS = 10
# Another orientation is named if its trial leaves at most this share of the residual.
CLEARLY_BETTER = 0.88


def better_orientation(
    y: Tensor,
    valid: ArrayLike | None,
    scan: Ptychography,
    present: int,
    is_guess: bool,
    result: Result,
) -> str | None:
    """A note, if short trials on neighbouring frames fit clearly better in another orientation.

    Args:
        present: the orientation in which y was read.
        is_guess: the probe was made from the mean frame, so each trial must make its own.
    """
    if y.ndim != 3 or len(y) < 4 or not result.residual > POOR_FIT:
        return None
    if result.iterations < FEWEST_ITERATIONS and result.status == "out of iterations":
        return None
    positions = scan.positions.detach()
    spread = (positions - positions.median(0).values).norm(dim=1)
    chosen = spread.argsort()[:TRIAL_FRAMES]
    positions = positions[chosen] - positions[chosen].round().amin(0)
    frames, trusted = y[chosen], None
    if valid is not None:
        trusted = as_tensor(valid, "valid").to(y.device).expand(y.shape)[chosen]

    def trial(wanted: int) -> float:
        turned = turn_again(frames, present, wanted, scan.is_far_field)
        usable = (
            None if trusted is None else turn_again(trusted, present, wanted, scan.is_far_field)
        )
        operator = Ptychography(scan.probe.detach().clone(), positions, propagator=scan.propagator)
        if is_guess:
            guess_probe(operator, turned, usable)
        fit = reconstruct(
            turned, operator, valid=usable, refine=["probe"], max_iterations=TRIAL_ITERATIONS
        )
        return float(fit.residual.nan_to_num(torch.inf))

    # Transposing oblong frames would change the probe's shape and the positions in pixels.
    is_square = y.shape[1] == y.shape[2]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReconstructionWarning)
        fits = {n: trial(n) for n in range(8) if is_square or n & 4 == present & 4}
    best = min(fits, key=fits.__getitem__)
    if not fits[best] < CLEARLY_BETTER * fits[present]:
        return None
    note = (
        f"The detector may be mounted another way: a short trial on {len(frames)} frames leaves a "
        f"residual of {fits[best]:.2g} in place of {fits[present]:.2g} with --orientation "
        f"{ORIENTATIONS[best]} (orientation='{ORIENTATIONS[best]}')."
    )
    twin = best ^ 3  # half a turn of a far-field pattern conjugates the probe and the object
    if scan.is_far_field and CLEARLY_BETTER * fits[twin] < fits[best]:
        note += f" {ORIENTATIONS[twin]} fits about as well, and gives the phase the other sign."
    return note
