"""Other programs' layouts, written here with h5py alone."""

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torchphase as tp
from tests.io import scans
from tests.io.forms import COUNTS, MASKS
from tests.io.scans import (
    CENTERED,
    CORNERS,
    DETECTOR,
    PIXEL,
    PROBE,
    SOURCE,
    assert_scan,
    misfit,
    save_cxi,
    save_hdf5,
)
from torchphase.cli import main
from torchphase.io import load_problem
from torchphase.io.guards import MAX_BYTES
from torchphase.io.loading.fields import collect
from torchphase.io.loading.framing import Framing
from torchphase.io.loading.geometry import resolve

pytestmark = pytest.mark.usefixtures("scratch")

BASIS = np.array([[0, -1, 0], [-1, 0, 0]]) * scans.DETECTOR_PIXEL
NO_PIXELS = {f"{DETECTOR}/x_pixel_size": None, f"{DETECTOR}/y_pixel_size": None}
TRANSLATION = "entry_1/sample_1/geometry_1/translation"


def fields_of(path, **given):
    found = collect(path, given, None, MAX_BYTES)
    return resolve(found, Framing.checked(found.data.values.shape[-2:], None, None, None, 1))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {f"{SOURCE}/energy": None, f"{SOURCE}/wavelength": scans.WAVELENGTH},
        {f"{DETECTOR}/distance": None, f"{DETECTOR}/corner_position": [1e-3, 1e-3, 2.0]},
        NO_PIXELS | {f"{DETECTOR}/basis_vectors": BASIS},
        NO_PIXELS | {f"{DETECTOR}/basis_vectors": BASIS.T},
        {
            TRANSLATION: None,
            f"{DETECTOR}/basis_vectors": -BASIS[::-1],
            "entry_1/data_1/translation": np.c_[-CORNERS * PIXEL, np.ones(25)],
        },
        {"entry_1/data_1/data": None},
        {f"{DETECTOR}/data": CENTERED + 7, f"{DETECTOR}/data_dark": np.full((32, 32), 7)},
    ],
)
def test_a_cxi_scan(changes):
    save_cxi("s.cxi", changes)
    problem = load_problem("s.cxi", probe=PROBE)
    assert_scan(problem)
    assert misfit(problem) < 1e-4 and not problem.notes


def test_an_energy_in_electron_volts_needs_its_unit_or_a_wavelength():
    save_cxi("s.cxi", {f"{SOURCE}/energy": 12.39841984})
    with pytest.raises(ValueError, match="give --wavelength, or the object's --pixel-size"):
        load_problem("s.cxi")
    assert_scan(load_problem("s.cxi", wavelength=scans.WAVELENGTH))
    assert_scan(load_problem("s.cxi", pixel_size=PIXEL))
    with h5py.File("s.cxi", "r+") as file:
        file[f"{SOURCE}/energy"].attrs["units"] = "keV"
    assert_scan(load_problem("s.cxi"))


@pytest.mark.parametrize(
    ("data", "mask", "harmless"),
    [
        ("entry_1/data_1/data", f"{DETECTOR}/mask", 0x1000),
        ("entry/data/data", "entry/instrument/detector/detectorSpecific/pixel_mask", 2**31),
    ],
)
def test_a_set_bit_in_a_detectors_mask_is_bad(data, mask, harmless):
    bits = np.zeros((12, 15), np.uint32)
    bits[0, :4] = 1, 4, harmless, harmless + 2
    save_hdf5("s.h5", {data: COUNTS, mask: bits})
    np.save("y.npy", COUNTS)
    for source, valid in (("s.h5", None), ("y.npy", f"s.h5:/{mask}"), ("y.npy", "s.h5")):
        problem = load_problem(source, masks=MASKS, valid=valid)
        assert (~problem.valid).nonzero().tolist() == [[0, 0], [0, 1], [0, 3]]


def test_a_diverging_beam_is_scaled_to_a_plane_wave():
    magnification = (0.02 + scans.DISTANCE) / 0.02
    pixel = scans.DETECTOR_PIXEL / magnification
    squares = np.add.outer(*[np.fft.fftfreq(32, pixel) ** 2] * 2)
    transfer = np.exp(-1j * np.pi * scans.WAVELENGTH * scans.DISTANCE / magnification * squares)
    frames = np.abs(np.fft.ifft2(np.fft.fft2(scans.WAVES) * transfer)) ** 2
    save_cxi("s.cxi", frames=frames, pixel=pixel)
    assert "--focus-distance" in load_problem("s.cxi").notes[0]
    problem = load_problem("s.cxi", focus_distance=0.02, probe=PROBE)
    assert misfit(problem) < 1e-4 and not problem.notes
    assert problem.pixel_size == pytest.approx((pixel, pixel), abs=0, rel=1e-9)


def test_holograms_in_a_diverging_beam_need_one_magnification():
    np.save("y.npy", np.ones((2, 64, 64)))
    lengths = {"wavelength": 5e-7, "pixel_size": 4e-6, "focus_distance": 0.01}
    operator = load_problem("y.npy", distances=0.03, **lengths).operator
    assert (operator.distances, *operator.pixel_size) == pytest.approx((0.0075, 1e-6, 1e-6))
    assert load_problem("y.npy", distances=[0.03, 0.0301], **lengths).y.shape == (2, 64, 64)
    with pytest.raises(ValueError, match="magnified from 4 to 5 times"):
        load_problem("y.npy", distances=[0.03, 0.04], **lengths)
    np.savez("p.npz", intensity=np.ones((8, 8)), z_eff=1e-3)
    with pytest.raises(ValueError, match="z_eff, already scaled"):
        load_problem("p.npz", **lengths)


