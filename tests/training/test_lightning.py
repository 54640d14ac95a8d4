import csv
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.cli import LightningCLI

import torchphase as tp
from tests.cases import assert_near, photograph
from torchphase import io
from torchphase.cli import main
from torchphase.training import ImageData, MeasurementData, PhaseRetrievalModule

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.usefixtures("scratch")
SHORT = (
    "--trainer.max_epochs 1 --trainer.limit_train_batches 2 --trainer.limit_val_batches 2 "
    "--trainer.num_sanity_val_steps 0 --data.batch_size 2 --trainer.accelerator cpu "
    "--trainer.log_every_n_steps 1"
)


def command(name, config, options=""):
    return main([name, "--config", str(ROOT / "configs" / f"{config}.yaml"), *options.split()])


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(accelerator="cpu", enable_model_summary=False, **quiet | options)


def model(trainable=False, **options):
    solver = tp.TruncatedWirtingerFlow(
        iterations=4, learnable=True, initializer=tp.OptimalSpectral()
    )
    op = tp.CodedDiffraction.random((12, 12), 6, seed=0, trainable=trainable)
    return PhaseRetrievalModule(solver, op, **options)


def latest_checkpoint():
    return max(Path("runs").rglob("*.ckpt"), key=lambda file: file.stat().st_mtime_ns)


def write_problems(count):
    op = tp.CodedDiffraction.random((12, 12), 8, seed=0)
    for index in range(count):
        io.save_problem(f"problems/scan{index}.npz", op.measure((index + 1) * photograph(12)), op)


@pytest.mark.parametrize(
    "config", ["learned_steps", "learned_prior", "learned_masks", "learned_kaczmarz"]
)
def test_a_config_trains_resumes_and_serves(scratch, config):
    assert command("fit", config, SHORT) == 0
    first = latest_checkpoint()
    resumes = config in ("learned_prior", "learned_masks")  # between them, every kind of weight
    if resumes:
        assert command("fit", config, f"{SHORT} --trainer.max_epochs 2 --ckpt_path {first}") == 0
    path = latest_checkpoint()
    assert torch.load(path, weights_only=True)["global_step"] == (4 if resumes else 2)
    assert io.load_solver(path).step.adjustment.any()
    assert list(scratch.rglob("samples/val-*.png"))

    # Scoring does not depend on what was learned, so one config shows it.
    for stage, prefix in (("validate", "val"), ("test", "test")) * (config == "learned_steps"):
        assert (
            command(stage, config, f"{SHORT} --ckpt_path {path} --trainer.default_root_dir {stage}")
            == 0
        )
        with next(Path(stage).rglob("metrics.csv")).open() as file:
            assert {f"{prefix}_error", f"{prefix}_psnr"} <= next(csv.DictReader(file)).keys()
    if config in ("learned_masks", "learned_kaczmarz"):  # one for each way to stop
        assert command("predict", config, f"--ckpt_path {path}") == 0
        predicted = io.load_result("results/grace_hopper.npz")
        if config == "learned_kaczmarz":
            assert predicted["solver"] == "Kaczmarz" and predicted["status"] == "solved"
        else:
            assert predicted["iterations"] == 10

    op = io.load_operator(path)
    y = op.measure(photograph(*op.signal_shape)).detach()
    np.save("y.npy", y)
    assert main(["reconstruct", "y.npy", "-o", "r.npz", "--checkpoint", str(path)]) == 0
    assert tp.relative_error(io.load_result("r.npz")["x"], io.load_solver(path)(y, op), 2) < 1e-4
    if config == "learned_masks":
        assert not torch.equal(op.masks, io.load_operator(first).masks)
        assert_near(op.transmission().abs(), torch.ones(3, 32, 32), 1e-5)


def test_training_lowers_a_repeatable_validation_error():
    lightning.seed_everything(0)
    module, data = model(noise=tp.PoissonNoise(1e4)), ImageData(batch_size=8, validation_crops=16)
    before, again = (trainer().validate(module, data, verbose=False)[0] for _ in range(2))
    assert before == again
    trainer(max_steps=40, limit_val_batches=0).fit(module, data)
    assert (
        trainer().validate(module, data, verbose=False)[0]["val_error"] < 0.7 * before["val_error"]
    )


