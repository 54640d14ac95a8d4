"""Speed as ratios within one process: python -m benchmarks.speed [--image PICTURE]."""

import argparse
import cProfile
import functools
import itertools
import pstats
import subprocess
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchphase as tp
from benchmarks import baselines, memory, scans
from benchmarks.common import error, gaussian_case, make_parser, normal, photograph, race
from torchphase.problem.base import Problem
from torchphase.problem.frames import Frames
from torchphase.solvers.amplitude_loss import Stage, amplitude_sweep

GOAL = 2.2e-5
Iterates = Callable[[], Iterator[Tensor]]


def row(work: str, ratio: float, times: tuple[float, float], note: str = "") -> None:
    print(f"| {work} | {ratio:.2f}× | {times[0]:.4g} s, {times[1]:.4g} s | {note} |", flush=True)


def steps_needed(iterates: Iterates, truth: Tensor, goal: float = GOAL) -> int:
    """A rival is told the truth, so that it stops at once and spends nothing on checks."""
    found = enumerate(itertools.islice(iterates(), 300), start=1)
    return next((n for n, x in found if error(x.view(truth.shape), truth, truth.ndim) <= goal), 300)


def run_steps(iterates: Iterates, count: int) -> None:
    for _ in itertools.islice(iterates(), count):
        pass


def against_deepinv(
    work: str, op: Any, x: Tensor, options: argparse.Namespace, steps: tuple[float, ...] = (0.75,)
) -> None:
    """`reconstruct` on the batch x, against deepinv on one sample at a time at its best step."""
    if find_spec("deepinv") is None:
        print(f"| {work} | | | skipped: pip install deepinv |")
        return
    y = op.measure(x)
    if isinstance(op, tp.DenseOperator):
        gain, matrix = len(op.matrix), op.matrix / len(op.matrix) ** 0.5
        transposed = matrix.conj().resolve_conj()
        maps = (lambda v: v @ matrix.T, lambda w: w.to(matrix.dtype) @ transposed)
    else:
        gain, maps = len(op.masks), baselines.stack_maps(op.masks / len(op.masks) ** 0.5)
    plans = []
    for sample, truth in zip(y, x, strict=True):
        rivals = [
            functools.partial(baselines.deepinv_iterates, sample[None], *maps, gain, s)
            for s in steps
        ]
        plans.append(min(((r, steps_needed(r, truth)) for r in rivals), key=lambda plan: plan[1]))
    reached = error(tp.reconstruct(y, op).x, x, x.ndim - 1)
    ours, theirs = race(
        x.device,
        options.rounds,
        lambda: tp.reconstruct(y, op),
        lambda: [run_steps(*p) for p in plans],
    )
    row(f"{work}: deepinv / ours", theirs / ours, (theirs, ours), f"our error {reached:.1e}")


def papers_job(options: argparse.Namespace) -> tuple[tp.CodedDiffraction, Tensor, Tensor]:
    x = photograph((16, 64) if options.quick else (320, 1280), options.image, grey=False)
    op = tp.CodedDiffraction.random(x.shape[-2:], 12, seed=0).to(options.device)
    x = x.reshape(-1, *op.signal_shape).to(options.device)
    return op, x, op.measure(x)


def whole_job(options: argparse.Namespace) -> None:
    op, x, y = papers_job(options)
    against_deepinv("Paper's job", op, x, options)
    found = []

    def recipe() -> None:
        found.append(baselines.plain_steps(y, op.masks, baselines.plain_start(y, op.masks), 50))

    ours, plain = race(x.device, options.rounds, lambda: tp.reconstruct(y, op), recipe)
    note = f"its error {error(found[0], x, 2):.1e}"
    row("Paper's job: plain recipe / ours", plain / ours, (plain, ours), note)


def bare_sweep(op: tp.CodedDiffraction, x: Tensor) -> None:
    """The forward and inverse FFT of every pattern."""
    planes = op.masks.split(1 if x.device.type == "cpu" else len(op.masks))
    for plane in planes * len(x):
        torch.fft.ifft2(torch.fft.fft2(plane, norm="ortho"), norm="ortho")


