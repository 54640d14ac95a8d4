"""The shipped denoiser, other people's denoisers, and the runs that use them."""

import copy
import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torchphase as tp
from benchmarks.simulator.chance import Chance
from benchmarks.simulator.specimens import draw_specimen
from tests.cases import DETECTED, OPERATORS, OPTICS, assert_near, normal, photograph, signal_for
from torchphase.cli import main
from torchphase.priors.networks import SHIPPED_WEIGHTS
from torchphase.reconstruction import recipes
from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.stages import Start
from torchphase.training.leaves import dead_leaves

PRIOR = tp.ImagePrior()
PICTURE = photograph(32)
OBJECT = torch.polar(0.5 + PICTURE / 2, PICTURE.T)


def masks(count):
    return tp.CodedDiffraction.random((32, 32), count, kind="uniform", seed=0)


def error(y, op, truth, **options):
    return float(tp.relative_error(tp.reconstruct(y, op, **options).x, truth, 2))


def test_it_removes_noise_at_every_level_told_or_not():
    x = photograph(64)
    for sigma, gain in (0.02, 2), (0.1, 5), (0.3, 8):
        noisy = x + sigma * normal(64, 64, dtype=x.dtype)
        assert tp.psnr(PRIOR(noisy, sigma), x) > tp.psnr(noisy, x) + gain
        assert tp.psnr(PRIOR(noisy), x) > tp.psnr(noisy, x) + gain - 2
    assert SHIPPED_WEIGHTS.stat().st_size < 2e6


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (3, 13, 6), (2, 3, 8, 8)])
def test_any_shape_scale_and_offset(shape):
    x = normal(*shape)
    clean = PRIOR(x, 0.5)
    assert_near(clean.imag, PRIOR(x.imag, 0.5))
    assert_near(PRIOR(1e-9 * (x + 3), 0.5e-9), 1e-9 * (clean + 3), 1e-7)
    assert torch.equal(PRIOR(x, 0), x)


@pytest.mark.parametrize("shape", [(1, 1), (3, 13, 6), (2, 40, 36)])
def test_joint_denoising_has_no_scale_or_offset_and_keeps_samples_apart(shape):
    x = normal(*shape).cumsum(-1)
    clean = PRIOR(x, 0.5, jointly=True)
    assert_near(PRIOR(1e-9 * (x + 3j), 0.5e-9, jointly=True), 1e-9 * (clean + 3j), 1e-7)
    assert_near(PRIOR(torch.stack([9 * x.conj(), x]), 0.5, jointly=True)[1], clean)
    assert torch.equal(PRIOR(x, 0, jointly=True), x)


def test_the_parts_of_a_simulated_specimen_help_each_other():
    x = torch.stack(
        [torch.from_numpy(draw_specimen(Chance(seed, "design", {}), 64)) for seed in range(6)]
    ).cfloat()
    sigma = 0.5 * x.std((1, 2))
    noisy = x + sigma[:, None, None] * 2**0.5 * normal(*x.shape).cfloat()
    apart, together = (
        (PRIOR(noisy, sigma, jointly=own) - x).norm(dim=(1, 2)) for own in (False, True)
    )
    assert (together < apart).all() and (together / apart).mean() < 0.98


def test_weights_that_were_stored_without_those_for_fields_denoise_as_they_did(scratch):
    with np.load(SHIPPED_WEIGHTS) as arrays:
        np.savez("grey.npz", **{name: arrays[name] for name in arrays if "field" not in name})
    loaded = tp.ImagePrior()
    loaded.load_state_dict({k: v for k, v in PRIOR.state_dict().items() if "field" not in k})
    pickled = copy.deepcopy(PRIOR)
    del pickled.network.field
    PRIOR.save("all.npz")
    x = OBJECT + 0.1 * normal(32, 32).cfloat()
    for prior in (tp.ImagePrior(weights="grey.npz"), loaded, pickle.loads(pickle.dumps(pickled))):
        assert_near(prior(x, 0.07, jointly=True), PRIOR(x, 0.07), 1e-5)
    again = tp.ImagePrior(weights="all.npz")
    assert torch.equal(again(x, 0.07, jointly=True), PRIOR(x, 0.07, jointly=True))


def test_each_picture_has_its_own_sigma():
    x = normal(2, 3, 8, 8, dtype=torch.float64)
    assert_near(PRIOR(x, torch.tensor([0.25, 1.0]))[1], PRIOR(x[1], 1.0))
    with pytest.raises(ValueError, match="one for each picture"):
        PRIOR(x, torch.ones(5))
    with pytest.raises(ValueError, match="2-D signal_shape"):
        tp.reconstruct(torch.ones(40), tp.GaussianOperator(5, 40, seed=0), prior=PRIOR)


