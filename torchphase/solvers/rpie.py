"""Corrects the object, the probe and the positions of a scan from one run of its frames.

This is the engine of Maiden, Johnson and Li, "Further improvements to the ptychographical
iterative engine", in closed form because it is the hot loop of blind ptychography.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchphase._tensors import power, ratio, real_product
from torchphase.operators.scanning import run_inverse

# Intensities show only part of what a move does to the field, and weak modes show less still, so
# those two steps are longer than their curvature suggests.
PROBE_STEP, WEAK_MODE_SCALE, POSITION_STEP, LONGEST_MOVE = 0.7, 2.0, 4.0, 0.3


def correct_run(
    scan: Any, x: Tensor, rows: slice, pull: Callable[[Tensor], Tensor], step: Tensor, moves: bool
) -> None:
    """Edit x (B, H, W), the probe and, if it `moves`, the positions, all in place.

    Args:
        pull: takes the run's field to the gradient of the loss with respect to it.
        step: a factor on all the corrections.
    """
    probe = scan.aperture()
    run, light = scan.run(rows), power(probe).sum(0)
    shifted, windows = scan._apertures(run, probe), run.windows(x).unsqueeze(-3)
    field = scan._to_detector(run, shifted * windows)
    waves = scan._from_detector(
        run, pull(field).view(len(x), len(run), len(probe), *scan.measurement_shape[1:])
    )

    on_windows = _summed(shifted.conj() * waves, -3)
    change = run.add_windows(on_windows, None).mul_(run_inverse(run, light) * step)
    x.sub_(change if x.is_complex() else change.real)

    on_probe = scan._apertures_adjoint(run, _summed(waves.mul_(windows.conj()), 0))
    seen, shares = power(windows).sum((0, 1)), power(probe).sum((1, 2), keepdim=True)
    scales = ratio(shares.max(), shares).clamp_max(WEAK_MODE_SCALE) * (PROBE_STEP * step)
    change = on_probe * (scales * ratio(1, seen.lerp(seen.max(), 0.1)))
    scan.probe.detach().sub_(change.view_as(scan.probe))

    if moves:
        plain = windows.squeeze(-3)
        slopes = [
            (plain.roll(-1, axis) - plain.roll(1, axis))[..., 1:-1, 1:-1] for axis in (-2, -1)
        ]
        inner, axes = on_windows[..., 1:-1, 1:-1], (0, 2, 3)
        gradient = torch.stack([real_product(slope, inner).sum(axes) / 2 for slope in slopes], 1)
        curvature = torch.stack([(power(s) * light[1:-1, 1:-1]).sum(axes) / 4 for s in slopes], 1)
        move = ratio(POSITION_STEP * step * gradient, curvature + curvature.mean())
        scan.positions.detach()[rows] -= move.clamp(-LONGEST_MOVE, LONGEST_MOVE).to(scan.positions)


def _summed(terms: Tensor, axis: int) -> Tensor:
    return terms.sum(axis) if terms.shape[axis] > 1 else terms.squeeze(axis)
