"""The rules that hold for every solver on every operator."""

import itertools

import pytest
import torch

import torchphase as tp
from tests.cases import (
    INITIALIZERS,
    OPERATORS,
    SOLVERS,
    UNSCALABLE,
    assert_near,
    explicit_matrix,
    normal,
    signal_for,
)

# MessagePassing refuses these, which its own tests check.
NOT_RANDOM = ("fourier", "scan-far", "scan-near", "microscope")
# Between them these use every hook of an operator. The others differ from them only pixel by pixel.
THOROUGH = ("lbfgs", "kaczmarz", "passing", "input-output")


def pairs(kinds, thorough=()):
    """The thorough kinds with every operator, and each other with three, taken in turn."""
    turns = itertools.cycle(OPERATORS)
    return [
        (kind, name)
        for kind in kinds
        for name in (OPERATORS if kind in thorough else itertools.islice(turns, 3))
        if not (kind == "passing" and name in NOT_RANDOM)
    ]


every_solver = pytest.mark.parametrize("kind", SOLVERS)
in_pairs = pytest.mark.parametrize(("kind", "name"), pairs(SOLVERS, THOROUGH))


@pytest.fixture
def solver(kind):
    return SOLVERS[kind](iterations=3)


@pytest.fixture
def quick(solver):
    """The solver with its own kind of start, cut short."""
    start = solver.default_initializer()
    if isinstance(getattr(start, "eigensolver", None), tp.PowerIteration):
        start.eigensolver.iterations = 3
    solver.default_initializer = lambda: start
    return solver


def problem(name, *batch):
    op = OPERATORS[name]()
    x = signal_for(op, *batch)
    return op, op.measure(x), x + 0.2 * signal_for(op, *batch, seed=2)


@in_pairs
def test_samples_blocks_and_scales_change_nothing(quick, name):
    op, y, _ = problem(name, 3)
    singles = torch.stack([quick(sample, op) for sample in y])
    brightness = torch.tensor([1e-6, 1, 1e6], dtype=torch.float64)
    together = quick((y.movedim(0, -1) * brightness).movedim(-1, 0), op)
    assert_near((together.movedim(0, -1) / brightness.sqrt()).movedim(-1, 0), singles, 1e-7)
    op.block_entries = 50
    assert_near(quick(y, op), singles, 1e-7)
    for gain in () if name in UNSCALABLE else (1e-6, 1e6):
        assert_near(quick(y, OPERATORS[name](gain)) * gain, singles, 1e-7)


@in_pairs
def test_invalid_pixels_are_ignored(quick, name):
    op, y, _ = problem(name, 2)
    valid = normal(*y.shape, dtype=torch.float64) > -0.84
    expected = quick(y, op, valid=valid)
    assert expected.isfinite().all()
    assert torch.equal(quick(torch.where(valid, y, torch.nan), op, valid=valid), expected)


@in_pairs
def test_a_dark_sample_gives_zero_and_disturbs_nothing(quick, name):
    op, y, _ = problem(name)
    both = quick(torch.stack([0 * y, y]), op)
    assert not both[0].any()
    assert_near(both[1], quick(y, op), 1e-7)


@in_pairs
def test_gradcheck(solver, name):
    op, y, x0 = problem(name)
    solver.iterations = 2
    inputs = (y.sqrt().requires_grad_(), x0.requires_grad_())
    assert torch.autograd.gradcheck(
        lambda amplitude, start: solver(amplitude.square(), op, start),
        inputs,
        fast_mode=True,
        eps=1e-7,
    )


@in_pairs
def test_meta_device(quick, name):
    op, y, _ = problem(name, 2)
    if name == "function":
        op = tp.FunctionOperator(lambda x: torch.fft.fft(x, n=96).unflatten(-1, (8, 12)), 10)
    quick.iterations = 1
    if isinstance(getattr(quick.default_initializer(), "eigensolver", None), tp.Lanczos):
        quick.default_initializer().eigensolver.max_iterations = 2
    estimate = quick(y.to("meta"), op.to("meta"))
    assert estimate.is_meta
    assert estimate.shape == (2, *op.signal_shape)


@pytest.mark.parametrize("name", ["masks-3d", "fourier"])
@pytest.mark.parametrize("kind", [kind for kind in SOLVERS if kind != "kaczmarz"])
def test_agrees_with_the_explicit_matrix(solver, name):
    """`Kaczmarz` has other blocks on a matrix, so its own tests compare block by block."""
    op, y, x0 = problem(
        "masks-2d" if isinstance(solver, tp.MessagePassing) and name in NOT_RANDOM else name
    )
    dense = tp.DenseOperator(explicit_matrix(op), op.signal_shape)
    assert_near(solver(y, op, x0), solver(y.flatten(), dense, x0), 1e-7)


@pytest.mark.parametrize("name", ["dense-real", "masks-2d", "function"])
@every_solver
def test_single_precision_and_inference_mode(quick, name):
    op, y, x0 = problem(name)
    expected = quick(y, op, x0)
    with torch.inference_mode():
        assert_near(quick(y, op, x0), expected)
        if name != "function":
            single = quick(y, op.float(), x0)
            assert single.real.dtype == torch.float32
            assert_near(single.to(expected.dtype), expected, 1e-3)


@every_solver
@pytest.mark.parametrize("name", ["dense-real", "dense-complex", "masks-2d"])
def test_converges_from_its_own_start(kind, name):
    op = {
        "dense-real": lambda: tp.GaussianOperator(40, 480, dtype=torch.float32, seed=0),
        "dense-complex": lambda: tp.GaussianOperator(40, 480, seed=0),
        "masks-2d": lambda: tp.CodedDiffraction.random((8, 8), 12, seed=0),
    }[name]()
    x = signal_for(op)
    options = {"step": 0.1} if kind.startswith("thresholded") else {}
    result = tp.reconstruct(op.measure(x), op, SOLVERS[kind](iterations=1500, **options))
    assert result.solved
    assert tp.relative_error(result.x, x, x.ndim) < 3e-5


@pytest.mark.parametrize(("kind", "name"), pairs(INITIALIZERS, ("optimal", "plain")))
def test_initializers_ignore_invalid_pixels_and_scale(kind, name):
    op, y, _ = problem(name, 2)
    valid = normal(*op.measurement_shape, dtype=torch.float64) > -0.84
    start = INITIALIZERS[kind]()
    expected = start(y, op, valid)
    assert expected.abs().sum() > 0
    assert_near(start(torch.where(valid, 1e6 * y, torch.nan), op, valid), 1e3 * expected, 1e-6)


@pytest.mark.parametrize("gain", [1e-6, 1e6])
@pytest.mark.parametrize("name", ["dense-real", "masks-2d"])
@every_solver
def test_extreme_scales_in_single_precision(quick, name, gain):
    op, y, _ = problem(name)
    expected = quick(y, op.float())
    scaled = OPERATORS[name](gain).float()
    assert_near(quick(y * gain**2, scaled), expected, 2e-3)
    assert_near(quick(y / gain, scaled) * gain**1.5, expected, 2e-3)
