"""Autofocus, on holograms that are made with NumPy."""

import warnings

import numpy as np
import pytest

import torchphase as tp
from tests.cases import OPTICS, photograph
from tests.reconstruction.scenes import microscope

SIDE = 64


def holograms(x, distances, random, wavelength=5e-7, pixel_size=2e-6):
    f = np.fft.fftfreq(len(x), pixel_size)
    turns = np.multiply.outer(distances, np.sqrt(wavelength**-2 - f[:, None] ** 2 - f**2))
    waves = np.fft.ifft2(np.fft.fft2(x) * np.exp(2j * np.pi * turns))
    return random.poisson(2000 * abs(waves) ** 2).astype("f4")


def spheres(random):
    """The thickness of a few equal spheres, which is 1 at their centres."""
    places, radius = np.indices((SIDE, SIDE)).transpose(1, 2, 0), random.uniform(2.5, 5)
    squares = (((places - at) ** 2).sum(-1) for at in random.uniform(8, SIDE - 8, (4, 2)))
    return sum(np.sqrt(np.clip(1 - square / radius**2, 0, None)) for square in squares)


def focused(y, given, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No clear focus", tp.ReconstructionWarning)
        return tp.autofocus(y, tp.Propagation(y.shape[-2:], distances=given, **OPTICS), **options)


@pytest.mark.parametrize(
    ("kind", "true", "given"),
    [
        ("dark", [4e-4], [0]),
        ("phase", [4e-4], [3e-4]),
        ("both", [4e-4, 5e-4, 6.5e-4], [5e-4, 6e-4, 7.5e-4]),
    ],
)
def test_a_picture_is_focused(kind, true, given):
    picture = photograph(96).numpy()
    dark, phase = 1 - 0.7 * picture, np.exp(1j * picture.T)
    x = {"dark": dark, "phase": phase, "both": dark * phase}[kind]
    focus = focused(holograms(x, true, np.random.default_rng(0)), given)
    assert focus.is_clear and focus.operator.distances == pytest.approx(true, abs=1e-5)
    assert focus.distances.shape == focus.sharpness.shape == (128,)


@pytest.mark.parametrize(("kind", "least_right"), [("specks", 6), ("beads", 0)])
def test_a_bright_spot_is_seldom_taken_for_the_focus(kind, least_right):
    errors = []
    for seed in range(10):
        random = np.random.default_rng(seed)
        height, true = spheres(random), random.uniform(1.2e-4, 4e-4)
        x = 1 - 0.8 * (height > 0) if kind == "specks" else np.exp(1.5j * height)
        focus = focused(holograms(x, true, random), 0)
        errors += [abs(focus.distance / true - 1)] * focus.is_clear
    assert sum(error > 0.1 for error in errors) <= 1
    assert sum(error < 0.1 for error in errors) >= least_right


def test_a_focus_outside_the_range_is_named_and_the_advice_helps():
    random = np.random.default_rng(0)
    y = holograms(1 - 0.8 * (spheres(random) > 0), 2e-4, random)
    with pytest.warns(tp.ReconstructionWarning, match=r"outside, at 0\.000(19|2).*search="):
        focus = tp.autofocus(y, tp.Propagation(y.shape, distances=6e-4, **OPTICS))
    assert focus.distance == 6e-4
    assert focused(y, 6e-4, search=(1e-4, 1e-3)).distance == pytest.approx(2e-4, abs=1e-5)


def test_noise_and_an_empty_frame_have_no_focus():
    for y in (np.random.default_rng(0).poisson(100, (SIDE, SIDE)), np.ones((SIDE, SIDE))):
        focus = focused(y.astype("f4"), 3e-4)
        assert focus.distance == 3e-4 and not focus.is_clear


@pytest.mark.parametrize(
    "guess", [{"focus_distance": 3.3e-3, "distances": 36.7e-3}, {"focus_distance": 4e-3}]
)
def test_the_focus_of_a_diverging_beam_sets_the_magnification(scratch, guess):
    random = np.random.default_rng(0)
    x = 1 - 0.7 * photograph(96).numpy()
    np.save("y.npy", holograms(x, 36e-3 / 10, random, 1e-7, 24e-6 / 10))
    search = True if "distances" in guess else (0.1, 0.8)  # at the pixel that is first assumed
    problem = tp.io.load_problem(
        "y.npy", wavelength=1e-7, pixel_size=24e-6, autofocus=search, **guess
    )
    assert problem.pixel_size == pytest.approx((2.4e-6, 2.4e-6), rel=0.02)
    assert problem.operator.distances == pytest.approx(3.6e-3, rel=0.02)
    assert float(problem.understood.split("magnification ")[1].split(";")[0]) == pytest.approx(
        10, rel=0.02
    )


@pytest.mark.parametrize("defocus", [-1.3e-4, 7e-5])
def test_the_defocus_of_an_led_array(defocus):
    y, op = microscope(0, 5, defocus=defocus)
    focus = tp.autofocus(y, op)
    assert focus.is_clear and focus.distance == pytest.approx(defocus, abs=1e-5)
    assert float(focus.operator.defocus) == pytest.approx(focus.distance) and op.defocus == 0
