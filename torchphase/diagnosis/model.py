"""What to do about a misfit that is not noise."""

import contextlib
from collections.abc import Collection

import torch

from torchphase.diagnosis.misfit import Excess
from torchphase.problem.frames import Batch
from torchphase.reconstruction.job import Job
from torchphase.reconstruction.result import Status
from torchphase.reconstruction.stopping import Outcome
from torchphase.refinement import instrument
from torchphase.refinement.fitting import Calibration, Setting

# A quantity is named if one step on it alone would remove this share of the squared misfit.
LEAST_PROMISE = 0.03


def is_unfinished(outcome: Outcome) -> bool:
    """Whether the limit came while the residual was still falling."""
    history = outcome.history
    is_falling = len(history) < 5 or outcome.residual < 0.99 * history[-5]
    return outcome.status == Status.OUT_OF_ITERATIONS and is_falling


def poor_fit(
    job: Job, sample: Batch, outcome: Outcome, excess: Excess, refined: Collection[str]
) -> str:
    """A note that says how poor the fit is, and what to try, the most promising first."""
    size = "more than noise explains"
    if excess.times is not None and excess.times > 2:
        size = f"{excess.times:.0f} times the photon noise, if y counts photons"
    steps = []
    promising, offered = ([], []) if "auto" in refined else _promising(job, sample, outcome)
    if excess.is_bent and not promising and "background" in offered:
        size, promising = "not just noise, since it follows the brightness", ["background"]
    if promising := [name for name in promising if name not in refined]:
        steps.append(f"refine={promising} (--refine {','.join(promising)})")
    if offered := [name for name in offered if name not in refined]:
        steps.append(f'refine="auto", which tries {", ".join(offered)}')
    if job.operator.traits().scan and getattr(job.operator, "modes", 2) == 1:
        steps.append("more probe modes (--modes 3)")
    if job.solver.prior is not None:
        steps.append("a weaker prior or none, in case it does not hold")
    steps.append("restarts=4, in case this is a local minimum")
    return (
        f"The model does not fit: the residual of {outcome.residual:.2g} is {size}. Check that the "
        f"geometry, the masks and the order of the frames are the data's. "
        f"Then try {'; or '.join(steps)}."
    )


def _promising(job: Job, sample: Batch, outcome: Outcome) -> tuple[list[str], list[str]]:
    """The quantities along which the loss falls more than by chance, and all that are offered."""
    # A user's module may not bear being copied or differentiated; the note then names less.
    with contextlib.suppress(RuntimeError, TypeError), torch.inference_mode(False), torch.no_grad():
        operator = instrument.with_detector(instrument.detached_copy(job.operator))
        names = [
            name for name, quantity in instrument.offered(operator).items() if quantity.automatic
        ]
        setting = Setting(sample, job.solver.prior, job.seed, 0.0, None)
        problem = Calibration(setting, operator, operator, outcome.x[None]).problem(names, None)
        shares = problem.promises(problem.pack(outcome.x[None]))
        ranked = sorted(zip(shares, names, strict=True), reverse=True)
        least = max(LEAST_PROMISE, 0.25 * ranked[0][0])
        return [name for share, name in ranked if share > least], names
    return [], []
