"""Whether a misfit that is more than noise has harmed the picture, and what to do about it.

No model holds all of a real instrument, so a misfit alone is no reason to warn.
"""

import contextlib
import math

import torch
from torch import Tensor
from torch.nn import functional

from torchphase._tensors import power, ratio
from torchphase.diagnosis.evidence import (
    TRIAL_STEPS,
    Evidence,
    Finding,
    on_a_part,
    short_run,
    spread,
    without_rim,
)
from torchphase.diagnosis.uncertainty import HARMLESS_IN_IMAGING, POOR_PICTURE
from torchphase.diagnosis.uniqueness import cure
from torchphase.operators.base import mixes_at_random
from torchphase.priors.combination import without_denoisers
from torchphase.problem.blocks import each
from torchphase.problem.misfit import SMALL_SHARE
from torchphase.problem.outliers import OUTSTANDING, distances
from torchphase.reconstruction.conditions import measurements_barely_suffice
from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.state import State
from torchphase.reconstruction.trial import CLEARLY, Better, Try
from torchphase.refinement.descent import JointDescent
from torchphase.refinement.instrument import with_detector
from torchphase.solvers.lbfgs import AmplitudeLBFGS
from torchphase.solvers.plug_and_play import is_determined

# So many runs of windows show a mesh as well as all do.
MOST_RUNS = 64
# In pixels. It shows which way the misfit goes.
FAINT_BLUR = 0.03


def local_minimum(evidence: Evidence) -> Finding | None:
    """So near the fewest measurements, a wrong x leaves little misfit."""
    op = evidence.operator
    if not (mixes_at_random(op) and measurements_barely_suffice(evidence.state)[0]):
        return None
    return Finding(
        "Too few measurements for the search to be sure, so this may be a local minimum; or the "
        f"model does not fit. {cure(op)}"
    )


@on_a_part
def better_model(evidence: Evidence) -> Finding | None:
    """A short refinement fits clearly better, and changes the picture.

    The more it gains, the smaller the change that is worth a warning.
    """
    if not (names := evidence.untried):
        return None
    if evidence.is_bent and "background" in names:
        return _poor_fit(evidence, "and follows the brightness", ["background"])
    if not (evidence.can_refit and is_determined(evidence.operator, evidence.request.prior)):
        return None
    free = (*evidence.state.refined, *_but_a_needless_blur(names, evidence.state))
    state = evidence.aside(evidence.request.solver)
    if evidence.request.prior.is_soft or evidence.is_part:  # x alone would fit better
        state = short_run(
            AmplitudeLBFGS(prior=without_denoisers(evidence.request.solver.prior), search=False),
            afresh=False,
        )(state)
    state = state.but(free=free)
    trial = Try(lambda same, _: same, Fit(JointDescent(TRIAL_STEPS), free), Better(CLEARLY))
    # A user's module may not bear being copied or differentiated.
    with contextlib.suppress(RuntimeError, TypeError):
        best = trial(state)
        gain, model = best.residual / state.residual, best.model()
        model.fix_gauges(free)
        if gain < 1 and _difference(evidence, model.x[0], state.x[0]) > POOR_PICTURE * gain**2:
            reason = f"and a short refinement takes it to {best.residual:.2g} with another picture"
            return _poor_fit(evidence, reason)
    return None


def _but_a_needless_blur(names: list[str], state: State) -> list[str]:
    """A blur cannot start from zero, so on sharp data a short fit would only find the way back."""
    detector = with_detector(state.operator)
    if "blur" not in names or detector._blur is not None:
        return names
    faint = state.but(operator=detector._sibling(blur=state.x.real.new_full((), FAINT_BLUR)))
    helps = faint.measured().residual < state.measured().residual
    return [name for name in names if helps or name != "blur"]


def large_error(evidence: Evidence) -> Finding | None:
    """Even if it acted only as noise does, the misfit would hide much of the picture's contrast."""
    error, op = evidence.error, evidence.operator
    error *= _share_inside(evidence) if op.traits().dark_field else 1
    share = error / evidence.contrast
    # Random projections do turn a misfit into noise, which harms half as much as artefacts do.
    if not (max(error, share / 2) if mixes_at_random(op) else share) > POOR_PICTURE:
        return None
    return _poor_fit(evidence, f"enough to spoil {min(share, 1):.0%} of the picture's contrast")


def _share_inside(evidence: Evidence) -> float:
    """The root mean square misfit in the middle of the frames, over that of all their pixels.

    Light from outside the field spoils the rim of an image, and only the rim of x.
    """
    problem, shape = evidence.problem, evidence.operator.measurement_shape[-2:]
    squares = each(torch.square, distances(problem, evidence.state.x))
    inside = without_rim(problem.dark.new_ones(shape)).to(problem.precision)
    middle = each(torch.mul, squares, problem.sweep.split(inside / inside.mean()))
    return float(ratio(middle.total(), squares.total()).sqrt())