def test_stored_measurements_train_without_a_truth():
    lightning.seed_everything(0)
    module = model()
    np.save("y.npy", module.operator.measure(photograph(48, 60).view(20, 12, 12)))
    data = MeasurementData("y.npy", batch_size=4)
    before = trainer().validate(module, data, verbose=False)[0]
    trainer(max_steps=24, limit_val_batches=0).fit(module, data)
    assert (
        trainer().validate(module, data, verbose=False)[0]["val_residual"]
        < 0.8 * before["val_residual"]
    )


def test_fresh_masks_differ_for_every_sample_and_step_of_training_only():
    op = tp.CodedDiffraction.random((12, 12), 6, seed=0)
    module = PhaseRetrievalModule(tp.Kaczmarz(iterations=3, learnable=True), op, fresh_masks=True)
    seen = []
    module.solver.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[1]))
    runner = trainer(max_epochs=1, num_sanity_val_steps=0, limit_val_batches=1)
    runner.fit(module, ImageData(batch_size=3, crops_per_epoch=6))
    first, second, validation = seen
    masks = torch.view_as_real(torch.cat([first.masks, second.masks, op.masks[None]]))
    assert len(masks.unique(dim=0)) == 7 and validation is op
    assert set(first.masks.flatten().tolist()) == {1, -1, 1j, -1j}
    assert module.solver.step.adjustment.all()
    runner.save_checkpoint("fresh.ckpt")
    assert PhaseRetrievalModule.load_from_checkpoint("fresh.ckpt").fresh_masks


def test_fresh_masks_are_refused_where_they_cannot_apply():
    with pytest.raises(ValueError, match="cannot be learned"):
        trainer(max_steps=1).fit(model(trainable=True, fresh_masks=True), ImageData(batch_size=2))
    module = model(fresh_masks=True)
    write_problems(1)
    with pytest.raises(ValueError, match="not stored measurements"):
        trainer(max_steps=1).fit(module, MeasurementData("problems"))
    module.operator = tp.OversampledFourier((12, 12), (24, 24))
    with pytest.raises(ValueError, match="needs a CodedDiffraction"):
        trainer(max_steps=1, limit_val_batches=0).fit(module, ImageData(batch_size=2))


def test_a_trainable_operator_is_learned_from_files_or_says_why_not():
    module = model(trainable=True)
    masks = module.operator.masks.detach().clone()
    stored = tp.CodedDiffraction(masks)
    io.save_problem("own.npz", stored.measure(photograph(12)), stored)
    with pytest.warns(UserWarning, match="not trained on files that hold their own"):
        trainer(max_steps=1).fit(module, MeasurementData("own.npz"))
    assert torch.equal(module.operator.masks, masks)

    module.solver.requires_grad_(False)
    with pytest.raises(ValueError, match="use_model_operator"):
        trainer(max_steps=1).fit(module, MeasurementData("own.npz"))
    trainer(max_steps=1).fit(module, MeasurementData("own.npz", use_model_operator=True))
    assert not torch.equal(module.operator.masks, masks)

    write_problems(1)
    with pytest.raises(ValueError, match="same shapes"):
        trainer(max_steps=1).fit(module, MeasurementData("problems", use_model_operator=True))


def test_a_file_with_masks_for_each_sample_is_cut_into_batches():
    op = tp.CodedDiffraction.random((12, 12), 6, seed=0, batch_size=5)
    x = photograph(12, 60).reshape(5, 12, 12)
    io.save_problem("each.npz", op.measure(x), op, truth=x)
    module = PhaseRetrievalModule(tp.Kaczmarz(iterations=40))
    scores = trainer().test(module, MeasurementData("each.npz", batch_size=2), verbose=False)
    assert scores[0]["test_error"] < 1e-4


def test_a_folder_of_mixed_pictures_is_split_without_overlap(scratch):
    for index, size in enumerate((5, 12, 30, 41)):
        io.write_image(f"{index}.png", photograph(size, 2 * size))
    (scratch / "notes.txt").touch()
    data = ImageData(scratch, size=12, batch_size=4, peak=255)
    training, validation = data.split()
    assert len(training) == 3 and len({*training, *validation}) == 4
    for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader()):
        batch = next(iter(loader))
        assert batch.shape == (4, 12, 12) and 1 < batch.max() <= 255


