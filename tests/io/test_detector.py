"""Flat fields, crops, bins and orientations, and the geometry that must follow them."""

import re
import warnings

import numpy as np
import pytest
import torch
from PIL import Image

import torchphase as tp
from tests.io.forms import COUNTS, MASKS, assert_clean, cut_short
from tests.io.scans import CENTERED, CORNERS, OBJECT, PATTERNS, PIXEL, PROBE, misfit, save_cxi
from torchphase.io import load_problem

pytestmark = pytest.mark.usefixtures("scratch")

HOLOGRAM = {"wavelength": 5e-7, "pixel_size": 1e-6, "distances": 2e-5}
# What a detector stores, for the orientation that undoes it.
MOUNTS = {
    "none": lambda y: y,
    "flip-columns": lambda y: y[..., ::-1],
    "flip-rows": lambda y: y[..., ::-1, :],
    "flip-both": lambda y: y[..., ::-1, ::-1],
    "transpose": lambda y: y.swapaxes(-1, -2),
    "transpose-flip-columns": lambda y: np.rot90(y, 1, (-2, -1)),
    "transpose-flip-rows": lambda y: np.rot90(y, -1, (-2, -1)),
    "transpose-flip-both": lambda y: y[..., ::-1, ::-1].swapaxes(-1, -2),
}


@pytest.mark.parametrize("source", [".", "*.png", ["bg1.png", "bg2.png", "image.png"]])
def test_flat_fields_among_the_frames(source):
    gain = np.random.default_rng(0).integers(20, 50, (8, 10)) * 2
    gain[3, 4] = 0
    for name, counts in {"bg1": gain // 2, "bg2": 3 * gain // 2, "image": gain}.items():
        Image.fromarray((counts + 10).astype(np.uint8)).save(f"{name}.png")
    problem = load_problem(source, flat="bg*.png", dark=10, **HOLOGRAM)
    assert (~problem.valid).nonzero().tolist() == [[3, 4]]
    assert (problem.y[problem.valid] == 1).all()
    binned = load_problem(source, flat=["bg1.png", "bg2.png"], dark=10, bin=2, **HOLOGRAM)
    assert (~binned.valid).nonzero().tolist() == [[1, 2]]
    assert (binned.y[binned.valid] == 1).all()
    assert binned.pixel_size == binned.operator.pixel_size == (2e-6, 2e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flat": np.ones((4, 4))}, r"flat has shape \(4, 4\).*\(12, 15\)"),
        ({"flat": np.ones((12, 15)), "dark": 5}, "dark or saturated everywhere"),
        ({"crop": 13}, "smaller --crop"),
        ({"bin": 13}, "smaller --crop or --bin"),
        ({"center": (12, 3), "crop": 4}, "row and a column"),
        ({"center": (2, 3)}, "give --crop too"),
        ({"orientation": "sideways"}, "flip-rows"),
    ],
)
def test_senseless_options(options, message):
    np.save("y.npy", COUNTS[0])
    with pytest.raises(ValueError, match=message):
        load_problem("y.npy", **HOLOGRAM, **options)


@pytest.mark.parametrize("name", MOUNTS)
def test_each_orientation_with_an_offset_centre(name):
    marked = np.zeros((20, 24))
    marked[3 + 6, 1 + 7] = 1
    wide = np.pad(np.fft.fftshift(COUNTS, axes=(1, 2)), ((0, 0), (3, 5), (1, 8)))
    np.save("y.npy", MOUNTS[name](wide))
    (center,) = np.argwhere(MOUNTS[name](marked))
    options = {"orientation": name, "center": center, "masks": MASKS}
    with pytest.raises(ValueError, match=r"needs \(12, 15\); check --crop"):
        load_problem("y.npy", **options)
    assert_clean(load_problem("y.npy", crop=MOUNTS[name](COUNTS[0]).shape, **options))


def test_what_a_new_centre_pushes_off_the_detector_is_invalid():
    save_cxi("s.cxi", frames=np.roll(CENTERED, (2, -3), (1, 2)))
    problem = load_problem("s.cxi", center=(18, 13), probe=PROBE)
    assert problem.valid.sum() == 30 * 29 and misfit(problem) < 1e-4


