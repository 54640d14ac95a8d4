"""`refine=`, end to end."""

import copy

import pytest
import torch
from torch import nn

import torchphase as tp
from benchmarks import instruments
from benchmarks.calibration import SET_UPS
from tests.cases import DETECTED, OPERATORS, assert_near, normal, signal_for
from torchphase.problem.frames import Frames
from torchphase.refinement import instrument
from torchphase.refinement.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")


def measured(case):
    with torch.no_grad():
        return case.truth.measure(case.x)


@pytest.mark.parametrize("seed", range(3))
def test_a_gain_nears_zero_by_degrees(seed):
    """At zero the loss has an infinite slope, from which the descent may not recover."""
    op, x = tp.CodedDiffraction.random((16, 16), 8, seed=seed), normal(16, 16, seed=seed)
    y = op.double().measure(x)
    y[0] *= 1e-3
    for steps in range(3, 12):
        result = tp.reconstruct(y, op, x0=x, refine="gains", max_iterations=steps)
        assert result.operator.gains.min() > 0.25**steps / 2
    gains = tp.reconstruct(y, op, refine="gains").operator.gains
    assert abs(gains[0] / gains[1] - 1e-3) < 1e-6


@pytest.mark.parametrize("entries", [40, None])
@pytest.mark.parametrize("name", [*OPERATORS, *DETECTED])
def test_the_joint_gradient_is_the_slope_of_the_loss(name, entries):
    op = instrument.with_detector((OPERATORS | DETECTED)[name]())
    for part in op.modules():
        part.block_entries = entries
    y = op.measure(signal_for(op, 2)) + 0.1
    model = Model(op, op, signal_for(op, 2, seed=5), Frames(y, y[:1] < y.median()), None, 0)
    with torch.no_grad():
        problem = model.joint_problem(list(model.quantities))
        point = problem.pack(model.x)
        turn = normal(*point.shape, dtype=torch.float64) * 1e-7
        ahead, behind = (problem.evaluate(point + step)[0] for step in (turn, -turn))
        assert_near((problem.evaluate(point)[1] * turn).sum(), (ahead - behind).sum() / 2, 1e-4)


@pytest.mark.parametrize(
    ("set_up", "faults"),
    [(name, faults) for name, (_, faults) in SET_UPS.items()] + [("far", ("positions",))],
)
def test_faults_are_found(set_up, faults):
    case = SET_UPS[set_up][0](faults, 0)
    before, y = copy.deepcopy(case.model.state_dict()), measured(case)
    result = tp.reconstruct(y, case.model, refine=faults, tolerance=1e-4)
    assert result.residual <= 1e-3 and list(result.refined) == list(faults)
    assert_near(result.operator.measure(result.x).detach(), y, 3e-3)
    for name in faults:
        bound = 0.05 if name in ("positions", "shifts") else 0.01
        assert instruments.miss(name, result.operator, case.truth) < bound, name
    assert all(map(torch.equal, before.values(), case.model.state_dict().values()))


@pytest.mark.parametrize("photons", [None, 300])
@pytest.mark.parametrize(
    ("set_up", "faults"),
    [("stack", ()), ("stack", ("shifts",)), ("module", ()), ("module", ("function.depth",))],
)
def test_auto_keeps_what_was_wrong_and_nothing_else(set_up, faults, photons):
    case = SET_UPS[set_up][0](faults, 3, side=32)
    y = measured(case) if photons is None else tp.PoissonNoise(photons)(measured(case), seed=0)
    result = tp.reconstruct(y, case.model, refine="auto")
    assert tuple(result.refined) == faults
    if not faults:
        assert result.operator is case.model
        assert torch.equal(result.x, tp.reconstruct(y, case.model).x)
    elif set_up == "module":
        assert result.refined["function.depth"].moved == pytest.approx(0.2, abs=0.01)
        assert "refined function.depth by" in result.summary()


