"""Data that follow another convention than the operator does."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchphase._tensors import power, real_product
from torchphase.diagnosis.evidence import TRIAL_STEPS, Evidence, Finding, on_a_part, short_run
from torchphase.operators.base import Operator, mixes_at_random
from torchphase.problem.orientations import HALF_TURN, ORIENTATIONS, TRANSPOSE, turn_again
from torchphase.reconstruction.conditions import NEARLY_SOLVED
from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.request import Reading
from torchphase.reconstruction.stages import Series, Start
from torchphase.reconstruction.state import State
from torchphase.reconstruction.trial import CLEARLY, Better, Try
from torchphase.refinement.descent import JointDescent
from torchphase.refinement.probes import focused_probe, mean_amplitude
from torchphase.solvers.lbfgs import AmplitudeLBFGS
from torchphase.solvers.plug_and_play import is_determined

# A run that ends above this never got going, and may leave any pattern in x.
NO_FIT = 0.45
# Neighbours in x are opposed if they correlate by this much.
OPPOSED = 0.4
# Along a shorter axis there is no telling a middle or a checkerboard.
SHORTEST_AXIS = 8


def doubts_of_the_operator(evidence: Evidence) -> Finding | None:
    """What the operator and its parts find suspicious in themselves, such as their units."""
    parts = [part for part in evidence.operator.modules() if isinstance(part, Operator)]
    notes = [note for part in parts for note in part.doubts(evidence.misfits)]
    return Finding(" ".join(dict.fromkeys(notes))) if notes else None


def centring(evidence: Evidence) -> Finding | None:
    """Far-field patterns seem to have DC where it is not expected.

    Centring multiplies x by a checkerboard and may leave the fit perfect, so the sign is in x:
    neighbours are opposed. Unless masks have flattened them, the patterns also show it themselves.
    """
    operator, sample = evidence.operator, evidence.sample
    if not (operator.is_far_field or operator.traits().opaque):
        return None
    is_checkered = sample.residual < NO_FIT and _is_checkered(sample.x)
    if not (is_checkered or (operator.is_far_field and _is_bright_in_the_middle(evidence))):
        return None
    if evidence.request.reading.is_centered:
        return Finding(
            "The patterns do not look centred: they had DC at index 0 already. centered=True "
            "(--centered) is wrong for them, so drop it."
        )
    return Finding(
        "The patterns look centred, with DC in the middle, but DC is expected at index 0. Pass "
        "centered=True (--centered on the command line), or drop it if it was given."
    )


def _is_checkered(x: Tensor) -> bool:
    if min(x.shape) < SHORTEST_AXIS or x.numel() < SHORTEST_AXIS**2:
        return False
    patch = x[tuple(slice(max(0, size // 2 - 64), size // 2 + 64) for size in x.shape)]
    patch = patch / patch.abs().max()
    products = [real_product(patch, patch.roll(1, axis)).sum() for axis in range(x.ndim)]
    correlations = torch.stack(products) / power(patch).sum()
    # One axis is enough, as a shift of the wrong axes leaves the others smooth.
    return bool((correlations.min() < -OPPOSED) & (correlations.abs().min() > OPPOSED))


def _is_bright_in_the_middle(evidence: Evidence) -> bool:
    """Whether most of the light is there, beyond what the operator itself sends there."""
    operator = evidence.operator
    frame = operator.measurement_shape[-operator.frame_ndim :]
    if min(frame) < SHORTEST_AXIS or mixes_at_random(operator):
        return False
    problem = evidence.part.problem
    operator = problem.operator
    y = problem.intensity[0].view(-1, *frame)
    # One hot pixel can outshine a whole pattern, whereas a true peak has bright neighbours.
    around = [y.roll(step, axis) for step in (-1, 1) for axis in range(1, y.ndim)]
    y = y.minimum(10 * torch.stack(around).amax(0))
    guess = operator.first_guess(0).to(y.device, y.dtype.to_complex())  # type: ignore[union-attr]
    model = problem.light(problem.sweep.forward(guess.view(1, -1)))[0].view(-1, *frame)

    def share(values: Tensor, width: float) -> float:
        middle: Any = (
            ...,
            *(slice(int(n * (1 - width) / 2), -int(n * (1 - width) / 2)) for n in frame),
        )
        return float(values[middle].sum() / values.sum())

    is_bright = share(y, 1 / 2) > 1 / 2 + share(model, 1 / 2) or share(y, 1 / 4) > 3 / 4
    return evidence.state.frames.team.any(is_bright)


@on_a_part
def wrong_power(evidence: Evidence) -> Finding | None:
    """The data fit much better squared, or as their square root."""
    op = evidence.operator
    # With no pixels to spare, some x fits the data in any power.
    if op.traits().single_pattern or not (
        evidence.can_refit and is_determined(op, evidence.request.prior)
    ):
        return None
    solver = AmplitudeLBFGS(prior=evidence.request.solver.prior)
    for exponent, factor, note in (
        (2, 0.5, "squared: they look like amplitudes, not intensities. Pass y**2, or --amplitude"),
        (
            0.5,
            0.2,  # a root has less contrast, and so a lower residual in any case
            "as their square root: they look squared twice. Pass y.sqrt(), or drop --amplitude",
        ),
    ):
        state = evidence.aside(solver, factor * evidence.sample.residual)
        mean = float(evidence.problem.scale) ** 2
        trial = Try(partial(_raised, exponent, mean), short_run(solver), Better(factor))
        if trial(state).frames is not state.frames:
            return Finding(f"The data fit much better {note} on the command line.")
    return None


def _raised(exponent: float, mean: float, state: State, attempt: int) -> State:
    return state.but(frames=state.frames.mapped(lambda y: (y / mean).relu() ** exponent))


def mounting(evidence: Evidence) -> Finding | None:
    """Neighbouring frames of a scan fit clearly better if the detector is mounted another way."""
    request, sample = evidence.request, evidence.sample
    # A run that was cut this short fits poorly in any orientation.
    if not request.operator.traits().scan or sample.iterations < TRIAL_STEPS / 3:
        return None
    solver, present = AmplitudeLBFGS(), request.reading.orientation
    state = evidence.aside(solver).but(operator=request.operator, free=("probe",))
    if sample.residual < NEARLY_SOLVED or (few := state.central_part()) is None:
        return None
    # Transposing oblong frames would change the probe's shape and the positions in pixels.
    is_square = few.frames.shape[-1] == few.frames.shape[-2]
    ways = [n for n in range(len(ORIENTATIONS)) if is_square or not (n ^ present) & TRANSPOSE]
    then = Series([Start(solver), Fit(JointDescent(TRIAL_STEPS), few.free)])
    fitted = Try(partial(_turned, request.reading), then).candidates(few, ways)
    fits = {way: own.residual for way, own in zip(ways, fitted, strict=True)}
    best = min(fits, key=lambda way: math.inf if math.isnan(fits[way]) else fits[way])
    if not fits[best] < CLEARLY * fits[present]:
        return None
    note = (
        f"The detector may be mounted another way: a short trial on {few.frames.shape[0]} frames "
        f"leaves a residual of {fits[best]:.2g} in place of {fits[present]:.2g} with --orientation "
        f"{ORIENTATIONS[best]} (orientation='{ORIENTATIONS[best]}' in load_problem)."
    )
    twin = best ^ HALF_TURN  # in the far field that conjugates the probe and the object
    if few.operator.is_far_field and CLEARLY * fits[twin] < fits[best]:
        note += f" {ORIENTATIONS[twin]} fits about as well, and gives the phase the other sign."
    return Finding(note)


def _turned(reading: Reading, state: State, wanted: int) -> State:
    """The frames in another orientation. A probe that was made from them is made again."""
    far = state.operator.is_far_field
    frames = state.frames.rearranged(lambda y: turn_again(y, reading.orientation, wanted, far))
    scan: Any = state.operator
    if reading.is_probe_guessed:
        scan = scan._sibling(probe=focused_probe(scan, mean_amplitude(scan, frames)))
    return state.but(frames=frames, operator=scan)
