"""Units, tables, masks and the layouts of the field's programs, in and out."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch

import torchphase as tp
from torchphase.cli import main

pytestmark = [
    pytest.mark.usefixtures("scratch"),
    pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning"),
]
FRAMES = np.random.default_rng(0).poisson(50, (12, 16, 16)).astype("u4")
CORNERS = np.indices((3, 4)).reshape(2, -1).T * [3.0, 4.0]
PIXEL = 1.5e-10 * 2.0 / (16 * 75e-6)
DETECTOR = "entry_1/instrument_1/detector_1"


def write(name, arrays, attributes=()):
    with h5py.File(name, "w") as file:
        file.update(arrays)
        for key, values in dict(attributes).items():
            file[key].attrs.update(values)
    return name


def cxi(changes=(), units=()):
    arrays = {
        f"{DETECTOR}/data": FRAMES,
        f"{DETECTOR}/distance": 2.0,
        f"{DETECTOR}/x_pixel_size": 75e-6,
        f"{DETECTOR}/y_pixel_size": 75e-6,
        "entry_1/instrument_1/source_1/energy": 1.986445857e-25 / 1.5e-10,
        "entry_1/sample_1/geometry_1/translation": np.c_[CORNERS[:, ::-1] * PIXEL, np.zeros(12)],
    }
    return write("scan.cxi", arrays | dict(changes), {k: {"units": v} for k, v in units})


def assert_is_the_scan(problem, rows=slice(None)):
    places = problem.operator.positions.numpy()
    assert np.allclose(places - places[0], CORNERS[rows] - CORNERS[rows][0], atol=1e-3)
    assert np.array_equal(np.fft.fftshift(problem.y[:], (1, 2)), FRAMES[rows])
    assert np.allclose(problem.pixel_size, PIXEL, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("value", "unit"),
    [(200, "cm"), (2e3, "Millimeters"), (2e3, np.array([b"MM"])), (2e6, "micron"), (2e10, "A")],
)
def test_units_are_obeyed(value, unit):
    key = f"{DETECTOR}/distance"
    assert_is_the_scan(tp.io.load_problem(cxi({key: value}, [(key, unit)])))


@pytest.mark.parametrize("unit", ["steps", "keV", "m m?"])
def test_an_unknown_unit_is_refused_by_name(unit):
    with pytest.raises(ValueError, match=r"distance has the unit .* not a length"):
        tp.io.load_problem(cxi(units=[(f"{DETECTOR}/distance", unit)]))


@pytest.mark.parametrize("is_lazy", [False, True])
def test_nxcxi_ptycho_with_its_frames_on_a_grid(is_lazy):
    ring, beam = (f"entry_1/instrument_1/{name}_1/energy" for name in ("source", "beam"))
    changes = {ring: 3.0, beam: 8.2656, f"{DETECTOR}/data": FRAMES.reshape(3, 4, 16, 16)}
    file = cxi(changes, [(ring, "GeV"), (beam, "KeV")])
    assert_is_the_scan(tp.io.load_problem(file, lazy=is_lazy))


INDEX, ROW, COLUMN = np.arange(12) + 1, *CORNERS.T


@pytest.mark.parametrize(
    ("header", "columns", "options"),
    [
        ("x,y", [COLUMN, ROW], {}),
        ("# x y", [COLUMN, ROW], {}),
        ("row,col", [ROW, COLUMN], {}),
        ("first,second", [ROW, COLUMN], {}),
        ("", [INDEX, ROW, COLUMN], {}),
        ("X (um),Y [nm]", [COLUMN * PIXEL * 1e6, ROW * PIXEL * 1e9], {}),
        ("x,y\nmm,mm", [COLUMN * PIXEL * 1e3, ROW * PIXEL * 1e3], {}),
        ("posX/µm,time,posY/µm", [COLUMN * PIXEL * 1e6, INDEX, ROW * PIXEL * 1e6], {}),
        ("frame,sample_y_m,sample_x_m", [INDEX[::-1], *CORNERS[::-1].T * PIXEL], {}),
        ("", [COLUMN * PIXEL, ROW * PIXEL], {"position_columns": "x,y", "position_unit": "m"}),
    ],
)
def test_a_table_of_positions_is_read_by_its_header(header, columns, options):
    np.save("frames.npy", FRAMES)
    table = np.stack(columns, 1)
    np.savetxt("p.csv", table, delimiter=",", header=header, comments="", encoding="utf-8")
    options |= {"positions": "p.csv", "pixel_size": PIXEL, "centered": True}
    assert_is_the_scan(tp.io.load_problem("frames.npy", **options))


@pytest.mark.parametrize(
    ("header", "words", "cure"),
    [
        ("x,height", "two axes", {"position_columns": "x,y"}),
        ("x (steps),y (steps)", "unit 'steps'", {"position_unit": "px"}),
    ],
)
def test_an_unclear_header_is_refused_and_the_option_helps(header, words, cure):
    np.save("frames.npy", FRAMES)
    np.savetxt("p.csv", CORNERS[:, ::-1], delimiter=",", header=header, comments="")
    options = {"positions": "p.csv", "pixel_size": PIXEL, "centered": True}
    with pytest.raises(ValueError, match=words):
        tp.io.load_problem("frames.npy", **options)
    assert_is_the_scan(tp.io.load_problem("frames.npy", **options, **cure))


@pytest.mark.parametrize("text", ["x,y\n,0.5", "n/a,0.5", "x,y\nlost,0.5", "x,y\n#DIV/0!,0.5"])
def test_a_first_row_with_a_bad_cell_is_no_heading(text):
    Path("p.csv").write_text(f"{text}\n1.5,2.5\n3.5,4.5\n")
    with pytest.raises(ValueError, match=r"line \d: .* is not a number"):
        tp.io.read_array("p.csv")


def test_points_among_whole_counts_are_asked_about():
    Path("frame.csv").write_text("12;1.500\n7;12.000\n")
    with pytest.raises(ValueError, match="decimals or thousands"):
        tp.io.read_array("frame.csv")
    assert [tp.io.read_array("frame.csv", decimal=mark)[0, 1] for mark in ",."] == [1500, 1.5]


def test_a_mask_that_drops_nearly_everything_is_questioned():
    bad = FRAMES[0] > 62
    assert "--invalid" in tp.io.load_problem(cxi(), valid=bad).notes[0]
    problem = tp.io.load_problem(cxi(), invalid=bad)
    assert not problem.notes and np.array_equal(np.fft.fftshift(problem.valid), ~bad)


@pytest.mark.parametrize("bits", [16, 32])
def test_an_eigers_marker_is_no_count(bits):
    frames = FRAMES.astype(f"u{bits // 8}")
    frames[7, 3, 3] = 2**bits - 1
    arrays = {"entry/data/data": frames, "entry/instrument/detector/bit_depth_image": bits}
    problem = tp.io.load_problem(write("master.h5", arrays), positions=CORNERS)
    assert (~problem.valid).nonzero().tolist() == [[7, 3, 3]] and problem.y.dtype == torch.float32


def ptychodus_pair(**optics):
    patterns = {"patterns": FRAMES[1:], "indexes": np.arange(1, 12), "bad_pixels": FRAMES[0] > 66}
    product = {"probe_position_indexes": np.arange(9), "probe": np.ones((1, 1, 16, 16), complex)}
    product["probe_position_y_m"], product["probe_position_x_m"] = CORNERS[:9].T * PIXEL
    sides = {"pixel_width_m": PIXEL, "pixel_height_m": PIXEL}
    optics = {"photon_energy_eV": 8265.6, "detector_object_distance_m": 2.0} | optics
    write("product.h5", product, {"probe": sides, "/": optics})
    return write("diffraction.h5", patterns)


@pytest.mark.parametrize("options", [{}, {"lazy": True}, {"valid": "diffraction.h5:bad_pixels"}])
def test_ptychodus_pairs_frames_and_positions_by_index(options):
    problem = tp.io.load_problem(ptychodus_pair(), **options)
    assert_is_the_scan(problem, slice(1, 9))
    assert np.array_equal(np.fft.fftshift(problem.valid), FRAMES[0] <= 66)
    assert "Only 8 of the 11 frames" in problem.notes[0]


@pytest.mark.parametrize(("focus", "distance"), [(0.0, 2.0), (-0.5, 0.4)])
def test_ptychodus_in_the_near_field(focus, distance):
    file = ptychodus_pair(far_field=False, focus_object_distance_m=focus)
    flight = tp.io.load_problem(file).operator.propagator
    assert np.allclose([flight.distances, flight.wavelength * 1e10], [distance, 1.5], rtol=1e-4)


def test_fold_slice():
    scan = dict(zip(("ppY", "ppX"), CORNERS.T * PIXEL, strict=True))
    write("a_para.hdf5", scan | {"dx": [PIXEL], "lambda": [1.5e-10]})
    problem = tp.io.load_problem(write("a_dp.hdf5", {"dp": FRAMES}))
    assert_is_the_scan(problem)
    assert "fold_slice" in problem.understood


@pytest.mark.parametrize("is_lazy", [False, True])
def test_ptypy_in_more_than_ten_chunks(is_lazy):
    arrays = {"meta/energy": 8.2656, "meta/distance": 2.0, "meta/psize": [75e-6] * 2}
    for k in range(12):
        chunk = {"data": FRAMES, "positions": CORNERS * PIXEL, "weights": FRAMES > 0}
        arrays |= {f"chunks/{k}/{name}": values[k : k + 1] for name, values in chunk.items()}
    assert_is_the_scan(tp.io.load_problem(write("scan.ptyd", arrays), lazy=is_lazy))


def test_gzipped_files():
    np.savetxt("frame.csv.gz", FRAMES[0], delimiter=",")
    assert np.array_equal(tp.io.read_array("frame.csv.gz"), FRAMES[0])
    packed = gzip.compress(Path(cxi()).read_bytes())
    Path("scan.cxi.gz").write_bytes(packed)
    assert_is_the_scan(tp.io.load_problem("scan.cxi.gz", lazy=True))
    with pytest.raises(ValueError, match=r"scan\.cxi\.gz .* past the limit"):
        tp.io.load_problem("scan.cxi.gz", max_bytes=1000)
    Path("scan.cxi.gz").write_bytes(packed[:500])
    with pytest.raises(ValueError, match="truncated"):
        tp.io.load_problem("scan.cxi.gz")


@pytest.mark.parametrize("pixel", [None, 1e-6])
def test_a_tiff_has_32_bits(pixel):
    op = tp.CodedDiffraction.random((8, 8), 6, seed=0).double()
    result = tp.reconstruct(op.measure(torch.rand(8, 8).double()), op, max_iterations=1)
    object.__setattr__(result, "pixel_size", pixel and (pixel, pixel))
    tp.io.save_result("x.tif", result)
    assert tifffile.imread("x.tif").dtype == np.float32


def test_a_product_reads_back_as_the_scan_and_can_be_continued():
    words = ["reconstruct", ptychodus_pair(), "--iterations", "2", "--quiet"]
    assert main([*words, "-o", "out.h5", "--format", "ptychodus"]) == 0
    assert_is_the_scan(tp.io.load_problem("diffraction.h5", parameters="out.h5"), slice(1, 9))
    assert main([*words, "--start", "out.h5", "-o", "out.cxi"]) == 0
    with h5py.File("out.h5") as product, h5py.File("out.cxi") as images:
        assert product.attrs["photon_energy_eV"] == pytest.approx(8265.6)
        picture = images["entry_1/image_2/data"][()]
        assert np.array_equal(picture, tp.io.load_result("out.cxi")["x"])
        # A window whose corner is at zero has its centre half a window into the picture.
        first = images["entry_1/sample_1/geometry_1/translation"][0, 1] / PIXEL
        assert first == pytest.approx((16 - len(picture)) / 2, abs=1e-3)


def test_only_a_scan_of_known_size_is_exported(capsys):
    np.savez("scan.npz", intensity=FRAMES, positions=CORNERS)
    words = ["reconstruct", "scan.npz", "-o", "out.cxi", "--iterations", "1", "--quiet"]
    assert main(words) == 2 and "--pixel-size" in capsys.readouterr().err
    assert main([*words, "--pixel-size", "1e-7"]) == 0


@pytest.mark.parametrize(
    ("text", "words"),
    [("index,x,y\n0,1,\n1,5,\n", "3 are named"), ("x,y\nsteps,steps\n0,1\n1,5\n", "'steps'")],
)
def test_a_header_is_never_passed_over(text, words, scratch):
    np.save("frames.npy", FRAMES[:2])
    (scratch / "p.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        tp.io.load_problem("frames.npy", positions="p.csv")


def test_a_volume_is_drawn_as_three_labelled_slices():
    from torchphase.plotting.results import result_figure

    op = tp.CodedDiffraction.random((4, 6, 8), 8, seed=0)
    result = tp.reconstruct(op.measure(np.arange(192.0).reshape(4, 6, 8) / 192 + 1), op)
    figure = result_figure(result, unwrap=False)
    shown = {a.get_title(): a.images[0].get_array().shape for a in figure.axes if a.images}
    assert shown["Amplitude at 2 on axis 0"] == (6, 8)
    assert shown["Phase (rad) at 4 on axis 2"] == (4, 6) and len(shown) == 6
