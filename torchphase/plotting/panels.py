"""Panels that show the amplitude or the phase of a field."""

import math

import numpy as np
import torch
from matplotlib.axes import Axes
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy.ndimage import median_filter
from torch import Tensor

from torchphase.plotting.phases import unwrapped
from torchphase.plotting.pictures import length_unit

Pixel = tuple[float, ...] | None


def draw_amplitude(axes: Axes, title: str, field: Tensor, pixel: Pixel) -> None:
    """A panel with the modulus of a line or a plane, which is blank where that is NaN."""
    _draw_values(axes, title, field.abs(), "gray", _limits(field.abs()), pixel)


def draw_phase(axes: Axes, title: str, field: Tensor, pixel: Pixel, unwrap: bool) -> None:
    """A panel with the phase. That of a pixel with no light is noise, and is left blank."""
    amplitude = field.abs()
    phase = torch.where(amplitude > 0.03 * _percentile(amplitude, 99.9), field.angle(), torch.nan)
    if unwrap:
        phase, title = unwrapped(phase), f"{title}, unwrapped"
    low, high = _limits(phase)
    low, high = min(low, -0.1), max(high, 0.1)
    wraps = high - low > 1.8 * math.pi and not unwrap
    _draw_values(axes, title, phase, "twilight" if wraps else "viridis", (low, high), pixel)


def draw_unwrapped(axes: Axes, phase: Tensor, pixel: Pixel) -> None:
    """A panel with a phase of many turns."""
    _draw_values(axes, "Phase (rad), unwrapped", phase, "viridis", _limits(phase), pixel)


def _draw_values(
    axes: Axes,
    title: str,
    values: Tensor,
    colours: str,
    limits: tuple[float, float],
    pixel: Pixel,
) -> None:
    axes.set_title(title)
    if values.ndim == 1:
        axes.plot(values.numpy())
        return
    aspect = 1.0 if pixel is None else pixel[0] / pixel[1]
    image = axes.imshow(values.numpy(), colours, vmin=limits[0], vmax=limits[1], aspect=aspect)
    axes.figure.colorbar(image, ax=axes, shrink=0.85)
    if pixel is not None:
        _add_scale_bar(axes, values.shape[1], pixel[1])


def _add_scale_bar(axes: Axes, columns: int, pixel: float) -> None:
    """The longest bar of 1, 2 or 5 times a power of ten within a third of the width."""
    longest = columns * pixel / 3
    decade = 10.0 ** math.floor(math.log10(longest))
    length = decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= longest)
    size, symbol = length_unit(length)
    label, place = f"{length / size:g} {symbol}", axes.get_xaxis_transform()
    style = {"pad": 0.3, "borderpad": 0.5, "size_vertical": 0.012}
    axes.add_artist(AnchoredSizeBar(place, length / pixel, label, "lower right", **style))


def _limits(values: Tensor) -> tuple[float, float]:
    """A range that holds even a small object, but no stray pixel."""
    smooth = median_filter(values.nan_to_num(_percentile(values, 50)).numpy(), size=3)
    low, high = _percentile(values, 0.2), _percentile(values, 99.8)
    return min(low, float(smooth.min())), max(high, float(smooth.max()))


def _percentile(values: Tensor, percent: float) -> float:
    known = values[values.isfinite()].numpy()
    return float(np.percentile(known, percent, method="inverted_cdf")) if len(known) else 0.0
