"""The measured data sets, each by its one command: python -m benchmarks.measured FOLDER."""

import contextlib
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchphase as tp
from benchmarks.common import error, make_parser
from torchphase.cli import main as command

CONFIGS = Path(__file__).parents[1] / "configs" / "instruments"
LEDS = "--config configs/instruments/led_array.yaml"


def frames(name: str, x: Tensor, result: Path) -> str:
    """The mean of the frames' own residuals, which follows sharpness."""
    source = "bloodsmear_green" if name == "green" else "blood_aberration"
    measured = torch.from_numpy(tp.io.read_array(f"fpm/{source}.mat:imlow_HDR")).permute(2, 0, 1)
    misfit = tp.io.load_operator(result).measure(x).sqrt() - measured
    return f"{(misfit.norm(dim=(1, 2)) / measured.norm(dim=(1, 2))).mean():.3f} per frame"


def background(name: str, x: Tensor, result: Path) -> str:
    outside = torch.ones(x.shape, dtype=torch.bool)
    outside[90:200, 60:220] = False
    return f"background phase {(x[outside] / x[outside].mean()).angle().std():.3f} rad"


def clutter(name: str, x: Tensor, result: Path) -> str:
    row, column = divmod(int((x - x.mean()).abs().argmax()), x.shape[1])
    radii = torch.hypot(
        torch.arange(len(x))[:, None] - row + 0.0, torch.arange(x.shape[1]) - column + 0.0
    )
    return f"clutter {x[(radii >= 10) & (radii <= 50)].std():.4f} from 10 to 50 px around the bead"


def authors_field(name: str, x: Tensor, result: Path) -> str:
    center = (slice(128, 384), slice(128, 384))  # light from outside the crop spoils the rim
    reference = torch.from_numpy(np.load("hologram_lung.npz")["reference_field"])
    return f"{error(x[center], reference[center], 2):.3f} from the authors' field in the centre"


def height(name: str, x: Tensor, result: Path) -> str:
    return f"the phase spans {np.ptp(tp.io.load_result(result)['phase']):.0f} rad"


# The words after `torchphase reconstruct`, and a further measure of the picture.
SETS: dict[str, tuple[str, Callable[[str, Tensor, Path], str] | None]] = {
    "far": ("ptycho_far_field.npz --modes 3 --refine auto", None),
    "near": ("ptycho_near_field.npz --modes 3 --refine auto", None),
    "cxi": ("ptycho_near_field.cxi --focus-distance 3.65e-3 --modes 3 --refine auto", None),
    "green": (f"fpm/bloodsmear_green.mat {LEDS}", frames),
    "aberrated": (f"fpm/blood_aberration.mat {LEDS}", frames),
    "blind": (f"fpm/blood_aberration.mat {LEDS} --pupil 1", frames),
    "stack": (
        "focus_stack/frames --flat focus_stack/Reference.png --unwrap "
        "--config configs/instruments/focus_stack.yaml",
        background,
    ),
    "bead": (
        "bead_hologram/image01.jpg --flat bead_hologram/bg*.jpg "
        "--config configs/instruments/bead.yaml",
        clutter,
    ),
    "lung": ("hologram_lung.npz", authors_field),
    "ring": (
        "cdi_ring.h5:real --valid cdi_ring.h5:mask --config configs/instruments/ring.yaml",
        None,
    ),
    "lenses": ("microlens --config configs/instruments/microlens.yaml", height),
    "numerals": (
        "led_rings/frames --directions led_rings/directions.csv "
        "--config configs/instruments/led_rings.yaml",
        None,
    ),
    "ptylab": ("peer_files/ptylab_stock_simu.hdf5", None),
}


def run(name: str, options: Namespace) -> None:
    line, judge = SETS[name]
    words = [str(CONFIGS / Path(w).name) if w.endswith(".yaml") else w for w in line.split()]
    result = options.output.absolute() / f"{name}.npz"
    words += [
        "-o",
        str(result),
        "--picture",
        str(result.with_suffix(".png")),
        "--overwrite",
        "--quiet",
    ]
    with contextlib.chdir(options.folder):
        if command(["reconstruct", *words, *["--iterations", "2"] * options.quick]):
            raise SystemExit(f"{name} failed")
        if judge is not None:
            print(f"  {judge(name, torch.from_numpy(tp.io.load_result(result)['x']), result)}")


def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__, SETS)
    parser.add_argument("folder", type=Path, help="holds the data sets")
    options = parser.parse_args(arguments)
    for name in options.only:
        run(name, options)


if __name__ == "__main__":
    main()
