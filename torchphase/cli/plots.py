"""The figures of the command."""

import math

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

import torchphase as tp
from torchphase.io.guards import PathLike
from torchphase.io.photographs import as_picture, white_level
from torchphase.io.problems import StoredProblem
from torchphase.io.writing import atomic

MOST_CURVES = 16


def _show(axes: Axes, title: str, values: Tensor, top: float) -> None:
    axes.imshow((as_picture(values) / top).clip(0, 1), cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])


def _convergence(axes: Axes, result: tp.Result) -> None:
    histories = result.history.reshape(-1, result.history.shape[-1])[:MOST_CURVES].cpu()
    for history, steps in zip(histories, result.iterations.flatten().tolist(), strict=False):
        axes.plot(history[: steps + 1], marker="." if steps < 50 else None)
    axes.set(title="Convergence", xlabel="iteration", ylabel="residual")
    axes.set_yscale("log" if histories.max() > 0 else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)


def _save(figure: Figure, path: PathLike, overwrite: bool) -> None:
    with atomic(path, None, overwrite) as scratch:
        figure.savefig(scratch, dpi=100, format="png")


def draw_demo(
    path: PathLike, problem: StoredProblem, start: Tensor, result: tp.Result, overwrite: bool
) -> None:
    """A diffraction pattern, the first guess, the result and the convergence."""
    truth = problem.truth
    assert truth is not None
    height, width = truth.shape[-2:]
    wide = width > 1.8 * height
    figure = Figure(figsize=(12, 5.5) if wide else (13, 3.8), layout="constrained")
    panels = figure.subplots(2, 2).ravel() if wide else figure.subplots(1, 4)
    pattern = torch.fft.fftshift(problem.y.reshape(-1, height, width)[0]).relu().sqrt()
    _show(panels[0], "One diffraction pattern", pattern, 2.5 * float(pattern.mean()) or 1.0)
    for axes, name, x in ((panels[1], "First guess", start), (panels[2], "Result", result.x)):
        error = float(tp.relative_error(x.cpu(), truth, 2).max())
        _show(axes, f"{name}, error {error:.2g}", x.abs(), white_level(truth))
    _convergence(panels[3], result)
    _save(figure, path, overwrite)


def draw_result(path: PathLike, result: tp.Result, overwrite: bool) -> None:
    """The amplitude and phase of the first sample, and the convergence of all."""
    shape = result.operator.signal_shape
    x = tp.align_phase(result.x.reshape(-1, *shape)[0].cpu(), ndim=len(shape))
    x = x[len(x) // 2] if x.ndim == 3 else x
    if isinstance(result.operator, tp.Ptychography):
        lit = result.operator.illumination().detach().cpu()
        x = torch.where(lit > 0.02 * lit.max(), x, torch.nan)  # the rest was never measured
    figure = Figure(figsize=(14, 4.2), layout="constrained")
    panels = figure.subplots(1, 3)
    amplitude = x.abs()
    # The phase of a pixel with no light is noise.
    phase = torch.where(amplitude > 0.03 * _percentile(amplitude, 99.9), x.angle(), torch.nan)
    for axes, title, values in (
        (panels[0], "Amplitude", amplitude),
        (panels[1], "Phase (rad)", phase),
    ):
        axes.set_title(title)
        if x.ndim == 1:
            axes.plot(values)
            continue
        low, high = _percentile(values, 0.2), _percentile(values, 99.8)
        if values is phase:
            low, high = min(low, -0.1), max(high, 0.1)
        colours = (
            "gray"
            if values is amplitude
            else "twilight"
            if high - low > 1.8 * math.pi
            else "viridis"
        )
        figure.colorbar(
            axes.imshow(values, cmap=colours, vmin=low, vmax=high), ax=axes, shrink=0.85
        )
    _convergence(panels[2], result)
    _save(figure, path, overwrite)


def _percentile(values: Tensor, percent: float) -> float:
    known = values[values.isfinite()]
    return (
        float(known.kthvalue(math.ceil(len(known) * percent / 100)).values) if len(known) else 0.0
    )
