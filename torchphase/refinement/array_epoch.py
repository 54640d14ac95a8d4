"""One epoch of an LED array, which corrects the spectrum of x from a few frames at a time.

The pupil is fitted as in Ou, Zheng and Yang, "Embedded pupil function recovery for Fourier
ptychographic microscopy". Each process corrects from its own frames of a batch, and all add up
their changes.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchphase._tensors import from_pairs, power, ratio, real_pairs, real_product
from torchphase.operators.fourier_ptychography.pupil import shifted_lenses
from torchphase.operators.planes import resize_about_center
from torchphase.operators.scanning.windows import Scan
from torchphase.refinement.epoch import Epoch
from torchphase.refinement.joint import JointProblem

# The share of all the frames' curvature that damps the step of a few, at the full scale.
DAMPING = 0.1
# LEDs up to this many apertures from the axis carry most of the loss, so each has several visits.
INNER, VISITS = 1.1, 4
# The batches that make one step of the pupil.
PUPIL_INTERVAL = 4
# Of an LED in one visit, in pixels of the spectrum.
LONGEST_MOVE = 0.25


class ArrayEpoch(Epoch):
    """Corrects the spectrum X of x, and any of the pupil P, the directions and the gains.

        X ← X − conj(P)·Δψ / (|P|² + damping·Σ c|P|² / (scale·c))
        P ← P − Σ c·conj(X)·Δψ / (Σ c|X|² + damping·Σ c|X|² / scale)

    Δψ is the gradient of a frame's loss in the wave that leaves the pupil, and c is the frame's
    weight times its gain, shared among its visits. The damping's sums are over the whole epoch. So
    as the scale shrinks, both end at the minimum of the weighted loss.
    """

    fits = ("pupil", "directions", "gains")
    _cpu_batch = 2 * Epoch._cpu_batch  # it has many more small kernels than a scan

    def __init__(self, problem: JointProblem, index: int, scale: float, residual: Tensor) -> None:
        super().__init__(problem, index, scale, residual)
        detector: Any = problem.operator
        array, like = self._scan, self._level
        self._moving = {"pupil", "directions"}.intersection(self._free if index else ())
        self._mover, self._lengths = array._off_grid(like.device)
        sizes = zip(array.frame_shape, self._mover.box, strict=True)
        self._inset = [whole // 2 - own // 2 for whole, own in sizes]
        self._corners, self._moved = (
            array.corners().detach().to(like),
            like.new_zeros(self._count, 2),
        )
        self._inside = array.passband().to(like.device)
        self._pupil = array.pupil.detach().to(like.device, like.dtype.to_complex()) * self._inside
        self._step = -1 / self._gain_of_the_rest()
        # The gains change between a frame's visits, so they stay apart from the other response.
        self._readout = dataclasses.replace(self._readout, response=detector.flat_field)
        gains = like.new_ones(()) if detector.gains is None else detector.gains.detach().to(like)
        self._gains = gains.expand(self._count)
        assert problem._frame_weights is not None
        self._weights = (problem._frame_weights * self._gains).clamp_min(problem.floor)
        self._slopes = array._slopes().cpu()
        self._visits = torch.where(self._slopes < INNER, VISITS, 1)
        self._shares = self._visits.to(like).reciprocal()

    def own_light(self) -> Tensor:
        return self._level.new_ones(self._scan.signal_shape)

    def _visit(self, x: Tensor, light: Tensor) -> None:
        array, team = self._scan, self._problem.frames.team
        spectrum = array.before_parts(x)
        before, (coverage, seen) = spectrum.clone(), self._dampings(spectrum)
        sums = spectrum.new_zeros(2, *self._mover.box)
        for count, rows in enumerate(self._batches(), start=1):
            change = spectrum if team.size == 1 else torch.zeros_like(spectrum)
            if len(rows):
                self._correct(rows, spectrum, coverage, change, sums)
            if team.size > 1:
                spectrum += team.sum(change)
            if "pupil" in self._moving and not count % PUPIL_INTERVAL:
                pull, curvature = team.sum(sums)
                self._correct_pupil(pull * ratio(1, curvature.real + seen))
                sums.zero_()
        change = array.after_parts(spectrum.sub_(before)).mul_(array.upsampling**2)
        x += change if x.is_complex() else change.real
        self._update_the_instrument()

    def _batches(self) -> Iterator[Tensor]:
        """This process's frames of each batch, on the host."""
        is_own = torch.zeros(self._count, dtype=torch.bool, device="cpu")
        for part in self._problem.sweep.parts:
            is_own[part.rows] = True
        if self._index:
            order = torch.repeat_interleave(self._visits)
            order = order[torch.randperm(len(order), generator=self._generator, device="cpu")]
            size = self._size
        else:  # outwards, since a frame's gain shows only in the detail that others have found
            order = self._slopes.argsort(stable=True)
            order = torch.cat([order[self._visits[order] > 1].repeat(VISITS - 1), order])
            size = math.ceil(self._size / VISITS)
        return (rows[is_own[rows]] for rows in order.split(size))

    def _dampings(self, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        """That of X, (B, *plane), and that of P, in the box around the aperture."""
        array, light, detail = self._scan, power(self._box(self._pupil)), power(spectrum)
        coverage, seen = torch.zeros_like(detail), torch.zeros_like(light)
        for rows in torch.arange(self._count, device="cpu").split(self._size):
            run, weights = self._placed(rows)[0], self._weights[:, rows, None, None]
            run.add_windows(weights * light.lerp(light.max(), DAMPING**2), coverage)
            seen += run.windows(detail).mul_(weights).sum((0, 1))
        is_beyond = resize_about_center(light.new_ones(array.signal_shape), array._plane) == 0
        coverage.add_(self._problem.floor).masked_fill_(is_beyond, math.inf)
        # Detail that the first epoch left faint would make each ring's gains larger than the last.
        damping = DAMPING / self._scale * (1 if self._index else DAMPING)
        return coverage.mul_(damping), seen.mul_(damping)

    def _placed(self, rows: Tensor) -> tuple[Scan, Tensor]:
        """The box around each frame's aperture, and the shifts (K, 2) of the pupil within it."""
        corners = self._corners[rows] + self._moved[rows]
        whole = self._scan.whole_corners(corners)
        places = torch.stack([own + n for own, n in zip(whole.T, self._inset, strict=True)], 1)
        return Scan(self._scan._plane, self._mover.box, places.long(), None), corners - whole

    def _box(self, frames: Tensor) -> Tensor:
        (top, left), (height, width) = self._inset, self._mover.box
        return frames[..., top : top + height, left : left + width]

    def _correct(
        self, rows: Tensor, spectrum: Tensor, coverage: Tensor, change: Tensor, sums: Tensor
    ) -> None:
        """One batch. It adds to the spectrum's `change`, and to the two `sums` of the pupil."""
        run, shifts = self._placed(rows)
        weights = (self._weights[:, rows] * self._shares[rows])[..., None, None]  # type: ignore[index]
        lenses = shifted_lenses(self._mover.box, shifts, *self._lengths)[:, 0]
        pupils = self._mover.forward(self._pupil[None], shifts)[:, 0].mul_(lenses)
        windows = run.windows(spectrum)
        waves = self._gradient(rows, windows * pupils) * self._step
        if self._moving:
            lit = power(windows).mul_(weights).sum(0)
            pulls = windows.conj_physical_().mul_(waves).mul_(weights).sum(0)
            if "directions" in self._moving:
                self._moved[rows] += _moves(pupils, pulls, lit) * self._scale
            if "pupil" in self._moving:
                sums[0] += pulls.mul_(lenses.conj_physical()).sum(0)
                sums[1] += lit.sum(0)
        damped = run.windows(coverage).div_(weights).add_(power(pupils))
        run.add_windows(waves.mul_(pupils.conj_physical_()).mul_(damped.reciprocal_()), change)

    def _gradient(self, rows: Tensor, waves: Tensor) -> Tensor:
        """Δψ, for the waves (B, K, *box) that leave the pupil."""
        array, problem = self._scan, self._problem
        y, valid = problem.frames.picked(rows.tolist())
        y = y.flatten(2).div_(problem.scale[..., None].square())
        valid = None if valid is None else valid.flatten(2).to(y.dtype)
        if self._rest is not None:
            field = array._to_detector(None, resize_about_center(waves, array.frame_shape))
            return self._box(array._from_detector(None, self._pull(rows, y, valid, field)))
        # Left in the corner of the spectrum, the box only tilts the field at the camera.
        field = torch.fft.ifft2(waves, array.frame_shape, norm="ortho")
        back = torch.fft.fft2(self._pull(rows, y, valid, field), norm="ortho")
        return back[..., : waves.shape[-2], : waves.shape[-1]]

    def _detected(self, rows: Tensor, light: Tensor) -> Tensor:
        return super()._detected(rows, light).mul_(self._gains[rows, None])

    def _fit_gains(
        self, rows: Tensor, light: Tensor, modulus: Tensor, measured: Tensor, valid: Tensor | None
    ) -> Tensor:
        if (gains := self._problem.gains) is None:
            return modulus
        slope, misfit = light / modulus, torch.sub(measured, modulus, out=modulus)
        if valid is not None:
            slope, misfit = slope.mul_(valid), misfit.mul_(valid)
        weights = self._problem._frame_weights[:, rows]  # type: ignore[index]
        return self._modulus(rows, light.mul_(gains.correct(rows, slope, misfit, weights)[:, None]))

    def _correct_pupil(self, step: Tensor) -> None:
        step = resize_about_center(step, self._scan.frame_shape) * self._inside
        allowed = self._problem.unknowns[self._free.index("pupil")].project(real_pairs(step))
        self._pupil += from_pairs(allowed.view(len(step), -1), step.dtype)

    def _update_the_instrument(self) -> None:
        problem, array = self._problem, self._scan
        if "pupil" in self._moving:
            pupil = array.pupil.detach()
            pupil.copy_(self._pupil.to(pupil).where(self._inside.to(pupil.device), pupil))
        if "directions" in self._moving:
            directions, moved = array.directions.detach(), problem.frames.team.sum(self._moved)
            directions -= moved.to(directions) / array._pixels_per_sine().to(directions)
        if problem.gains is not None:
            problem.gains.share(problem.sweep)
            problem.gains.anchor()


def _moves(pupils: Tensor, pulls: Tensor, lit: Tensor) -> Tensor:
    """A Gauss-Newton step (K, 2) of each pupil along its slopes, in pixels of the spectrum.

    As central differences they reach past the aperture's edge, so an LED can cross it.
    """
    gradients, curvatures = [], []
    for behind, ahead in (
        (pupils[:, :-2, 1:-1], pupils[:, 2:, 1:-1]),
        (pupils[:, 1:-1, :-2], pupils[:, 1:-1, 2:]),
    ):
        slope = behind - ahead
        gradients.append(real_product(slope, pulls[:, 1:-1, 1:-1]).sum((1, 2)) / 2)
        curvatures.append(power(slope).mul_(lit[:, 1:-1, 1:-1]).sum((1, 2)) / 4)
    steps = ratio(torch.stack(gradients, 1), torch.stack(curvatures, 1).mean(1, keepdim=True))
    return steps.nan_to_num_().clamp_(-LONGEST_MOVE, LONGEST_MOVE)
