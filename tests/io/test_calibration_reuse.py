"""What a stored calibration gives to the next sample, and what it must leave alone."""

import dataclasses

import numpy as np
import pytest
import torch

import torchphase as tp
from tests.cases import OPTICS, normal
from torchphase import io
from torchphase.reconstruction.result import Refinement

pytestmark = pytest.mark.usefixtures("scratch")

DISTANCES, REFINED = np.array([1e-4, 2e-4, 3e-4]), np.array([1.02e-4, 1.97e-4, 3.01e-4])
GAINS, SHIFTS = torch.tensor([1.0, 1.1, 0.9]), normal(3, 2).real
PATH = np.indices((3, 3)).reshape(2, -1).T * 2.0
PROBE = normal(8, 8).cfloat()
LENS = OPTICS | {"numerical_aperture": 0.1}
LEDS = tp.led_directions(3, pitch=0.05, height=1.0).float()


def store(op, pixel_size=None, **nominal):
    """A result whose operator was refined from the given values."""
    refined = {}
    for name, before in nominal.items():
        after = torch.as_tensor(np.asarray(getattr(op, name)))
        before = torch.as_tensor(before).to(after.dtype).expand_as(after)
        refined[name] = Refinement(
            before, after, float((after - before).abs().square().mean().sqrt()), "m"
        )
    plain = tp.CodedDiffraction.random(op.signal_shape, 6, seed=0)
    result = tp.reconstruct(plain.measure(torch.ones(op.signal_shape)), plain)
    changes = {"operator": op, "refined": refined, "pixel_size": pixel_size or op.signal_pixel_size}
    io.save_result("c.npz", dataclasses.replace(result, **changes))


def load(count, side=8, **fields):
    np.save("y.npy", np.ones((count, side, side), "f4"))
    return io.load_problem("y.npy", calibration="c.npz", **fields)


def store_stack():
    stack = tp.Propagation((8, 8), distances=REFINED.tolist(), shifts=SHIFTS, **OPTICS)
    store(tp.Detector(stack, gains=GAINS), distances=DISTANCES, shifts=0, gains=1)


def test_the_same_geometry_or_none_takes_everything():
    store_stack()
    for problem in (load(3, distances=DISTANCES, **OPTICS), load(3)):
        op = problem.operator
        assert np.array_equal(op.distances, REFINED) and not problem.notes
        assert torch.equal(op.gains, GAINS) and torch.equal(op.shifts, SHIFTS)
        assert "wavelength 500 nm, pixel 2 µm, distance 102 to 301 µm" in problem.understood


@pytest.mark.parametrize(
    ("change", "taken", "said"),
    [
        ({"distances": 2 * DISTANCES}, "gains", "distance 200 to 600 µm"),
        ({"wavelength": 6e-7}, "gains, shifts", "wavelength 600 nm"),
        ({"pixel_size": 3e-6}, "gains", "pixel 3 µm"),
        ({"distances": [1e-4, 2e-4]}, "none applies", "distance 100 to 200 µm"),
    ],
)
def test_the_new_lengths_stay(change, taken, said):
    store_stack()
    fields = OPTICS | {"distances": DISTANCES} | change
    problem = load(len(fields["distances"]), **fields)
    for name, value in fields.items():
        assert np.allclose(getattr(problem.operator, name), value, rtol=1e-12, atol=0)
    assert said in problem.understood and f"c.npz ({taken})" in problem.understood
    assert (problem.operator.shifts is not None) == ("shifts" in taken)
    assert any("calibration of the distances is not used" in note for note in problem.notes)


def test_a_probe_is_refused_at_another_pixel_or_window():
    store(tp.Ptychography(PROBE, PATH), (2e-8, 2e-8), probe=1)
    problem = load(9, positions=PATH + 1, pixel_size=2.0001e-8)
    assert torch.equal(problem.operator.probe, PROBE) and not problem.refine
    with pytest.raises(ValueError, match=r"probe in c\.npz.*pixel size 2\.3e-08 in place of 2e-08"):
        load(9, positions=PATH, pixel_size=2.3e-8)
    with pytest.raises(ValueError, match=r"probe in c\.npz.*\(9, 6, 6\)"):
        load(9, 6, positions=PATH)


def test_a_scan_keeps_its_own_path_probe_and_distance():
    near = tp.Propagation((8, 8), distances=1e-4, **OPTICS)
    scan = tp.Ptychography(PROBE, PATH + 0.25, propagator=near)
    store(
        tp.Detector(scan, gains=torch.ones(9), background=2.0),
        positions=PATH,
        gains=0,
        background=0,
    )
    op = load(9, positions=PATH).operator
    assert np.array_equal(op.positions, PATH + 0.25) and op.distances == 1e-4
    assert torch.equal(op.probe, PROBE) and op.gains is not None
    op = load(9, positions=2 * PATH, probe=2 * PROBE, distances=3e-4, **OPTICS).operator
    assert np.array_equal(op.positions, 2 * PATH) and op.distances == 3e-4
    assert torch.equal(op.probe, 2 * PROBE) and op.gains is None and op.background == 2


def test_a_pupil_goes_to_other_leds_but_not_to_another_colour():
    op = tp.FourierPtychography((8, 8), LEDS + 0.002, pupil=PROBE, defocus=1e-5, **LENS)
    store(op, pupil=1, directions=LEDS)
    same, fewer = (load(len(leds), directions=leds, **LENS).operator for leds in (LEDS, LEDS[:5]))
    assert torch.equal(same.directions, op.directions) and torch.equal(fewer.directions, LEDS[:5])
    assert torch.equal(fewer.pupil, op.pupil) and fewer.defocus == 0
    red = load(9, directions=LEDS, **LENS | {"wavelength": 6e-7})
    assert not red.operator.pupil.imag.any() and "wavelength 6e-07" in red.notes[0]


def test_a_chain_is_taken_whole_or_refused():
    stack = tp.Propagation((8, 8), distances=DISTANCES.tolist(), **OPTICS)
    store(tp.Detector(tp.Composition(tp.Mask(PROBE), stack), gains=GAINS), gains=1)
    assert isinstance(load(3, distances=DISTANCES, **OPTICS).operator.operator, tp.Composition)
    with pytest.raises(ValueError, match="other distances"):
        load(3, distances=2 * DISTANCES, **OPTICS)
    with pytest.raises(ValueError, match="CodedDiffraction"):
        load(3, masks=normal(3, 8, 8))
