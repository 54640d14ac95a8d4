"""Cai, Li and Ma, "Optimal rates of convergence for noisy sparse phase retrieval via thresholded
Wirtinger flow"."""

from argparse import Namespace
from math import nan

import torch

import torchphase as tp
from benchmarks.common import Sheet, normal

# Each sweep's values, and the errors that the paper's text gives for them.
SWEEPS = {
    "beta": {0: 0.2365, 0.25: nan, 0.75: 0.1151, 1.5: nan, 3: 0.1684},
    "sparsity": {25: 0.1059, 50: nan, 100: nan, 200: 0.1666},
    "noise": {0: 0.0, 0.25: nan, 0.5: nan, 1: 0.1219},
    "m": {2000: 0.8444, 3000: 0.3651, 4000: 0.1692, 7000: nan, 11000: 0.0956},
}


def mean_error(
    quick: bool,
    threshold: str = "hard",
    beta: float = 1.0,
    sparsity: int = 100,
    noise: float = 1.0,
    m: int = 7000,
) -> float:
    """Over ten signals of length 1000, with Gaussian noise of σ = noise·‖x‖²."""
    shrink, trials, iterations = (25, 2, 10) if quick else (1, 10, 1000)
    op = tp.GaussianOperator(1000 // shrink, m // shrink, dtype=torch.float32, seed=m)
    x = normal(trials, 1000 // shrink, dtype=torch.float32, seed=sparsity)
    x[:, sparsity // shrink :] = 0  # Gaussian columns are alike, so the support may be anywhere
    y = op.measure(x)
    y = y + noise * x.square().sum(1, keepdim=True) * normal(*y.shape, dtype=y.dtype, seed=1)
    solver = tp.ThresholdedWirtingerFlow(beta, threshold, iterations=iterations)
    return float(tp.relative_error(solver(y, op), x).mean())


def run(options: Namespace) -> None:
    sheet = Sheet(options.output / "thresholded.png", 1, 4)
    for name, points in SWEEPS.items():
        curves = {
            threshold: [mean_error(options.quick, threshold, **{name: value}) for value in points]
            for threshold in (("hard", "soft") if name == "beta" else ("hard",))
        }
        curves["paper"] = list(points.values())
        sheet.plot(f"Error against {name}", (name, "relative error"), list(points), curves)
    sheet.save()
