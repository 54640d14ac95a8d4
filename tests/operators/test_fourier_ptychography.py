import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchphase as tp
from benchmarks.instruments import specimen
from tests.cases import assert_near, normal

LENS = {"wavelength": 5e-7, "pixel_size": 1.8e-6, "numerical_aperture": 0.1}
STEP = 5e-7 / (1.8e-6 * 16)  # one pixel of the spectrum, as a sine


def imaged(x, sine, defocus):
    """Tilt the light, filter on the fine grid, and sample at the camera's pixels."""
    size, factor = len(x), len(x) // 16
    line = np.arange(size) * 1.8e-6 / factor
    tilted = x.numpy() * np.exp(2j * np.pi * (sine[0] * line[:, None] + sine[1] * line) / 5e-7)
    frequencies = np.fft.fftfreq(size, 1.8e-6 / factor)
    squares = frequencies[:, None] ** 2 + frequencies**2
    inside = squares <= (0.1 / 5e-7) ** 2
    lens = np.exp(2j * np.pi * defocus * (np.sqrt(5e-7**-2 - squares * inside) - 1 / 5e-7))
    return torch.from_numpy(np.fft.ifft2(np.fft.fft2(tilted) * lens * inside)[::factor, ::factor])


@given(st.integers(-12, 12), st.integers(-12, 12), st.floats(-5e-5, 5e-5))
def test_against_a_tilted_wave(row, column, defocus):
    sines = torch.tensor([[row * STEP, column * STEP]], dtype=torch.float64)
    op = tp.FourierPtychography(
        (16, 16), sines, defocus=defocus, pupil=torch.ones(16, 16).double(), upsampling=4, **LENS
    )
    x = normal(*op.signal_shape)
    assert_near(op(x)[0], imaged(x, sines[0].tolist(), defocus), 1e-7)


def test_a_direction_between_pixels_of_the_spectrum():
    """A small object in a field ten times as wide, which has the direction on its grid."""
    line = torch.arange(48.0) - 24
    x = torch.exp(-(line[:, None] ** 2 + line**2) / 12) * (1 + 0.3 * normal(48, 48))
    steps = np.fft.fftfreq(480, 1 / 48)
    inside = np.hypot(steps[:, None] + 2.3, steps + 1.4) <= 0.1 / STEP
    field = np.fft.ifft2(np.fft.fft2(x.numpy(), (480, 480)) * inside)[:48:3, :48:3]
    exact = torch.from_numpy(abs(field) ** 2)
    both = tp.FourierPtychography(
        (16, 16), [[2.3 * STEP, 1.4 * STEP], [2 * STEP, STEP]], upsampling=3, **LENS
    )
    between, rounded = (both.measure(x) - exact).flatten(1).norm(dim=1) / exact.norm()
    assert between < 0.04 and between < rounded / 2


def test_a_pupil_may_have_dc_in_the_middle_or_first():
    clear = tp.FourierPtychography((16, 16), [[0, 0]], **LENS)
    pupil = clear.pupil * normal(16, 16)
    for given_pupil in (pupil, torch.fft.ifftshift(pupil)):
        assert torch.equal(
            tp.FourierPtychography((16, 16), [[0, 0]], pupil=given_pupil, **LENS).pupil, pupil
        )


def test_led_directions():
    spiral = tp.led_directions(3, pitch=1.0, height=2.0, order="spiral")
    steps = torch.tensor(
        [[0, 0], [0, 1], [1, 1], [1, 0], [1, -1], [0, -1], [-1, -1], [-1, 0], [-1, 1.0]]
    )
    assert_near(spiral, -steps / (steps.square().sum(1, keepdim=True) + 4).sqrt(), 1e-6)
    raster = tp.led_directions((1, 2), pitch=1.0, height=2.0, offset=(0, 3), glass_thickness=0.5)
    for sine, place in zip(raster[:, 1].tolist(), (2.5, 3.5), strict=True):
        reach = 2 * math.tan(math.asin(-sine)) + 0.5 * math.tan(math.asin(-sine / 1.52))
        assert reach == pytest.approx(place, rel=1e-5)
    with pytest.raises(ValueError, match="raster"):
        tp.led_directions(4, pitch=1.0, height=2.0, order="spiral")


def microscope(**options):
    directions = tp.led_directions(5, pitch=5e-3, height=0.09, offset=(3e-4, 0))
    return tp.FourierPtychography((20, 20), directions, **LENS | options)


@pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")
@pytest.mark.parametrize("name", ["none", "pupil", "gains", "directions", "defocus"])
def test_reconstruction_and_refinement(name):
    model, truth = microscope(), microscope(defocus=2e-5 * (name in ("pupil", "defocus")))
    if name == "directions":
        truth.directions += 2e-3 * normal(25, 2).real
    if name == "gains":
        truth = tp.Detector(truth, gains=1 + 0.2 * normal(25).real.float())
    x = specimen(model.signal_shape, 0, phase=1.0)
    y = truth.measure(x)
    result = tp.reconstruct(y, model, refine=[name] * (name != "none"), max_iterations=250)
    assert result.residual < 2e-3 and result.pixel_size == (0.9e-6, 0.9e-6)
    assert_near(result.operator.measure(result.x), y, 0.02)
    if name == "none":  # only the frequencies that some frame sees can come back
        seen = model.balance(torch.float32, x.device).inverse.view(x.shape) > 0
        assert tp.relative_error(*(torch.fft.fft2(z)[seen] for z in (result.x, x))) < 0.02
    if name == "defocus":
        assert float(result.operator.defocus) == pytest.approx(2e-5, rel=0.02)


@pytest.mark.parametrize("options", [{"wavelength": 0.5}, {"pixel_size": 1.8}])
def test_lengths_in_the_wrong_unit_are_refused(options):
    with pytest.raises(ValueError, match=r"metres|magnification"):
        microscope(**options)


