import functools
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image

import torchphase as tp
from tests.cases import OPERATORS, photograph, signal_for
from torchphase import io
from torchphase.cli import main
from torchphase.io.descriptions import SOLVER_NAMES

CONFIGS = Path(__file__).parents[2] / "configs"


def run(line):
    return main(line.split())


@pytest.fixture(autouse=True)
def problem(scratch):
    io.write_image("photo.png", photograph(16, 20))
    assert run("simulate photo.png -o p.npz --masks 8") == 0
    return io.load_problem("p.npz")


def error(path, problem):
    return tp.relative_error(io.load_result(path)["x"], problem.truth, 2).max()


def test_demo_with_a_picture_and_without(scratch):
    assert run("demo photo.png") == 0
    assert torch.equal(
        io.read_image("torchphase-demo/reconstruction.png"), io.read_image("photo.png")
    )
    assert run("demo --size 12 30 --photons 50") == 0
    assert io.read_image("torchphase-demo-2/reconstruction.png").shape == (3, 12, 30)
    assert (scratch / "torchphase-demo-2/figure.png").exists()


def test_the_image_prior_and_the_noise(scratch, capsys):
    assert run("simulate photo.png -o dim.npz --masks 4 --photons 3") == 0
    assert run("reconstruct dim.npz -o plain.npz") == 0
    assert run("reconstruct dim.npz -o prior.npz --prior image --noise poisson:3") == 0
    dim = io.load_problem("dim.npz")
    assert error("prior.npz", dim) < 0.7 * error("plain.npz", dim)
    assert run("demo photo.png --photons 3 --prior image") == 0
    assert run("reconstruct dim.npz -o bad.npz --noise shot") == 2
    assert "shot:ALPHA" in capsys.readouterr().err


def test_reconstruct_prints_a_summary_and_draws(problem, capsys):
    assert run("reconstruct p.npz -o out/r.npz --picture r.png") == 0
    assert "1 solved" in capsys.readouterr().out
    assert {"x", "residual", "status"} <= set(np.load("out/r.npz"))
    assert error("out/r.npz", problem) < 2e-5
    assert io.read_image("r.png").std() > 0


@pytest.mark.parametrize("name", SOLVER_NAMES)
def test_every_solver_by_name(name):
    extra = "--solver.outlier_fraction 0.1" if name.startswith("Trimmed") else ""
    assert run(f"reconstruct p.npz -o r.npz --solver {name} --iterations 2 {extra}") == 0
    assert io.load_result("r.npz")["solver"] == name


def test_options_from_a_config_and_the_command_line(scratch):
    (scratch / "c.yaml").write_text(
        "solver: {class_path: truncated-wirtinger-flow, init_args: {alpha_h: 4, alpha_y: 2}}\n"
        "tolerance: 1e-3\nseed: 5\nprior: [real]\n"
    )
    assert (
        run("reconstruct p.npz -o r.npz --config c.yaml --seed 6 --solver.alpha_h=7 --step 1e-1")
        == 0
    )
    result = io.load_result("r.npz")
    settings = result["settings"]["init_args"]
    assert (settings["alpha_h"], settings["alpha_y"], settings["step"]) == (7, 2, 0.1)
    assert (result["seed"], result["tolerance"], result["x"].dtype) == (6, 1e-3, np.float32)


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("solvers/*.yaml")), ids=lambda p: p.stem)
def test_solver_configs(config, problem):
    assert (
        main(["reconstruct", "p.npz", "-o", "r.npz", "--config", str(config), "--iterations", "15"])
        == 0
    )
    history = io.load_result("r.npz")["history"]
    assert history[-1] < history[0]


def test_separate_files_give_the_result_of_the_clean_one(problem):
    masks = problem.operator.masks.permute(1, 2, 0).angle().numpy()
    scipy.io.savemat("m.mat", {"phases": masks})
    for index, frame in enumerate(torch.fft.fftshift(problem.y, dim=(1, 2)).sqrt() + 3, start=7):
        tifffile.imwrite(f"f{index}.tif", frame.numpy())
    np.savetxt("dark.csv", np.full((16, 20), 3), delimiter=";")
    frames = " ".join(sorted(map(str, Path().glob("f*.tif"))))  # as a shell lists them
    options = "--masks m.mat --phase-masks --amplitude --centered --dark dark.csv"
    assert run(f"reconstruct {frames} -o r.h5 {options}") == 0
    assert error("r.h5", problem) < 2e-5