def test_cropping_a_pattern_coarsens_the_object():
    save_cxi("s.cxi")
    np.savez("s.npz", intensity=PATTERNS, positions=CORNERS)
    for source, known in (("s.cxi", {}), ("s.npz", {"pixel_size": PIXEL})):
        problem = load_problem(source, crop=(16, 32), probe=PROBE, **known)
        assert np.allclose(problem.pixel_size, (2 * PIXEL, PIXEL), rtol=1e-6, atol=0)
        assert misfit(problem, OBJECT[::2]) < 0.03


def test_binning_a_pattern_narrows_the_probes_window():
    save_cxi("s.cxi")
    problem = load_problem("s.cxi", bin=2, probe=PROBE)
    assert problem.valid is None and np.allclose(problem.y.sum(), PATTERNS.sum())
    assert np.allclose(problem.pixel_size, PIXEL, rtol=1e-6, atol=0)
    # DC is a quarter of a bin off the middle of its bin, which tilts the object.
    ramp = np.exp(-2j * np.pi * 0.5 / 32 * np.indices(OBJECT.shape).sum(0))
    assert misfit(problem, (OBJECT * ramp)[8:, 8:]) < 0.1


def test_a_near_field_scan_follows_its_frames():
    near = tp.Propagation((32, 32), **HOLOGRAM | {"distances": 5e-6})
    operator = tp.Ptychography(PROBE, CORNERS, propagator=near)
    tp.io.save_problem("p.npz", operator.measure(OBJECT), operator, truth=OBJECT)
    assert misfit(load_problem("p.npz", crop=24), OBJECT[4:, 4:]) < 0.01
    coarse = OBJECT.reshape(len(OBJECT) // 2, 2, -1, 2).mean((1, 3))
    assert misfit(load_problem("p.npz", bin=2), coarse) < 0.07


def test_an_oblong_pixel_is_transposed_with_its_frames():
    np.save("y.npy", COUNTS[0])
    problem = load_problem("y.npy", orientation=4, **HOLOGRAM | {"pixel_size": (1e-6, 2e-6)})
    assert problem.y.shape == (15, 12) and problem.pixel_size == (2e-6, 1e-6)


@cut_short
@pytest.mark.parametrize(("mount", "tried"), [("flip-rows", None), ("transpose-flip-rows", 5)])
def test_a_poor_fit_names_the_orientation_that_cures_it(mount, tried):
    save_cxi("s.cxi", frames=MOUNTS[mount](CENTERED).astype(np.float32))
    options = {"probe_guess": PROBE.astype(np.complex64)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        poor = load_problem("s.cxi", orientation=tried, **options).reconstruct(max_iterations=15)
    advice = re.search(r"--orientation (\S+)", poor.notes[-1])[1]
    assert advice == mount and str(caught[-1].message) == poor.notes[-1]
    good = load_problem("s.cxi", orientation=advice, **options).reconstruct(max_iterations=15)
    assert good.residual < poor.residual / 3 and "orientation" not in "".join(good.notes)


@cut_short
def test_noise_is_not_blamed_on_the_orientation():
    save_cxi("s.cxi", frames=np.random.default_rng(0).poisson(30 * CENTERED))
    result = load_problem("s.cxi", probe=PROBE).reconstruct(max_iterations=15)
    assert result.residual > 0.1 and "orientation" not in "".join(result.notes)


def test_the_measured_flat_fields(outside_data):
    folder = outside_data("bead_hologram")
    bead = load_problem(folder, flat=folder / "bg*.jpg", bin=2, **HOLOGRAM)
    assert bead.y.shape == (256, 256) and abs(bead.y.median() - 1) < 0.01
    folder = outside_data("focus_stack")
    lengths = HOLOGRAM | {"distances": np.linspace(-1e-4, 1e-4, 11)}
    stack = load_problem(folder / "frames", flat=folder / "Reference.png", **lengths)
    raw = [
        np.asarray(Image.open(folder / n)) for n in ("frames/On Axis - z=0.png", "Reference.png")
    ]
    assert torch.allclose(stack.y[5], torch.tensor(raw[0] / raw[1]).float())


@cut_short
def test_without_a_probe_half_a_turn_is_named_as_a_twin():
    save_cxi("s.cxi", frames=MOUNTS["transpose"](CENTERED).astype(np.float32))
    with pytest.warns(tp.ReconstructionWarning, match="fits about as well"):
        note = load_problem("s.cxi").reconstruct(max_iterations=10).notes[-1]
    assert set(re.findall(r"transpose[\w-]*", note)) == {"transpose", "transpose-flip-both"}
