"""The library on CUDA or MPS if there is one, and otherwise on the stand-in."""

import copy
import warnings

import pytest
import torch

import torchphase as tp
from tests.cases import DETECTED, OPERATORS, SOLVERS, normal, photograph, signal_for
from tests.reconstruction.scenes import long_scan, picture_error

IS_REAL = torch.accelerator.is_available()
if IS_REAL:
    DEVICE = torch.device(torch.accelerator.current_accelerator().type, 0)
else:
    from benchmarks import device_counts
    from benchmarks.stand_in import DEVICE, Accelerator

counted = pytest.mark.skipif(IS_REAL, reason="only the stand-in can count and fail at will")


@pytest.fixture(autouse=True)
def device():
    warnings.simplefilter("ignore", tp.ReconstructionWarning)
    if IS_REAL:
        yield None
    else:
        with Accelerator() as stand_in:
            yield stand_in


def masks(count=6, side=8):
    return tp.CodedDiffraction.random((side, side), count, seed=0)


def both(y, op, *arguments, **options):
    """The results on the host and on the device."""
    moved = copy.deepcopy(op).to(DEVICE)
    there = tp.reconstruct(y.to(DEVICE), moved, *copy.deepcopy(arguments), **options)
    assert there.x.device.type == there.residual.device.type == DEVICE.type
    return tp.reconstruct(y, op, *arguments, **options), there


@pytest.mark.parametrize("name", OPERATORS | DETECTED)
def test_every_operator(name):
    op = (OPERATORS | DETECTED)[name]().float()
    if name == "function":
        weights = normal(8, 10, dtype=torch.complex64, seed=3)
        op = tp.FunctionOperator(
            lambda x: torch.fft.fft(weights.to(x.device) * x[..., None, :]), 10
        )
    y = op.measure(signal_for(op, 2).to(torch.float32 if op.is_real else torch.complex64))
    here, there = both(y, op, max_iterations=4, restarts=0)
    torch.testing.assert_close(there.residual.cpu(), here.residual, rtol=0.05, atol=1e-3)


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver(name):
    op = masks()
    here, there = both(op.measure(photograph(8)), op, SOLVERS[name](iterations=3))
    assert tp.relative_error(there.x.cpu(), here.x, 2) < 1e-2


