"""Chen and Candès, "Solving random quadratic systems of equations is nearly as easy as solving
linear systems"."""

import itertools
from argparse import Namespace

import torch

import torchphase as tp
from benchmarks.baselines import conjugate_gradients
from benchmarks.common import (
    Sheet,
    error,
    gaussian_case,
    normal,
    photograph,
    poisson_errors,
    success_rate,
)


def success(sheet: Sheet, quick: bool) -> None:
    """The signals of one point share a matrix, which changes from point to point."""
    n, trials, iterations = (16, 2, 20) if quick else (1000, 20, 1000)
    solvers = {
        "truncated WF": tp.TruncatedWirtingerFlow(iterations=iterations),
        "plain WF": tp.WirtingerFlow(iterations=iterations),
    }
    models = {
        "Real Gaussian": (torch.float32, [2, 3, 3.5, 4, 4.5, 5, 6]),
        "Complex Gaussian": (torch.complex64, [2.5, 3, 3.5, 4, 4.5, 5, 6]),
        "Coded diffraction": (torch.complex64, [2, 3, 4, 5, 6, 7, 8, 10]),
    }
    for title, (dtype, ratios) in models.items():
        ratios = ratios[-2:] if quick else ratios
        curves: dict[str, list[float]] = {name: [] for name in solvers}
        for seed, ratio in enumerate(ratios):
            op: tp.Operator
            if title == "Coded diffraction":
                op = tp.CodedDiffraction.random(n if quick else 1024, ratio, seed=seed)
            else:
                op = tp.GaussianOperator(n, round(ratio * n), dtype=dtype, seed=seed)
            x = normal(trials, *op.signal_shape, dtype=dtype, seed=seed)
            for name, solver in solvers.items():
                curves[name].append(success_rate(solver, op, x))
        sheet.plot(title, ("m/n", "success rate"), ratios, curves)


def against_linear(sheet: Sheet, quick: bool) -> None:
    n = 16 if quick else 1000
    op, x = gaussian_case(n, 8 * n, torch.float64, 0)
    y = op.measure(x)
    z = tp.TruncatedSpectral(eigensolver=tp.PowerIteration(10))(y, op)
    quadratic = [error(z, x)]
    for _ in range(15):
        z = tp.TruncatedWirtingerFlow(iterations=4)(y, op, z)
        quadratic.append(error(z, x))
    linear = [error(v, x) for v in itertools.islice(conjugate_gradients(op.matrix, op(x)), 15)]
    curves = {"4 truncated WF steps": quadratic, "1 conjugate gradient step": [1.0, *linear]}
    sheet.plot("Against the linear problem", ("rounds", "relative error"), range(16), curves, True)


def noise(sheet: Sheet, quick: bool) -> None:
    levels = [25, 55] if quick else [15, 25, 35, 45, 55]
    n, trials = (16, 1) if quick else (100, 100)
    curves = poisson_errors({"truncated WF": tp.TruncatedWirtingerFlow()}, levels, n, trials)
    sheet.plot("Poisson noise", ("SNR (dB)", "relative MSE (dB)"), levels, curves)


def starts(sheet: Sheet, quick: bool) -> None:
    sizes, widths, trials = (
        ([16, 32], [8, 16], 2) if quick else ([1000, 2000, 3000, 5000], [64, 256, 640, 1280], 10)
    )
    power = tp.PowerIteration(50)
    kinds = {
        "plain": tp.PlainSpectral(eigensolver=power),
        "truncated": tp.TruncatedSpectral(eigensolver=power),
    }

    def mean_errors(op: tp.Operator, x: torch.Tensor) -> list[float]:
        guesses = (start(op.measure(x), op) for start in kinds.values())
        return [float(tp.relative_error(z, x, x.ndim - 1).mean()) for z in guesses]

    gaussian = [
        mean_errors(
            tp.GaussianOperator(n, 6 * n, dtype=torch.float32, seed=n),
            normal(trials, n, dtype=torch.float32, seed=n),
        )
        for n in sizes
    ]
    height = 8 if quick else 300
    coded = [
        mean_errors(
            tp.CodedDiffraction.random((height, width), 12, seed=width),
            normal(2, height, width, dtype=torch.complex64, seed=width),
        )
        for width in widths
    ]
    for title, values, points in (
        ("Starts, real, m = 6n", sizes, gaussian),
        ("Starts, 12 masks", [height * width for width in widths], coded),
    ):
        curves = dict(zip(kinds, zip(*points, strict=True), strict=True))
        sheet.plot(title, ("n", "relative error"), values, curves)


def picture(sheet: Sheet, options: Namespace) -> None:
    x = photograph((8, 32) if options.quick else (320, 1280), options.image, grey=False)
    op = tp.CodedDiffraction.random(x.shape[-2:], 12, seed=0)
    y = op.measure(x)
    z = tp.TruncatedWirtingerFlow(iterations=0)(y, op)
    errors = []
    for index in range(6):
        z = tp.TruncatedWirtingerFlow(iterations=10 if index else 0)(y, op, z)
        errors.append(float((tp.align_phase(z, x, 2) - x).norm() / x.norm()))
    curves = {"truncated WF": errors, "paper": [0.4773, *[torch.nan] * 4, 2.16e-5]}
    sheet.plot("Photograph", ("iterations", "relative error"), range(0, 51, 10), curves, True)


def run(options: Namespace) -> None:
    sheet = Sheet(options.output / "truncated.png", 3, 3)
    for experiment in (success, against_linear, noise):
        experiment(sheet, options.quick)
    picture(sheet, options)
    starts(sheet, options.quick)
    sheet.save()
