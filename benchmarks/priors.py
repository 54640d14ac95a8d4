"""What `ImagePrior` gains: python -m benchmarks.priors [--images FOLDER] [--quick].

Pictures are grey, 128 × 128 and in 0–255. Each gets fresh masks and fresh noise, and nothing is
tuned: every figure is from `reconstruct(y, op, prior=...)`.
"""

import itertools
import statistics
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchphase as tp
from benchmarks.common import error, make_parser, photograph, show_table

OPTICS = {"wavelength": 5e-7, "pixel_size": 2e-6}


class Bench:
    """The pictures, the prior, a count of its calls, and a seed that is never used twice."""

    def __init__(self, options: Namespace) -> None:
        self.options, self.side = options, 12 if options.quick else 128
        files = tp.io.list_images(options.images) if options.images else [None]
        self.pictures = [255 * photograph((self.side,) * 2, file) for file in files]
        self.prior = tp.ImagePrior(weights=options.weights)
        self.calls, self._seeds = 0, itertools.count(options.seed)
        self.prior.register_forward_hook(self._count)
        self.limit = {"max_iterations": 2} if options.quick else {}

    def _count(self, *_: object) -> None:
        self.calls += 1

    def masks(self, count: int) -> tp.Operator:
        shape = (self.side, self.side)
        return tp.CodedDiffraction.random(shape, count, kind="uniform", seed=next(self._seeds))

    def solve(self, op: tp.Operator, x: Tensor, source: tp.Noise, **options: object) -> Tensor:
        self.calls = 0
        y = source(op.measure(x), seed=next(self._seeds))
        return tp.reconstruct(y, op, **options, **self.limit).x

    def objects(self) -> list[Tensor]:
        """A modulus of 0.5 to 1 from each picture, and a phase of up to 2 rad from the next."""
        pairs = zip(self.pictures, [*self.pictures[1:], self.pictures[0].T], strict=True)
        return [torch.polar(0.5 + modulus / 510, 2 * phase / 255) for modulus, phase in pairs]


def _psnr(estimate: Tensor, truth: Tensor) -> float:
    return float(tp.psnr(estimate, truth, peak=255))


def masks(bench: Bench) -> None:
    cases = [(4, 9), (4, 27), (4, 81), (1, 9), (1, 0)]
    both = [tp.NonNegative(), bench.prior]
    rows = {
        "NonNegative and ImagePrior, noise given": (both, True),
        "NonNegative and ImagePrior, noise not given": (both, False),
        "ImagePrior alone, noise not given": (bench.prior, False),
    }
    scores: dict[str, list[float]] = {name: [] for name in rows}
    calls: dict[str, list[float]] = {name: [] for name in rows}
    for (name, (prior, given)), (count, alpha) in itertools.product(rows.items(), cases):
        noise, trials = tp.ShotNoise(alpha), []
        for x in bench.pictures:
            found = bench.solve(
                bench.masks(count), x, noise, prior=prior, noise=noise if given else None
            )
            trials.append((_psnr(found, x), bench.calls))
        scores[name].append(statistics.mean(score for score, _ in trials))
        calls[name].append(max(used for _, used in trials))
    show_table("Masks: mean PSNR in dB", "masks, α", cases, scores)
    show_table("Masks: the most denoiser calls", "masks, α", cases, calls)


def single_pattern(bench: Bench) -> None:
    op = tp.OversampledFourier((bench.side,) * 2, (2 * bench.side,) * 2)
    rows = {"NonNegative, no restarts": [], "NonNegative and ImagePrior": [bench.prior]}
    table = {}
    for name, extra in rows.items():
        settings = {"prior": [tp.NonNegative(), *extra], "restarts": None if extra else 0}
        found = [bench.solve(op, x, tp.ShotNoise(6), **settings) for x in bench.pictures]
        scores = [_psnr(tp.register(a, x), x) for a, x in zip(found, bench.pictures, strict=True)]
        table[name] = [statistics.mean(scores), min(scores), max(scores)]
    show_table("One Fourier pattern, α = 6: PSNR in dB", "prior", ["mean", "worst", "best"], table)


