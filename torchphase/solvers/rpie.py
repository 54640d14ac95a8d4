"""Corrects the object and the probe of a scan from a batch of its frames.

This is the engine of Maiden, Johnson and Li, "Further improvements to the ptychographical
iterative engine", in closed form because it is the hot loop of ptychography.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchphase._tensors import power, ratio
from torchphase.operators.scanning.windows import Scan

DAMPING = 0.25
# The batches after which the steps follow the changing probe.
RESCALING_INTERVAL = 4
# Intensities show only part of what a move does to the field, and weak modes show less still, so
# those two steps are longer than their curvature suggests.
PROBE_STEP, WEAK_MODE_SCALE, POSITION_STEP, LONGEST_MOVE = 0.7, 2.0, 2.0, 0.3


class Engine:
    """rPIE on x (B, H, W) and on `probe` (M, h, w), both of which it edits in place.

        x ← x − 2·conj(P)·Δψ / (|P|² + damping·max|P|²/scale)
        P ← P − μ·scale·Σ conj(x)·Δψ / Σ|x|²

    Δψ is the gradient of the loss in the exit wave, and the sums are over the batch. As the scale
    shrinks, every pixel of a window comes to count alike, so x ends at the minimum of the loss.

    Args:
        gain: one over the factor on the power of everything but the probe.
        crowding: the light that the rest of a batch puts on a window, over the probe's peak.
    """

    def __init__(self, scan: Any, x: Tensor, gain: Tensor, scale: float, crowding: Tensor) -> None:
        self._scan, self._x = scan, x
        self._gain, self._step = gain, gain * scale
        self._damping = (DAMPING + (1 + DAMPING) * crowding) / scale
        self.probe = scan.aperture().detach().clone()
        self._probe_steps = 0
        self._rescale()

    def _rescale(self) -> None:
        lights = power(self.probe)
        self._light, shares = lights.sum(0), lights.sum((1, 2), keepdim=True)
        damped = self._light + self._damping * self._light.max()
        self._factor = ratio(-2 * self._gain, damped).to(self.probe.dtype)
        self._mode_scales = ratio(shares.max(), shares).clamp_max(WEAK_MODE_SCALE) * (
            PROBE_STEP * self._step
        )

    def correct(
        self, run: Scan, pull: Callable[[Tensor], Tensor], moves: bool, fits_probe: bool
    ) -> Tensor | None:
        """One batch. If it `moves`, this returns the steps (K, 2) that its positions should take.

        Arrays are reused as soon as they are free, so that the batch stays in the cache.

        Args:
            pull: takes the field (B, K, M, *frame) to the gradient of the loss, in its memory.
        """
        scan, probes = self._scan, run.shift(self.probe)
        windows = run.windows(self._x).to(probes.dtype).unsqueeze(2)
        is_spare = not (moves or fits_probe) and len(self.probe) == 1
        waves = scan._to_detector(run, windows.mul_(probes) if is_spare else windows * probes)
        if not (moves or fits_probe):
            del windows
        waves = scan._from_detector(run, pull(waves))
        conjugates = probes.conj_physical() if run.is_whole else probes.conj_physical_()
        if fits_probe:
            self._correct_probe(run, windows, waves)
        on_windows = _summed(waves.mul_(conjugates), 2)
        steps = self._position_steps(windows.squeeze(2), on_windows) if moves else None
        on_windows.mul_(self._factor)
        run.add_windows(on_windows if self._x.is_complex() else on_windows.real, self._x)
        return steps

    def _correct_probe(self, run: Scan, windows: Tensor, waves: Tensor) -> None:
        """Shifting each term back would cost an FFT, so their sum gets the mean turn of them all.

        Without that, shifts that are all near half a pixel would make the finest detail grow.
        """
        conjugates = windows.conj_physical()
        gradient = (conjugates * waves).sum((0, 1))
        if not run.is_whole:
            gradient = torch.fft.ifft2(torch.fft.fft2(gradient) * run.ramps(back=True).sum(0).sgn())
        seen = conjugates.mul_(windows).sum((0, 1)).real
        scales = self._mode_scales / seen.lerp(seen.max(), 0.1).clamp_min_(1e-30)
        self.probe.addcmul_(gradient, scales, value=-1)
        self._probe_steps += 1
        if self._probe_steps < RESCALING_INTERVAL or not self._probe_steps % RESCALING_INTERVAL:
            self._rescale()

    def _position_steps(self, windows: Tensor, on_windows: Tensor) -> Tensor:
        """A Gauss-Newton step along the object's slopes, which are central differences."""
        inner = torch.view_as_real(on_windows[..., 1:-1, 1:-1])
        light = torch.stack([self._light[1:-1, 1:-1]] * 2, dim=-1)
        gradients, curvatures = [], []
        for ahead, behind in (
            (windows[..., 2:, 1:-1], windows[..., :-2, 1:-1]),
            (windows[..., 1:-1, 2:], windows[..., 1:-1, :-2]),
        ):
            slope = torch.view_as_real(ahead - behind)
            gradients.append((slope * inner).flatten(2).sum((0, 2)) / 2)
            curvatures.append(slope.mul_(slope).mul_(light).flatten(2).sum((0, 2)) / 4)
        gradient, curvature = torch.stack(gradients, 1), torch.stack(curvatures, 1)
        steps = ratio(-POSITION_STEP * self._step * gradient, curvature + curvature.mean())
        return steps.clamp_(-LONGEST_MOVE, LONGEST_MOVE)


def _summed(terms: Tensor, axis: int) -> Tensor:
    return terms.sum(axis) if terms.shape[axis] > 1 else terms.squeeze(axis)