@pytest.mark.parametrize("name", [name for name in OPERATORS if name != "function"])
def test_every_operator_is_solved_and_each_kind_of_signal_drawn(name):
    op = OPERATORS[name]()
    picture = "--picture r.png" * (name in ("dense-real", "masks-1d", "masks-3d", "scan-near"))
    io.save_problem("q.npz", op.measure(signal_for(op)), op)
    assert run(f"reconstruct q.npz -o r.npz {picture} --iterations 5") == 0
    assert io.load_result("r.npz")["x"].shape == op.signal_shape


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate photo.png -o q.npz --masks 0", "at least 1"),
        ("simulate photo.png -o q.npz --masks 99999999", "past the limit"),
        ("simulate p.npz -o q.npz", "not an image"),
        ("simulate photo.png -o p.npz", "--overwrite"),
        ("reconstruct p.npz -o r.npz --step -1", "step must be positive"),
        ("reconstruct p.npz -o r.npz --solver Magic", "AmplitudeLBFGS"),
        ("reconstruct p.npz -o r.npz --solver.speed 3", "no option 'speed'"),
        ("reconstruct p.npz -o r.npz --solver TrimmedMeanWirtingerFlow", "outlier_fraction"),
        ("reconstruct p.npz -o r.npz --config bad.yaml", "unknown key 'itertions'"),
        ("reconstruct p.npz -o r.npz --device abacus", "--device cpu"),
        ("reconstruct p.npz -o r.npz --max-gigabytes 1e-9", "past the limit"),
        ("reconstruct p.npz -o r.npz --checkpoint p.npz", "not a checkpoint"),
        ("reconstruct p.npz -o p.npz --overwrite", "replace its input"),
        ("reconstruct y.npy --masks p.npz -o p.npz --overwrite", "replace its input"),
        ("reconstruct p.npz -o r.png --picture r.png", "same file"),
        ("reconstruct p.npz -o r.npz --wavelength 5e-7", "take no wavelength"),
        ("reconstruct . -o .", "mix with the inputs"),
        ("reconstruct p.npz -o r.xlsx", ".npz"),
        ("reconstruct p.npz", "-o"),
        ("reconstruct absent.npz -o r.npz", "does not exist"),
        ("reconstruct absent.npz -o photo.png/r.npz", "cannot write"),
        ("reconstruct photo.png -o r.npz", "--masks"),
    ],
)
def test_refusals_take_one_line_and_write_nothing(scratch, capsys, line, message):
    (scratch / "bad.yaml").write_text("itertions: 3")
    assert run(line) == 2
    (printed,) = capsys.readouterr().err.splitlines()
    assert message in printed
    assert sorted(file.name for file in scratch.iterdir()) == ["bad.yaml", "p.npz", "photo.png"]


def test_pictures_of_mixed_sizes(scratch, capsys):
    Image.new("RGB", (9, 7), "teal").save("other.JPG")
    assert run("simulate . -o q.npz") == 2
    assert "--size" in capsys.readouterr().err
    assert run("simulate . -o q.npz --size 8 8 --grey") == 0
    assert io.load_problem("q.npz").y.shape == (2, 12, 8, 8)
    assert run("simulate . -o each") == 0
    assert io.load_problem("each/other.npz").y.shape == (3, 12, 7, 9)


