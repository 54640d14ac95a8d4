"""`--resolution`: the Fourier ring correlation of two halves of the data."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

import torchphase as tp
from torchphase._tensors import make_generator
from torchphase.io.problems import StoredProblem
from torchphase.io.writing import write_figure
from torchphase.plotting.pictures import length_unit
from torchphase.plotting.resolution import resolution_figure


def figure_path(result: Path) -> Path:
    """Where the plot goes."""
    return result.with_name(f"{result.stem}_resolution.png")


def check_splittable(problem: StoredProblem) -> None:
    """Refuse, before any work, what gives no single picture."""
    operator = problem.operator
    if len(operator.signal_shape) != 2 or problem.y.shape != operator.measurement_shape:
        raise ValueError("--resolution is for one 2-D picture; give one sample, or leave it out")


def halves(problem: StoredProblem, seed: int) -> list[StoredProblem]:
    """Alternate frames of a scan, so that each half has its own positions; else random pixels."""
    y = problem.y
    if problem.operator.traits().scan:
        chosen = (torch.arange(len(y)) % 2 == 0).view(-1, *[1] * (y.ndim - 1))
    else:
        chosen = torch.rand(y.shape, generator=make_generator(seed, "halves")) < 0.5
    valid = torch.ones(()).bool() if problem.valid is None else problem.valid.cpu()
    return [dataclasses.replace(problem, valid=valid & half) for half in (chosen, ~chosen)]


def report_resolution(
    problem: StoredProblem,
    solve: Callable[[StoredProblem], tp.Result],
    result: Path | None,
    seed: int,
) -> None:
    """Reconstruct each half from scratch, print the half-bit resolution and plot the rings."""
    first, second = (solve(half) for half in halves(problem, seed))
    if result is None:  # another process reports
        return
    box = _well_lit(first, second)
    a, b = first.x[box], second.x[box]
    if problem.operator.traits().single_pattern:
        b = tp.register(b, a, 2)  # it may be the twin
    rings = tp.fourier_ring_correlation(a, b, pixel_size=first.pixel_size)
    write_figure(figure_path(result), resolution_figure(rings), overwrite=True)
    size, unit = length_unit(rings.resolution) if rings.unit == "m" else (1.0, "px")
    print(
        f"{result}: half-bit resolution {rings.resolution / size:.3g} {unit} (full period), from "
        f"two halves of the data; see {figure_path(result)}"
    )


def _well_lit(*results: tp.Result) -> Any:
    """A box in the part of the pictures that all of them see."""
    shape = [min(sizes) for sizes in zip(*(result.x.shape for result in results), strict=True)]
    seen = torch.ones(shape, dtype=torch.bool)
    for own in (result.operator.seen_pixels() for result in results):
        seen = seen if own is None else seen & own.cpu()[: shape[0], : shape[1]]
    lines = (seen.sum(axis) for axis in (1, 0))
    spans = ((line > 0.7 * line.max()).nonzero()[:, 0] for line in lines)
    return tuple(slice(int(span[0]), int(span[-1]) + 1) for span in spans)
