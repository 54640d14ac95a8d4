"""The figure of a Fourier ring correlation."""

import math

from matplotlib.figure import Figure

from torchphase.plotting.pictures import length_unit
from torchphase.resolution import RingCorrelation


def resolution_figure(rings: RingCorrelation) -> Figure:
    """The correlation and the half-bit threshold against the frequency, and where they cross."""
    size, unit = length_unit(1 / float(rings.frequencies[-1])) if rings.unit == "m" else (1, "px")
    frequencies = rings.frequencies.numpy() * size
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(frequencies, rings.correlation.numpy(), label="Fourier ring correlation")
    axes.plot(frequencies, rings.threshold.numpy(), "--", color="gray", label="half-bit threshold")
    title = "The two pictures have nothing in common"
    if math.isfinite(rings.resolution):
        title = f"Resolution {rings.resolution / size:.3g} {unit} (full period)"
        axes.axvline(size / rings.resolution, color="black", linewidth=0.8)
    axes.set(title=title, xlabel=f"frequency (1/{unit})", xlim=(0, None), ylim=(0, 1.05))
    axes.legend()
    axes.grid(alpha=0.3)
    return figure
