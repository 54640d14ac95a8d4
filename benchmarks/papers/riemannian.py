"""Cai, Li and Li, "Weighted Riemannian optimization for solving quadratic equations from Gaussian
magnitude measurements"."""

import functools
import statistics
from argparse import Namespace
from collections.abc import Callable

import torch
from torch import Tensor

import torchphase as tp
from benchmarks.common import Sheet, error, normal, race, success_rate

GOAL, MOST_STEPS = 1e-3, 500
SOLVERS: dict[str, Callable[..., tp.Solver]] = {
    "weighted": tp.RiemannianGradientDescent,
    "canonical": functools.partial(tp.RiemannianGradientDescent, "canonical"),
    "truncated WF": tp.TruncatedWirtingerFlow,
    "truncated AF": tp.TruncatedAmplitudeFlow,
}


def steps_to_goal(
    make: Callable[..., tp.Solver], y: Tensor, op: tp.Operator, z: Tensor, x: Tensor
) -> int:
    """None of these methods remembers anything but z, so they can be run a step at a time."""
    for count in range(1, MOST_STEPS):
        z = make(iterations=1)(y, op, z)
        if error(z, x) <= GOAL:
            return count
    return MOST_STEPS


def effort(sheet: Sheet, n: int, ratios: list[int], trials: int) -> None:
    steps: dict[str, list[float]] = {name: [] for name in SOLVERS}
    seconds: dict[str, list[float]] = {name: [] for name in SOLVERS}
    for ratio in ratios:
        op = tp.GaussianOperator(n, ratio * n, seed=ratio)
        x = normal(trials, n, dtype=torch.complex64, seed=ratio)
        y = op.measure(x)
        common = tp.TruncatedSpectral(eigensolver=tp.PowerIteration(100))(y, op)
        for name, make in SOLVERS.items():
            z = make(iterations=0)(y, op) if name == "truncated AF" else common
            counts = [steps_to_goal(make, y[k], op, z[k], x[k]) for k in range(trials)]
            runs = [
                functools.partial(make(iterations=c), y[k], op, z[k]) for k, c in enumerate(counts)
            ]
            steps[name].append(statistics.mean(counts))
            seconds[name].append(statistics.mean(race(x.device, 1, *runs)))
    sheet.plot("To an error of 1e-3", ("m/n", "iterations"), ratios, steps)
    sheet.plot("To an error of 1e-3, after the start", ("m/n", "seconds"), ratios, seconds)


def success(sheet: Sheet, n: int, ratios: list[float], trials: int, limit: int) -> None:
    curves: dict[str, list[float]] = {name: [] for name in SOLVERS}
    for seed, ratio in enumerate(ratios):
        op = tp.GaussianOperator(n, round(ratio * n), seed=seed)
        x = normal(trials, n, dtype=torch.complex64, seed=seed)
        for name, make in SOLVERS.items():
            curves[name].append(success_rate(make(iterations=limit), op, x, goal=GOAL))
    sheet.plot(f"Within {limit} steps", ("m/n", "success rate"), ratios, curves)


def run(options: Namespace) -> None:
    sheet = Sheet(options.output / "riemannian.png", 1, 3)
    if options.quick:
        effort(sheet, 16, [20, 30], 1)
        success(sheet, 16, [4, 10], 2, 20)
    else:
        effort(sheet, 1000, [10, 15, 20, 30], 3)
        success(sheet, 1000, [2.5, 3, 3.5, 4, 5, 6, 10], 10, MOST_STEPS)
    sheet.save()