def test_double_precision_keeps_the_masks_complex():
    module, data = model(trainable=True), ImageData(batch_size=2)
    masks = module.operator.masks.detach().clone()
    runner = trainer(max_steps=1, limit_val_batches=1, precision="64-true")
    runner.fit(module, data)
    runner.save_checkpoint("double.ckpt")
    stored = io.load_operator("double.ckpt").masks
    assert stored.dtype == torch.complex128
    assert 0 < (stored - masks).abs().max() < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--trainer.precision bf16-mixed", "half precision"),
        ("--model.learning_rat 1", "learning_rat"),
        ("--model.solver.step -1", "step must be positive"),
        ("--model.operator.num_masks 0", "num_masks"),
        ("--model.solver.learnable false", "nothing to train"),
        ("--data.folder absent", "does not exist"),
        ("--ckpt_path absent.ckpt", "does not exist"),
    ],
)
def test_refusals(capsys, options, message):
    assert command("fit", "learned_steps", f"{SHORT} {options}") == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A checkpoint of two layers."""
    folder = tmp_path_factory.mktemp("trained")
    options = f"{SHORT} --model.solver.iterations 2 --trainer.default_root_dir {folder}"
    assert command("fit", "learned_steps", options) == 0
    return next(folder.rglob("*.ckpt"))


def test_classes_that_a_checkpoint_names_are_not_built(trained):
    content = torch.load(trained, weights_only=True)
    content["hyper_parameters"] = {"noise": {"class_path": "no_such_module.Noise"}}
    torch.save(content, "edited.ckpt")
    options = f"{SHORT} --model.solver.iterations 2 --ckpt_path edited.ckpt"
    assert command("validate", "learned_steps", options) == 0


@pytest.mark.parametrize(
    "name", ["_parse_ckpt_path", "_run_subcommand", "_prepare_subcommand_kwargs"]
)
def test_a_lightning_without_our_private_methods_is_refused(monkeypatch, capsys, name):
    monkeypatch.delattr(LightningCLI, name)
    assert command("fit", "learned_steps", SHORT) == 2
    assert f"no longer uses LightningCLI.{name}" in capsys.readouterr().err
    assert not Path("runs").exists()


def test_predict_reports_a_bad_file_and_resumes(scratch):
    write_problems(3)
    (scratch / "problems/broken.npz").write_bytes(b"PK")
    assert command("predict", "predict_folder") == 1
    assert [io.load_result(f"results/scan{k}.npz")["status"] for k in range(3)] == ["solved"] * 3
    for name in ("problems/broken.npz", "results/scan1.npz"):
        (scratch / name).unlink()
    written = (scratch / "results/scan0.npz").stat().st_mtime_ns
    assert command("predict", "predict_folder") == 2
    assert command("predict", "predict_folder", "--output.resume true") == 0
    assert (scratch / "results/scan1.npz").exists()
    assert (scratch / "results/scan0.npz").stat().st_mtime_ns == written


def test_predictions_can_be_returned_in_python():
    write_problems(2)
    results = trainer().predict(PhaseRetrievalModule(), MeasurementData("problems"))
    assert [result.status for result in results] == ["solved", "solved"]


def test_a_checkpoint_of_another_model_is_refused(trained, capsys):
    assert command("test", "learned_steps", f"--ckpt_path {trained}") == 2
    assert "does not fit the model" in capsys.readouterr().err


def test_predict_takes_its_solver_from_a_checkpoint(trained):
    write_problems(1)
    assert command("predict", "predict_folder", f"--ckpt_path {trained}") == 0
    assert io.load_result("results/scan0.npz")["solver"] == "TruncatedWirtingerFlow"


def test_two_processes_agree_and_write_each_result_once():
    write_problems(5)
    script = Path(__file__).with_name("two_processes.py")
    subprocess.run([sys.executable, script], check=True, timeout=240)
    first, second = (torch.load(f"rank{rank}.pt", weights_only=True) for rank in (0, 1))
    for fixed_masks in (0, 1):
        torch.testing.assert_close(
            first["states"][fixed_masks], second["states"][fixed_masks], rtol=0, atol=0
        )
        assert first["states"][fixed_masks]["solver.step.adjustment"].any()
    trained, fixed = (state["operator.masks"] for state in first["states"])
    assert 0 < (trained - fixed).abs().max() < 0.5
    assert first["written"] and second["written"]
    assert sorted(first["written"] + second["written"]) == [f"scan{k}" for k in range(5)]
    assert len(list(Path("results").iterdir())) == 5
    assert [file.name for file in Path("alone").iterdir()] == ["scan0.npz"]