def aberration(down, across):
    """Astigmatism, coma and apodisation, of the sines over the numerical aperture."""
    squares = down**2 + across**2
    return np.exp(1j * (0.8 * down * across + 0.5 * squares * down) - 0.2 * squares)


def imaged_in_a_larger_field(x, sines, defocus, pupil):
    """On a grid twice as fine and as wide, with the pupil as a formula moved by each direction."""
    size, factor = 4 * len(x), 2 * len(x) // 16
    spectrum = np.pad(np.fft.fftshift(np.fft.fft2(np.tile(x.numpy(), (2, 2)))), len(x)) * 4
    line = np.fft.fftshift(np.fft.fftfreq(size, 1.8e-6 / factor)) * 5e-7
    frames = []
    for row, column in sines.tolist():
        down, across = np.meshgrid(line + row, line + column, indexing="ij")
        inside = down**2 + across**2 <= 0.1**2
        turns = defocus / 5e-7 * (np.sqrt(1 - (down**2 + across**2) * inside) - 1)
        lens = (
            inside * np.exp(2j * np.pi * turns) * pupil(down * inside / 0.1, across * inside / 0.1)
        )
        field = np.fft.ifft2(np.fft.ifftshift(spectrum * lens))
        frames.append(abs(field[::factor, ::factor][:16, :16]) ** 2)
    return torch.from_numpy(np.array(frames))


def stored(pupil):
    """The formula on the grid, and zero outside the aperture."""
    down, across = np.meshgrid(*[(np.arange(16) - 8) * STEP / 0.1] * 2, indexing="ij")
    return np.where(down**2 + across**2 <= 1, pupil(down, across), 0j)


@pytest.mark.parametrize("defocus", [0, 6e-5])
@pytest.mark.parametrize("pupil", [lambda down, across: 1, aberration], ids=["clear", "aberrated"])
def test_off_the_grid_against_a_finer_and_larger_field(pupil, defocus):
    sines = 3 * STEP * normal(40, 2).real
    op = tp.FourierPtychography(
        (16, 16), sines, defocus=defocus, pupil=stored(pupil), upsampling=3, **LENS
    )
    x = normal(48, 48)
    # The pixels that the edge cuts through are passed in part, so leave them dark at first.
    line = torch.fft.fftfreq(48, 1 / 48, dtype=torch.float64)
    for index, (row, column) in enumerate((sines / STEP).tolist()):
        depth = 0.1 / STEP - torch.hypot(line[:, None] + row, line + column)
        clean = torch.fft.ifft2(torch.fft.fft2(x) * (depth.abs() > 0.2))
        exact = imaged_in_a_larger_field(clean, sines[index : index + 1], defocus, pupil)[0]
        error = (op.measure(clean)[index] - exact).norm() / exact.norm()
        assert error < (0.02 if pupil is aberration else 1e-9)
    x = specimen((48, 48), 0).to(x.dtype)
    exact = imaged_in_a_larger_field(x, sines, defocus, pupil)
    assert ((op.measure(x) - exact).norm(dim=(1, 2)) / exact.norm(dim=(1, 2))).median() < 0.02


def test_an_empty_slide_is_flat_in_the_bright_field_and_black_in_the_dark_field():
    op = microscope(defocus=3e-5)
    bright = (op.directions.norm(dim=1) < 0.1).float()
    assert_near(
        op.measure(torch.ones(op.signal_shape)), bright[:, None, None].expand(25, 20, 20), 1e-5
    )


@pytest.mark.parametrize("centre", [2.0, 2.5, 2.73])
def test_frames_and_their_gradient_follow_a_direction_without_a_jump(centre):
    def frames(steps):
        sines = STEP * torch.stack([steps, torch.ones_like(steps)], 1)
        options = {"defocus": 4e-5, "pupil": stored(aberration), "upsampling": 3}
        op = tp.FourierPtychography((16, 16), torch.nn.Parameter(sines), **options, **LENS)
        return op.measure(normal(48, 48)), op.directions

    y, sines = frames(centre + torch.tensor([-1e-6, 1e-6], dtype=torch.float64))
    assert (y[1] - y[0]).norm() < 1e-4 * y[0].norm()
    slopes = torch.autograd.grad(y[:, 3, 4].sum(), sines)[0][:, 0] * STEP
    assert_near(slopes.mean(), (y[1, 3, 4] - y[0, 3, 4]) / 2e-6, 1e-3)


def test_refinement_brings_an_led_across_the_edge_of_the_aperture():
    crossed = 0
    for seed in range(3):
        model, truth = microscope(), microscope()
        for op, sine in (model, 0.1035), (truth, 0.0965):
            op.directions[14] = torch.tensor([0, -sine])
        y = truth.measure(specimen(model.signal_shape, seed, phase=1.0))
        with warnings.catch_warnings(category=tp.ReconstructionWarning, action="ignore"):
            found = tp.reconstruct(y, model, refine=["directions"], max_iterations=40).operator
        crossed += found.directions[14].norm() < 0.1
    assert crossed >= 2


def test_what_a_subclass_adds_to_the_aperture_counts_off_the_grid():
    class Aberrated(tp.FourierPtychography):
        def aperture(self):
            return super().aperture() * torch.from_numpy(stored(aberration))

    arguments, x = ((16, 16), 3 * STEP * normal(5, 2).real), normal(48, 48)
    options = LENS | {"defocus": 3e-5, "upsampling": 3}
    own = Aberrated(*arguments, pupil=stored(lambda down, across: 1), **options)
    assert_near(own(x), tp.FourierPtychography(*arguments, pupil=stored(aberration), **options)(x))
