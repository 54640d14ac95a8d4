"""Scans at a beamline's size: python -m benchmarks.large_scans [--earlier CLONE].

Every job is a fresh process with one thread. `--earlier` names a clone of another version, which
then does the same jobs. The files are written to the temporary folder, and take up to 3.3 GB.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import h5py
import numpy as np
from scipy import fft, ndimage

import torchphase as tp
from benchmarks.common import make_parser, show_table
from benchmarks.measured import CONFIGS
from benchmarks.simulator import Truth, compare

# The object and the scan repeat after so many steps, so that a long file is quick to write.
PERIOD = 30
# It uses only what every version has, unless it is to watch the epochs.
JOB = """
import json, re, sys, time, timeit, numpy, torch, torchphase as tp
path, reading, options = sys.argv[1], json.loads(sys.argv[2]), json.loads(sys.argv[3])
problem, times = tp.io.load_problem(path, **reading), []
block = torch.ones(16, *problem.operator.measurement_shape[1:], dtype=torch.complex64)

def bare():  # the least, since page faults can double it for a while
    spans = timeit.repeat(lambda: torch.fft.ifft2(torch.fft.fft2(block)), number=10, repeat=20)
    return min(spans) / 10 / 16 * len(problem.y)

if options.pop("watch", False):
    options["callback"] = lambda now: times.append((now.stage, time.perf_counter()))
unit, started = bare(), time.perf_counter()
result = problem.reconstruct(**options)
seconds, unit = time.perf_counter() - started, min(unit, bare())
epochs = numpy.diff([when for stage, when in times if stage == "passes"])
epoch = numpy.median(epochs) if len(epochs) else numpy.nan
peak = re.findall(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())
if result.x.numel() < 2**21:
    numpy.save(path + ".npy", result.x.numpy())
