"""Tuning the best solvers, learning without a truth, and going on after a stop."""

from pathlib import Path

import lightning
import pytest
import torch

import torchphase as tp
from tests.cases import DETECTED, OPERATORS, normal, photograph, signal_for
from tests.training.test_lightning import SHORT, command, latest_checkpoint, model, trainer
from torchphase.cli import main
from torchphase.training import ImageData, MeasurementData, PhaseRetrievalModule

pytestmark = pytest.mark.usefixtures("scratch")
MASKS = tp.CodedDiffraction.random((16, 16), 3, kind="uniform", seed=0)
NOISY = tp.PoissonNoise(20)(MASKS.measure(photograph(16)), seed=0)


@pytest.mark.parametrize("kind", [tp.MessagePassing, tp.PlugAndPlay])
def test_untrained_layers_equal_the_plain_solver_and_get_gradients(kind):
    layers = kind(prior=tp.ImagePrior(trainable=True), iterations=3, learnable=True)
    x = layers(NOISY, MASKS)
    assert tp.relative_error(x, kind(prior=tp.ImagePrior(), iterations=3)(NOISY, MASKS), 2) < 1e-5
    tp.relative_error(x, photograph(16), 2).backward()
    assert all(own.grad.any() and own.grad.isfinite().all() for own in layers.parameters())


def test_a_tuned_prior_serves_in_reconstruct_and_on_the_command_line():
    options = f"{SHORT} --model.solver.iterations 2"
    assert command("fit", "tuned_prior", options) == 0
    prior = tp.io.load_prior(latest_checkpoint())
    prior[1].save("tuned.npz")
    tuned, shipped = (
        tp.reconstruct(NOISY, MASKS, prior=own).x
        for own in (prior, [tp.NonNegative(), tp.ImagePrior()])
    )
    gap = tp.relative_error(shipped, tuned, 2)
    tp.io.save_problem("problem.npz", NOISY, MASKS)
    for words in (f"--prior {latest_checkpoint()}", "--prior non-negative --prior tuned.npz"):
        assert main(f"reconstruct problem.npz -o x.npz --overwrite {words}".split()) == 0
        assert tp.relative_error(tp.io.load_result("x.npz")["x"], tuned, 2) < gap / 5


@pytest.mark.parametrize(
    "name", ["dense-real", "fourier", "propagation", "microscope", "everything"]
)
def test_held_out_pixels_are_hidden_from_the_solver_and_scored(name):
    op = (OPERATORS | DETECTED)[name]().float()
    y = op.measure(signal_for(op, 4).to(torch.float32 if op.is_real else torch.complex64))
    tp.io.save_problem("problem.npz", y, op)
    solver, seen = tp.AmplitudeLBFGS(iterations=2, learnable=True), []
    solver.register_forward_hook(
        lambda _, given, named, x: seen.append((named["valid"], x.detach())), with_kwargs=True
    )
    module = PhaseRetrievalModule(solver, loss="held_out")
    scores = trainer().validate(module, MeasurementData("problem.npz"), verbose=False)[0]
    valid, x = seen[0]
    misfit, hidden = (op.measure(x).sqrt() - y.sqrt()) * ~valid, y * ~valid
    expected = (misfit.square().flatten(1).sum(1) / hidden.flatten(1).sum(1)).sqrt().mean()
    assert 0.04 < (~valid).float().mean() < 0.18
    assert scores["val_held_out"] == pytest.approx(float(expected), rel=1e-3)
    trainer(max_steps=1, limit_val_batches=0).fit(module, MeasurementData("problem.npz"))
    assert solver.step.adjustment.any()


def test_resuming_equals_an_uninterrupted_run():
    class Save(lightning.Callback):
        def on_train_epoch_end(self, runner, module):
            runner.save_checkpoint(f"epoch{runner.current_epoch}.ckpt")

    ends = []
    for start in (None, "epoch0.ckpt"):
        lightning.seed_everything(0)
        module = model(trainable=True, noise=tp.PoissonNoise(100))
        runner = trainer(
            max_epochs=2,
            limit_val_batches=0,
            callbacks=[Save()],
            gradient_clip_val=0.1,
            gradient_clip_algorithm="value",
        )
        runner.fit(module, ImageData(batch_size=2, crops_per_epoch=6), ckpt_path=start)
        ends.append(module.state_dict())
    torch.testing.assert_close(*ends)


def test_the_last_checkpoint_is_found_or_missed_aloud(capsys):
    assert command("test", "learned_steps", f"{SHORT} --ckpt_path last") == 2
    assert "run `torchphase fit` first" in capsys.readouterr().err
    assert command("fit", "learned_steps", SHORT) == 0
    assert command("test", "learned_steps", f"{SHORT} --ckpt_path last") == 0
    assert Path(latest_checkpoint()).name in capsys.readouterr().out


def test_a_plane_of_noise_alone_skips_the_network():
    prior, planes = tp.ImagePrior(), []
    prior.network.register_forward_hook(lambda _, given, out: planes.append(len(out)))
    noise = 0.1 * normal(2, 64, 64, dtype=torch.float32)
    faint = 0.05 * torch.sin(torch.arange(64) / 6)
    clean = prior(torch.complex(photograph(64) + noise[0], noise[1]), 0.1, skip_noise=True)
    assert planes == [1] and clean.imag.std() < 1e-3
    assert (prior(faint + noise[1], 0.1, skip_noise=True) - faint).std() < 0.6 * faint.std()
