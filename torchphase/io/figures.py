"""A figure of a result."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchphase.io.guards import PathLike
from torchphase.io.writing import atomic
from torchphase.metrics import align_phase
from torchphase.operators.ptychography import Ptychography
from torchphase.reconstruction.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CURVES = 16


def draw_result(path: PathLike, result: Result, *, overwrite: bool = False) -> None:
    """Write a PNG of the first sample's amplitude and phase, and of the convergence."""
    from matplotlib.figure import Figure

    shape = result.operator.signal_shape
    x = align_phase(result.x.reshape(-1, *shape)[0].cpu(), ndim=len(shape))
    x = x[len(x) // 2] if x.ndim == 3 else x
    if isinstance(result.operator, Ptychography):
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
            axes.plot(values.numpy())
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
            axes.imshow(values.numpy(), cmap=colours, vmin=low, vmax=high), ax=axes, shrink=0.85
        )
    plot_convergence(panels[2], result)
    write_figure(figure, path, overwrite)


def _percentile(values: Tensor, percent: float) -> float:
    known = values[values.isfinite()]
    return (
        float(known.kthvalue(math.ceil(len(known) * percent / 100)).values) if len(known) else 0.0
    )


def plot_convergence(axes: "Axes", result: Result) -> None:
    """The residual of the first few samples against the iteration."""
    histories = result.history.reshape(-1, result.history.shape[-1])[:MOST_CURVES].cpu()
    for history, steps in zip(histories, result.iterations.flatten().tolist(), strict=False):
        axes.plot(history[: steps + 1].numpy(), marker="." if steps < 50 else None)
    axes.set(title="Convergence", xlabel="iteration", ylabel="residual")
    axes.set_yscale("log" if histories.max() > 0 else "linear")
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)


def write_figure(figure: "Figure", path: PathLike, overwrite: bool) -> None:
    """Write a figure atomically."""
    with atomic(path, (".png",), overwrite) as scratch:
        figure.savefig(scratch, dpi=90, format="png")