def _mean_errors(
    bench: Bench, operator: Callable[[], tp.Operator], photons: float, objects: Sequence[Tensor]
) -> list[float]:
    noise = tp.PoissonNoise(photons)
    return [
        statistics.mean(
            error(bench.solve(operator(), x, noise, prior=prior), x, 2) for x in objects
        )
        for prior in (None, bench.prior)
    ]


def complex_objects(bench: Bench) -> None:
    shape, objects, width = (bench.side,) * 2, bench.objects(), bench.side // 4
    line = torch.linspace(-1, 1, width)
    probe = torch.exp((6j - 1) * (line[:, None] ** 2 + line**2))
    steps = torch.linspace(0, bench.side - width, 10).round()
    scan = tp.Ptychography(probe, torch.cartesian_prod(steps, steps))
    one, three = (tp.Propagation(shape, distances=z, **OPTICS) for z in (3e-4, [1e-4, 3e-4, 7e-4]))
    table = {
        "2 masks, 100 photons": _mean_errors(bench, lambda: bench.masks(2), 100, objects),
        # These take hundreds of steps, so every fourth object serves.
        "1 hologram, 1000 photons": _mean_errors(bench, lambda: one, 1000, objects[::4]),
        "3 holograms, 30 photons": _mean_errors(bench, lambda: three, 30, objects[::4]),
        "Scan of 10 × 10, 3 photons": _mean_errors(bench, lambda: scan, 3, objects[::4]),
    }
    show_table("Complex objects: mean relative error", "data", ["no prior", "ImagePrior"], table)


def tissue(bench: Bench) -> None:
    """Four pieces of a measured field, which is unlike both photographs and the training set."""
    if bench.options.tissue is None:
        return
    field = torch.from_numpy(tp.io.read_array(f"{bench.options.tissue}:reference_field"))
    side, shape = bench.side, (bench.side,) * 2
    corners = itertools.product((len(field) // 2 - side, len(field) // 2), repeat=2)
    objects = [field[row : row + side, column : column + side] for row, column in corners]
    three = tp.Propagation(shape, distances=[1e-4, 3e-4, 7e-4], **OPTICS)
    table = {
        "4 masks, 10 photons": _mean_errors(bench, lambda: bench.masks(4), 10, objects),
        "3 holograms, 30 photons": _mean_errors(bench, lambda: three, 30, objects),
    }
    show_table("Tissue: mean relative error", "data", ["no prior", "ImagePrior"], table)


def picture(bench: Bench) -> None:
    x = photograph((2 * bench.side,) * 2)
    op = tp.CodedDiffraction.random(x.shape, 4, kind="uniform", seed=0)
    y = tp.PoissonNoise(2)(op.measure(x), seed=0)
    panels = {"The truth": x}
    for name, extra in {"NonNegative": [], "and ImagePrior": [bench.prior]}.items():
        found = tp.reconstruct(y, op, prior=[tp.NonNegative(), *extra], **bench.limit).x
        panels[f"{name}: {float(tp.psnr(found, x, peak=1)):.1f} dB"] = found
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, (title, panel) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(panel.numpy(), cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    bench.options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(bench.options.output / "prior.png", dpi=80)


PARTS = {
    "masks": masks,
    "single": single_pattern,
    "complex": complex_objects,
    "tissue": tissue,
    "picture": picture,
}


def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__, PARTS)
    parser.add_argument("--images", type=Path, help="a folder of photographs; a sample by default")
    parser.add_argument("--tissue", type=Path, help="hologram_lung.npz of the measured sets")
    parser.add_argument("--weights", type=Path, help="other weights for the prior")
    parser.add_argument("--seed", type=int, default=0, help="the first seed of masks and noise")
    bench = Bench(parser.parse_args(arguments))
    for part in bench.options.only:
        PARTS[part](bench)


if __name__ == "__main__":
    main()
