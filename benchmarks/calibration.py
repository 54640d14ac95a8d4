"""Refinement on simulated instruments without noise: python -m benchmarks.calibration."""

import functools
import time
from argparse import Namespace
from collections.abc import Callable, Sequence

import torch

import torchphase as tp
from benchmarks import instruments
from benchmarks.common import make_parser

SCAN_FAULTS = ("positions", "probe", "gains", "background")
SET_UPS: dict[str, tuple[Callable[..., instruments.Case], Sequence[str]]] = {
    "far": (instruments.scan, SCAN_FAULTS),
    "near": (functools.partial(instruments.scan, near=True), SCAN_FAULTS),
    "stack": (instruments.stack, ("distances", "shifts", "gains", "background")),
    "module": (instruments.modulator, ("function.depth", "gains", "background")),
}


def measure(set_up: str, faults: Sequence[str], options: Namespace) -> None:
    """One row: the worst of each figure over the seeds."""
    residuals, misses, steps, others = [], [], [], set()
    started = time.perf_counter()
    for seed in range(options.seed, options.seed + (1 if options.quick else options.trials)):
        truth, model, x = SET_UPS[set_up][0](faults, seed)
        with torch.no_grad():
            y = truth.measure(x)
        refine = "auto" if options.auto else faults
        result = tp.reconstruct(
            y, model, refine=refine, max_iterations=9 if options.quick else None
        )
        residuals.append(float(result.residual))
        steps.append(int(result.iterations))
        others |= result.refined.keys() - set(faults)
        misses.append(
            [
                instruments.miss(n, result.operator, truth) if n in result.refined else 1
                for n in faults
            ]
        )
    worst = ", ".join(f"{max(column):.1e}" for column in zip(*misses, strict=True))
    passed = f"{sum(residual <= 1e-3 for residual in residuals)} of {len(residuals)}"
    seconds = (time.perf_counter() - started) / len(residuals)
    print(
        f"| {set_up}: {', '.join(faults) or 'exact'} | {passed} | {max(residuals):.1e} | {worst} | "
        f"{', '.join(sorted(others))} | {max(steps)} | {seconds:.1f} |",
        flush=True,
    )


def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__, SET_UPS)
    parser.add_argument("--trials", type=int, default=5, help="seeds for each row")
    parser.add_argument("--seed", type=int, default=0, help="the first of them")
    parser.add_argument("--auto", action="store_true", help='refine="auto" instead of the names')
    options = parser.parse_args(arguments)
    print("| Faults | Residual ≤ 1e-3 | Worst | Misses | Also kept | Most steps | Seconds |")
    print("|---" * 7 + "|")
    for set_up in options.only:
        faults = SET_UPS[set_up][1]
        alone = [(name,) for name in faults[: 1 if options.quick else None]]
        for chosen in [*[()] * options.auto, *alone, faults]:
            measure(set_up, chosen, options)


if __name__ == "__main__":
    main()
