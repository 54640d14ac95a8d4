"""What tuning `ImagePrior` gains: python -m benchmarks.tuning [--train FOLDER --test FOLDER].

Training sees 32 × 32 crops. Scores are on other pictures of 128 × 128, with new masks and noise.
"""

import logging
import tempfile
import time
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
import torch
import yaml
from lightning import LightningDataModule, Trainer, seed_everything
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

import torchphase as tp
from benchmarks.common import make_parser, photograph, race, show_table
from torchphase.io.descriptions import build
from torchphase.training import ImageData, MeasurementData, PhaseRetrievalModule

CONFIGS = Path(__file__).parents[1] / "configs"
NOISE, CROP = tp.ShotNoise(27), 32
LETTERS = "eeeeettttaaaooooiiinnnssshhrrddlcumwfgypbvk        "


def printed_text(seed: int, side: int = 128) -> Tensor:
    """Dark random words on white, in 0–1, in one of three typefaces at 11 to 18 pixels."""
    random = np.random.default_rng(seed)
    family = random.choice(["DejaVu Sans", "DejaVu Serif", "DejaVu Sans Mono"])
    size = int(random.integers(11, 19))
    font = ImageFont.truetype(font_manager.findfont(str(family)), size)
    page = Image.new("L", (side, side), 235)
    for top in range(-int(random.integers(size)), side, round(1.2 * size)):
        line = "".join(random.choice(list(LETTERS), side // 3))
        ImageDraw.Draw(page).text((-int(random.integers(size)), top), line, fill=20, font=font)
    return torch.from_numpy(np.array(page)) / 255


def masks(side: int, count: int, samples: int | None = None) -> tp.Operator:
    return tp.CodedDiffraction.random(
        (side, side), count, kind="uniform", seed=side, batch_size=samples
    )


def holograms(side: int, count: int, samples: int | None = None) -> tp.Operator:
    distances = [1e-4 * (index + 1) for index in range(count)]
    return tp.Propagation((side, side), distances=distances, wavelength=5e-7, pixel_size=2e-6)


def _fit(model: dict, data: LightningDataModule, steps: int) -> tp.Solver:
    module = PhaseRetrievalModule(**model)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(
        max_steps=steps, gradient_clip_val=1, limit_val_batches=0, enable_model_summary=False,
        **quiet,
    )  # fmt: skip
    seed_everything(0, verbose=False)
    started = time.perf_counter()
    trainer.fit(module, data)
    print(f"Trained for {steps} steps in {time.perf_counter() - started:.0f} s", flush=True)
    return module.solver.cpu()


def _model(name: str) -> dict:
    model = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text())["model"]
    model.pop("operator", None)
    return {key: build(value) for key, value in model.items()}


def _compare(name: str, solver: tp.Solver, op: tp.Operator, x: Tensor, options: Namespace) -> None:
    y = NOISE(op.measure(x), ndim=3, seed=1)
    limit = {"max_iterations": 2} if options.quick else {}
    runs = {
        "the untrained default": lambda: (
            tp.reconstruct(y, op, prior=[tp.NonNegative(), tp.ImagePrior()], **limit).x
        ),
        "the trained layers": lambda: solver(y, op),
        "the tuned prior in reconstruct": lambda: (
            tp.reconstruct(y, op, prior=solver.prior, **limit).x
        ),
    }
    found, rows = {}, {}
    with torch.no_grad():
        for label, run in runs.items():
            (seconds,) = race(y.device, 1, lambda: found.update({label: run()}))  # noqa: B023
            rows[label] = [float(tp.psnr(found[label], x, 2, peak=255).mean()), seconds]
    show_table(name, "solver", ["mean PSNR in dB", "seconds"], rows)
    sheet = torch.cat([torch.cat(list(batch[:6]), 1) for batch in (x, *found.values())])
    tp.io.write_image(options.output / f"{name}.png", sheet, white=255, overwrite=True)


def text(name: str, options: Namespace) -> None:
    """Two masks or two holograms, with the truth or from measurements alone."""
    make, has_truth = holograms if "holograms" in name else masks, "held_out" not in name
    model = _model("tuned_prior" if has_truth else "tuned_prior_held_out")
    if make is holograms:
        prior, model["fresh_masks"] = model["solver"].prior, False
        model["solver"] = tp.PlugAndPlay(prior=prior, iterations=8, annealing=8, learnable=True)
    with tempfile.TemporaryDirectory() as folder:
        for page in range(2 if options.quick else 64):
            picture = printed_text(page)
            if has_truth:
                tp.io.write_image(f"{folder}/{page}.png", picture, white=1)
                continue
            crops = 255 * picture.unfold(0, CROP, CROP).unfold(1, CROP, CROP).flatten(0, 1)
            op = make(CROP, 2, len(crops))
            y = NOISE(op.measure(crops), ndim=3, seed=page)
            tp.io.save_problem(f"{folder}/{page}.npz", y, op)
        if has_truth:
            data = ImageData(folder, batch_size=8, peak=255, crops_per_epoch=800)
            model["operator"] = make(CROP, 2)
        else:
            data = MeasurementData(folder, batch_size=8)
        solver = _fit(model, data, 1 if options.quick else options.steps)
    side, pages = (CROP, 1) if options.quick else (128, 6)
    x = 255 * torch.stack([printed_text(1000 + page, side) for page in range(pages)])
    _compare(name, solver, make(side, 2), x, options)


def photographs(name: str, options: Namespace) -> None:
    """Three layers on four masks, with the shipped network left as it is."""
    model = _model("tuned_prior") | {"operator": masks(CROP, 4), "learning_rate": 0.05}
    prior = [tp.NonNegative(), tp.ImagePrior()]
    model["solver"] = tp.MessagePassing(prior=prior, iterations=3, learnable=True)
    data = ImageData(options.train, batch_size=8, peak=255)
    solver = _fit(model, data, 1 if options.quick else options.steps // 4)
    side = CROP if options.quick else 128
    files = tp.io.list_images(options.test) if options.test else [None]
    x = 255 * torch.stack([photograph((side, side), file) for file in files])
    _compare(name, solver, masks(side, 4), x, options)


PARTS = {
    name: partial(photographs if name == "photographs" else text, name)
    for name in ("masks", "masks_held_out", "holograms", "holograms_held_out", "photographs")
}


def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__, PARTS)
    parser.add_argument("--train", type=Path, help="a folder of photographs; a sample by default")
    parser.add_argument("--test", type=Path, help="a folder of other photographs")
    parser.add_argument("--steps", type=int, default=800, help="of each training on text")
    options = parser.parse_args(arguments)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    for part in options.only:
        PARTS[part](options)


if __name__ == "__main__":
    main()
