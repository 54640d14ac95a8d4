"""Frames that stay in their file give what frames in memory give."""

import gc

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchphase as tp
from tests.reconstruction.scenes import long_scan, picture_error
from torchphase.io.formats.stacks import Stack, joined
from torchphase.problem import lazy

pytestmark = [
    pytest.mark.usefixtures("scratch"),
    pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning"),
]
COUNTS = np.random.default_rng(0).poisson(50, (12, 16, 16)).astype("u2")
PLACES = np.indices((3, 4)).reshape(2, -1).T * 3.0


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(lazy, "CHUNK_ENTRIES", 5 * 16 * 16)


def write(kind):
    if kind in ("npy", "big-endian"):
        np.save("scan.npy", COUNTS.astype(">u2" if kind == "big-endian" else "u2"))
        return "scan.npy"
    if kind == "npz":
        np.savez("scan.npz", intensity=COUNTS)
        return "scan.npz"
    with h5py.File("scan.h5", "w") as file:
        if kind == "eiger":
            for number, part in enumerate(np.split(COUNTS, [7]), 1):
                with h5py.File(f"part{number}.h5", "w") as other:
                    other.create_dataset("data", data=part, compression="gzip")
                link = h5py.ExternalLink(f"part{number}.h5", "data")
                file[f"entry/data/data_{number:06}"] = link
        else:
            file["entry_1/data_1/data"] = COUNTS.reshape(3, 4, 16, 16) if kind == "grid" else COUNTS
    return "scan.h5"


@pytest.mark.parametrize("kind", ["npy", "big-endian", "npz", "cxi", "eiger", "grid"])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_corrections_are_applied_on_the_way(kind, is_lazy):
    mask = np.ones((16, 16), bool)
    mask[5, 6] = False
    options = {"dark": 3, "valid": mask, "crop": 12, "centered": True, "lazy": is_lazy}
    problem = tp.io.load_problem(write(kind), positions=PLACES, **options)
    assert isinstance(problem.y, tp.io.LazyFrames) == is_lazy == ("as needed" in problem.understood)
    expected = np.fft.ifftshift(COUNTS[:, 2:14, 2:14] - 3.0, axes=(1, 2))
    assert np.array_equal(problem.y[:], expected) and np.array_equal(problem.y[-1], expected[-1])
    assert np.array_equal(problem.valid, np.fft.ifftshift(mask[2:14, 2:14]))


@pytest.mark.parametrize("refine", [(), ("probe", "gains", "background")])
def test_a_lazy_run_equals_one_in_memory(refine):
    darks = np.random.default_rng(1).random(COUNTS.shape)
    options = {"positions": PLACES, "probe": np.ones((8, 8)), "bin": 2, "saturation": 65}
    held, read = (
        tp.io.load_problem(write("eiger"), dark=darks, lazy=own, **options).reconstruct(
            max_iterations=6, refine=refine
        )
        for own in (False, True)
    )
    assert tp.relative_error(read.x, held.x, 2) < 1e-3
    torch.testing.assert_close(read.residual, held.residual, rtol=1e-3, atol=0)


@pytest.mark.parametrize("kind", ["eiger", "grid"])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_no_file_stays_open_once_its_problem_is_gone(kind, is_lazy, request):
    gc.disable()
    request.addfinalizer(gc.enable)
    before = h5py.h5f.get_obj_count()
    tp.io.load_problem(write(kind), positions=PLACES, probe=np.ones((16, 16)), lazy=is_lazy)
    assert h5py.h5f.get_obj_count() == before


def test_a_long_scan_from_disk_is_never_read_whole(monkeypatch):
    monkeypatch.setattr(lazy, "CHUNK_ENTRIES", 50 * 24 * 24)
    y, guess, corners, x = long_scan(0)
    np.save("scan.npy", y.astype("u4"))
    sizes, read = [], np.fromfile
    monkeypatch.setattr(np, "fromfile", lambda *a, **k: sizes.append(a[2]) or read(*a, **k))
    options = {"positions": corners, "probe_guess": guess, "max_bytes": y.nbytes // 2}
    result = tp.io.load_problem("scan.npy", lazy=True, **options).reconstruct()
    assert picture_error(result.x, x) < 0.03 and max(sizes) <= 50 * 24 * 24
    with pytest.raises(ValueError, match="past the limit"):
        tp.io.load_problem("scan.npy", **options)


def test_frames_that_are_not_finite_or_go_missing_are_named(scratch):
    frames = COUNTS.astype("f4")
    frames[7, 2, 2] = np.nan
    np.save("scan.npy", frames)
    problem = tp.io.load_problem("scan.npy", positions=PLACES, probe=np.ones((16, 16)), lazy=True)
    with pytest.raises(ValueError, match="first in frame 7"):
        problem.reconstruct()
    assert problem.reconstruct(valid=np.isfinite(frames), max_iterations=2).x.isfinite().all()
    (scratch / "scan.npy").write_bytes((scratch / "scan.npy").read_bytes()[:5000])
    with pytest.raises(ValueError, match="truncated"):
        problem.y[:]


@given(st.lists(st.integers(1, 11), unique=True, max_size=3), st.data())
def test_any_run_of_joined_and_picked_stacks(cuts, data):
    stack = joined([Stack.of(part) for part in np.split(COUNTS, sorted(cuts))], "parts")
    numbers = np.array(data.draw(st.lists(st.integers(0, 11), min_size=1, unique=True)))
    start, stop = sorted(data.draw(st.tuples(*[st.integers(0, len(numbers))] * 2)))
    assert np.array_equal(stack.picked(numbers).read(start, stop), COUNTS[numbers[start:stop]])
    frames = tp.io.LazyFrames(lambda rows: (torch.arange(12)[rows, None], None), (12, 640), None)
    frames._limit(range(*sorted(data.draw(st.tuples(*[st.integers(0, 12)] * 2)))))
    assert frames._block(slice(start, stop))[0].flatten().tolist() == list(range(start, stop))
