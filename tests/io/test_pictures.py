import dataclasses

import numpy as np
import pytest
import tifffile
import torch

import torchphase as tp
from tests.io.forms import X, cut_short
from torchphase import io
from torchphase.plotting.phases import level_phase
from torchphase.plotting.results import result_figure

pytestmark = [pytest.mark.usefixtures("scratch"), cut_short]

ROWS, COLUMNS = torch.meshgrid(torch.arange(48.0), torch.arange(60.0), indexing="ij")
BUMP = 9 * torch.exp(-((ROWS - 24) ** 2 + (COLUMNS - 30) ** 2) / 40)


def result_with(x, pixel_size):
    op = tp.CodedDiffraction.random(x.shape[-2:], 8, seed=0)
    result = tp.reconstruct(op.measure(x), op, max_iterations=0)
    return dataclasses.replace(result, x=x, pixel_size=pixel_size)


def drawn(result, unwrap=False):
    return result_figure(result, unwrap).axes


def test_a_wrapped_ramp_is_found_where_there_is_light():
    light = (COLUMNS < 45).float()
    phase = torch.where(light > 0, 0.83 * ROWS - 2.1 * COLUMNS + 1, 0)
    levelled, ramp = level_phase(torch.polar(torch.where(light > 0, 1, torch.nan), phase))
    assert levelled.angle()[light > 0].abs().max() < 0.01
    assert ramp == pytest.approx(0.83 * 48 + 2.1 * 60, abs=0.02)


def test_the_phase_is_levelled_and_unwrapped_on_request():
    result = result_with(torch.exp(1j * (BUMP + 0.4 * COLUMNS)), None)
    assert drawn(result)[1].images[0].get_array().max() <= np.pi
    panel = drawn(result, unwrap=True)[1]
    assert np.abs(panel.images[0].get_array() - BUMP.numpy()).max() < 0.1
    assert "ramp of 24.0" in panel.get_title() and not panel.artists


def test_the_scale_bar_is_as_long_as_it_says():
    panel = drawn(result_with(torch.exp(1j * BUMP), (8e-7, 4e-7)))[0]
    bar, label = panel.artists[0].size_bar, panel.artists[0].txt_label
    ends = panel.transData.inverted().transform(bar.get_window_extent())
    assert label.get_text() == "5 µm" and np.ptp(ends[:, 0]) == pytest.approx(12.5)
    assert panel.get_aspect() == 2


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128, torch.float32])
@pytest.mark.parametrize("batch", [(), (3,), (2, 1)])
def test_a_tiff_gives_imagej_its_pixel_and_us_the_whole_result(batch, dtype):
    x = (1 + torch.rand(*batch, 12, 15, generator=torch.manual_seed(0), dtype=dtype)).to(dtype)
    result = dataclasses.replace(result_with(x, (2e-6, 1.25e-6)), notes=("a = b\nλ",))
    io.save_result("r.tif", result)
    with tifffile.TiffFile("r.tif") as file:
        assert (file.imagej_metadata["unit"], file.pages[0].resolution) == ("micron", (0.8, 0.5))
        assert file.imagej_metadata["images"] == len(file.pages)
    stored = io.load_result("r.tif")
    assert stored["x"].shape == x.shape and stored["x"].dtype in (np.float32, np.complex64)
    assert tp.relative_error(stored["x"], x, 2).max() < 1e-6
    assert stored["notes"] == ["a = b\nλ"] and stored["pixel_size"].tolist() == [2e-6, 1.25e-6]


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_the_pixel_size_goes_from_the_problem_to_the_result_file(suffix):
    lengths = {"wavelength": 5e-7, "pixel_size": 3e-6, "distances": [0, 1e-4, 2.5e-4, 6e-4]}
    np.save("y.npy", tp.Propagation(X.shape, **lengths).measure(1 + X))
    problem = io.load_problem("y.npy", **lengths)
    io.save_result(f"r{suffix}", problem.reconstruct(max_iterations=1))
    assert io.load_result(f"r{suffix}")["pixel_size"].tolist() == [3e-6, 3e-6]
