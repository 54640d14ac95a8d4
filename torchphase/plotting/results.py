"""Figures of a result."""

import itertools
import math
from collections.abc import Sequence

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchphase.metrics import align_phase, relative_error
from torchphase.plotting.panels import draw_amplitude, draw_phase, draw_unwrapped
from torchphase.plotting.phases import level_phase
from torchphase.plotting.pictures import as_picture, white_level
from torchphase.plotting.refinement import refinement_panels
from torchphase.reconstruction.result import Result

MOST_CURVES = 16
# A ramp of fewer radians across the picture is not worth a mention.
VISIBLE_RAMP = 0.05


def result_figure(result: Result, unwrap: bool) -> Figure:
    """The first sample's amplitude and phase, the convergence and any refinement."""
    if len(result.operator.signal_shape) == 3:
        return _volume_figure(result, unwrap)
    extra = refinement_panels(result)
    rows = 1 + math.ceil(len(extra) / 3)
    figure = Figure(figsize=(14, 4.2 * rows), layout="constrained")
    panels = figure.subplots(rows, 3).ravel()
    _draw_signal(panels[:3], result, unwrap)
    for axes, draw in itertools.zip_longest(panels[3:], extra):
        axes.set_axis_off() if draw is None else draw(axes)
    return figure


def _volume_figure(result: Result, unwrap: bool) -> Figure:
    """The three slices through the middle, with their amplitude above their phase."""
    shape = result.operator.signal_shape
    x = align_phase(result.x.reshape(-1, *shape)[0].detach().cpu(), ndim=3)
    figure = Figure(figsize=(17, 8), layout="constrained")
    panels = figure.subplots(2, 4)
    for axis, (above, below) in enumerate(panels.T[:3]):
        middle, (down, across) = shape[axis] // 2, (other for other in range(3) if other != axis)
        pixel = result.pixel_size and (result.pixel_size[down], result.pixel_size[across])
        plane, place = x.select(axis, middle), f"at {middle} on axis {axis}"
        draw_amplitude(above, f"Amplitude {place}", plane, pixel)
        draw_phase(below, f"Phase (rad) {place}", plane, pixel, unwrap)
        for axes in (above, below):
            axes.set(ylabel=f"axis {down}", xlabel=f"axis {across}")
    _draw_convergence(panels[0, 3], result)
    panels[1, 3].set_axis_off()
    return figure


def _draw_signal(panels: Sequence[Axes], result: Result, unwrap: bool) -> None:
    shape = result.operator.signal_shape
    x = align_phase(result.x.reshape(-1, *shape)[0].detach().cpu(), ndim=len(shape))
    while x.ndim > 2:
        x = x[len(x) // 2]
    seen = result.operator.seen_pixels()
    seen = seen.cpu() if seen is not None and seen.shape == x.shape else torch.ones(x.shape) > 0
    x = torch.where(seen, x, torch.nan)  # the rest was never measured
    pixel = result.pixel_size and result.pixel_size[-x.ndim :]
    draw_amplitude(panels[0], "Amplitude", x, pixel)
    title = "Phase (rad)"
    if result.phase is not None:
        draw_unwrapped(panels[1], result.phase.reshape(-1, *shape)[0].cpu(), pixel)
        return _draw_convergence(panels[2], result)
    if x.ndim == 2 and x.is_complex():
        levelled, ramp = level_phase(x)
        if ramp > VISIBLE_RAMP:
            x, title = levelled, f"{title}, ramp of {ramp:.2f} removed"
    draw_phase(panels[1], title, x, pixel, unwrap)
    _draw_convergence(panels[2], result)


def _draw_convergence(axes: Axes, result: Result) -> None:
    """The residual of the first few samples against the iteration."""
    histories = result.history.reshape(-1, result.history.shape[-1])[:MOST_CURVES].cpu()
    for history, steps in zip(histories, result.iterations.flatten().tolist(), strict=False):
        axes.plot(history[: steps + 1].numpy(), marker="." if steps < 50 else None)
    axes.set(title="Convergence", xlabel="iteration", ylabel="residual ‖|Ax| − √y‖ / ‖√y‖")
    axes.set_yscale("log" if histories.max() > 0 else "linear")
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)


def demo_figure(y: Tensor, truth: Tensor, early: tuple[str, Tensor], result: Result) -> Figure:
    """A diffraction pattern, an early estimate with its title, the result and the convergence."""
    height, width = truth.shape[-2:]
    wide = width > 1.8 * height
    figure = Figure(figsize=(12, 5.5) if wide else (13, 3.8), layout="constrained")
    panels = figure.subplots(2, 2).ravel() if wide else figure.subplots(1, 4)
    pattern = torch.fft.fftshift(y.reshape(-1, height, width)[0]).relu().sqrt()
    _show(panels[0], "One diffraction pattern", pattern, 2.5 * float(pattern.mean()) or 1.0)
    for axes, name, x in ((panels[1], *early), (panels[2], "Result", result.x)):
        error = float(relative_error(x.cpu(), truth, 2).max())
        _show(axes, f"{name}, error {error:.2g}", x.abs(), white_level(truth))
    _draw_convergence(panels[3], result)
    return figure


def _show(axes: Axes, title: str, values: Tensor, top: float) -> None:
    axes.imshow((as_picture(values) / top).clip(0, 1), cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