def objects(options: argparse.Namespace) -> None:
    """The paper's job with other objects, masks and noise; a flat start favours photographs."""
    _, picture, _ = papers_job(options)
    grey = picture / picture.max()
    speckle = normal(*picture.shape, dtype=torch.complex64, seed=0).to(picture.device)
    cases = {
        "Photograph, 12 masks": (picture, 12, None),
        "Phase object of 6 rad, 12 masks": (torch.exp(6j * grey), 12, None),
        "Complex speckle, 12 masks": (speckle, 12, None),
        "Photograph, 6 masks": (picture, 6, None),
        "Photograph, 6 masks, 100 photons": (picture, 6, 100),
        "Complex speckle, 6 masks": (speckle, 6, None),
    }
    for name, (x, masks, photons) in cases.items():
        op = tp.CodedDiffraction.random(x.shape[-2:], masks, seed=0).to(x.device)
        y = op.measure(x)
        y = y if photons is None else tp.PoissonNoise(photons)(y, ndim=3, seed=0)
        found: dict[Any, float] = {}

        def run(solver: Any, y: Tensor = y, op: Any = op, found: Any = found) -> None:
            found[solver is None] = tp.reconstruct(y, op, solver).x

        runs = [functools.partial(run, solver) for solver in (None, tp.AmplitudeLBFGS())]
        ours, plain, bare = race(
            x.device, options.rounds, *runs, functools.partial(bare_sweep, op, x)
        )
        errors = " and ".join(f"{error(found[key], x, 2):.3g}" for key in (True, False))
        note = f"{plain / ours:.1f}× as fast as AmplitudeLBFGS; errors {errors}"
        row(f"{name}: ours / a bare sweep", ours / bare, (ours, bare), note)


def checks(options: argparse.Namespace) -> None:
    """The share of the paper's job that goes to checking the input and examining the result."""
    op, _, y = papers_job(options)
    profiler = cProfile.Profile()
    for _ in range(options.rounds):
        profiler.runcall(tp.reconstruct, y, op)
    seconds = Counter[str]()
    for (file, _, name), entry in pstats.Stats(profiler).stats.items():  # type: ignore[attr-defined]
        seconds[f"{Path(file).stem}.{name}"] += entry[3] / options.rounds
    spent = seconds["examination.run"] + seconds["inputs.check_values"]
    whole = seconds["driver.reconstruct"]
    row("Paper's job: checks / all", spent / whole, (spent, whole))


def one_sweep(options: argparse.Namespace) -> None:
    op, x, y = papers_job(options)
    problem = Problem(Frames(y[:1]), op)
    z, stage = problem.from_signal(x[:1] + 0.1j), Stage.search(problem)
    sweep, bare = race(
        x.device,
        15 * options.rounds,
        lambda: amplitude_sweep(problem, z, stage),
        lambda: bare_sweep(op, x[:1]),
    )
    row("One gradient sweep / its bare FFTs", sweep / bare, (sweep, bare))


def truncated_steps(options: argparse.Namespace) -> None:
    op, x, y = papers_job(options)
    start = tp.TruncatedSpectral()(y, op)
    solvers = [
        tp.TruncatedWirtingerFlow(iterations=10),
        tp.TruncatedWirtingerFlow(iterations=10, step=tp.Backtracking()),
        tp.MedianTruncatedWirtingerFlow(iterations=10),
    ]
    runs = [functools.partial(solver, y, op, start) for solver in solvers]
    fixed, searched, median, plain = race(
        x.device, options.rounds, *runs, lambda: baselines.plain_steps(y, op.masks, start, 10)
    )
    row("10 truncated steps: plain torch / ours", plain / fixed, (plain, fixed))
    row("Backtracking / fixed step", searched / fixed, (searched, fixed))
    row("Median / mean", median / fixed, (median, fixed))


def profile(options: argparse.Namespace) -> None:
    """Where the time of a sweep and of the truncated steps goes, on the host."""
    op, _, y = papers_job(options)
    problem, start = Problem(Frames(y[:1]), op), tp.TruncatedSpectral()(y[:1], op)
    z, stage = problem.from_signal(start), Stage.search(problem)
    works: dict[str, Callable[[], Any]] = {
        "default": lambda: [tp.reconstruct(y[:1], op) for _ in range(10)],
        "sweep": lambda: [amplitude_sweep(problem, z, stage) for _ in range(10)],
    }
    for name, step in (("fixed step", None), ("backtracking", tp.Backtracking())):
        works[name] = functools.partial(
            tp.TruncatedWirtingerFlow(iterations=10, step=step), y[:1], op, start
        )
    for name, work in works.items():
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profiler:
            work()
        events = sorted(profiler.key_averages(), key=lambda event: -event.self_cpu_time_total)
        total = sum(event.self_cpu_time_total for event in events)
        shares = [f"{e.key[6:]} {e.self_cpu_time_total / total:.0%}" for e in events[:8]]
        print(f"| Profile: {name} | | {total / 1e7:.3f} s each | {', '.join(shares)} |")


