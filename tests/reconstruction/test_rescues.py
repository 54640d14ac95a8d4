"""Each mechanism that rescues a run, by its successes over several seeds with it and without."""

import itertools

import numpy as np
import pytest
import torch

import torchphase as tp
from benchmarks import instruments
from tests.cases import photograph, signal_for
from tests.reconstruction.scenes import focused_beam, microscope, patterns, raster, texture
from torchphase.reconstruction import calibration, recipes
from torchphase.reconstruction.fit import Fit
from torchphase.refinement import regularisation

pytestmark = pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")


def few_rows(seed):
    op = tp.GaussianOperator(80, 108, dtype=torch.float64, seed=seed)
    x = signal_for(op, seed=seed + 100)
    return tp.relative_error(tp.reconstruct(op.measure(x), op).x, x) < 1e-4


def short_runs(seed):
    line = torch.arange(12.0) - 5.5
    x = photograph(40)[4 * seed :, 3 * seed :][:12, :12] * (line[:, None] + line < 4)
    op = tp.OversampledFourier((12, 12), (24, 24))
    solver = tp.HybridInputOutput(iterations=60, polish=20, prior=tp.NonNegative())
    return tp.reconstruct(op.measure(x), op, solver, restarts=24, seed=seed).residual < 1e-2


def strong_phase(seed):
    random = np.random.default_rng(seed)
    x, beam = np.exp(2.2j * texture(random, 48, 60)), focused_beam(16, 4)
    corners = raster(7, 5) + random.integers(0, 3, (49, 2))
    y = abs(np.fft.fft2([beam * x[a : a + 16, b : b + 16] for a, b in corners])) ** 2
    return (
        tp.reconstruct(y.astype("f4"), tp.Ptychography(beam.astype("c8"), corners)).residual < 1e-3
    )


def slipped_frames(seed):
    case = instruments.scan([], seed, side=12)
    places = case.model.positions.clone()
    places[[19, 44]] += torch.tensor([[3.0, -2.0], [-2.5, -3.0]])
    truth = tp.Ptychography(case.model.probe, places, signal_shape=case.model.signal_shape)
    rough = case.x * torch.exp(1j * torch.randn(case.x.shape, generator=torch.manual_seed(seed)))
    return (
        tp.reconstruct(
            truth.measure(rough), case.model, refine="positions", max_iterations=400
        ).residual
        < 1e-3
    )


def uneven_background(seed):
    case = instruments.scan([], seed, near=True, side=12)
    y = case.truth.measure(case.x)
    y = y + 0.3 * y.mean() * torch.linspace(0, 1, 12)
    return tp.reconstruct(y, case.model, refine="background", max_iterations=400).residual < 1e-3


def unknown_probe(seed):
    random = np.random.default_rng(seed)
    x = np.exp(0.15j * texture(random, 56, 60))
    corners = raster(8, 4) + random.integers(0, 3, (64, 2))
    y = patterns(random, x, focused_beam(24, 6 + seed / 2), corners)
    np.savez(f"{seed}.npz", intensity=y, positions=corners)
    found = tp.io.load_problem(f"{seed}.npz").reconstruct(max_iterations=80).x.numpy()
    ours, true = np.angle(found[1:] * found[:-1].conj()), np.diff(np.angle(x), axis=0)[18:36, 18:36]
    places = np.ndindex(13, 13)
    parts = (ours[12 + a : 30 + a, 12 + b : 30 + b] for a, b in places)
    return max(np.corrcoef(part.ravel(), true.ravel())[0, 1] for part in parts) > 0.7


def unknown_defocus(seed):
    defocus = 1.5e-4 * (-1) ** seed
    y, model = microscope(seed, 5, defocus=defocus)
    result = tp.reconstruct(y, model, refine="defocus", max_iterations=100)
    return abs(result.operator.defocus - defocus) < 1e-5


def denoised_pattern(seed):
    """Where feedback has stalled, the denoiser finds the picture but leaves it blurred."""
    x = photograph(64)[3 * seed :, 4 * seed :][:16, :16]
    op, prior = tp.OversampledFourier((16, 16), (32, 32)), [tp.NonNegative(), tp.ImagePrior()]
    options = {"prior": prior, "restarts": 0, "x0": x + 0.01}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recipes, "first_fit", lambda request, steps: Fit(request.solver))
        return tp.reconstruct(op.measure(x), op, **options).residual < 2e-5


def dim_rim(seed):
    case = instruments.scan(["positions"], seed, side=16)
    y = case.truth.measure(case.x)
    return tp.reconstruct(y, case.model, refine="positions", max_iterations=150).residual < 5e-5


@pytest.mark.parametrize("seed", range(2))
def test_a_finer_pupil_that_reaches_the_tolerance_is_kept(seed, monkeypatch):
    ripple = 0.3 * torch.randn(32, 32, generator=torch.manual_seed(seed))
    y, model = microscope(seed, 3, pupil=torch.exp(1j * ripple))
    with monkeypatch.context() as patch:
        patch.setattr(calibration, "finer_fit", nothing)
        smooth = float(tp.reconstruct(y, model, refine="pupil").residual)
    result = tp.reconstruct(y, model, refine="pupil", tolerance=0.97 * smooth)
    assert result.residual <= 0.97 * smooth


def nothing(*_, **__):
    return None


RESCUES = [
    (recipes, "message_passing", few_rows),
    (recipes, "restarts", short_runs),
    (recipes, "escape", strong_phase),
    (recipes, "exact_fit", denoised_pattern),
    (regularisation, "LEVEL", dim_rim),
    (calibration, "position_search", slipped_frames),
    (calibration, "other_forms", uneven_background),
    (calibration, "search", unknown_probe),
    (calibration, "search", unknown_defocus),
]


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize(
    ("module", "name", "succeeds"), RESCUES, ids=[f"{n}-{s.__name__}" for _, n, s in RESCUES]
)
def test_a_stage_rescues_runs_that_fail_without_it(module, name, succeeds, monkeypatch):
    """Two of at most eight seeds must succeed with the stage and fail without it."""

    def is_rescued(seed):
        if not succeeds(seed):
            return False
        with monkeypatch.context() as patch:
            patch.setattr(module, name, nothing if callable(getattr(module, name)) else 0.0)
            return not succeeds(seed)

    assert len(list(itertools.islice(filter(is_rescued, range(8)), 2))) == 2