print(json.dumps({
    "seconds": seconds, "bare sweeps": seconds / unit, "iterations": int(result.iterations),
    "residual": float(result.residual), "peak GB": int(peak[0]) * 1024e-9,
    "x GB": result.x.nbytes * 1e-9,
    "epoch in bare sweeps": epoch / unit, "epoch in ms a frame": 1e3 * epoch / len(problem.y),
}))
"""


def write_scan(path: Path, count: int, side: int, seed: int) -> np.ndarray:
    """count² frames of 16-bit counts at whole pixels, and a probe whose defocus is 15% short."""
    random, step, squares = np.random.default_rng(seed), side // 8, fft.fftfreq(side) ** 2
    squares = squares[:, None] + squares

    def beam(defocus: float) -> np.ndarray:
        lens = (squares < 1 / 16) * np.exp(4j * np.pi * defocus * side * squares)
        return fft.fftshift(fft.ifft2(lens)).astype(np.complex64)

    photo = tp.io.read_image(grey=True).numpy()
    photo = ndimage.zoom(photo, np.divide(PERIOD * step, photo.shape), order=1)
    tile = ((1 - 0.3 * photo.T) * np.exp(2j * photo)).astype(np.complex64)
    cells = np.indices((count, count)).reshape(2, -1).T
    jitter = random.integers(0, step // 2 + 1, (PERIOD, PERIOD, 2))
    x, probe = (
        np.pad(tile, (0, max(count - PERIOD, 0) * step + side + step), mode="wrap"),
        beam(0.22),
    )
    frames = np.empty((PERIOD, PERIOD, side, side), np.uint16)
    for row, column in np.ndindex(min(count, PERIOD), min(count, PERIOD)):
        top, left = step * np.array([row, column]) + jitter[row, column]
        light = np.abs(fft.fft2(probe * x[top : top + side, left : left + side])) ** 2
        frames[row, column] = random.poisson(light * 3e5 / (side**2 * np.sum(np.abs(probe) ** 2)))
    with h5py.File(path, "w") as file:
        file["positions"] = step * cells + jitter[tuple(cells.T % PERIOD)]
        file["probe_guess"] = beam(0.85 * 0.22)
        stack = file.create_dataset("intensity", (count**2, side, side), np.uint16)
        for row in range(count):
            stack[row * count : (row + 1) * count] = frames[row % PERIOD, np.arange(count) % PERIOD]
    return x


def run(words: list[str], clone: Path | None = None) -> str:
    """What Python prints, with this version or the one in a clone."""
    settings = os.environ | {"OMP_NUM_THREADS": "1"}
    settings["PYTHONPATH"] = str((clone or Path(tp.__file__).parents[1]).absolute())
    command = [sys.executable, "-P", *words]
    return subprocess.run(
        command, env=settings, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def job(path: Path, reading: dict, options: dict, clone: Path | None = None) -> dict[str, float]:
    options = options | {"watch": clone is None}
    return json.loads(run(["-c", JOB, str(path), json.dumps(reading), json.dumps(options)], clone))


def command(words: list[str], result: Path, clone: Path | None = None) -> dict[str, float]:
    """The time that `torchphase reconstruct` reports, and how it ended."""
    words = ["reconstruct", *words, "-o", str(result), "--overwrite", "--quiet"]
    seconds = re.findall(r" in ([\d.]+) s", run(["-m", "torchphase", *words], clone))[0]
    found = tp.io.load_result(result)
    return {"seconds": float(seconds)} | {key: found[key] for key in ("iterations", "residual")}


def picture_error(found: np.ndarray, x: np.ndarray, side: int) -> float:
    """Over the spread of the truth, half a window in from the edges."""
    x, region = x[: len(found), : found.shape[1]], np.zeros(found.shape, bool)
    region[side // 2 : -side // 2, side // 2 : -side // 2] = True
    return compare(found, Truth(x, region, 0.5, ("ramp", "slope"))).error


def show(title: str, jobs: dict[str, dict[str, float]]) -> None:
    names = next(iter(jobs.values()))
    show_table(title, "", list(jobs), {k: [own[k] for own in jobs.values()] for k in names})


def versions(options: Namespace) -> dict[str, Path | None]:
    return {"this version": None} | ({"earlier": options.earlier} if options.earlier else {})


def whole_run(options: Namespace, path: Path) -> None:
    count, side = (12, 16) if options.quick else (30, 128)
    x, jobs = write_scan(path, count, side, options.seed), {}
    for name, clone in versions(options).items():
        jobs[name] = job(path, {}, {}, clone)
        jobs[name]["picture error"] = picture_error(np.load(f"{path}.npy"), x, side)
    show(f"The default run on {count**2} frames", jobs)


def measured(options: Namespace, path: Path) -> None:
    if options.scan is not None:
        (link := path.with_suffix(".npz")).symlink_to(options.scan.absolute())
        task = {"modes": 3}, {"refine": "auto", "tolerance": 0.093}
        show("The measured scan", {k: job(link, *task, v) for k, v in versions(options).items()})


def led_array(options: Namespace, path: Path) -> None:
    if options.smear is None:
        return
    words = [str(options.smear), "--config", str(CONFIGS / "led_array.yaml")]
    words += ["--tolerance", "0.045"]
    jobs = {k: command(words, path.with_name("out.npz"), v) for k, v in versions(options).items()}
    show("The measured LED array", jobs)


def memory(options: Namespace, path: Path) -> None:
    jobs, side = {}, 16 if options.quick else 128
    for name, count, lazy in ("in memory", 100, None), ("from disk", 317, True):
        count = 12 if options.quick else count
        write_scan(path, count, side, options.seed)
        jobs[f"{count**2} {name}"] = job(path, {"lazy": lazy}, {"max_iterations": 3})
    show("Three epochs", jobs)


def processes(options: Namespace, path: Path) -> None:
    count, side = (12, 64) if options.quick else (60, 128)
    x, jobs, result = write_scan(path, count, side, options.seed), {}, path.with_name("out.npz")
    for devices in ("1", "2"):
        jobs[devices] = command([str(path), "--devices", devices], result)
        jobs[devices]["picture error"] = picture_error(tp.io.load_result(result)["x"], x, side)
    show("Processes of one thread each", jobs)


PARTS = {
    "run": whole_run,
    "measured": measured,
    "leds": led_array,
    "memory": memory,
    "processes": processes,
}


def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__, PARTS)
    parser.add_argument("--earlier", type=Path, help="a clone of the version to compare with")
    parser.add_argument("--scan", type=Path, help="the measured far-field scan")
    parser.add_argument("--smear", type=Path, help="bloodsmear_green.mat")
    parser.add_argument("--seed", type=int, default=100)
    options = parser.parse_args(arguments)
    for part in options.only:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[part](options, Path(folder) / "scan.h5")


if __name__ == "__main__":
    main()