def test_a_batch_with_a_prior_and_a_dark_sample_under_inference_mode():
    with torch.inference_mode():
        masks = tp.CodedDiffraction.random((16, 16), 8, seed=0)
        truth = tp.Detector(masks, gains=torch.linspace(0.7, 1.3, 8))
        x = normal(3, 16, 16).abs().float() * torch.tensor([1e3, 0, 1]).view(3, 1, 1)
        result = tp.reconstruct(truth.measure(x), masks, refine="gains", prior=tp.NonNegative())
        assert result.solved.all() and result.x.min() >= 0 and not result.x[1].any()
        assert_near(result.operator.gains, truth.gains, 1e-4)
        assert tp.relative_error(result.x, x, 2).max() < 1e-4


def test_a_soft_prior_and_a_solver_of_the_callers_finish_the_run():
    case = instruments.modulator(["function.depth"], 0)
    y = tp.PoissonNoise(5)(measured(case), seed=0)
    options = {"refine": ["depth"], "solver": tp.TruncatedAmplitudeFlow(), "max_iterations": 150}
    plain, smooth = (
        tp.reconstruct(y, case.model, prior=prior, **options)
        for prior in (None, tp.TotalVariation(0.03))
    )
    assert smooth.stages == ("refinement", "TruncatedAmplitudeFlow") and smooth.iterations <= 150
    assert tp.relative_error(smooth.x, case.x, 2) < tp.relative_error(plain.x, case.x, 2)


def test_masks_are_calibrated_from_a_batch():
    model = tp.CodedDiffraction.random((8, 8), 6, seed=0)
    truth = tp.CodedDiffraction(model.masks * (1 + 0.15 * normal(6, 8, 8).cfloat()))
    result = tp.reconstruct(truth.measure(signal_for(model, 12)), model, refine=["masks"])
    new = truth.measure(signal_for(model, seed=9))
    assert (
        tp.reconstruct(new, result.operator).residual < 1e-3 < tp.reconstruct(new, model).residual
    )


def test_a_background_that_varies_over_the_frame():
    case = instruments.scan([], 0, near=True, side=12)
    glow = 0.3 * measured(case).mean() * torch.linspace(0, 1, 12).expand(12, 12)
    result = tp.reconstruct(measured(case) + glow, case.model, refine=["background"])
    assert_near(result.operator.background, glow, 0.02)


@pytest.mark.parametrize("wrap", [lambda op: op, tp.Composition], ids=["bare", "chain"])
def test_the_object_grows_to_hold_windows_that_slipped_off_it(wrap):
    case = instruments.scan([], 1, side=12)
    grid = case.model.positions.round() - case.model.positions.round().amin(0)
    slips = torch.zeros(64, 2).index_fill(0, grid[:, 0].argmin(), -1.2)
    truth, model = (tp.Ptychography(case.model.probe, p) for p in (grid + slips, grid))
    y = truth.measure(instruments.specimen(truth.signal_shape, 0))
    result = tp.reconstruct(y, wrap(model), refine=["positions"])
    assert result.residual < 1e-3 and result.x.shape == truth.signal_shape != model.signal_shape


def test_no_graph_of_the_whole_scan_is_held():
    case = instruments.scan(["probe"], 0)
    case.model.block_entries = 4 * case.model.probe.numel()
    alive, peak = set(), [0]

    class Saved:
        def __init__(self, tensor):
            self.tensor = tensor.detach()
            alive.add((id(self), tensor.numel()))
            peak[0] = max(peak[0], sum(size for _, size in alive))

        def __del__(self):
            alive.discard((id(self), self.tensor.numel()))

    with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
        tp.reconstruct(measured(case), case.model, refine=["probe", "positions"], max_iterations=3)
    assert 0 < peak[0] < 64 * case.model.probe.numel() / 2


def test_a_probe_that_hangs_on_a_graph():
    case = instruments.scan([], 0, side=12)
    op = tp.Ptychography(case.model.probe * nn.Parameter(torch.ones(())), case.model.positions)
    y = op.measure(torch.ones(op.signal_shape)).detach()
    assert not tp.reconstruct(
        y, op, refine=["probe"], max_iterations=3
    ).operator.probe.requires_grad


def test_an_unknown_name_lists_what_is_offered():
    op = OPERATORS["propagation"]()
    with pytest.raises(ValueError, match="offers gains, background, blur, distances, shifts"):
        tp.reconstruct(op.measure(signal_for(op)), op, refine=["pupil"])
