import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import torchphase as tp
from tests.cases import OPERATORS, SOLVERS, assert_near, normal, signal_for
from tests.io.forms import OP, X, cut_short
from torchphase import io

pytestmark = pytest.mark.usefixtures("scratch")


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize("name", [name for name in OPERATORS if name != "function"])
def test_every_operator_round_trips_in_a_problem_file(name, suffix):
    op = OPERATORS[name]()
    x = signal_for(op, 2)
    y, valid = op.measure(x), normal(*op.measurement_shape, dtype=torch.float64) > -1
    io.save_problem(f"p{suffix}", y, op, valid=valid, truth=x)
    problem = io.load_problem(f"p{suffix}")
    assert torch.equal(problem.y, y) and torch.equal(problem.truth, x)
    assert torch.equal(problem.valid, valid)
    assert_near(problem.operator(x), op(x), 1e-12)


def test_code_is_not_stored_in_a_problem_file():
    op = OPERATORS["function"]()
    with pytest.raises(ValueError, match="op=None"):
        io.save_problem("p.npz", op.measure(signal_for(op)), op)


@cut_short
@pytest.mark.parametrize("batch", [(), (2,), (2, 1)])
@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5", ".tif"])
def test_results_round_trip_with_their_record(suffix, batch):
    solver = tp.RobustAmplitudeFlow(width=2.0, iterations=3)
    result = tp.reconstruct(OP.measure(signal_for(OP, *batch)), OP, solver, seed=7)
    io.save_result(f"r{suffix}", result)
    stored = io.load_result(f"r{suffix}")
    assert stored["x"].shape == result.x.shape
    assert tp.relative_error(stored["x"], result.x, 2).max() < 1e-6
    assert np.array_equal(stored["status"], result.status)
    assert np.array_equal(stored["residual"], result.residual)
    assert (stored["solver"], stored["seed"]) == ("RobustAmplitudeFlow", 7)
    assert stored["settings"]["init_args"]["width"] == 2.0
    assert stored["version"] == tp.__version__
    assert suffix == ".tif" or np.array_equal(stored["rejected"], result.rejected)


def test_a_png_shows_the_amplitude_and_any_phase(scratch):
    op = tp.CodedDiffraction.random((12, 15), 8, seed=0)
    io.save_result("real.png", tp.reconstruct(op.measure(X), op))
    io.save_result("complex.png", tp.reconstruct(op.measure(X * torch.exp(2j * X)), op))
    assert sorted(f.name for f in scratch.iterdir()) == [
        "complex.png",
        "complex_phase.png",
        "real.png",
    ]
    assert_near(io.read_image("complex.png"), X, 0.005)
    with Image.open("real.png") as image:
        assert "AmplitudeLBFGS" in image.text["torchphase"]


def test_a_failed_write_leaves_the_old_file_and_no_litter(scratch, monkeypatch):
    io.save_problem("p.npz", OP.measure(X), OP)
    before = (scratch / "p.npz").read_bytes()
    with pytest.raises(FileExistsError, match="overwrite"):
        io.save_problem("p.npz", OP.measure(2 * X), OP)

    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        io.save_problem("p.npz", OP.measure(2 * X), OP, overwrite=True)
    assert [file.read_bytes() for file in scratch.iterdir()] == [before]


@pytest.mark.parametrize("kind", SOLVERS)
def test_every_solver_round_trips_in_a_checkpoint(kind):
    if kind == "passing":
        options = {"noise": tp.ShotNoise(0.1), "prior": tp.Sparse(9, transform="dct")}
    elif kind in ("error-reduction", "input-output", "raar"):
        options = {"support": X > 0.1, "shrink_wrap": tp.ShrinkWrap(area=(0.9, 0.8), every=1)}
    else:
        options = {
            "learnable": True,
            "prior": [tp.ConvolutionalPrior(4, 2), tp.TotalVariation(0.01)],
        }
    start = tp.TruncatedSpectral(2.5, eigensolver=tp.PowerIteration(4))
    solver = SOLVERS[kind](iterations=3, initializer=start, **options)
    for parameter in solver.parameters():
        parameter.data += 0.05
    io.save_solver("s.ckpt", solver, OP)
    y = OP.measure(X)
    assert torch.equal(io.load_solver("s.ckpt")(y, io.load_operator("s.ckpt")), solver(y, OP))


class Gain(nn.Module):
    def __init__(self, start=1.0):
        super().__init__()
        self.start, self.factor = start, nn.Parameter(torch.tensor(start))

    def forward(self, x):
        return self.factor * x


def test_a_users_class_is_built_only_when_the_user_passes_it():
    solver = tp.TruncatedAmplitudeFlow(iterations=2, prior=Gain(0.5))
    solver.prior.factor.data += 0.25
    io.save_solver("s.ckpt", solver)
    with pytest.raises(ValueError, match=r"classes=\[Gain\]"):
        io.load_solver("s.ckpt")
    for given in (Gain, Gain(3.0)):
        assert io.load_solver("s.ckpt", classes=[given]).prior.factor == 0.75


def test_a_denoiser_made_of_torch_layers_loads_into_a_fresh_copy():
    def network():
        return nn.Sequential(nn.Conv2d(1, 3, 3, padding=1), nn.ReLU(), nn.Conv2d(3, 1, 1))

    solver = tp.TruncatedAmplitudeFlow(iterations=2, prior=tp.Denoiser(network()))
    io.save_solver("s.ckpt", solver)
    for classes in ([network()], [nn.Conv2d, nn.ReLU]):
        loaded = io.load_solver("s.ckpt", classes=classes)
        assert torch.equal(loaded(OP.measure(X), OP), solver(OP.measure(X), OP))
