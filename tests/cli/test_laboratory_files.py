import dataclasses
import io as streams
import sys

import numpy as np
import pytest
import torch

import torchphase as tp
from tests.io.forms import COUNTS, MASKS, OP, X, cut_short
from tests.io.scans import CENTERED, save_cxi
from torchphase import io
from torchphase.cli import main
from torchphase.io import arrays


def run(line):
    return main(line.split())


@pytest.fixture(autouse=True)
def inputs(scratch):
    (scratch / "in").mkdir()
    np.save("masks.npy", MASKS)
    for name in "abc":
        np.save(f"in/{name}.npy", COUNTS)


def test_the_first_line_says_what_was_understood(scratch, capsys):
    save_cxi("s.cxi", frames=CENTERED + 247)
    np.save("flat.npy", np.full((32, 32), 248))
    (scratch / "c.yaml").write_text("center: [16, 16]\ncrop: 16\ndark: 247\nflat: flat.npy")
    options = "--config c.yaml --orientation transpose --picture r.png --unwrap --iterations 1"
    assert run(f"reconstruct s.cxi -o r.tif {options}") == 0
    assert capsys.readouterr().out.splitlines()[0] == (
        "s.cxi: far-field ptychography (CXI); 25 frames of 16 × 16; signal 24 × 25, wavelength "
        "0.1 nm, pixel 166.7 nm; dark subtracted, flat field divided out, DC in the middle, probe "
        "guessed from the mean frame, turned transpose, recentred, cropped to 16 × 16"
    )


def test_a_constant_dark_level():
    np.save("y.npy", OP.measure(X) + 247)
    assert run("reconstruct y.npy --masks masks.npy --dark 247 -o r.npz") == 0
    assert tp.relative_error(io.load_result("r.npz")["x"], X, 2) < 0.01


def test_a_format_that_the_suffix_contradicts(capsys):
    line = "reconstruct in/a.npy --masks masks.npy --iterations 1 --format tif -o"
    assert run(f"{line} r.npz") == 2
    assert "write -o r.tif" in capsys.readouterr().err
    assert run(f"{line} r.tif") == 0


JOBS = {
    "reconstruct": "reconstruct in -o out --masks masks.npy --iterations 2 --resume --format {}",
    "predict": "predict --model.solver AmplitudeLBFGS --model.solver.iterations 2 --data "
    'MeasurementData --data.path in --data.options {{"masks":"masks.npy"}} --output.folder out '
    "--output.resume true --trainer.logger false --output.format {}",
}


@cut_short
@pytest.mark.parametrize(
    ("job", "kind"), [*(("reconstruct", kind) for kind in ("mat", "tif", "png")), ("predict", "h5")]
)
def test_resuming_makes_a_diverged_result_again(scratch, job, kind):
    result = tp.reconstruct(COUNTS, OP, max_iterations=1)
    io.save_result(f"out/a.{kind}", result)
    io.save_result(f"out/b.{kind}", dataclasses.replace(result, status="diverged"))
    files = [scratch / f"out/{name}.{kind}" for name in "abc"]
    files[2].write_text("someone's own")
    assert run(JOBS[job].format(kind)) == 2 and files[2].read_text() == "someone's own"
    files[2].unlink()
    before = [file.read_bytes() for file in files[:2]]
    assert run(JOBS[job].format(kind)) == 0
    assert files[0].read_bytes() == before[0] and files[1].read_bytes() != before[1]


def count_calls(monkeypatch, owner, name):
    original, paths = getattr(owner, name), []

    def counted(path, *arguments, **options):
        paths.append(path.name)
        return original(path, *arguments, **options)

    monkeypatch.setattr(owner, name, counted)
    return paths


@pytest.mark.parametrize("job", JOBS)
def test_shared_inputs_are_read_once(monkeypatch, job):
    paths = count_calls(monkeypatch, arrays, "_read_file")
    assert run(JOBS[job].format("npz")) == 0
    assert paths.count("masks.npy") == 1


def test_a_checkpoint_is_read_once(monkeypatch):
    io.save_solver("s.ckpt", tp.AmplitudeLBFGS(iterations=1), OP)
    paths = count_calls(monkeypatch, torch, "load")
    assert run("reconstruct in -o out --checkpoint s.ckpt") == 0
    assert paths == ["s.ckpt"]


def test_output_in_a_windows_code_page(monkeypatch):
    stream = streams.TextIOWrapper(streams.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    with pytest.raises(SystemExit, match="0"):
        run("fit --model.solver.help torchphase.TruncatedWirtingerFlow")
    np.save("λ→.npy", COUNTS)
    assert run("reconstruct λ→.npy --masks masks.npy -o r.npz --iterations 1") == 0
    assert "lambda\\u2192.npy: coded diffraction; 5 frames of 12 × 15" in (
        stream.buffer.getvalue().decode("cp1252")
    )
