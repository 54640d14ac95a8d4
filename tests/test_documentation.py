"""Runs the code in the README, the docs, the examples and the benchmarks."""

import importlib
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest

import torchphase as tp
from tests.cases import photograph
from torchphase.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
pytestmark = pytest.mark.usefixtures("scratch")
# How the warnings begin that a page or an example provokes on purpose.
EXPECTED = {
    "conventions.md": ["The run was interrupted"],
    "optics.md": ["The run ended at its limit"],
    "training.md": ["Checkpoint directory", "The number of training batches", "The dirpath"],
    "troubleshooting.md": ["Bad pixels"],
    "hologram.py": ["Too few measurements"],
    "single_pattern.py": ["Other starts"],
}
SHORT_RUN = [
    "--trainer.limit_train_batches=2",
    "--trainer.max_epochs=1",
    "--trainer.limit_val_batches=2",
]


def expecting(name, value):
    marks = [pytest.mark.filterwarnings(f"ignore:{text}") for text in EXPECTED.get(name, ())]
    return pytest.param(value, id=name, marks=marks)


@pytest.mark.parametrize("page", [expecting(page.name, page) for page in PAGES])
def test_page(page, scratch):
    """Python blocks share their names, and `torchphase` lines run in the same folder, in order."""
    shutil.copytree(ROOT / "configs", "configs")
    for name in ("photo.png", "pictures/a.png", "pictures/b.png"):
        tp.io.write_image(name, photograph(32))
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            program, *words = shlex.split(line, comments=True) or [""]
            if program == "torchphase":
                assert main(words + SHORT_RUN * (words[0] == "fit")) == 0, line
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


# The most that each error printed by an example may be, in order.
ERRORS = {
    "autofocus.py": [4e-3],
    "deepinv_denoiser.py": [0.26, 0.14],
    "deepinv_physics.py": [2e-5],
    "first_reconstruction.py": [2e-5, 0.15],
    "focus_stack.py": [0.012],
    "fourier_ptychography.py": [0.07],
    "hologram.py": [0.085],
    "learn_distances.py": [0.12, 0.035],
    "learn_masks.py": [0.32, 0.26],
    "mixed_regression.py": [1e-9, 1e-9],
    "own_optics.py": [2e-5, 2e-5],
    "ptychography.py": [0.016],
    "ptychography.py near": [0.025],
    "pupil.py": [0.004],
    "single_pattern.py": [0.14],
    "torchoptics_system.py": [1e-4],
    "train_and_embed.py": [0.08, 0.01],
    "transmission_matrix.py": [0.08],
}
EXAMPLES = {file.name for file in ROOT.glob("examples/*.py")}


@pytest.mark.parametrize("line", [expecting(line, line) for line in sorted({*EXAMPLES, *ERRORS})])
def test_example(line, monkeypatch, capsys):
    library = line.split("_")[0]
    if library in ("deepinv", "torchoptics"):
        pytest.importorskip(library)
    monkeypatch.setattr(sys, "argv", line.split())
    runpy.run_path(str(ROOT / "examples" / line.split()[0]), run_name="__main__")
    printed = capsys.readouterr().out
    errors = [float(error) for error in re.findall(r"[:;\n] ?error (\d[\d.e+-]*\d)", printed)]
    assert all(error < most for error, most in zip(errors, ERRORS[line], strict=True)), printed
    for picture in Path("results").glob("*.png"):
        assert (ROOT / "docs/images" / picture.name).exists(), "the gallery lacks its picture"


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("papers.__main__", ""),
        ("robustness", ""),
        ("calibration", ""),
        ("learning", ""),
        ("priors", ""),
        ("honesty", ""),
        ("unseen", ""),
        ("tuning", "--only holograms_held_out photographs"),
        ("pupils", ""),
        ("matrices", ""),
        ("large_scans", "--only run"),
        (
            "speed",
            "--rounds 1 --only job objects checks sweep truncated profile batch dense training",
        ),
    ],
)
def test_benchmark_in_quick_mode(name, options, capsys):
    importlib.import_module(f"benchmarks.{name}").main(["--quick", *options.split()])
    assert capsys.readouterr().out.count("\n|") > 3


def test_measured_data_benchmark_in_quick_mode(outside_data):
    folder = outside_data("cdi_ring.npz").parent
    importlib.import_module("benchmarks.measured").main([str(folder), "--quick"])
    assert len(list(Path("results").glob("*.png"))) == 13
