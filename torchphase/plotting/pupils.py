"""The figure of a lens's aberrations."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from torchphase.operators.point_spread import DEGREE, zernike
from torchphase.plotting.panels import draw_amplitude
from torchphase.plotting.pictures import length_unit
from torchphase.reconstruction.result import Result, Wavefront

MOST_PLANES = 7


def pupil_figure(result: Result, measured: Tensor | None) -> Figure:
    """The first sample's wavefront, amplitude and terms, and its measured and fitted planes."""
    assert result.wavefront is not None
    axes = result.residual.ndim
    wavefront = Wavefront(
        *(own[(0,) * axes].detach().cpu() for own in vars(result.wavefront).values())
    )
    pupil = result.x[(0,) * axes].detach()
    figure = Figure(figsize=(14, 6.4 + 2 * (measured is not None)), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[1, 1 if measured is not None else 0.5])  # type: ignore[misc]
    left, middle, right = top.subplots(1, 3, width_ratios=[1, 1, 1.2])
    _draw_wavefront(left, wavefront)
    inside = zernike.disc(len(pupil)) > 0.5
    amplitude = (pupil.abs().cpu() / pupil.abs().cpu()[inside].mean()).where(inside, torch.nan)
    draw_amplitude(middle, "Amplitude, over its mean", amplitude, None)
    middle.set(xticks=[], yticks=[])
    _draw_terms(right, wavefront)
    fitted = result.operator.measure(pupil).detach().cpu()
    rows = {"Fitted": fitted}
    if measured is not None:
        rows = {"Measured": measured.reshape(-1, *fitted.shape)[0].cpu()} | rows
    _draw_planes(bottom, rows, result.operator._point_spread.defocus)
    return figure


def _draw_wavefront(axes: Axes, wavefront: Wavefront) -> None:
    nanometres = 1e9 * wavefront.map.numpy()
    limit = np.nanpercentile(np.abs(nanometres), 99) or 1
    image = axes.imshow(nanometres, "RdBu_r", vmin=-limit, vmax=limit)
    axes.figure.colorbar(image, ax=axes, shrink=0.85, label="nm")
    title = f"Wavefront: {1e9 * wavefront.rms:.3g} nm rms, Strehl ratio {wavefront.strehl:.2f}"
    axes.set(title=title, xticks=[], yticks=[])


def _draw_terms(axes: Axes, wavefront: Wavefront) -> None:
    """From astigmatism to the second spherical term."""
    shown = range(4, zernike.count_terms(DEGREE - 3) + 1)
    sizes, errors = (
        1e9 * own[shown].numpy() for own in (wavefront.coefficients, wavefront.standard_errors)
    )
    axes.barh([f"{wavefront.names[k]} ({k + 1})" for k in shown], sizes, xerr=errors)
    axes.set(title="Zernike terms, with Noll's numbers", xlabel="nm rms")
    axes.tick_params(axis="y", labelsize=8)
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.3)


def _draw_planes(figure: SubFigure, rows: dict[str, Tensor], defocus: object) -> None:
    """On a square-root scale, which both pictures of a plane share."""
    stacks = [own.reshape(-1, *own.shape[-2:]) for own in rows.values()]
    count = len(stacks[0])
    planes = np.unique(np.linspace(0, count - 1, MOST_PLANES).round().astype(int))
    distances = np.broadcast_to(torch.as_tensor(defocus).detach().cpu().numpy(), count)
    size, unit = length_unit(np.abs(distances).max())
    grid = figure.subplots(len(rows), len(planes), squeeze=False)
    for column, plane in zip(grid.T, planes, strict=True):
        low, high = stacks[-1][plane].aminmax()
        for axes, stack in zip(column, stacks, strict=True):
            shown = ((stack[plane] - low) / (high - low)).nan_to_num().clamp(0, 1).sqrt()
            axes.imshow(shown.numpy(), "magma", vmin=0, vmax=1)
            axes.set(xticks=[], yticks=[])
        column[0].set_title(f"z = {distances[plane] / size:.3g} {unit}", fontsize=10)
    for axes, name in zip(grid[:, 0], rows, strict=True):
        axes.set_ylabel(name)
