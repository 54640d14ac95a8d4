"""Peak memory and scaling, for `benchmarks.speed`. A peak needs a fresh process for each job."""

import argparse
import multiprocessing
import re
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch

import torchphase as tp
from benchmarks.common import error, photograph, race


class Usage(NamedTuple):
    """Bytes above the import, at the peak and for the inputs alone; seconds; the error."""

    peak: float
    inputs: float
    seconds: float
    error: float


def _peak(device: torch.device) -> float:
    if device.type != "cpu":
        return torch.accelerator.max_memory_allocated(device)
    if sys.platform == "linux":  # getrusage would report the parent's peak
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _job(
    batch: int, shape: tuple[int, int], masks: int, device: torch.device, rounds: int
) -> Usage:
    picture = photograph((64, 64))
    small = tp.CodedDiffraction.random((64, 64), 8, seed=0).to(device)
    tp.reconstruct(small.measure(picture.to(device)), small)  # loads the kernels
    before = _peak(device)
    x = photograph((batch * shape[0], shape[1])).view(batch, *shape).to(device)
    op = tp.CodedDiffraction.random(shape, masks, seed=0).to(device)
    y = x.new_empty(batch, masks, *shape)
    for index, mask in enumerate(op.masks):  # piecemeal, so that simulating does not set the peak
        y[:, index] = torch.fft.fft2(mask * x, norm="ortho").abs().square()
    errors = []
    (seconds,) = race(device, rounds, lambda: errors.append(error(tp.reconstruct(y, op).x, x, 2)))
    return Usage(_peak(device) - before, y.nbytes + op.masks.nbytes, seconds, errors[0])


def _training(side: int, checkpoint: bool, device: torch.device) -> float:
    def step(size: int, layers: int) -> None:
        op = tp.CodedDiffraction.random((size, size), 6, seed=0).to(device)
        x = photograph((8 * size, size)).view(8, size, size).to(device)
        solver = tp.TruncatedWirtingerFlow(iterations=layers, learnable=True, checkpoint=checkpoint)
        tp.relative_error(solver.to(device)(op.measure(x), op), x, 2).sum().backward()

    step(8, 1)
    before = _peak(device)
    step(side, 50)
    return max(1, _peak(device) - before)


def peaks(options: argparse.Namespace) -> None:
    """A large colour picture, and training with and without checkpoints."""
    shape, side = ((27, 48), 16) if options.quick else ((1080, 1920), 128)
    usage = _in_fresh_process(_job, 3, shape, 20, options.device, 1)
    print(
        f"| {shape[0]}×{shape[1]} RGB, 20 masks: peak above the inputs | | "
        f"{(usage.peak - usage.inputs) / 1e9:.2f} GB | inputs {usage.inputs / 1e9:.2f} GB, "
        f"{usage.seconds:.1f} s, error {usage.error:.1e} |"
    )
    saving, plain = (_in_fresh_process(_training, side, on, options.device) for on in (True, False))
    print(
        f"| Memory of 50 layers: checkpointed / plain | {saving / plain:.2f}× | "
        f"{saving / 1e9:.2f} GB, {plain / 1e9:.2f} GB | 8×{side}×{side}, 6 masks |"
    )


def scaling(options: argparse.Namespace) -> None:
    """Ten times the pixels, the masks or the batch of one 320×640 picture with 8 masks."""
    height, width = (8, 16) if options.quick else (320, 640)
    base = _in_fresh_process(_job, 1, (height, width), 8, options.device, 3 * options.rounds)
    larger = {
        "pixels": (1, (height * 4, width * 5 // 2), 8),
        "masks": (1, (height, width), 80),
        "batch": (10, (height, width), 8),
    }
    for name, job in larger.items():
        usage = _in_fresh_process(_job, *job, options.device, options.rounds)
        print(
            f"| Ten times the {name}: time; memory | {usage.seconds / base.seconds:.1f}×; "
            f"{usage.peak / max(1, base.peak):.1f}× | "
            f"{usage.seconds:.3g} s, {base.seconds:.3g} s | |"
        )
