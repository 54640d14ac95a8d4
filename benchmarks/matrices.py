"""What `fit_matrix` costs and reaches: python -m benchmarks.matrices [--diffuser FILE].

The cost is in products: one of all the rows with the patterns X, and one with Xᴴ.
"""

import threading
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch

import torchphase as tp
from benchmarks.common import make_parser, race, show_table
from benchmarks.simulator.diffusers import draw_diffuser


def resident_bytes() -> int:
    """On Linux."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096


def speed(options: Namespace) -> None:
    pixels, inputs = (64, 16) if options.quick else (options.pixels, 1024)
    truth, patterns, frames = map(torch.from_numpy, draw_diffuser(0, pixels, inputs, 6 * inputs))
    some = truth[:1024]

    def products() -> float:
        (seconds,) = race(some.device, 2, lambda: (some @ patterns.T) @ patterns.conj())
        return seconds * pixels / len(some)

    unit, sizes, done = products(), [resident_bytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(resident_bytes())

    threading.Thread(target=watch).start()
    started = time.perf_counter()
    fit = tp.fit_matrix(patterns, frames)
    seconds = time.perf_counter() - started
    done.set()
    unit, held = (unit + products()) / 2, frames.nbytes + truth.nbytes
    table = {
        "time in products": [seconds / unit],
        "seconds": [seconds],
        "MB of the frames and the matrix": [held / 1e6],
        "MB beside the frames, at the peak": [(max(sizes) - sizes[0]) / 1e6],
        "least quality": [float(fit.quality.min())],
        "largest error of a row": [float(tp.relative_error(fit.matrix, truth).max())],
    }
    show_table(f"{pixels} pixels, {inputs} inputs, 6 patterns for each", "", ["value"], table)


def measured(options: Namespace) -> None:
    """The first patterns are fitted, and the last 95 are predicted."""
    if options.diffuser is None:
        return
    phases, frames = (tp.io.read_array(f"{options.diffuser}:{key}") for key in "AB")
    patterns, counts, scores = np.exp(1j * phases), (3, 4, 8, 16), []
    for each in counts:
        fit = tp.fit_matrix(patterns[: 16 * each], frames[: 16 * each])
        pairs = zip(fit.operator.measure(patterns[256:351]).T, frames[256:351].T, strict=True)
        scores.append(np.median([np.corrcoef(*pair)[0, 1] for pair in pairs]))
    show_table("The measured diffuser", "patterns for each input", counts, {"correlation": scores})


PARTS = {"speed": speed, "measured": measured}


def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__, PARTS)
    parser.add_argument("--diffuser", type=Path, help="diffuser.mat of pim_methods")
    parser.add_argument("--pixels", type=int, default=16384)
    options = parser.parse_args(arguments)
    for part in options.only:
        PARTS[part](options)


if __name__ == "__main__":
    main()
