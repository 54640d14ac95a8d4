"""Panels that show what was refined."""

from collections.abc import Callable
from functools import partial

import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchphase._tensors import power
from torchphase.plotting.panels import Pixel, draw_amplitude, draw_phase
from torchphase.reconstruction.result import Refinement, Result

Panel = Callable[[Axes], None]
MOST_MODES = 5


def refinement_panels(result: Result) -> list[Panel]:
    """One function for each panel, which fills the axes that it is given."""
    panels: list[Panel] = []
    for name, change in result.refined.items():
        title, after = f"{name.capitalize()}, moved by {change}", change.after.cpu()
        if after.is_complex() and after.ndim >= 2:
            panels += _fields(name, after, result.pixel_size if name == "probe" else None)
        elif name in ("positions", "directions"):
            panels.append(partial(_draw_arrows, title=title, change=change))
        elif after.ndim >= 2 and min(after.shape[-2:]) > 2:
            plane = after.reshape(-1, *after.shape[-2:])[0]
            panels.append(partial(draw_amplitude, title=title, field=plane, pixel=None))
        else:
            panels.append(partial(_draw_series, title=title, change=change))
    return panels


def _fields(name: str, values: Tensor, pixel: Pixel) -> list[Panel]:
    planes = values.reshape(-1, *values.shape[-2:])
    shares = power(planes).sum((1, 2)) / power(planes).sum()
    titles = [name.capitalize()]
    if name == "probe" and len(planes) > 1:
        titles = [f"Probe mode {k + 1}, {share:.1%} of the power" for k, share in enumerate(shares)]
    panels: list[Panel] = [
        partial(draw_amplitude, title=title, field=plane, pixel=pixel)
        for title, plane in zip(titles[:MOST_MODES], planes, strict=False)
    ]
    level = planes[0] * planes[0].sum().sgn().conj()
    title = f"Phase of the {name} (rad)"
    return [*panels, partial(draw_phase, title=title, field=level, pixel=pixel, unwrap=False)]


def _draw_arrows(axes: Axes, title: str, change: Refinement) -> None:
    before, moves = change.before.cpu(), (change.after - change.before).cpu()
    rows, columns = before.T.numpy()
    lengths = moves.norm(dim=1).numpy()
    spacing = float((before.amax(0) - before.amin(0)).max()) / len(before) ** 0.5
    scale = max(float(lengths.mean()), 1e-12) / (0.6 * spacing or 1)
    down, across = moves.T.numpy()
    arrows = axes.quiver(
        columns, rows, across, down, lengths, angles="xy", scale_units="xy", scale=scale
    )
    axes.figure.colorbar(arrows, ax=axes, shrink=0.85, label=change.unit)
    axes.set(title=title, xlabel="column", ylabel="row", aspect="equal")
    axes.invert_yaxis()


def _draw_series(axes: Axes, title: str, change: Refinement) -> None:
    before, after = (torch.atleast_1d(values.cpu()) for values in (change.before, change.after))
    before, after = (v.abs() if v.is_complex() else v for v in (before, after))
    if change.unit == "m" and len(after) > 1:  # the change is tiny beside the range
        before, after, title = 0 * before, after - before, f"{title}: the change"
    marker = "o" if len(after) < 50 else None
    axes.plot(
        before.reshape(len(after), -1).numpy(), ":", color="gray", marker=marker, fillstyle="none"
    )
    lines = axes.plot(after.reshape(len(after), -1).numpy(), marker=marker)
    if after.shape[1:] == (2,):
        axes.legend(lines, ["row", "column"])
    axes.set(title=title, xlabel="frame or entry (grey: before)", ylabel=change.unit or "")
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