def test_a_folder_job_survives_a_bad_file_and_an_interruption(
    scratch, problem, capsys, monkeypatch
):
    (scratch / "in").mkdir()
    for name in ("1.npz", "3.npz", "10.npz"):
        shutil.copy("p.npz", f"in/{name}")
    (scratch / "in/2.npz").write_bytes(b"PK broken")
    (scratch / "in/notes.txt").write_text("stray")

    load = io.load_problem

    @functools.wraps(load)
    def interrupted(source, **options):
        if source.name == "10.npz":
            raise KeyboardInterrupt
        return load(source, **options)

    with monkeypatch.context() as patch:
        patch.setattr(io, "load_problem", interrupted)
        assert run("reconstruct in -o out") == 130
    assert "2.npz: failed" in capsys.readouterr().err
    written = (scratch / "out/1.npz").stat().st_mtime_ns
    assert run("reconstruct in -o out") == 2
    assert run("reconstruct in -o out --resume") == 1
    assert "1 done, 2 done before, 1 failed" in capsys.readouterr().out
    assert (scratch / "out/1.npz").stat().st_mtime_ns == written
    assert all(error(f"out/{number}.npz", problem) < 2e-5 for number in (1, 3, 10))


def test_help_and_import_load_nothing_heavy():
    script = """
import contextlib, sys
from torchphase.cli import main
with contextlib.suppress(SystemExit):
    main(["reconstruct", "--help"])
assert "torch" not in sys.modules
from torchphase import *
assert not {"lightning", "torchvision", "matplotlib", "h5py", "scipy", "PIL"} & set(sys.modules)
"""
    assert b"--masks" in subprocess.check_output([sys.executable, "-c", script])


@pytest.mark.parametrize(
    "names",
    [
        ("z0.25", "z0.5", "z1", "z1.5"),
        ("z-20", "z-10", "z0", "z10"),
        ("a-2", "a-9", "a-10", "a-11"),
    ],
)
def test_a_focus_series_keeps_its_order(scratch, names):
    (scratch / "series").mkdir()
    distances = [-1e-4, 2e-4, 5e-4, 9e-4]
    op = tp.Propagation((16, 16), wavelength=5e-7, pixel_size=2e-6, distances=distances)
    for name, frame in zip(names, op.measure(torch.exp(0.3j * photograph(16))), strict=True):
        np.save(f"series/{name}.npy", frame)
    np.save("series/dark.npy", np.zeros((16, 16)))
    options = "--wavelength 5e-7 --pixel-size 2e-6 --distances -1e-4 2e-4 5e-4 9e-4 --overwrite"
    for source in ("series", " ".join(f"series/{name}.npy" for name in names)):
        assert run(f"reconstruct {source} -o r.npz --dark series/dark.npy {options}") == 0
        assert io.load_result("r.npz")["solved"]


def test_frames_that_were_taken_for_a_job_get_advice_that_helps(scratch, capsys):
    (scratch / "in").mkdir()
    op = tp.Propagation((16, 16), wavelength=5e-7, pixel_size=2e-6, distances=[2e-5, 5e-5, 9e-5])
    y = op.measure(1 + 0.1 * signal_for(op))
    for index, frame in enumerate(y):
        np.savetxt(f"in/{index}.csv", frame)
    optics = "--wavelength 5e-7 --pixel-size 2e-6 --distances 2e-5 5e-5 9e-5"
    assert run(f"reconstruct in {optics} -o out") == 1
    assert "as in -o result.npz" in capsys.readouterr().err
    assert run(f"reconstruct in {optics} -o result.npz") == 0
    assert "stacked last" not in capsys.readouterr().out

    np.save("last.npy", y.permute(1, 2, 0))
    assert (
        run(f"reconstruct last.npy {optics} --refine gains --iterations 3 -o last_result.npz") == 0
    )
    said = capsys.readouterr().out
    assert "frames stacked last" in said and " s; refined gains by" in said
    assert "1 out of iterations; residual" in said


def test_a_folder_job_on_text_beside_its_matrix_and_on_named_datasets(scratch):
    (scratch / "in").mkdir()
    op = tp.GaussianOperator(5, 40, dtype=torch.float64, seed=0)
    x = signal_for(op)
    np.save("in/matrix.npy", op.matrix)
    np.savetxt("in/a.csv", op.measure(x))
    assert run("reconstruct in --matrix in/matrix.npy -o out --format tif") == 0
    np.savez("in/b.npz", counts=op.measure(x), other=1)
    assert run("reconstruct in/*.npz:counts --matrix in/matrix.npy -o out") == 0
    for name, most in ("a.tif", 1e-7), ("b.npz", 1e-8):  # a TIFF holds single precision
        assert tp.relative_error(io.load_result(f"out/{name}")["x"], x) < most
