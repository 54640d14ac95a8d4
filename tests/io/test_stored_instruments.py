"""Detectors, modes, LED arrays, calibrations and solvers, as the release a6cfeae stored them."""

import lzma
from pathlib import Path

import pytest
import torch

import torchphase as tp
from tests.cases import assert_near, signal_for
from torchphase import io

STORED = Path(__file__).parent / "version1" / "a6cfeae"
EXPECTED = torch.load(STORED / "expected.pt", weights_only=True)
# That release's field was wrong for these, so only their attributes must stay.
CORRECTED = "leds-between-pixels"


def names(pattern):
    return sorted(file.name for file in STORED.glob(pattern))


def case(file):
    return Path(file).stem.partition("_")[2]


def assert_attributes(op, expected):
    for (place, name), value in expected.items():
        actual = getattr(op.get_submodule(place), name)
        actual, value = (torch.as_tensor(v, dtype=torch.complex128) for v in (actual, value))
        torch.testing.assert_close(actual, value, rtol=1e-12, atol=0, msg=f"{place}.{name}")


@pytest.mark.parametrize("file", names("problem_*"))
def test_problem(file):
    problem, expected = io.load_problem(STORED / file), EXPECTED["operators"][case(file)]
    assert_attributes(problem.operator, expected["attributes"])
    if case(file) != CORRECTED:
        assert_near(problem.operator(problem.truth), expected["field"], 1e-6)
        assert_near(problem.operator.measure(problem.truth), problem.y, 1e-6)


@pytest.mark.parametrize("name", EXPECTED["operators"])
def test_state_dict(name):
    op, expected = io.load_problem(STORED / f"problem_{name}.npz").operator, EXPECTED["operators"]
    op.load_state_dict({key: 0.5 * value for key, value in op.state_dict().items()})
    op.load_state_dict(expected[name]["state"])
    assert_attributes(op, expected[name]["attributes"])
    if name != CORRECTED:
        x = signal_for(op, *[2] * bool(op.batched_samples))
        assert_near(op(x), expected[name]["field"], 1e-6)


@pytest.mark.parametrize("file", names("refined_*"))
def test_refined_result(file):
    result, expected = io.load_result(STORED / file), EXPECTED["results"][case(file)]
    assert tp.relative_error(result["x"], expected["x"], 2) < 1e-6
    assert {name: entry["moved"] for name, entry in result["refined"].items()} == expected["moved"]
    nominal = STORED / f"nominal_{case(file)}.npz"
    if file.endswith(".tif"):
        with pytest.raises(ValueError, match="no refined operator"):
            io.load_problem(nominal, calibration=STORED / file)
        return
    assert sorted(result) == expected["keys"]
    calibrated = io.load_problem(nominal, calibration=STORED / file).operator
    for op in (io.load_operator(STORED / file), calibrated):
        assert_attributes(op, expected["attributes"])
        assert_near(op.measure(expected["x"]), expected["intensity"], 1e-5)


@pytest.mark.parametrize("name", EXPECTED["solvers"])
def test_checkpoint(name, tmp_path):
    path = STORED / f"{name}.ckpt"
    if not path.exists():
        packed, path = path.with_suffix(".ckpt.xz"), tmp_path / path.name
        path.write_bytes(lzma.decompress(packed.read_bytes()))
    estimate = io.load_solver(path)(EXPECTED["y"], io.load_operator(path), x0=EXPECTED["start"])
    assert tp.relative_error(estimate, EXPECTED["solvers"][name], 2) < 1e-4
