"""Wrapping or composing an operator must not change how it is solved."""

import re
from pathlib import Path

import pytest
import torch

import torchphase as tp
from benchmarks import instruments
from tests.cases import OPTICS, normal, photograph

pytestmark = pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")
WRAPPERS = {
    "module": lambda op: tp.FunctionOperator(op, op.signal_shape),
    "closure": lambda op: tp.FunctionOperator(lambda x: op(x), op.signal_shape),
    "chain": lambda op: tp.Composition(tp.Mask(torch.ones(op.signal_shape)), op),
    "detector": tp.Detector,
}


@pytest.fixture(params=WRAPPERS)
def wrap(request):
    return WRAPPERS[request.param]


def test_holograms(wrap):
    x = torch.exp(1j * photograph(24))
    op = tp.Propagation((24, 24), distances=[1e-4, 2e-4, 4e-4, 7e-4], **OPTICS)
    assert tp.relative_error(tp.reconstruct(op.measure(x), wrap(op)).x, x, 2) < 1e-4
    op.distances = [1e-4, 2e-4]
    assert tp.reconstruct(op.measure(x), wrap(op), max_iterations=1).solver.prior is not None


def test_scans(wrap):
    op, _, x = instruments.scan([], 1, side=12)
    result, seen = tp.reconstruct(op.measure(x), wrap(op), tolerance=1e-4), op.seen_pixels()
    assert result.operator.traits().scan and tp.relative_error(result.x[seen], x[seen]) < 1e-2


BEHIND = {
    "mask behind": lambda op: tp.Composition(op, tp.Mask(0.5 * normal(12, 12).sgn().cfloat()))
}


@pytest.mark.parametrize("name", ["module", "chain", "detector", *BEHIND])
def test_a_long_scan_gets_the_same_recipe_and_the_same_fit(name, small_long_scans):
    line = torch.arange(12.0) - 6
    true, guess = (
        torch.exp((line[:, None] ** 2 + line**2) * (-0.08 + k * 1j)) for k in (0.16, 0.1)
    )
    positions = (
        torch.cartesian_prod(*[torch.arange(0.0, 24, 2)] * 2) + normal(144, 2).real.abs().float()
    )
    scan, model = (tp.Ptychography(probe, positions) for probe in (true, guess))
    x, wrap = instruments.specimen(scan.signal_shape, 0), (WRAPPERS | BEHIND)[name]
    options = {"refine": "probe", "max_iterations": 30}
    bare = tp.reconstruct(scan.measure(x), model, **options)
    wrapped = tp.reconstruct(wrap(scan).measure(x), wrap(model), **options)
    assert wrapped.stages == bare.stages and "passes" in bare.stages
    assert wrapped.residual < 1.5 * bare.residual < 0.05


def test_single_patterns(wrap):
    op = tp.OversampledFourier((8, 8), (20, 20))
    y = op.measure(photograph(8))
    result = tp.reconstruct(y, wrap(op), prior=tp.NonNegative(), tolerance=9e-4)
    assert result.stages[0] == "HybridInputOutput" and result.residual < 1e-3


def test_a_relay_that_only_looks_like_holograms_gets_the_spectral_start_too():
    plates = tp.CodedDiffraction.random((16, 16), 4, kind="uniform", seed=0).masks
    op = tp.FunctionOperator(
        lambda x: torch.fft.ifft2(torch.fft.fft2(x)[..., None, :, :] * plates), (16, 16)
    )
    x = normal(4, 16, 16).cfloat()
    assert tp.relative_error(tp.reconstruct(op.measure(x), op).x, x, 2).max() < 1e-4


def test_no_operator_class_is_named_in_the_solvers_or_the_plan():
    kinds = [getattr(tp, name) for name in tp.__all__]
    names = {k.__name__ for k in kinds if isinstance(k, type) and issubclass(k, tp.Operator)}
    root = Path(tp.__file__).parent
    for file in (*root.glob("solvers/*.py"), *root.glob("reconstruction/*.py")):
        code = re.sub(r'""".*?"""|"[^"\n]*"', "", file.read_text(encoding="utf-8"), flags=re.DOTALL)
        assert not set(re.findall(r"\w+", code)) & (names - {"Operator"}), file.name


def test_a_diffuser_that_hides_the_near_field_gets_a_flat_start():
    lengths = {"wavelength": 532e-9, "pixel_size": 1e-5, "distances": [2e-4, 4e-4, 7e-4, 1e-3]}
    flight, plate = tp.Propagation((24, 24), **lengths), normal(24, 24).sgn()
    op = tp.FunctionOperator(lambda x: flight(plate * x), (24, 24))
    x = torch.exp(1j * photograph(24).double())
    result = tp.reconstruct(op.measure(x), op)
    spectral = tp.reconstruct(op.measure(x), op, tp.AmplitudeLBFGS())
    assert "flat start" in result.stages
    assert tp.relative_error(result.x, x, 2) < 0.05 < 0.5 < tp.relative_error(spectral.x, x, 2)