@pytest.mark.parametrize(
    "noise", [tp.PoissonNoise(1), tp.GaussianNoise(1, relative=True), tp.ShotNoise(0.3)], ids=repr
)
def test_masks_gain_as_much_whether_or_not_the_noise_is_given(noise):
    op = masks(4)
    y = noise(op.measure(PICTURE), seed=0)
    given = tp.reconstruct(y, op, prior=PRIOR, noise=noise)
    best = tp.relative_error(given.x, PICTURE, 2)
    assert given.stages == ("MessagePassing",) and given.iterations <= 20
    assert best < 0.5 * error(y, op, PICTURE)
    assert error(y, op, PICTURE, prior=PRIOR) < 1.06 * best


def test_one_mask_is_enough():
    op = masks(1)
    y = tp.PoissonNoise(1000)(op.measure(PICTURE), seed=0)
    assert error(y, op, PICTURE, prior=PRIOR) < 0.06


@pytest.mark.parametrize(
    "op",
    [
        tp.Propagation((32, 32), distances=[1e-4, 2e-4, 4e-4], **OPTICS),
        tp.Detector(masks(8), binning=(2, 1)),
    ],
    ids=["holograms", "binned"],
)
def test_other_operators_gain_too(op):
    y = tp.PoissonNoise(10)(op.measure(OBJECT), seed=0)
    assert error(y, op, OBJECT, prior=PRIOR) < 0.7 * error(y, op, OBJECT)


@pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")
def test_a_single_pattern_gains():
    op, positive = tp.OversampledFourier((32, 32), (64, 64)), tp.NonNegative()

    def gain(seed):
        y = tp.PoissonNoise(300)(op.measure(PICTURE), seed=seed)
        plain, denoised = (
            tp.registered_error(
                tp.reconstruct(y, op, prior=prior, restarts=1, seed=seed).x, PICTURE
            )
            for prior in (positive, [positive, PRIOR])
        )
        return float(denoised / plain)

    # Any one run may end in a local minimum, and which do depends on the processor's rounding.
    gains = (seed for seed in range(4) if gain(seed) < 0.7)
    assert len(list(itertools.islice(gains, 2))) == 2


@pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")
def test_a_pattern_is_sharpened(monkeypatch):
    op, prior = tp.OversampledFourier((32, 32), (64, 64)), [tp.NonNegative(), PRIOR]
    y = tp.PoissonNoise(300)(op.measure(PICTURE.expand(3, 32, 32)), seed=0)
    # The true picture stands for what the search has found.
    monkeypatch.setattr(recipes, "_undenoised", lambda request: tp.AmplitudeLBFGS(iterations=0))
    sharp = tp.reconstruct(y, op, prior=prior, x0=PICTURE).x
    monkeypatch.setattr(recipes, "sharpening", lambda request: None)
    smooth = tp.reconstruct(y, op, prior=prior, x0=PICTURE).x
    assert (
        tp.registered_error(sharp, PICTURE) / tp.registered_error(smooth, PICTURE)
    ).median() < 0.97


@pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")
def test_a_pattern_whose_starts_disagree_gets_more_and_keeps_its_rivals(monkeypatch):
    """Restarts that take no step stand for ones that have all gone astray."""
    op, x, ends = tp.OversampledFourier((16, 16), (32, 32)), photograph(16), []
    y, restarts = tp.PoissonNoise(3000)(op.measure(x), seed=0), recipes.restarts

    def useless(request, **options):
        trial = restarts(request, **options)
        trial.then = Fit(request.solver, steps=0)
        return trial

    monkeypatch.setattr(recipes, "first_fit", lambda request, steps: Start(request.solver))
    monkeypatch.setattr(recipes, "restarts", useless)
    monkeypatch.setattr(recipes, "average_with_rivals", lambda state: ends.append(state) or state)
    # A later trial is made to run and to lose.
    monkeypatch.setattr(recipes.conditions, "NEARLY_SOLVED", 1.0)
    monkeypatch.setattr(recipes, "EXACT", 0.0)
    helped = tp.reconstruct(y, op, prior=[tp.NonNegative(), PRIOR])
    monkeypatch.setattr(recipes, "second_opinion", lambda request: None)
    alone = tp.reconstruct(y, op, prior=[tp.NonNegative(), PRIOR])
    assert helped.residual < 0.5 * alone.residual
    assert all(len(state.samples[0].rivals) == 2 for state in ends)


@pytest.mark.parametrize("op", [masks(4), tp.Detector(masks(12), binning=(2, 1))], ids=["a", "b"])
def test_clean_data_keeps_its_exact_answer(op):
    assert error(op.measure(OBJECT), op, OBJECT, prior=PRIOR) < 1e-4


@pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")
def test_it_runs_with_refinement():
    op = masks(6)
    y = tp.Detector(op, gains=torch.linspace(0.7, 1.3, 6)).measure(PICTURE)
    result = tp.reconstruct(y, op, prior=PRIOR, refine="gains")
    assert result.residual < 1e-3 and tp.relative_error(result.x, PICTURE, 2) < 0.05