def halves_disagree(evidence: Evidence) -> Finding | None:
    """Alternate frames of a scan pull the picture in different directions."""
    if not (evidence.operator.traits().scan and evidence.can_refit):
        return None
    solver = AmplitudeLBFGS(prior=evidence.request.solver.prior, search=False)
    trial = Try(_alternate_frames, Fit(solver, steps=TRIAL_STEPS // 2))
    first, second = (half.x[0] for half in trial.candidates(evidence.aside(solver), (0, 1)))
    # Each half has its own error, so they differ by √2 times that.
    if not (difference := _difference(evidence, first, second)) > 2**0.5 * POOR_PICTURE:
        return None
    return _poor_fit(evidence, f"and halves of the data differ by {difference:.0%} of the contrast")


def _alternate_frames(state: State, half: int) -> State:
    problem, shape = state.problem(), state.frames.shape[: -state.operator.frame_ndim]
    hidden = torch.arange(torch.Size(shape).numel(), device=problem.device) % 2 == half
    return state.but(frames=state.frames.without(problem.over_frames(hidden)))


def drifting_beam(evidence: Evidence) -> Finding | None:
    """Most of the contrast from a stack of holograms is a phase that is cubic across the field.

    The frames show that only as a slope of brightness that grows with the distance. A beam that
    drifts by a few percent gives the same slopes, and so a false phase of radians.
    """
    op, x = evidence.operator, evidence.sample.x
    if not (op.traits()._are_holograms and x.ndim == 2 and x.is_complex()):
        return None
    distances = op.refinable_quantities().get("distances")
    is_stack = distances and 1 < distances.read().numel() == math.prod(op.measurement_shape[:-2])
    if not is_stack or evidence.sample.residual < HARMLESS_IN_IMAGING:
        return None
    flat, weights = x, evidence.weights
    for axis in (0, 1):
        products = (x * (x * weights).conj().roll(1, axis) * weights.sign()).sum(1 - axis)[1:]
        line = torch.linspace(-1, 1, len(products), dtype=torch.float64, device="cpu")
        terms, sizes = torch.stack([line**0, line**2], 1), products.abs().sqrt().cpu().double()
        slopes = terms @ (terms * sizes[:, None]).pinverse() @ (products.angle().cpu() * sizes)
        phase = functional.pad(slopes.cumsum(0), (1, 0)).to(x.real.dtype).to(x.device)
        flat = flat * torch.exp(-1j * phase).unsqueeze(1 - axis)
    if not (rest := spread(flat, weights)) < CLEARLY**2 * evidence.contrast:
        return None
    return Finding(
        "Much of the contrast is one broad hill and valley in the phase, which may be false: a "
        "beam that drifts between frames looks just the same. Divide each frame by a flat field "
        "that was taken with it, or trust only the finer detail.",
        error=(evidence.contrast**2 - rest**2) ** 0.5,
    )


def raster_mesh(evidence: Evidence) -> Finding | None:
    """The object under a refined probe has a pattern that repeats with the scan.

    In the mean of all the windows that adds up, while the object's own detail averages out.
    """
    path = evidence.operator._scan_path
    if "probe" not in evidence.state.refined or path is None:
        return None
    slopes = evidence.sample.x * evidence.sample.x.roll((1, 1), (0, 1)).conj()
    # The middle of each window, which is well lit.
    height, width = (slice(3 * size // 8, 5 * size // 8 + 1) for size in path.scan._window)
    runs = path.scan._scans(path.scan.runs()[:MOST_RUNS], slopes)
    detail = torch.cat([run.windows(slopes)[:, height, width].clone() for run in runs])
    detail = detail - detail.mean()
    share = float(ratio(power(detail.mean(0)).mean(), power(detail).mean()))
    if not share > max(OUTSTANDING / len(detail), POOR_PICTURE / 2):
        return None
    return Finding(
        "The picture has a mesh that repeats with the scan. On an exact raster, the probe and the "
        "object can trade any periodic pattern. Scan on a spiral or with random offsets, or use a "
        "known probe without refining it (--probe, or --calibration from such a scan).",
        error=share**0.5 * evidence.contrast,
    )


def _difference(evidence: Evidence, first: Tensor, second: Tensor) -> float:
    """Between two pictures, but for a complex factor, as a share of the contrast."""
    if first.shape != second.shape:
        return 1.0  # windows have moved past the edge
    weights = evidence.weights
    overlap = power((first.conj() * second * weights).sum())
    sizes = (power(first) * weights).sum() * (power(second) * weights).sum()
    return float((1 - ratio(overlap, sizes)).relu().sqrt()) / evidence.contrast


def _promising(evidence: Evidence, names: list[str]) -> list[str]:
    """Those along which the loss falls more than by chance, the steepest first."""
    with contextlib.suppress(RuntimeError, TypeError):
        model, names = evidence.part.state.model(), _but_a_needless_blur(names, evidence.part.state)
        problem = model.joint_problem(names)
        ranked = sorted(zip(problem.promises(problem.pack(model.x)), names, strict=True))[::-1]
        return [name for share, name in ranked if share > max(SMALL_SHARE, ranked[0][0] / 4)]
    return []


def _poor_fit(evidence: Evidence, reason: str, causes: list[str] | None = None) -> Finding:
    """The evidence of harm, and what is still to be tried, the most promising first."""
    op, names, steps = evidence.operator, evidence.untried, []
    if causes := causes or (names and _promising(evidence, names)):
        steps.append(f"refine={causes} (--refine {','.join(causes)})")
    if names:
        steps.append(f'refine="auto" (--refine auto), which tries {", ".join(names)}')
    if op.traits().scan and getattr(op, "modes", 2) == 1:
        steps.append("more probe modes (modes=3, --modes 3)")
    if evidence.request.has_prior:
        steps.append("a weaker prior or none, in case it does not hold")
    if "restart" not in evidence.state.run.stages:
        steps.append("restarts=4 (--restarts 4), in case this is a local minimum")
    verb = "may be" if evidence.over_noise < 1 else "is"
    return Finding(
        f"The model does not fit: the residual of {evidence.sample.residual:.2g} {verb} more than "
        f"noise, {reason}. Check that the geometry, the masks and the order of the frames are the "
        "data's." + f" Then try {'; or '.join(steps)}." * bool(steps)
    )
