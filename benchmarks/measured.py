"""The four measured data sets: python -m benchmarks.measured FOLDER."""

import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch

import torchphase as tp
from benchmarks.common import error, make_parser


def _solve(
    name: str,
    problem: tp.io.StoredProblem,
    options: Namespace,
    *solver: tp.Solver,
    **settings: object,
) -> tp.Result:
    started = time.perf_counter()
    result = problem.reconstruct(*solver, max_iterations=2 if options.quick else None, **settings)
    print(f"{name}: {result.summary()} in {time.perf_counter() - started:.0f} s", flush=True)
    tp.io.draw_result(options.output / f"{name}.png", result, overwrite=True)
    return result


def far_field(options: Namespace) -> None:
    _solve("ptycho_far_field", tp.io.load_problem(options.folder / "ptycho_far_field.npz"), options)


def near_field(options: Namespace) -> None:
    _solve(
        "ptycho_near_field", tp.io.load_problem(options.folder / "ptycho_near_field.npz"), options
    )


def hologram(options: Namespace) -> None:
    file = options.folder / "hologram_lung.npz"
    problem = tp.io.load_problem(file)
    x = _solve("hologram_lung", problem, options).x
    center = (..., slice(128, 384), slice(128, 384))  # light from outside the crop spoils the rim
    measured = problem.y.sqrt()[center]
    residual = (problem.operator(x).abs()[center] - measured).norm() / measured.norm()
    reference = torch.from_numpy(np.load(file)["reference_field"])
    distance = error(x[center], reference[center], 2)
    print(f"  in the centre: residual {residual:.3f}, {distance:.3f} from the authors' field")


def ring(options: Namespace) -> None:
    problem = tp.io.load_problem(options.folder / "cdi_ring.npz", signal_shape=(98, 98))
    wrap = tp.ShrinkWrap(area=(0.1, 0.035), blur=(3, 0.7))
    solver = tp.RAAR(iterations=2000, polish=100, shrink_wrap=wrap)
    for seed in range(5):
        _solve(f"cdi_ring_{seed}", problem, options, solver, seed=seed, restarts=3)


PARTS = {"far": far_field, "near": near_field, "hologram": hologram, "ring": ring}


def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__, PARTS)
    parser.add_argument("folder", type=Path, help="holds the four .npz files")
    options = parser.parse_args(arguments)
    for part in options.only:
        PARTS[part](options)


if __name__ == "__main__":
    main()