def small_images(options: argparse.Namespace) -> None:
    side = 8 if options.quick else 64
    count = 2 if options.quick else 16
    tiles = photograph((count * side,) * 2).unfold(0, side, side).unfold(1, side, side)
    op = tp.CodedDiffraction.random((side, side), 6, seed=0).to(options.device)
    x = tiles.flatten(0, 1).to(options.device)
    against_deepinv(f"{len(x)} images of {side}×{side}, 6 masks", op, x, options)


def dense(options: argparse.Namespace) -> None:
    n, device = 50 if options.quick else 1000, options.device
    op = tp.GaussianOperator(n, 8 * n, seed=0).to(device)
    x = normal(64, n, dtype=torch.complex64, seed=0).to(device)
    against_deepinv("Dense complex, one signal", op, x[:1], options, (0.5, 0.65, 0.75))
    y = op.measure(x)
    together, singly = race(
        device,
        options.rounds,
        lambda: tp.reconstruct(y, op),
        lambda: [tp.reconstruct(v, op) for v in y],
    )
    row("64 signals: singly / as a batch", singly / together, (singly, together))

    real, truth = (item.to(device) for item in gaussian_case(n, 8 * n, torch.float32, 0))
    field = real(truth)
    linear = functools.partial(baselines.conjugate_gradients, real.matrix, field)
    count = steps_needed(linear, truth, 1e-5)
    note = f"our error {error(tp.reconstruct(field**2, real).x, truth):.1e}"
    ours, theirs = race(
        device,
        7 * options.rounds,
        lambda: tp.reconstruct(field**2, real),
        lambda: run_steps(linear, count),
    )
    row("Dense real: ours / conjugate gradients", ours / theirs, (ours, theirs), note)


def training(options: argparse.Namespace) -> None:
    for batch, side in [(2, 8)] if options.quick else [(16, 32), (16, 128)]:
        op = tp.CodedDiffraction.random((side, side), 6, seed=0).to(options.device)
        x = photograph((batch * side, side)).view(batch, side, side).to(options.device)
        y = op.measure(x)
        network = tp.TruncatedWirtingerFlow(iterations=10, learnable=True).to(x.device)
        learned = torch.zeros(10, 4, device=x.device, requires_grad=True)

        def ours(y: Tensor = y, x: Tensor = x, op: Any = op, network: Any = network) -> None:
            tp.relative_error(network(y, op), x, 2).log().mean().backward()

        def plain(y: Tensor = y, x: Tensor = x, op: Any = op, learned: Tensor = learned) -> None:
            z = baselines.plain_steps(y, op.masks, baselines.plain_start(y, op.masks), 10, learned)
            tp.relative_error(z, x, 2).log().mean().backward()

        mine, theirs = race(x.device, 3 * options.rounds, ours, plain)
        row(f"Training step, {batch}×{side}×{side}: plain / ours", theirs / mine, (theirs, mine))


def start_up(options: argparse.Namespace) -> None:
    code = "import time, torch; t = time.perf_counter(); from torchphase import reconstruct; "
    python = functools.partial(subprocess.run, capture_output=True, check=True, text=True)
    added = float(python([sys.executable, "-c", code + "print(time.perf_counter() - t)"]).stdout)
    (helped,) = race(
        options.device, 3, lambda: python([sys.executable, "-m", "torchphase", "--help"])
    )
    print(f"| Import after torch; `--help` | | {added:.2f} s, {helped:.2f} s | |")


PARTS = {
    "job": whole_job,
    "objects": objects,
    "checks": checks,
    "sweep": one_sweep,
    "truncated": truncated_steps,
    "profile": profile,
    "batch": small_images,
    "dense": dense,
    "training": training,
    "start-up": start_up,
    "memory": memory.peaks,
    "scaling": memory.scaling,
    "scan": scans.against_peer,
}


def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__, PARTS)
    parser.add_argument("--image", type=Path, help="for the paper's job; a sample by default")
    parser.add_argument("--scan", type=Path, help="the measured far-field scan")
    parser.add_argument("--device", type=torch.device, default=torch.device("cpu"))
    parser.add_argument("--rounds", type=int, default=3, help="the median of these is reported")
    options = parser.parse_args(arguments)
    print(f"torch {torch.__version__}, {options.device}, {torch.get_num_threads()} threads\n")
    print("| Work | Ratio | Figures | Note |\n|---|---|---|---|")
    for part in options.only:
        PARTS[part](options)


if __name__ == "__main__":
    main()
