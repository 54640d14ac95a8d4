"""Options, test signals, timing, tables and plots that the benchmarks share."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional

import torchphase as tp

Curves = Mapping[str, Sequence[float]]


def make_parser(description: str | None, parts: Iterable[str]) -> argparse.ArgumentParser:
    """The options that every benchmark has."""
    warnings.simplefilter("ignore", tp.ReconstructionWarning)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    names = list(parts)
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="the parts to run")
    parser.add_argument("--output", type=Path, default=Path("results"), help="for the plots")
    return parser


def normal(*shape: int, dtype: torch.dtype, seed: int) -> Tensor:
    """Unit-variance Gaussian entries."""
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def gaussian_case(
    n: int, m: float, dtype: torch.dtype, seed: int
) -> tuple[tp.DenseOperator, Tensor]:
    """A fresh Gaussian matrix and signal."""
    return tp.GaussianOperator(n, round(m), dtype=dtype, seed=seed), normal(
        n, dtype=dtype, seed=seed
    )


def photograph(shape: Sequence[int], path: Path | None = None, grey: bool = True) -> Tensor:
    """A picture, or the sample photograph, at a given size."""
    image = tp.io.read_image(path, grey=grey)
    if image.shape[-2:] == tuple(shape):
        return image
    planes = image.reshape(1, -1, *image.shape[-2:])
    resized = functional.interpolate(planes, tuple(shape), mode="bilinear", antialias=True)
    return resized.reshape(*image.shape[:-2], *shape)


def error(estimate: Tensor, truth: Tensor, ndim: int = 1) -> float:
    """The worst relative error of a batch."""
    return float(tp.relative_error(estimate, truth, ndim).max())


def race(device: torch.device, rounds: int, *contestants: Callable[[], Any]) -> list[float]:
    """Median seconds. The contestants take turns, so that drift hits all of them alike."""

    def now() -> float:
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    times: list[list[float]] = [[] for _ in contestants]
    for _ in range(rounds):
        for record, contestant in zip(times, contestants, strict=True):
            started = now()
            contestant()
            record.append(now() - started)
    return [statistics.median(record) for record in times]


def show_table(title: str, variable: str, values: Sequence[Any], curves: Curves) -> None:
    """Print curves as a Markdown table."""
    print(f"\n{title}\n\n| {variable} | {' | '.join(map(str, values))} |")
    print("|---" * (len(values) + 1) + "|")
    for name, curve in curves.items():
        print(f"| {name} | {' | '.join(f'{point:.4g}' for point in curve)} |", flush=True)


class Sheet:
    """A row or grid of plots, each of which is also printed as a table."""

    def __init__(self, path: Path, rows: int, columns: int) -> None:
        self._path = path
        self._figure = Figure(figsize=(4.1 * columns, 3.2 * rows), layout="constrained")
        self._panels = iter(self._figure.subplots(rows, columns, squeeze=False).ravel())

    def plot(
        self,
        title: str,
        labels: tuple[str, str],
        values: Sequence[Any],
        curves: Curves,
        log: bool = False,
    ) -> None:
        """Draw the next panel."""
        show_table(f"{title}: {labels[1]}", labels[0], values, curves)
        axes = next(self._panels)
        for (name, curve), marker in zip(curves.items(), "osd^vx", strict=False):
            style = "k*" if name == "paper" else f"{marker}-"
            axes.plot(values, curve, style, label=name, markersize=8 if name == "paper" else 4)
        axes.set(title=title, xlabel=labels[0], ylabel=labels[1], yscale="log" if log else "linear")
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)

    def save(self) -> None:
        """Write the PNG."""
        for unused in self._panels:
            unused.set_axis_off()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._figure.savefig(self._path, dpi=80)


def success_rate(
    solver: tp.Solver | None,
    op: tp.Operator,
    x: Tensor,
    y: Tensor | None = None,
    goal: float = 1e-5,
) -> float:
    """The share of a batch of signals that the solver brings within `goal` of the truth."""
    y = op.measure(x) if y is None else y
    estimate = tp.reconstruct(y, op, solver, tolerance=goal / 8).x
    return float((tp.relative_error(estimate, x, len(op.signal_shape)) <= goal).double().mean())


def sign_aided_estimate(matrix: Tensor, y: Tensor, truth: Tensor) -> Tensor:
    """The Poisson maximum likelihood estimate that is told the signs of A·truth, by Newton."""
    rows, z = matrix * (matrix @ truth).sign()[:, None], truth.clone()
    for _ in range(50):
        w = rows @ z
        step = torch.linalg.solve((rows.T * (1 + y / w**2)) @ rows, rows.T @ (y / w - w))
        while ((rows @ (z + step) <= 0) & (y > 0)).any():
            step = step / 2
        z = z + step
        if step.norm() < 1e-10 * z.norm():
            break
    return z


def poisson_errors(
    solvers: Mapping[str, tp.Solver | None], levels: Sequence[float], n: int, trials: int
) -> dict[str, list[float]]:
    """The relative mean squared error in dB at each SNR = 3‖x‖², for m = 8n real rows."""
    curves: dict[str, list[float]] = {name: [] for name in (*solvers, "sign-aided MLE")}
    for level in levels:
        squares = torch.zeros(len(curves))
        for trial in range(trials):
            seed = 1000 * round(level) + trial
            op, x = gaussian_case(n, 8 * n, torch.float64, seed)
            x = x / x.norm() * (10 ** (level / 10) / 3) ** 0.5
            y = tp.PoissonNoise()(op.measure(x), seed=seed)
            found = [tp.reconstruct(y, op, solver).x for solver in solvers.values()]
            found.append(sign_aided_estimate(op.matrix, y, x))
            squares += torch.tensor([error(estimate, x) ** 2 for estimate in found])
        for curve, total in zip(curves.values(), squares, strict=True):
            curve.append(float(10 * (total / trials).log10()))
    return curves
