"""Each form must give exactly the clean problem, and so the clean result."""

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image

import torchphase as tp
from tests.io.forms import COUNTS, MASKS, OP, assert_clean, last, save_mat73
from torchphase.io import load_problem, read_array

pytestmark = pytest.mark.usefixtures("scratch")


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_npz(path, **arrays):
    with open(path, "wb") as file:
        np.savez_compressed(file, **arrays)


def save_mat(path, **arrays):
    scipy.io.savemat(path, arrays, appendmat=False)


@pytest.mark.parametrize("name", ["p.mat", "Messung ä.DAT"])
@pytest.mark.parametrize("order", [np.asarray, last, np.asfortranarray])
@pytest.mark.parametrize("save", [save_npz, save_mat, save_mat73, save_hdf5])
def test_one_file_of_any_kind_is_found_by_content(save, order, name):
    save(name, Intensity=order(COUNTS), MASKS=order(MASKS))
    assert_clean(load_problem(name))


def frames(save, suffix):
    def write(folder):
        (folder / "frames").mkdir()
        for number, frame in zip((1, 2, 10, 11, 100), COUNTS, strict=True):
            save(folder / "frames" / f"frame{number}{suffix}", frame)
        (folder / "frames" / "notes.txt").write_text("exposure 1 s")
        (folder / "frames" / f"._frame1{suffix}").write_bytes(b"\0\5")

    return write


def save_picture(path, frame):
    Image.fromarray(frame).save(path, "PNG")


def appended(folder):
    for frame in COUNTS:
        tifffile.imwrite(folder / "y.tif", frame, append=True)


def compressed(folder):
    first, *rest = map(Image.fromarray, COUNTS)
    first.save(folder / "y.tif", save_all=True, append_images=rest, compression="tiff_lzw")


def cxi(folder):
    link = h5py.SoftLink("/entry_1/detector/data")
    save_hdf5(folder / "y.cxi", **{"entry_1/detector/data": COUNTS, "entry_1/data_1/data": link})


@pytest.mark.parametrize(
    ("write", "source"),
    [
        (lambda f: np.save(f / "y.npy", COUNTS.astype(">u2")), "y.npy"),
        (lambda f: save_hdf5(f / "y.h5", **{"entry/data": COUNTS, "b": 1}), "y.h5:/Entry/data"),
        (lambda f: save_mat(f / "y.mat", shots=last(COUNTS)), "y.mat"),
        (lambda f: tifffile.imwrite(f / "y.TIF", COUNTS, byteorder=">"), "y.TIF"),
        (appended, "y.tif"),
        (compressed, "y.tif"),
        (cxi, "y.cxi"),
        (frames(tifffile.imwrite, ".tif"), "frames"),
        (frames(save_picture, ".PNG"), "frames"),
        (frames(np.save, ".npy"), "frames/frame*.npy"),
    ],
)
def test_measurements_beside_matlab_masks(scratch, write, source):
    write(scratch)
    save_mat("masks.mat", M=last(MASKS))
    assert_clean(load_problem(source, masks="masks.mat"))


def test_32_bit_counts_keep_every_digit():
    counts = COUNTS.astype(np.uint32) * 65536 + 1
    tifffile.imwrite("y.tif", counts)
    assert_clean(load_problem("y.tif", masks=MASKS), counts)


def test_amplitudes_centring_and_phases():
    stored = np.fft.fftshift(np.sqrt(COUNTS.astype(float)), axes=(1, 2))
    np.savez("a.npz", amplitude=stored, masks=np.angle(MASKS))
    np.save("a.npy", stored)
    for problem in (
        load_problem("a.npz", centered=True, phase_masks=True),
        load_problem("a.npy", centered=True, amplitude=True, masks=MASKS),
    ):
        problem.y = problem.y.round()
        assert_clean(problem)


def test_dark_frames_saturation_and_valid_pixels():
    np.save("y.npy", COUNTS)
    np.save("dark.npy", np.stack([np.full((12, 15), level, np.uint16) for level in (900, 1100)]))
    good = np.arange(15) != 3
    Image.fromarray(np.tile(good, (12, 1))).save("valid.png")
    problem = load_problem("y.npy", masks=MASKS, dark="dark.npy", valid="valid.png", saturation=6e4)
    assert_clean(problem, COUNTS - 1000.0)
    assert problem.y.min() < 0  # and not wrapped around
    assert np.array_equal(problem.valid, (COUNTS < 6e4) & good)


def test_a_matlab_batch_of_colour_planes():
    batch = np.stack([COUNTS, COUNTS // 2, COUNTS // 3])
    save_mat("p.mat", intensity=batch.transpose(2, 3, 1, 0), masks=last(MASKS))
    assert_clean(load_problem("p.mat"), batch)


def test_doubtful_shapes_are_asked_about():
    cube = np.arange(216.0).reshape(6, 6, 6)
    save_mat("p.mat", intensity=cube, masks=cube)
    with pytest.raises(ValueError, match="--stack-axis"):
        load_problem("p.mat")
    assert np.array_equal(load_problem("p.mat", stack_axis="first").y, cube)
    assert np.array_equal(last(load_problem("p.mat", stack_axis="last").y.numpy()), cube)


@pytest.mark.parametrize("orientation", ["row", "column"])
def test_matlab_vectors(orientation):
    op = tp.GaussianOperator(4, 30, seed=0)
    y = op.measure(torch.ones(4))
    arrays = {"intensity": y, "matrix": op.matrix, "truth": torch.ones(4), "valid": y > 0}
    scipy.io.savemat("p.mat", {k: v.numpy() for k, v in arrays.items()}, oned_as=orientation)
    problem = load_problem("p.mat")
    assert torch.equal(problem.y, y) and problem.valid.shape == (30,)
    assert tp.relative_error(problem.reconstruct().x, problem.truth) < 2e-5


def test_the_files_operator_comes_before_the_fallback():
    np.savez("p.npz", intensity=COUNTS, masks=MASKS)
    np.save("y.npy", COUNTS)
    assert load_problem("p.npz", operator=OP).operator is not OP
    assert load_problem("y.npy", operator=OP).operator is OP
    assert load_problem("y.npy", operator=OP, support=np.ones((12, 15))).operator is OP


def test_the_measured_cxi_holds_the_frames_of_its_npz(outside_data):
    stored = np.load(outside_data("ptycho_near_field.npz"))["intensity"]
    assert np.array_equal(read_array(outside_data("ptycho_near_field.cxi")), stored)
