"""`fit_matrix`: it checks the input, learns from a few pixels, and then fits all in chunks."""

import dataclasses
import math
import warnings
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchphase._arguments import positive
from torchphase._precision import full_precision
from torchphase._tensors import ArrayLike, as_counts, as_tensor, make_generator, precision_of, root
from torchphase.operators.base import ACCELERATOR_BLOCK_ENTRIES, Operator
from torchphase.operators.dense import DenseOperator
from torchphase.operators.detector import Detector
from torchphase.problem.outliers import OUTSTANDING
from torchphase.reconstruction.recipes import ATTEMPTS
from torchphase.reconstruction.result import ReconstructionWarning
from torchphase.reconstruction.selection import WORTHWHILE
from torchphase.reconstruction.trial import HELD_OUT
from torchphase.transmission import rows
from torchphase.transmission.rows import Patterns, Pixels, Rows

# The pixels that show the background and the bad frames, and the counts in a chunk on a CPU.
PILOT_PIXELS, CHUNK_ENTRIES = 64, 2**21
# The fewest and the most patterns that are held out.
FEWEST_HELD, MOST_HELD = 8, 200
# With fewer patterns for each input, a quick start fails too often to be worth trying.
PLENTY = 5
# A pixel gets a careful start if its misfit is this many times the usual one.
STUCK = 1.5
POOR_QUALITY = 0.8


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MatrixFit:
    """A measured transmission matrix T, with frame ≈ |T·pattern|² + background.

    Intensities leave the phase of each row open. That changes no focus, and no recovered picture.

    Attributes:
        matrix: (pixels, N), with the pixels and the inputs flattened row by row.
        background: the counts of each pixel without any light, (pixels,).
        quality: each pixel's correlation on patterns that a first fit has not seen, (pixels,).
        dropped: the numbers of the frames that were left out.
        pattern_shape, frame_shape: those of one pattern and one frame, as they were given.
        notes: what was also raised as `ReconstructionWarning`s.
    """

    matrix: Tensor
    background: Tensor
    quality: Tensor
    dropped: tuple[int, ...]
    pattern_shape: tuple[int, ...]
    frame_shape: tuple[int, ...]
    notes: tuple[str, ...]

    @cached_property
    def operator(self) -> Operator:
        """From a pattern to a flattened frame, with the background. `reconstruct` inverts it."""
        return Detector(DenseOperator(self.matrix, self.pattern_shape), background=self.background)

    def __repr__(self) -> str:
        pixels, inputs = self.matrix.shape
        return (
            f"MatrixFit({pixels} pixels, {inputs} inputs: median quality "
            f"{self.quality.median():.3f}, {len(self.dropped)} frames dropped)"
        )


