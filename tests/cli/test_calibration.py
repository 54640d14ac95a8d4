"""Refinement, LED arrays and autofocus from files."""

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from PIL import Image

import torchphase as tp
from benchmarks import instruments
from tests.cases import DETECTED, assert_near, signal_for
from torchphase import io
from torchphase.cli import main

pytestmark = pytest.mark.usefixtures("scratch")
LENS = {"wavelength": 5e-7, "pixel_size": 1.8e-6, "numerical_aperture": 0.1}


def run(line):
    return main(["reconstruct", *line.split(), "--quiet", "--overwrite"])


@pytest.mark.parametrize(("suffix", "seed"), [("npz", 0), ("mat", 1), ("h5", 2)])
def test_a_calibration_is_stored_drawn_and_reused(suffix, seed, capsys):
    """Sixteen masks fix x and their gains from any start, so the outcome is no matter of luck."""
    model = tp.CodedDiffraction.random((12, 12), 16, seed=seed)
    gains = torch.linspace(0.8, 1.2, 16)
    truth, x, other = tp.Detector(model, gains=gains), *signal_for(model, 2, seed=seed)
    io.save_problem("a.npz", truth.measure(x), model)
    io.save_problem("b.npz", truth.measure(other), model)
    picture = "--picture r.png" * (suffix == "npz")
    assert run(f"--refine gains a.npz -o r.{suffix} {picture}") == 0
    assert "refined gains by" in capsys.readouterr().out
    stored, op = io.load_result(f"r.{suffix}"), io.load_operator(f"r.{suffix}")
    assert stored["refined"]["gains"]["moved"] == pytest.approx(0.123, abs=0.005)
    assert np.array_equal(stored["gains"], op.gains)
    assert_near(op.measure(stored["x"]), truth.measure(x), 1e-3)
    if picture:
        with Image.open("r.png") as figure:
            assert figure.height > 600  # a second row of panels
    assert run(f"b.npz --calibration r.{suffix} -o s.npz") == 0
    assert io.load_result("s.npz")["residual"] < 1e-3


def test_modes_and_a_scan_along_another_path():
    truth, model, x = instruments.scan(["probe"], 0, side=12)
    io.save_problem("a.npz", truth.measure(x), tp.Ptychography(model.probe[0], model.positions))
    assert (
        run("--refine probe positions a.npz --modes 2 -o r.npz --iterations 20 --picture r.png")
        == 0
    )
    assert io.load_result("r.npz")["refined"].keys() == {"probe", "positions"}
    other = tp.Ptychography(model.probe[0], model.positions[:20] + 1)
    io.save_problem("b.npz", other.measure(signal_for(other)), other)
    op = io.load_problem("b.npz", calibration="r.npz").operator
    assert torch.equal(op.positions, other.positions) and op.modes == 2
    assert np.array_equal(op.probe, io.load_result("r.npz")["probe"])


def test_a_result_without_a_calibration_is_refused(capsys):
    op = tp.CodedDiffraction.random(8, 8, seed=0)
    io.save_problem("a.npz", op.measure(signal_for(op)), op)
    assert run("a.npz -o r.npz") == 0 and run("a.npz --calibration r.npz -o s.npz") == 2
    assert run("a.npz --modes 2 -o s.npz") == 2
    assert "no refined operator" in capsys.readouterr().err


@pytest.mark.parametrize("name", DETECTED)
def test_detectors_round_trip_in_problem_files(name):
    op = DETECTED[name]()
    io.save_problem("p.mat", op.measure(signal_for(op)), op)
    problem = io.load_problem("p.mat")
    assert_near(problem.operator.measure(signal_for(op)), problem.y, 1e-12)


@pytest.mark.parametrize("order", ["spiral", "raster"])
def test_an_led_array_from_matlab(order, capsys):
    array = {"pitch": 6e-3, "height": 0.09, "offset": (3e-4, -1e-3), "glass_thickness": 1e-3}
    directions = tp.led_directions(5, order=order, **array)
    op = tp.FourierPtychography((16, 16), directions, defocus=1e-5, **LENS)
    frames = op(instruments.specimen(op.signal_shape, 0)).abs().permute(1, 2, 0).numpy()
    stored = {"wlength": 5e-7, "z": 1e-5, "xint": -1.0, "yint": 0.3, "aberration": 0, "theta": 0}
    scipy.io.savemat("smear.mat", {"imlow_HDR": frames, **stored})
    line = "smear.mat --pixel-size 1.8e-6 -o r.tif --iterations 60"
    assert run(line) == 2 and "--led-pitch" in capsys.readouterr().err
    line += " --led-pitch 6e-3 --led-height 0.09 --glass-thickness 1e-3 --numerical-aperture 0.1"
    assert run(line) == 0 and f"{order} order" in capsys.readouterr().out
    result = io.load_result("r.tif")
    assert result["residual"] < 0.01
    assert result["pixel_size"] == pytest.approx([1.8e-6 / op.upsampling] * 2)


def test_an_led_array_from_ptylab():
    lamps = np.indices((3, 3)).reshape(2, -1).T * 6e-3 - 6e-3
    op = tp.FourierPtychography((16, 16), tp.led_directions(3, pitch=6e-3, height=0.09), **LENS)
    x = instruments.specimen(op.signal_shape, 0)
    with h5py.File("leds.h5", "w") as file:
        file.update(ptychogram=op.measure(x).numpy(), encoder=lamps, zled=0.09, NA=0.1)
        file.update(wavelength=5e-7, dxd=7.2e-6, magnification=4.0)
    problem = io.load_problem("leds.h5")
    assert_near(problem.operator.measure(x.cdouble()).float(), problem.y, 1e-4)


def test_autofocus_a_border_and_a_prior(capsys):
    line = torch.arange(64.0) - 30
    x = 1 - 0.8 * torch.exp(-(line[:, None] ** 2 + line**2) / 4)
    np.save(
        "h.npy",
        tp.Propagation((64, 64), wavelength=5e-7, pixel_size=2e-6, distances=3e-4).measure(x),
    )
    options = "h.npy --wavelength 5e-7 --pixel-size 2e-6 -o r.npz"
    assert run(options) == 2 and "--autofocus" in capsys.readouterr().err
    assert run(f"{options} --autofocus --border 4 --prior absorption --iterations 150") == 0
    assert tp.relative_error(io.load_result("r.npz")["x"][4:-4, 4:-4], x, 2) < 0.02
