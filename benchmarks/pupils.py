"""How well pupils are measured: python -m benchmarks.pupils [--stack FILE] [--seed N].

The spots come from the NumPy simulator. The stack is pyotf's bead, which names its geometry.
"""

import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch

import torchphase as tp
from benchmarks.common import make_parser, show_table
from benchmarks.simulator.spots import Spot, draw_spot

BEAD = {"wavelength": 520e-9, "pixel_size": 130e-9, "numerical_aperture": 0.85}


def misses(spot: Spot, options: Namespace) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each term's error and standard error in wavelengths, tilts aside; and whether it warned."""
    op = tp.PointSpread(spot.frames.shape[1:], **spot.optics)
    result = tp.reconstruct(spot.frames, op, max_iterations=4 if options.quick else None)
    found, errors = result.wavefront.coefficients.numpy(), result.wavefront.standard_errors.numpy()
    found[: len(spot.coefficients)] -= spot.coefficients
    wavelength = spot.optics["wavelength"]
    return found[3:] / wavelength, errors[3:] / wavelength, bool(result.notes)


def simulated(options: Namespace) -> None:
    seeds = range(options.seed, options.seed + (1 if options.quick else 20))
    runs = [misses(draw_spot(seed), options) for seed in seeds]
    sizes = np.array([np.linalg.norm(found) for found, _, _ in runs])
    scatter = [np.sqrt(np.mean((found / errors) ** 2)) for found, errors, _ in runs]
    table = {
        "wavefront error in λ": [sizes.min(), np.median(sizes), sizes.max()],
        "errors over standard errors, rms": [min(scatter), np.median(scatter), max(scatter)],
    }
    title = (
        f"{(sizes <= 0.01).sum()} of {len(sizes)} within λ/100; {sum(r[2] for r in runs)} warned"
    )
    show_table(title, "", ["least", "median", "most"], table)


def measured(options: Namespace) -> None:
    """Even planes are fitted and odd ones scored, each with its own gain and offset."""
    if options.stack is None:
        return
    problem = tp.io.load_spot(options.stack, step=300e-9, crop=128, **BEAD)
    planes, started = problem.operator.defocus, time.perf_counter()
    result = tp.reconstruct(problem.y[::2], tp.PointSpread(128, defocus=planes[::2], **BEAD))
    seconds = time.perf_counter() - started
    others = tp.PointSpread(128, defocus=planes[1::2], **BEAD)
    light = tp.Detector(others, blur=result.operator.blur).measure(result.x).double().flatten(1)
    y = problem.y[1::2].double().flatten(1)
    basis, weights = torch.stack([light, torch.ones_like(light)], 2), y.rsqrt()[..., None]
    fitted = (basis @ torch.linalg.lstsq(basis * weights, 1 / weights).solution)[..., 0]
    score = (fitted.sqrt() - y.sqrt()).norm() / (y.sqrt() - y.sqrt().mean(1, keepdim=True)).norm()
    show_table(result.summary(), "", ["held-out misfit", "seconds"], {"bead": [score, seconds]})
    picture = options.output / "bead_pupil.png"
    tp.io.draw_result(picture, result, measured=problem.y[::2], overwrite=True)


PARTS = {"simulated": simulated, "measured": measured}


def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__, PARTS)
    parser.add_argument("--stack", type=Path, help="psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif")
    parser.add_argument("--seed", type=int, default=1000, help="of the first microscope")
    options = parser.parse_args(arguments)
    for part in options.only:
        PARTS[part](options)


if __name__ == "__main__":
    main()
