"""One scan on two real processes, which meet on the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchphase as tp
from tests.reconstruction.scenes import long_scan, picture_error
from torchphase.cli import main

pytestmark = pytest.mark.usefixtures("scratch")
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(tp.__file__).parents[1])}
SCAN = ["reconstruct", "scan.h5", "--quiet"]


@pytest.fixture
def truth():
    import h5py

    y, guess, corners, x = long_scan(0, count=24, jitter=0.3)
    with h5py.File("scan.h5", "w") as file:
        file.update(intensity=y.astype("u4"), positions=corners, probe_guess=guess)
    return x


def test_two_processes_give_the_picture_of_one(truth):
    words = [*SCAN, "--refine", "auto"]
    command = [sys.executable, "-m", "torchphase", *words, "-o", "two.npz", "--devices", "2"]
    run = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0 and run.stdout.count("residual") == 1, run.stderr
    assert main([*words, "-o", "one.npz"]) == 0
    one, two = (tp.io.load_result(f"{name}.npz") for name in ("one", "two"))
    assert {"probe", "positions"} <= two["refined"].keys() - {"gains"}
    errors = [picture_error(torch.from_numpy(own["x"]), truth) for own in (one, two)]
    assert errors[1] < 1.2 * errors[0] < 0.03


def test_the_library_on_two_processes_and_the_loss_of_one(truth, scratch):
    """The script makes its own assertions, and then kills its second process in a run."""
    script = str(Path(__file__).with_name("shared_scan.py"))
    first, second = (
        subprocess.Popen(
            [sys.executable, script, str(rank), (scratch / "store").as_uri()],
            env=ENVIRONMENT,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    )
    errors = [process.communicate(timeout=300)[1] for process in (first, second)]
    assert second.returncode == 9 and "has lost another" in errors[0], errors
    assert "--start RESULT" in errors[0] and np.load("saved.npz")["status"] == "interrupted"
    assert main([*SCAN, "--start", "saved.npz", "-o", "end.npz"]) == 0
    assert picture_error(torch.from_numpy(tp.io.load_result("end.npz")["x"]), truth) < 0.03


def test_what_cannot_be_shared_is_refused_in_words():
    op = tp.CodedDiffraction.random((4, 4), 4, seed=0)
    with pytest.raises(ValueError, match="init_process_group"):
        tp.reconstruct(op.measure(torch.ones(4, 4)), op, distributed=True)
