"""Contact sheets of the truth beside each picture, to check the score by eye."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.simulator.scoring import Comparison

COLUMNS = 3


def save_sheet(path: Path, comparisons: Mapping[str, Comparison]) -> None:
    """For each title: the true and the found amplitude, then the true and the found phase.

    Both share the truth's grey scale, whose range is the same in log |x| and in radians, so that
    errors look as large as they count.
    """
    rows = -(-len(comparisons) // COLUMNS)
    figure = Figure(figsize=(5.4 * COLUMNS, 1.6 * rows))
    figure.subplots_adjust(0.005, 0.01, 0.995, 1 - 0.15 / rows, 0.04, 0.25)
    panels = figure.subplots(rows, 4 * COLUMNS, squeeze=False).reshape(-1, 4)
    for axes in panels.ravel():
        axes.set_axis_off()
    for four, (title, comparison) in zip(panels, comparisons.items(), strict=False):
        level = np.nanmean(np.abs(comparison.truth)) * np.exp(
            1j * np.angle(np.nanmean(comparison.truth))
        )
        pair = [comparison.truth / level, comparison.picture / level]
        planes = [np.abs(x) - 1 for x in pair] + [np.angle(x) for x in pair]
        reach = np.nanpercentile(np.abs([planes[0], planes[2]]), 99.5)
        for axes, plane, limit in zip(four, planes, [min(reach, 1)] * 2 + [reach] * 2, strict=True):
            axes.imshow(plane, cmap="gray", vmin=-limit, vmax=limit)
        colour = "darkgreen" if comparison.is_good else "red"
        four[0].set_title(f"{title}: {comparison.score:.2f}", loc="left", color=colour, pad=2)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