@pytest.mark.parametrize(
    "prior",
    [
        tp.NonNegative(),
        tp.Support(torch.ones(8, 8) > 0),
        tp.TotalVariation(0.01),
        tp.ImagePrior(),
        tp.Sparse(),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_priors(prior):
    op = masks()
    y = tp.PoissonNoise(100)(op.measure(photograph(8)), seed=0)
    options = {"max_iterations": 4, "restarts": 0}
    here = tp.reconstruct(y, op, prior=prior, **options)
    there = tp.reconstruct(y.to(DEVICE), op.to(DEVICE), prior=prior.to(DEVICE), **options)
    assert tp.relative_error(there.x.cpu(), here.x, 2) < 1e-2


@pytest.mark.parametrize("noisy", [False, True])
def test_the_default_plan_runs_to_its_end_and_saves(noisy, tmp_path):
    op, x = masks(8), photograph(8)
    y = tp.PoissonNoise(1e3)(op.measure(x), seed=0) if noisy else op.measure(x)
    _, there = both(y, op)
    assert tp.relative_error(there.x.cpu(), x, 2) < (0.03 if noisy else 1e-4)
    assert bool(there.solved) is not noisy
    tp.io.save_result(tmp_path / "result.h5", there)
    stored = tp.io.load_result(tmp_path / "result.h5")["x"]
    assert tp.relative_error(stored, there.x.cpu(), 2) < 1e-6


@pytest.mark.parametrize(
    ("name", "refine"),
    [
        ("scan-far", ["probe", "positions", "background"]),
        ("propagation", ["distances", "shifts", "gains"]),
        ("microscope", ["pupil", "directions"]),
    ],
)
def test_refinement(name, refine):
    op = OPERATORS[name]().float()
    y = op.measure(1 + 0.2 * signal_for(op).to(torch.complex64))
    here, there = both(y, op, refine=refine, max_iterations=6)
    assert set(there.refined) - {"defocus"} == set(refine)
    assert there.residual.cpu() < 1.5 * here.residual + 1e-3


@pytest.mark.parametrize("refine", ["masks", "gains"])
def test_refinement_behind_masks_follows_the_host(refine):
    op, x = masks(4), normal(12, 8, 8, dtype=torch.complex64)
    true = tp.CodedDiffraction(op.masks * (1 + 0.05 * normal(4, 8, 8, dtype=torch.complex64)))
    here, there = both(true.measure(x), op, x0=x.numpy(), refine=refine, max_iterations=10)
    torch.testing.assert_close(there.residual.cpu(), here.residual, rtol=0.1, atol=1e-3)


@pytest.mark.parametrize("kind", ["even", "uneven", "negative values", "masked", "in blocks"])
def test_the_search_and_the_polish_follow_the_host(kind):
    op, x = masks(5), normal(3, 8, 8, dtype=torch.complex64)
    if kind == "uneven":
        op.masks = op.masks * torch.logspace(0, 1, 5)[:, None, None]
    op.block_entries = 600 if kind == "in blocks" else None
    y = tp.PoissonNoise(300)(op.measure(x), seed=0)
    y = y + 0.03 * normal(*y.shape, dtype=torch.float32) * (kind == "negative values")
    valid = (normal(5, 8, 8, seed=1).real < 1.5).numpy() if kind == "masked" else None
    here, there = both(y, op, tp.AmplitudeLBFGS(), valid=valid)
    assert (there.status == here.status).all()
    assert tp.relative_error(there.x.cpu(), here.x, 2).max() < 1e-3
    torch.testing.assert_close(there.history.cpu()[:, :15], here.history[:, :15], rtol=1e-3, atol=0)


def test_epochs_on_a_device_read_frames_from_the_host(small_long_scans):
    y, probe, corners, x = long_scan(0)
    op = tp.Ptychography(probe, corners.astype("f4")).to(DEVICE)
    counts = torch.from_numpy(y.astype("i4"))
    result = tp.reconstruct(counts, op, refine=["probe", "positions"], max_iterations=9)
    assert result.x.device.type == DEVICE.type and picture_error(result.x.cpu(), x) < 0.4


def test_a_pupil_follows_the_host():
    optics = {"wavelength": 5e-7, "pixel_size": 2e-7, "numerical_aperture": 0.7}
    op = tp.PointSpread(12, defocus=[-1e-6, 1e-6], pupil_size=20, **optics)
    y = op.measure(torch.exp(1j * torch.linspace(-1, 1, 20) ** 2).expand(20, 20)) + 0.1
    here, there = both(y, op, max_iterations=24)
    ours = there.to("cpu").wavefront.coefficients
    assert (ours - here.wavefront.coefficients).norm() < 0.1 * ours.norm()


def test_a_transmission_matrix_follows_the_host():
    patterns, rows = (normal(n, 4, dtype=torch.complex64, seed=n) for n in (60, 5))
    fit = tp.fit_matrix(patterns.to(DEVICE), (patterns @ rows.T).abs().square())
    assert tp.relative_error(fit.matrix.cpu(), rows).max() < 1e-2


def test_a_layer_has_the_gradients_of_the_host():
    def gradients(device):
        op = tp.CodedDiffraction.random((8, 8), 4, seed=0, trainable=True).to(device)
        solver, x = tp.AmplitudeLBFGS(iterations=13, learnable=True), photograph(8).to(device)
        y = op.measure(x) + 0.05 * normal(4, 8, 8, dtype=torch.float32).to(device)
        start = x + 0.1 * normal(8, 8, dtype=torch.complex64, seed=1).to(device)
        loss = (solver(y, op, start) - x).abs().square().sum()
        return torch.autograd.grad(loss, [op.masks, solver.step.adjustment])

    for here, there in zip(gradients("cpu"), gradients(DEVICE), strict=True):
        assert (there.cpu() - here).norm() < 1e-2 * here.norm()


def test_products_keep_their_precision_under_tf32_and_autocast(device):
    if device is not None:
        device.rounds_products = True
    op, x = (
        tp.GaussianOperator(12, 96, dtype=torch.float32, seed=0),
        normal(12, dtype=torch.float32),
    )
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast(DEVICE.type, torch.bfloat16):
            result = tp.reconstruct(op.measure(x).to(DEVICE), op.to(DEVICE))
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert result.solved
    assert tp.relative_error(result.x.cpu(), x) < 1e-4


@counted
def test_groups_are_halved_when_memory_runs_out(device):
    op, x = masks(8), normal(8, 8, 8, dtype=torch.float32).abs()
    y = op.measure(x).to(DEVICE)
    device.largest_tensor = y.numel() * 4  # the fields of half the batch
    result = tp.reconstruct(y, op.to(DEVICE), tp.AmplitudeLBFGS())
    assert tp.relative_error(result.x.cpu(), x, 2).max() < 1e-4


@counted
@pytest.mark.parametrize("name", SOLVERS)
def test_a_layer_reads_nothing_back(name, device):
    op, x = masks().to(DEVICE), photograph(8).to(DEVICE)
    y = op.measure(x)
    device.waits.clear()
    SOLVERS[name](iterations=3)(y, op, x + 0.1)
    assert not device.waits


@counted
@pytest.mark.parametrize(("photons", "masked"), [(None, False), (100, False), (100, True)])
def test_every_step_is_one_read_and_few_kernels(photons, masked):
    valid = (normal(4, 16, 16).real < 2).numpy() if masked else None
    counts = device_counts.steps(tp.AmplitudeLBFGS(), photons, valid=valid)
    assert len(counts) > 15
    assert max(reads for reads, _ in counts) == 1
    assert max(kernels for _, kernels in counts) <= 60


@counted
def test_restarts_are_batched():
    assert device_counts.restart_kernels(4) < 1.5 * device_counts.restart_kernels(1)