def test_the_measured_cxi_gives_the_problem_of_its_npz(outside_data):
    read = load_problem(outside_data("ptycho_near_field.cxi"), focus_distance=3.65e-3)
    known = load_problem(outside_data("ptycho_near_field.npz"))
    assert torch.equal(read.y, known.y) and torch.equal(read.valid, known.valid)
    assert torch.allclose(read.operator.positions, known.operator.positions, atol=1e-3)
    for name in ("wavelength", "pixel_size", "distances"):
        lengths = (getattr(problem.operator.propagator, name) for problem in (read, known))
        assert np.allclose(*lengths, rtol=1e-6, atol=0)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_ptylab_scan(transposed):
    encoder = CORNERS * PIXEL - 0.02
    arrays = {"wavelength": [scans.WAVELENGTH], "dxd": scans.DETECTOR_PIXEL, "zo": [[2.0]]}
    arrays |= {"ptychogram": CENTERED, "encoder": encoder}
    if transposed:
        arrays |= {"ptychogram": CENTERED.swapaxes(1, 2), "encoder": encoder.T, "orientation": 4}
    save_hdf5("s.hdf5", arrays)
    assert_scan(load_problem("s.hdf5"))


def test_a_ptylab_led_array():
    arrays = {"wavelength": 6e-7, "dxd": 6e-6, "zled": 0.04, "magnification": 4, "NA": 0.1}
    lamps = [[0, 0], [0.03, 0], [0, -0.03]]
    save_hdf5("s.hdf5", arrays | {"ptychogram": np.ones((3, 8, 8)), "encoder": lamps})
    fields = fields_of("s.hdf5")
    assert np.allclose(fields.pop("directions"), [[0, 0], [-0.6, 0], [0, 0.6]])
    assert {name: value.item() for name, value in fields.items()} == pytest.approx(
        {"wavelength": 6e-7, "pixel_size": 1.5e-6, "numerical_aperture": 0.1}
    )


def save_parameters(path, probe, **more):
    down, across = (CORNERS * PIXEL + 0.005).T
    arrays = {"probe_position_y_m": down, "probe_position_x_m": across, "probe": probe}
    save_hdf5(path, arrays | more)
    with h5py.File(path, "r+") as file:
        file["probe"].attrs.update(pixel_width_m=PIXEL, pixel_height_m=PIXEL)


def test_the_two_files_of_ptychodus(scratch):
    save_hdf5("s_dp.hdf5", {"dp": np.concatenate([CENTERED[:1], CENTERED])})
    save_parameters("other.h5", PROBE[None, None], probe_position_indexes=np.arange(1, 26))
    with pytest.raises(ValueError, match="--parameters"):
        load_problem("s_dp.hdf5")
    assert_scan(load_problem("s_dp.hdf5", parameters="other.h5"))
    (scratch / "other.h5").rename("s_para.hdf5")
    problem = load_problem("s_dp.hdf5")
    assert misfit(problem) < 1e-4 and problem.refine == ("probe",)
    assert main(["reconstruct", ".", "-o", "out", "--iterations", "1"]) == 0
    assert [file.name for file in (scratch / "out").iterdir()] == ["s_dp.npz"]


def test_the_incoherent_modes_of_ptychodus_are_passed_on():
    modes = np.arange(1, 7).reshape(2, 3, 1, 1) * PROBE
    save_hdf5("s_dp.hdf5", {"dp": CENTERED})
    save_parameters("s_para.hdf5", modes)
    assert np.array_equal(fields_of("s_dp.hdf5")["probe_guess"], modes[0])


def test_positions_far_from_zero_make_a_small_object_unless_we_wrote_them():
    for offset in (3e8, -3e8):
        np.savez("p.npz", intensity=scans.PATTERNS, positions=CORNERS + offset + 0.25)
        assert np.array_equal(load_problem("p.npz").operator.positions, CORNERS + 0.25)
    operator = tp.Ptychography(PROBE, CORNERS + 200.0)
    tp.io.save_problem("ours.npz", scans.PATTERNS, operator)
    assert torch.equal(load_problem("ours.npz").operator.positions, operator.positions)


def test_a_defocus_is_not_taken_for_the_distance_of_holograms():
    lengths = {"wavelength": 5e-7, "pixel_size": 2e-6}
    scipy.io.savemat("last.mat", {"images": np.ones((8, 8, 9)), "z": 1e-5})
    np.savez("first.npz", images=np.ones((3, 8, 8)) * [[[1]], [[0.5]], [[0.01]]], z=1e-5)
    for source, count in (("last.mat:images", 9), ("first.npz:images", 3)):
        with pytest.raises(ValueError, match=r"single 'z'.*LED.*--distances"):
            load_problem(source, **lengths)
        assert load_problem(source, distances=1e-5, **lengths).y.shape == (count, 8, 8)
    np.savez("batch.npz", intensity=np.ones((3, 8, 8)), z=1e-5)
    assert "guessed distances from 'z'" in load_problem("batch.npz", **lengths).understood


def test_the_measured_led_frames_are_not_holograms(outside_data):
    source = f"{outside_data('fpm/bloodsmear_green.mat')}:imlow_HDR"
    with pytest.raises(ValueError, match=r"\(128, 128, 225\).*LED"):
        load_problem(source, wavelength=5.32e-7, pixel_size=1.845e-6)