@pytest.mark.parametrize(
    ("solver", "make"),
    [
        (tp.MessagePassing, OPERATORS["masks-2d"]),
        (tp.MessagePassing, OPERATORS["dense-complex"]),
        (tp.PlugAndPlay, OPERATORS["fourier"]),
        (tp.PlugAndPlay, DETECTED["everything"]),
    ],
)
def test_the_rules_of_every_solver_hold_with_it(solver, make):
    op, solver = make(), solver(prior=tp.ImagePrior(), iterations=2)
    x = signal_for(op, 2)
    y, x0 = op.measure(x), x + 0.2 * signal_for(op, 2, seed=2)
    assert_near(solver(y, op, x0)[1], solver(y[1], op, x0[1]), 1e-7)
    assert torch.autograd.gradcheck(
        lambda data: solver(data, op, x0), y.clone().requires_grad_(), fast_mode=True, eps=1e-7
    )
    assert solver.to("meta")(y.to("meta"), op.to("meta"), x0.to("meta")).is_meta


def test_a_function_of_x_and_sigma_is_told_the_noise():
    op, seen = masks(4), []

    def denoise(x, sigma):
        seen.append((x.shape[1:], sigma.shape[1:]))
        return PRIOR(x, sigma)

    y = tp.PoissonNoise(3)(op.measure(OBJECT), seed=0)
    assert error(y, op, OBJECT, prior=denoise) < 1.1 * error(y, op, OBJECT, prior=PRIOR)
    assert set(seen) == {((1, 32, 32), (1, 1, 1))}
    with pytest.raises(ValueError, match="shape it is given"):
        tp.reconstruct(y, op, prior=lambda x, sigma: x[..., 1:])


def test_a_plain_function_acts_as_a_module_does():
    op = masks(6)
    y = op.measure(OBJECT)
    runs = [tp.reconstruct(y, op, prior=prior) for prior in (nn.Identity(), lambda x: x)]
    assert runs[0].stages == ("ProximalAmplitudeFlow",) and torch.equal(runs[0].x, runs[1].x)
    assert torch.equal(tp.reconstruct(y, op, tp.AmplitudeLBFGS(prior=nn.Identity())).x, runs[0].x)


def test_a_denoiser_never_drops_the_phase_silently():
    prior, op = tp.Denoiser(lambda x: x), masks(6)
    assert error(op.measure(OBJECT), op, OBJECT, prior=prior) < 1e-4
    noisy = tp.PoissonNoise(30)(op.measure(PICTURE), seed=0)
    assert not tp.reconstruct(noisy, op, prior=prior).x.imag.any()
    with pytest.warns(tp.ReconstructionWarning) as notes:
        tp.reconstruct(masks(2).measure(OBJECT), masks(2), prior=prior, max_iterations=3)
    assert any("keep_phase" in str(note.message) for note in notes)


def test_a_solver_with_the_prior_is_stored_and_loaded(scratch):
    solver = tp.MessagePassing([tp.PoissonNoise(5), tp.GaussianNoise(0.1)], PRIOR, iterations=2)
    tp.io.save_solver("solver.ckpt", solver)
    op = masks(2)
    y = op.measure(PICTURE)
    assert torch.equal(tp.io.load_solver("solver.ckpt")(y, op), solver(y, op))


def test_the_config_trains_weights_that_denoise(scratch, capsys):
    config = Path(__file__).parents[2] / "configs" / "denoiser.yaml"
    small = (
        "--data.pictures 4 --data.crops_per_epoch 120 --data.batch_size 2 --data.size 16 "
        "--data.validation_crops 2 --trainer.val_check_interval 1.0 --model.lowest_noise 0.2 "
        "--model.learning_rate 0.05 --trainer.accelerator cpu"
    )
    assert main(["fit", "--config", str(config), *small.split()]) == 0
    x = dead_leaves(7)[:32, :32]
    assert torch.equal(x, dead_leaves(7)[:32, :32])
    noisy = x + 0.3 * normal(32, 32, dtype=x.dtype)
    trained = tp.ImagePrior(weights="runs/image_prior.npz")
    assert tp.psnr(trained(noisy, 0.3), x) > tp.psnr(noisy, x) + 1
    with pytest.raises(ValueError, match="does not hold the weights"):
        tp.ImagePrior(weights=config)

    config = config.with_name("denoiser_fields.yaml")
    small = small.replace("120", "4").replace("0.05", "3") + " --trainer.log_every_n_steps 1"
    assert main(["fit", "--config", str(config), *small.split(), "--data.fields", "false"])
    assert "the same `fields`" in capsys.readouterr().err
    assert main(["fit", "--config", str(config), *small.split()]) == 0
    extended, field = tp.ImagePrior(weights="runs/image_prior_fields.npz"), noisy + 1j * noisy.T
    assert torch.equal(extended(field, 0.3), trained(field, 0.3))
    assert not torch.equal(extended(field, 0.3, jointly=True), trained(field, 0.3, jointly=True))
