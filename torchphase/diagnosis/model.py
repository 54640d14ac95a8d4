"""What to do about a misfit that is not noise."""

import contextlib

from torchphase.diagnosis.evidence import Evidence, Finding
from torchphase.diagnosis.uniqueness import cure
from torchphase.operators.base import mixes_at_random
from torchphase.problem.misfit import SMALL_SHARE
from torchphase.reconstruction.conditions import measurements_barely_suffice
from torchphase.refinement.model import Model


def poor_fit(evidence: Evidence) -> Finding:
    """Says how poor the fit is, and what is still to be tried, the most promising first."""
    request, excess, op = evidence.request, evidence.excess, evidence.operator
    assert excess is not None
    size = "more than noise explains"
    if excess.times is not None and excess.times > 2:
        size = f"{excess.times:.0f} times the photon noise, if y counts photons"
    steps, refined = [], {*evidence.state.refined, *request.refine}
    promising, offered = ([], []) if "auto" in refined else _promising(evidence)
    if excess.is_bent and not promising and "background" in offered:
        size, promising = "not just noise, since it follows the brightness", ["background"]
    if promising := [name for name in promising if name not in refined]:
        steps.append(f"refine={promising} (--refine {','.join(promising)})")
    if offered := [name for name in offered if name not in refined]:
        steps.append(f'refine="auto" (--refine auto), which tries {", ".join(offered)}')
    if op.traits().scan and getattr(op, "modes", 2) == 1:
        steps.append("more probe modes (modes=3, --modes 3)")
    if request.has_prior:
        steps.append("a weaker prior or none, in case it does not hold")
    if "restart" not in evidence.state.run.stages:
        steps.append("restarts=4 (--restarts 4), in case this is a local minimum")
    note = (
        f"The model does not fit: the residual of {evidence.sample.residual:.2g} is {size}. Check "
        "that the geometry, the masks and the order of the frames are the data's."
    )
    note += f" Then try {'; or '.join(steps)}." * bool(steps)
    if mixes_at_random(op) and measurements_barely_suffice(evidence.state)[0]:
        note = (
            "Too few measurements for the search to be sure, so this may be a local minimum. "
            f"{cure(op)} {note}"
        )
    return Finding(note)


def _promising(evidence: Evidence) -> tuple[list[str], list[str]]:
    """The quantities along which the loss falls more than by chance, and all that are offered."""
    # A user's module may not bear being copied or differentiated; the note then names less.
    with contextlib.suppress(RuntimeError, TypeError):
        state, op = evidence.state, evidence.operator
        frames = state.frames.take([evidence.sample.place])
        frames.members = ()
        model = Model(op, op, state.x, frames, state.run.solver.prior, state.run.seed)
        names = [name for name, quantity in model.quantities.items() if quantity.automatic]
        problem = model.joint_problem(names)
        shares = problem.promises(problem.pack(model.x))
        ranked = sorted(zip(shares, names, strict=True), reverse=True)
        least = max(SMALL_SHARE, ranked[0][0] / 4)
        return [name for share, name in ranked if share > least], names
    return [], []
