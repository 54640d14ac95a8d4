"""The count of iterations, the limit on it, and watching or stopping a run."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchphase as tp
from benchmarks import instruments
from tests.cases import OPTICS, assert_near, photograph, signal_for

pytestmark = pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")
X = instruments.specimen((16, 16), 0)
MASKS = tp.CodedDiffraction.random((16, 16), 6, seed=0)
FLIGHT = tp.Propagation((16, 16), distances=[5e-5, 1.2e-4, 2e-4], **OPTICS)
PATTERN = tp.OversampledFourier((8, 8), (20, 20))
FEW_ROWS = tp.GaussianOperator(30, 62, seed=0)
SCAN = instruments.scan(["positions"], 0, side=12)


def noisy(op, x):
    return tp.PoissonNoise(200)(op.measure(x), seed=0)


def with_a_hot_pixel(y):
    return y.index_put((torch.tensor(1), torch.tensor(2), torch.tensor(3)), 30 * y.max())


RUNS = {
    "warm start": (noisy(MASKS, X), MASKS, {}),
    "restarts": (noisy(MASKS, X), MASKS, {"restarts": 5}),
    "few rows": (noisy(FEW_ROWS, signal_for(FEW_ROWS)), FEW_ROWS, {}),
    "outliers": (with_a_hot_pixel(noisy(MASKS, X)), MASKS, {"drop_outliers": True}),
    "denoiser": (noisy(FLIGHT, X), FLIGHT, {"prior": lambda x, sigma: x}),
    "pattern": (noisy(PATTERN, photograph(8)), PATTERN, {"prior": tp.NonNegative()}),
    "auto": (
        noisy(FLIGHT, X) * torch.tensor([1, 1.3, 0.8]).view(3, 1, 1),
        FLIGHT,
        {"refine": "auto"},
    ),
    "scan": (noisy(SCAN.truth, SCAN.x), SCAN.model, {"refine": ["probe", "positions"]}),
}


def residual(y, op, x):
    return (op.measure(x).sqrt() - y.sqrt()).norm() / y.sqrt().norm()


@pytest.mark.parametrize("name", RUNS)
@settings(max_examples=4)
@given(limit=st.integers(0, 60))
def test_every_step_is_counted_and_the_limit_holds(name, limit):
    (y, op, options), seen = RUNS[name], []
    result = tp.reconstruct(y, op, max_iterations=limit, callback=seen.append, **options)
    assert [progress.iteration for progress in seen] == list(range(1, len(seen) + 1))
    assert len(seen) == result.iterations == len(result.history) - 1 <= limit
    assert {progress.stage for progress in seen} <= set(result.stages)
    assert result.history.isfinite().all()


def test_trials_count_without_a_limit_too():
    (y, op, options), seen = RUNS["auto"], []
    result = tp.reconstruct(y, op, callback=seen.append, **options)
    assert "trial" in {progress.stage for progress in seen} and len(seen) == result.iterations


def test_a_named_solver_limits_its_refinement_too():
    y, op, options = RUNS["scan"]
    assert tp.reconstruct(y, op, tp.AmplitudeLBFGS(iterations=12), **options).iterations <= 12


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("stop", [2, 15])
def test_a_stopped_run_gives_the_estimate_that_the_callback_saw(name, stop):
    (y, op, options), seen = RUNS[name], []

    def watch(progress):
        seen.append(progress.operator.measure(progress.x))
        return progress.iteration == stop

    result = tp.reconstruct(y, op, callback=watch, **options)
    if result.iterations < stop:
        return
    assert (result.status, int(result.iterations), len(seen)) == ("interrupted", stop, stop)
    assert "interrupted" in result.notes[0] and not result.solved
    assert_near(result.operator.measure(result.x), seen[-1], 1e-3)
    assert_near(result.residual, residual(y, result.operator, result.x), 1e-3)


@pytest.mark.parametrize("name", ["warm start", "auto", "scan"])
def test_watching_changes_nothing(name):
    y, op, options = RUNS[name]
    options = options | {"max_iterations": 30}
    watched = tp.reconstruct(y, op, callback=lambda p: p.result is None, **options)
    assert torch.equal(watched.x, tp.reconstruct(y, op, **options).x)


def test_a_stop_in_a_trial_keeps_the_better_estimate():
    y, op, options = RUNS["pattern"]
    once = tp.reconstruct(y, op, restarts=0, **options)
    stopped = tp.reconstruct(y, op, callback=lambda p: p.stage == "restart", **options)
    assert stopped.iterations == once.iterations + 1 and torch.equal(stopped.x, once.x)


def test_the_advice_to_go_on_finishes_the_run_and_starts_what_was_not_reached():
    op, x = tp.CodedDiffraction.random((16, 16), 6, seed=0), torch.stack([X, X.T, X.conj()])
    op.block_entries = X.numel()  # one sample at a time
    shapes = set()
    stopped = tp.reconstruct(
        op.measure(x), op, callback=lambda p: shapes.add(p.x.shape) or p.iteration == 2
    )
    assert shapes == {x.shape} and not stopped.x[1:].any() and (stopped.residual[1:] > 0.99).all()
    result = tp.reconstruct(op.measure(x), stopped.operator, x0=stopped.x)
    assert tp.relative_error(result.x, x, 2).max() < 1e-4


def test_a_refinement_that_is_cut_off_says_so_and_the_advice_helps():
    y, options = SCAN.truth.measure(SCAN.x), {"refine": "positions"}
    short = tp.reconstruct(y, SCAN.model, max_iterations=25, **options)
    assert short.status == "out of iterations" and "max_iterations" in short.notes[0]
    assert (
        tp.reconstruct(y, SCAN.model, max_iterations=100, **options).residual < short.residual / 2
    )


def test_a_callback_must_be_a_function():
    with pytest.raises(TypeError, match="callback must be a function"):
        tp.reconstruct(MASKS.measure(X), MASKS, callback=True)
