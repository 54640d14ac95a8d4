"""Interrupting the command, saving as it goes, going on from a result, and its resolution."""

import re
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import torchphase as tp
from benchmarks import instruments
from tests.cases import photograph
from torchphase import io
from torchphase.cli import continuing, main

pytestmark = pytest.mark.usefixtures("scratch")


def run(line):
    return main(["reconstruct", *line.split(), "--quiet"])


@pytest.fixture
def scan():
    truth, model, x = instruments.scan([], 0, side=12)
    guess = model.probe * torch.linspace(0.6, 1.4, 12)
    np.savez("scan.npz", intensity=truth.measure(x), positions=model.positions, probe_guess=guess)


@pytest.fixture
def at_step(monkeypatch):
    """Do something at a given iteration of the command's next run."""

    def arrange(step, act):
        watch = continuing.Keeper.__call__

        def watched(keeper, progress):
            if progress.iteration == step:
                monkeypatch.setattr(continuing.Keeper, "__call__", watch)
                act()
            return watch(keeper, progress)

        monkeypatch.setattr(continuing.Keeper, "__call__", watched)

    return arrange


@pytest.mark.parametrize("kind", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_the_estimate_and_start_goes_on_from_it(kind, scan, at_step, capsys):
    before = signal.signal(kind, signal.default_int_handler)
    try:
        at_step(30, lambda: signal.raise_signal(kind))
        assert run("scan.npz -o r.npz") == 130
        assert signal.getsignal(kind) is signal.default_int_handler
    finally:
        signal.signal(kind, before)
    first = io.load_result("r.npz")
    assert (first["status"], first["iterations"]) == ("interrupted", 30)
    assert "--start RESULT" in capsys.readouterr().err and "probe" in first["refined"]
    assert run("scan.npz --start r.npz -o r.npz --overwrite --iterations 30") == 0
    second = io.load_result("r.npz")
    assert second["history"][0] == pytest.approx(first["residual"], rel=1e-2)
    assert second["residual"] < first["residual"] and "operator" in second


def test_a_run_that_dies_leaves_its_last_save_and_a_job_resumes_from_it(scan, at_step, monkeypatch):
    def die():
        raise SystemExit

    monkeypatch.setattr(continuing, "SAVING_SECONDS", 0)
    monkeypatch.setattr(continuing, "SAVING_SHARE", float("inf"))
    at_step(6, die)
    with pytest.raises(SystemExit):
        run("scan.npz -o out/")
    saved = io.load_result("out/scan.npz")
    assert (saved["status"], saved["iterations"]) == ("interrupted", 5)
    assert run("scan.npz -o out/ --resume --iterations 3") == 0
    resumed = io.load_result("out/scan.npz")
    assert resumed["status"] == "out of iterations"
    assert resumed["history"][0] == pytest.approx(saved["residual"], rel=1e-2)


def test_a_start_from_other_data_is_refused(scan, capsys):
    op = tp.CodedDiffraction.random((8, 8), 6, seed=0)
    io.save_problem("masks.npz", op.measure(photograph(8)), op)
    assert run("masks.npz -o r.tif") == 0 and run("masks.npz --start r.tif -o again.npz") == 0
    assert io.load_result("again.npz")["iterations"] <= 2
    assert run("scan.npz --start r.tif -o s.npz") == 2 and not Path("s.npz").exists()
    assert "--calibration" in capsys.readouterr().err


def test_the_resolution_improves_with_the_dose(capsys):
    op, found = tp.CodedDiffraction.random((48, 48), 12, seed=0), []
    for photons in (1, 3000):
        y = tp.PoissonNoise(photons)(op.measure(photograph(48)), seed=0)
        io.save_problem("p.npz", y, op, overwrite=True)
        assert run("p.npz -o r.npz --resolution --overwrite") == 0
        found.append(float(re.search(r"resolution (\S+) px", capsys.readouterr().out)[1]))
    assert found[1] == 2 < 3 < found[0] < 48 and Path("r_resolution.png").exists()
    io.save_problem("p.npz", torch.stack([y, y]), op, overwrite=True)
    assert run("p.npz -o s.npz --resolution") == 2 and not Path("s.npz").exists()
