"""`reconstruct`."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from torchphase._arguments import positive, whole_number
from torchphase._batch import prepare
from torchphase._tensors import ArrayLike
from torchphase.operators.base import Operator
from torchphase.operators.fourier import OversampledFourier
from torchphase.operators.propagation import Propagation
from torchphase.operators.ptychography import Ptychography
from torchphase.priors.combination import CombinedPrior, PriorLike, as_prior
from torchphase.priors.total_variation import ResidualTotalVariation
from torchphase.reconstruction.inputs import check_range, check_values, uncentered
from torchphase.reconstruction.job import Job, Report
from torchphase.reconstruction.result import ReconstructionWarning, Result
from torchphase.reconstruction.stopping import Goal
from torchphase.solvers.base import Solver, full_precision, with_prior
from torchphase.solvers.lbfgs import AmplitudeLBFGS
from torchphase.solvers.projections import HybridInputOutput

# One diffraction pattern has many local minima, so by default it gets this many more attempts.
FOURIER_RESTARTS = 8


def reconstruct(
    y: ArrayLike,
    op: Operator,
    solver: Solver[Any] | None = None,
    *,
    x0: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    prior: PriorLike | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    seed: int = 0,
    progress: bool = False,
    restarts: int | None = None,
    refine: Sequence[str] = (),
    centered: bool = False,
) -> Result:
    """Recover x from y ≈ |Ax|². Keeps no graph, and stops each sample on its own.

    Args:
        y: intensities, (..., *op.measurement_shape). Negative values count as zero light.
        op: the operator. If it holds tensors, they set the precision and the device.
        solver: `AmplitudeLBFGS()` by default; for `OversampledFourier`, `HybridInputOutput`.
        x0: a first guess, (..., *op.signal_shape).
        valid: True for the pixels to trust; broadcasts to y. The others may hold anything.
        prior: a module or a list of them, applied after the solver's own. With one or two
            holograms, the default solver smooths in proportion to the residual; [] turns that off.
        tolerance: the residual at which a sample is solved. By default 1e-5 in float32 and 1e-10
            in float64, and a solved sample goes on until its estimated error is as small.
        max_iterations: the solver's `iterations` by default.
        seed: for the first guess and the restarts.
        progress: show a progress bar.
        restarts: more attempts for each unsolved sample; the best fit is kept. None by default,
            but 8 for `OversampledFourier` with the default solver and no x0.
        refine: ["probe"] fits the probe of a `Ptychography` too; see `Result.operator`.
        centered: y and `valid` have DC in the middle of each pattern, as detectors store them.

    Warns:
        ReconstructionWarning: too few measurements, outliers, divergence or a likely mix-up.
    """
    with torch.no_grad():
        batch = prepare(y, op, x0, valid)
        batch = uncentered(batch, op) if centered else batch
        check_range(y, batch)
        lit = check_values(batch)
        if restarts is None:
            by_default = solver is None and x0 is None and isinstance(op, OversampledFourier)
            restarts = FOURIER_RESTARTS if by_default else 0
        untuned = solver is None and max_iterations is None and not refine
        solver = _configured(solver, op, prior, max_iterations)
        goal = Goal.default(batch.accuracy)
        goal = goal if tolerance is None else Goal(positive(tolerance, "tolerance", or_zero=True))
        with full_precision(batch.y.device), _evaluating(solver), _bar(progress) as report:
            attempts = whole_number(restarts, "restarts", 0)
            escapes = untuned and isinstance(op, Ptychography)
            job = Job(op, solver, goal, seed, attempts, report, escapes)
            batch = job.refine(batch, [refine] if isinstance(refine, str) else refine, lit)
            result = job.run(batch, lit, centered)
    for note in result.notes:
        warnings.warn(note, ReconstructionWarning, stacklevel=2)
    return result


def _default_solver(op: Operator, prior: PriorLike | None) -> Solver[Any]:
    if isinstance(op, OversampledFourier):
        soft = CombinedPrior(as_prior(prior), op.signal_shape).is_soft
        return AmplitudeLBFGS() if soft else HybridInputOutput(polish=200)
    # One or two holograms can be fitted exactly, noise and all, which buries the picture.
    few_frames = math.prod(op.measurement_shape) <= 2 * math.prod(op.signal_shape)
    if prior is None and few_frames and any(isinstance(m, Propagation) for m in op.modules()):
        return AmplitudeLBFGS(prior=ResidualTotalVariation(0.25, iterations=5))
    # A scan is badly conditioned, and its signal is small beside its data.
    return AmplitudeLBFGS(memory=12) if isinstance(op, Ptychography) else AmplitudeLBFGS()


def _configured(
    solver: Solver[Any] | None, op: Operator, prior: PriorLike | None, max_iterations: int | None
) -> Solver[Any]:
    """A shallow copy of the solver, or the default one, with the prior and limit of this run."""
    if solver is None:
        solver = _default_solver(op, prior)
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as tp.AmplitudeLBFGS(); got {solver!r}")
    solver = with_prior(solver, prior)
    if max_iterations is not None:
        solver.iterations = whole_number(max_iterations, "max_iterations", minimum=0)
    if isinstance(op, OversampledFourier) and getattr(solver, "shrink_wrap", None) is None:
        supported = CombinedPrior(solver.prior, op.signal_shape).support(torch.device("cpu"))
        if supported is None and math.prod(op.padded_shape) < 1.5 * math.prod(op.signal_shape):
            raise ValueError(
                f"one pattern of shape {op.padded_shape} cannot determine a signal of shape "
                f"{op.signal_shape} without a support. Pass prior=tp.Support(mask), a signal_shape "
                "of half the pattern, or solver=tp.RAAR(shrink_wrap=tp.ShrinkWrap())"
            )
    return solver


@contextlib.contextmanager
def _evaluating(solver: Solver[Any]) -> Iterator[None]:
    """Keep a prior's dropout and batch statistics from mixing samples or being updated."""
    modes = [(module, module.training) for module in solver.modules()]
    solver.eval()
    try:
        yield
    finally:
        for module, mode in modes:
            module.training = mode


@contextlib.contextmanager
def _bar(shown: bool) -> Iterator[Report]:
    if not shown:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="Reconstructing", unit=" steps", leave=False) as bar:

        def report(residual: float) -> None:
            bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            bar.update()

        yield report