def fit_matrix(
    patterns: ArrayLike,
    frames: ArrayLike,
    *,
    saturation: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> MatrixFit:
    """Measure a transmission matrix without a reference beam: fit frames = |T·patterns|² + b.

    Each pixel is its own phase retrieval problem with the same patterns: Drémeau et al.,
    "Reference-less measurement of the transmission matrix of a highly scattering material using a
    DMD and phase retrieval techniques". Take at least four patterns for each input, or eight if
    they are real or binary. Frames that are NaN, or that fit far worse than the rest, are dropped.

    Args:
        patterns: the complex fields that were sent in, (M, N) or (M, ...). They set the precision
            and the device. For a phase modulator, pass exp(1j * phases).
        frames: the intensities that came out, (M, ...). They may stay on the host in any type.
        saturation: counts at or above this are left out.
        seed: for the patterns that are held out, and any restarts.
        progress: show a progress bar.

    Warns:
        ReconstructionWarning: the patterns leave something open, or the quality is poor.
    """
    from tqdm.auto import tqdm

    given, counts = as_tensor(patterns, "patterns").detach(), as_counts(frames, "frames").detach()
    if given.ndim < 2 or counts.ndim < 1 or len(given) != len(counts) or 0 in counts.shape:
        raise ValueError(
            "patterns (M, N) and frames (M, ...) must have one entry for each other on their first "
            f"axis; got {tuple(given.shape)} and {tuple(counts.shape)}"
        )
    if counts.is_complex():
        raise TypeError("frames must be real intensities; the order is (patterns, frames)")
    fields = given.flatten(1).to(precision_of(given.dtype).to_complex())
    limit = math.inf if saturation is None else positive(saturation, "saturation")
    camera = _Camera(counts.reshape(len(counts), -1), limit, fields.real[:0])
    with torch.no_grad(), full_precision(fields.device):
        plan = _Plan(fields, camera, seed)
        total, budget = (
            camera.counts.shape[1],
            CHUNK_ENTRIES if fields.is_cpu else ACCELERATOR_BLOCK_ENTRIES,
        )
        matrix = fields.new_empty(total, fields.shape[1])
        background, quality = fields.real.new_empty(2, total)
        size = max(PILOT_PIXELS, budget // len(fields))
        for start in tqdm(range(0, total, size), disable=not progress, unit="chunk", leave=False):
            chunk = slice(start, start + size)
            found, quality[chunk] = plan.fit(camera.pixels(chunk))
            matrix[chunk], background[chunk] = found.matrix, found.background[:, 0]
    notes = plan.notes(float(quality.median()))
    for note in notes:
        warnings.warn(note, ReconstructionWarning, stacklevel=2)
    dropped = tuple(sorted(set(range(len(fields))) - set(plan.used.tolist())))
    shapes = tuple(given.shape[1:]), tuple(counts.shape[1:])
    return MatrixFit(matrix, background, quality, dropped, *shapes, notes)


class _Camera(NamedTuple):
    """The frames (M, pixels) as they were given, and the type and the device of the work."""

    counts: Tensor
    saturation: float
    like: Tensor

    def pixels(self, index: slice) -> Pixels:
        counts = self.counts[:, index].to(self.like.dtype).to(self.like.device).T
        valid = counts.isfinite() & (counts < self.saturation)
        return Pixels(counts, None) if valid.all() else Pixels(counts.where(valid, 0), valid)

    def pilot(self) -> Pixels:
        """Pixels from all over the camera, of the half that varies most."""
        some = self.pixels(slice(None, None, max(1, self.counts.shape[1] // (2 * PILOT_PIXELS))))
        return some.at(some.counts.std(1).argsort(descending=True)[:PILOT_PIXELS])


class _Plan:
    """What the pilot pixels show: the frames to use, the background and the misfit to expect."""

    def __init__(self, fields: Tensor, camera: _Camera, seed: int) -> None:
        self._fields, self._seed, pilot = fields, seed, camera.pilot()
        is_usable = fields.isfinite().all(1)
        self.used = (
            is_usable if pilot.valid is None else is_usable & pilot.valid.any(0)
        ).nonzero()[:, 0]
        for attempt in range(ATTEMPTS):
            self._all, own = self._patterns(self.used), pilot.at((slice(None), self.used))
            found = self._careful(own, self._all, _darkest(own), is_free=True)
            is_bad = _stands_out(own, found, fields[self.used])
            if attempt == ATTEMPTS - 1 or not is_bad.any():
                break
            self.used = self.used[~is_bad]
        self._misfit = found.misfit.median() + 100 * torch.finfo(found.misfit.dtype).eps * root(
            own.counts.mean()
        )

        count, inputs = len(self.used), fields.shape[1]
        held = min(max(int(HELD_OUT * count), FEWEST_HELD), MOST_HELD, count - 2 * inputs)
        order = torch.randperm(count, generator=make_generator(seed, "held out"), device="cpu")
        self._held, self._seen = self.used[order[:held]], self.used[order[held:]]
        self._first = Patterns(fields[self._seen])
        turned = fields[self.used] * fields[self.used].sum(1, keepdim=True).sgn().conj()
        self._is_real = bool(turned.imag.norm() <= 1e-4 * turned.norm())
        self._is_plenty = len(self._seen) >= PLENTY * inputs * (1 + self._is_real)

        self._common = self._common_background(pilot, found)

    def _common_background(self, pilot: Pixels, found: Rows) -> Tensor | None:
        """One for all the pixels is known better, unless their own clearly predict better."""
        seen, held = (pilot.at((slice(None), k)) for k in (self._seen, self._held))
        common = found.background.median()
        levels, losses = {True: found.background, False: common.expand_as(found.background)}, {}
        for is_free, level in levels.items():
            own = rows.polish(seen, self._first, found.matrix, level, is_free)
            losses[is_free] = _misses(held, own, self._fields[self._held]).sum()
        return None if losses[True] < (1 - WORTHWHILE) * losses[False] else common

    def _patterns(self, used: Tensor) -> Patterns:
        count, inputs = len(used), self._fields.shape[1]
        if count <= 2 * inputs:
            raise ValueError(
                f"{count} usable patterns cannot determine a row of {inputs} complex entries; "
                f"measure at least {4 * inputs}, or join the inputs into fewer, larger ones"
            )
        patterns = Patterns(self._fields[used])
        sizes = patterns._triangle.diagonal().abs()
        if sizes.min() <= inputs * torch.finfo(sizes.dtype).eps * sizes.max():
            raise ValueError(
                f"input {int(sizes.argmin())} is never lit, or never apart from the others, so its "
                "column cannot be determined; leave it out, or use random patterns"
            )
        return patterns

    def _careful(self, pixels: Pixels, patterns: Patterns, level: Tensor, is_free: bool) -> Rows:
        start = rows.careful_start(pixels, patterns, level, self._seed)
        return rows.polish(pixels, patterns, start, level, is_free)

    def fit(self, pixels: Pixels) -> tuple[Rows, Tensor]:
        """The rows of some pixels from all the patterns, and their quality from a first fit."""
        seen, held, used = (
            pixels.at((slice(None), k)) for k in (self._seen, self._held, self.used)
        )
        is_free = self._common is None
        level = _darkest(seen) if self._common is None else self._common.expand(len(seen.counts), 1)
        if self._is_plenty:
            start = rows.quick_start(seen, self._first, level)
            found = rows.polish(seen, self._first, start, level, is_free)
            stuck = (found.misfit > STUCK * self._misfit)[:, 0].nonzero()[:, 0]
            if len(stuck):
                again = self._careful(seen.at(stuck), self._first, level[stuck], is_free)
                found = _better(found, again, stuck)
        else:
            found = self._careful(seen, self._first, level, is_free)
        quality = rows.correlation(held, rows.predicted(found, self._fields[self._held]))
        found = rows.polish(used, self._all, found.matrix, found.background, is_free)
        if not self._is_plenty:  # the few more patterns may lead to another minimum
            again = self._careful(used, self._all, level, is_free)
            found = _better(found, again, torch.arange(len(level), device=level.device))
        return found, quality

    def notes(self, quality: float) -> tuple[str, ...]:
        """What the caller should know, given the median quality."""
        notes, each = [], len(self.used) / self._fields.shape[1]
        if self._is_real:
            notes.append(
                "The patterns are real, so each row is known only up to its complex conjugate. It "
                "predicts other real patterns, but cannot tell which phase pattern would focus, or "
                "recover a complex picture. Calibrate with random phases to settle that."
            )
        if not quality >= POOR_QUALITY:
            notes.append(
                f"The matrix predicts held-out frames poorly: the median correlation is "
                f"{quality:.2f}, with {each:.1f} patterns for each input. Measure more patterns. "
                "Check that each frame goes with its pattern, that the medium stood still, and "
                "that phases are given as exp(1j * phases) (--phases)."
            )
        return tuple(notes)


def _darkest(pixels: Pixels) -> Tensor:
    """Speckle is dark now and then, so each pixel's least count is near its background."""
    counts = pixels.counts if pixels.valid is None else pixels.counts.where(pixels.valid, math.inf)
    return counts.amin(1, keepdim=True).nan_to_num(posinf=0)


def _misses(pixels: Pixels, found: Rows, fields: Tensor) -> Tensor:
    """The squared misfit of each valid amplitude."""
    misses = (root(rows.predicted(found, fields)) - root(pixels.counts)).square()
    return misses if pixels.valid is None else misses * pixels.valid


def _stands_out(pixels: Pixels, found: Rows, fields: Tensor) -> Tensor:
    """The frames that fit far worse than the rest. Few pixels must show it more clearly."""
    losses = _misses(pixels, found, fields).mean(0)
    rounding = torch.finfo(losses.dtype).eps * pixels.counts.mean().abs()
    return losses > OUTSTANDING * (1 + 12 / len(found.matrix)) * (losses.median() + rounding)


def _better(found: Rows, again: Rows, index: Tensor) -> Rows:
    """`found`, with the rows at `index` replaced where `again` fits better."""
    wins = (again.misfit < found.misfit[index])[:, 0]
    return Rows(
        *(old.index_put((index[wins],), new[wins]) for old, new in zip(found, again, strict=True))
    )
