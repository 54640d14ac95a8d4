"""Zhang, Chi and Liang, "Provable non-convex phase retrieval with outliers: median truncated
Wirtinger flow"."""

from argparse import Namespace

import torch
from torch import Tensor

import torchphase as tp
from benchmarks.common import Sheet, error, gaussian_case, normal, success_rate


def success(sheet: Sheet, quick: bool) -> None:
    n, trials, iterations = (16, 2, 10) if quick else (1000, 10, 500)
    shares = [0, 0.1] if quick else [0, 0.02, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4]
    for magnitude in (0.1, 1, 10, 100):
        points = []
        for seed, share in enumerate(shares):
            op = tp.GaussianOperator(n, 8 * n, dtype=torch.float64, seed=seed)
            x = normal(trials, n, dtype=torch.float64, seed=seed)
            y = tp.OutlierNoise(share, magnitude)(op.measure(x), ndim=1, seed=seed)
            solvers = (
                tp.MedianTruncatedWirtingerFlow(iterations=iterations),
                tp.TrimmedMeanWirtingerFlow(share, iterations=iterations),
                tp.TruncatedWirtingerFlow(iterations=iterations),
            )
            points.append([success_rate(solver, op, x, y, 1e-8) for solver in solvers])
        names = ("median", "trimmed mean", "plain truncation")
        curves = dict(zip(names, zip(*points, strict=True), strict=True))
        title = f"Outliers up to {magnitude:g}‖x‖²"
        sheet.plot(title, ("outlier fraction", "success rate"), shares, curves)


def with_noise(sheet: Sheet, quick: bool) -> None:
    n = 16 if quick else 1000
    op, x = gaussian_case(n, 8 * n, torch.float64, 0)
    clean, energy = op.measure(x), float(x @ x)
    generator = torch.Generator().manual_seed(1)
    draws = torch.rand(3, 8 * n, dtype=torch.float64, generator=generator)
    hit = draws[0] < 0.1
    cases = {}
    for level in (0.001, 0.01):
        dense = level * energy * draws[1]
        cases[f"Dense noise up to {level}‖x‖²"] = clean + dense, dense.norm() * hit
    cases["Poisson noise"] = tp.PoissonNoise()(clean, seed=0), (energy * draws[2]).round() * hit

    def path(kind: type, y: Tensor) -> list[float]:
        z, errors = None, []
        for index in range(11):
            z = kind(iterations=10 if index else 0)(y, op, z)
            errors.append(error(z, x))
        return errors

    for title, (noisy, outliers) in cases.items():
        curves = {
            "plain, 10% outliers": path(tp.TruncatedWirtingerFlow, noisy + outliers),
            "median, 10% outliers": path(tp.MedianTruncatedWirtingerFlow, noisy + outliers),
            "plain, no outliers": path(tp.TruncatedWirtingerFlow, noisy),
        }
        sheet.plot(title, ("iterations", "relative error"), range(0, 101, 10), curves, True)


def run(options: Namespace) -> None:
    sheet = Sheet(options.output / "median.png", 2, 4)
    success(sheet, options.quick)
    with_noise(sheet, options.quick)
    sheet.save()
