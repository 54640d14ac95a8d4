"""How the files in this folder were made, by the release a6cfeae. Do not run it again."""

import lzma
import warnings
from pathlib import Path

import numpy as np
import torch

import torchphase as tp
from tests.cases import DETECTED, OPERATORS, OPTICS, normal, photograph, signal_for

FOLDER = Path(__file__).parent
warnings.simplefilter("ignore", tp.ReconstructionWarning)

whole_pixels = (np.indices((3, 3)).reshape(2, -1).T - 1) * 5e-7 / (6 * 2e-6)
OPERATORS = {name: DETECTED[name]() for name in DETECTED} | {
    "chain": OPERATORS["composition"](),
    "shifted-border": OPERATORS["shifted-border"](),
    "leds-between-pixels": OPERATORS["microscope"](),
    "leds": tp.FourierPtychography(
        (6, 6), whole_pixels, numerical_aperture=0.1, defocus=1e-5, pupil=normal(6, 6), **OPTICS
    ),
    "batched-masks": tp.CodedDiffraction(normal(2, 3, 4, 5), batched=True),
    "batched-matrix": tp.DenseOperator(normal(2, 12, 3), batched=True),
    "colours": tp.Propagation(
        (4, 5), wavelength=[5e-7, 6e-7], pixel_size=2e-6, distances=[1e-5, 3e-5], batched=True
    ),
}
IN_EVERY_FORMAT = ("everything", "leds", "colours")


def plain(op):
    """The public attributes of an operator and of those inside it."""
    names = (
        "signal_shape measurement_shape masks matrix transmission probe positions gains flat_field "
        "background binning mode_axis wavelength pixel_size distances shifts border padding "
        "directions pupil defocus numerical_aperture upsampling batched"
    )
    return {
        (place, name): value.detach().clone() if torch.is_tensor(value) else value
        for place, part in op.named_modules()
        for name in names.split()
        if (value := getattr(part, name, None)) is not None and not callable(value)
    }


expected = {"operators": {}, "results": {}, "solvers": {}}
for name, op in OPERATORS.items():
    x = signal_for(op, *[2] * bool(op.batched_samples))
    for suffix in ("npz", "mat", "h5") if name in IN_EVERY_FORMAT else ("npz",):
        tp.io.save_problem(FOLDER / f"problem_{name}.{suffix}", op.measure(x), op, truth=x)
    expected["operators"][name] = {
        "state": op.state_dict(),
        "attributes": plain(op),
        "field": op(x),
    }

x = torch.exp(1j * photograph(8))
stack = tp.Propagation((8, 8), distances=[1e-5, 2e-5, 4e-5], **OPTICS)
scan = tp.Ptychography(normal(2, 4, 4).cfloat(), 2.0 * torch.cartesian_prod(*[torch.arange(3)] * 2))
for name, op, refine in (
    ("stack", stack, ["gains", "shifts", "distances"]),
    ("scan", scan, ["probe", "positions", "background"]),
):
    y = op.measure(x) * torch.linspace(0.9, 1.1, op.measurement_shape[0])[:, None, None] + 0.01
    tp.io.save_problem(FOLDER / f"nominal_{name}.npz", y, op)
    result = tp.reconstruct(y, op, refine=refine, max_iterations=60)
    assert set(result.refined) == set(refine)
    for suffix in ("npz", "mat", "h5", "tif") if name == "stack" else ("npz", "mat"):
        tp.io.save_result(FOLDER / f"refined_{name}.{suffix}", result)
    used = tp.io.load_problem(
        FOLDER / f"nominal_{name}.npz", calibration=FOLDER / f"refined_{name}.npz"
    ).operator
    expected["results"][name] = {
        "x": result.x,
        "intensity": used.measure(result.x),
        "attributes": plain(used),
        "keys": sorted(tp.io.load_result(FOLDER / f"refined_{name}.npz")),
        "moved": {key: change.moved for key, change in result.refined.items()},
    }

masks = tp.CodedDiffraction.random((8, 8), 6, seed=0)
y = expected["y"] = tp.PoissonNoise(100)(masks.measure(photograph(8)), seed=0)
start = expected["start"] = (photograph(8) + 0.1 * normal(8, 8)).cfloat()
learned = tp.Kaczmarz(iterations=3, learnable=True)
learned.step.adjustment.data += torch.tensor([0.1, -0.2, 0.3]).view_as(learned.step.adjustment)
# Weights that repeat, so that the checkpoint packs small and differs from the shipped ones.
prior = tp.ImagePrior()
for kernel in prior.parameters():
    pattern = (torch.arange(kernel.numel()) % 7 - 3).view(kernel.shape)
    kernel.data.copy_(pattern / (4 * kernel[0].numel() ** 0.5))
for name, solver in {
    "kaczmarz": learned,
    "passing": tp.MessagePassing(
        [tp.PoissonNoise(100), tp.OutlierNoise(0.01)], tp.NonNegative(), iterations=3, damping=0.3
    ),
    "plug_and_play": tp.PlugAndPlay(
        tp.ShotNoise(0.05), tp.TotalVariation(0.01), iterations=3, annealing=2
    ),
    "proximal": tp.ProximalAmplitudeFlow(iterations=3, search=False, prior=tp.TotalVariation(0.01)),
    "image_prior": tp.PlugAndPlay(tp.PoissonNoise(100), prior, iterations=2),
}.items():
    tp.io.save_solver(FOLDER / f"{name}.ckpt", solver, masks)
    expected["solvers"][name] = solver(y, masks, x0=start).detach()
torch.save(expected, FOLDER / "expected.pt")
large = FOLDER / "image_prior.ckpt"
large.with_suffix(".ckpt.xz").write_bytes(lzma.compress(large.read_bytes()))
large.unlink()
