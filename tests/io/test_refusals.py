import pickle
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image

import torchphase as tp
from tests.io.forms import COUNTS, MASKS, OP, save_mat73
from torchphase import io

pytestmark = pytest.mark.usefixtures("scratch")

WRITERS = {
    "y.npy": lambda path: np.save(path, COUNTS),
    "y.npz": lambda path: np.savez(path, intensity=COUNTS),
    "y.mat": lambda path: scipy.io.savemat(path, {"intensity": COUNTS}),
    "y73.mat": lambda path: save_mat73(path, intensity=COUNTS),
    "y.tif": lambda path: tifffile.imwrite(path, COUNTS),
    "pages.tif": lambda path: [
        tifffile.imwrite(path, f, append=True, metadata=None) for f in COUNTS
    ],
    "y.png": lambda path: Image.fromarray(COUNTS[0]).save(path),
}


def refused(message, read, *arguments, **options):
    with pytest.raises(ValueError, match=message) as caught:
        read(*arguments, **options)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("share", [0, 0.01, 0.3, 0.55, 0.7])
@pytest.mark.parametrize("name", WRITERS)
def test_truncated_and_empty_files(scratch, name, share):
    WRITERS[name](name)
    content = (scratch / name).read_bytes()
    (scratch / name).write_bytes(content[: int(share * len(content))])
    refused(f"{name}.*(empty|truncated)", io.read_array, name)


@pytest.mark.parametrize("name", WRITERS)
def test_the_size_limit_can_be_moved(name):
    WRITERS[name](name)
    refused("past the limit.*max_bytes", io.read_array, name, max_bytes=300)
    assert io.read_array(name, max_bytes=10_000).shape[-2:] == (12, 15)


def test_a_declared_size_is_checked_before_any_memory_is_taken():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    with zipfile.ZipFile("y.npz", "w") as archive, archive.open("intensity.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File("y.h5", "w") as file:
        file.create_dataset("intensity", (10**6, 10**6), "f4", chunks=(8, 8))
    np.savez(
        "far.npz",
        intensity=np.ones((2, 4, 4)),
        probe=np.ones((4, 4)),
        positions=[[0, 0], [1e6, 1e6]],
    )
    for name in ("y.npz", "y.h5", "far.npz"):
        refused("past the limit", io.load_problem, name)


class Marker:
    """Unpickling this makes a file."""

    def __reduce__(self):
        return open, ("ran", "w")


def test_pickles_are_never_opened(scratch):
    np.save("y.npy", np.array([Marker()]))
    np.savez("y.npz", intensity=np.array([Marker()]), masks=MASKS)
    (scratch / "y.pkl").write_bytes(pickle.dumps(Marker()))
    torch.save({"state_dict": Marker()}, "s.ckpt")
    for name in ("y.npy", "y.npz", "y.pkl"):
        refused("pickle", io.load_problem, name)
    refused("pickle", io.load_solver, "s.ckpt")
    assert not (scratch / "ran").exists()


@pytest.mark.parametrize("path", ["builtins.open", "torchphase.io.load_solver", "torch.nn.Linear"])
def test_a_checkpoint_can_name_only_our_classes(scratch, path):
    io.save_solver("s.ckpt", tp.AmplitudeLBFGS())
    content = torch.load("s.ckpt", weights_only=True)
    content["torchphase"]["solver"] = {
        "class_path": path,
        "init_args": {"file": "ran", "mode": "w"},
    }
    torch.save(content, "s.ckpt")
    refused("not a class that torchphase can build", io.load_solver, "s.ckpt")
    assert not (scratch / "ran").exists()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"frames": COUNTS, "masks": MASKS}, "no 'intensity'.*keys are frames, masks"),
        ({"intensity": COUNTS, "codes": MASKS}, "keys are intensity, codes.*--masks"),
        ({"intensity": COUNTS[1:], "masks": MASKS}, r"\(4, 12, 15\).*5, 12, 15"),
        ({"intensity": MASKS, "masks": MASKS}, "must be real"),
        ({"intensity": COUNTS, "amplitude": COUNTS, "masks": MASKS}, "both intensity and amp"),
        ({"intensity": COUNTS, "masks": MASKS, "valid": np.ones(7)}, "valid has shape"),
        ({"intensity": COUNTS, "masks": MASKS, "truth": MASKS}, "truth has shape"),
        ({"intensity": COUNTS, "z": [1e-3] * 5}, "wavelength and pixel_size"),
        ({"intensity": COUNTS, "masks": MASKS, "format_version": 2}, "upgrade"),
    ],
)
def test_senseless_problem_files(arrays, message):
    np.savez("p.npz", **arrays)
    refused(message, io.load_problem, "p.npz")


def test_frames_of_different_sizes(scratch):
    np.save("1.npy", COUNTS[0])
    np.save("2.npy", COUNTS[0, 1:])
    refused(r"2\.npy has shape \(11, 15\)", io.load_problem, scratch, operator=OP)
