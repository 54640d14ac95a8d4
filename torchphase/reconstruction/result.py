"""What `reconstruct` returns."""

import dataclasses
import enum
from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchphase.operators.base import Operator
from torchphase.operators.point_spread import zernike
from torchphase.solvers.base import Solver


class Status(enum.StrEnum):
    """Why a sample stopped."""

    SOLVED = "solved"
    STATIONARY = "stationary"
    OUT_OF_ITERATIONS = "out of iterations"
    DIVERGED = "diverged"
    INTERRUPTED = "interrupted"


class ReconstructionWarning(UserWarning):
    """The data, or the fit to it, suggests that the result should not be trusted as it is."""


@dataclasses.dataclass(frozen=True, eq=False)
class Refinement:
    """A quantity before and after it was refined, and the root mean square of its change.

    `moved` is in `unit`, or a share of the quantity's own size where that is None.
    """

    before: Tensor
    after: Tensor
    moved: float
    unit: str | None

    def __str__(self) -> str:
        return f"{100 * self.moved:.3g}%" if self.unit is None else f"{self.moved:.3g} {self.unit}"


@dataclasses.dataclass(frozen=True, eq=False)
class Wavefront:
    """The aberrations of a lens, in metres; `...` stands for the batch axes.

    Tilt and defocus only say where the point is, so `rms`, `strehl` and `map` leave them out.

    Attributes:
        coefficients: Noll's first 45 terms, as `PointSpread.zernike` defines them, (..., 45).
        standard_errors: of those, from the noise. They do not cover a wrong model.
        rms: the root mean square of the wavefront error over the aperture, (...).
        strehl: the brightness at the focus, over that of the same pupil with a flat phase, (...).
        map: the wavefront error, with NaN where the pupil is dark, (..., *signal_shape).
    """

    coefficients: Tensor
    standard_errors: Tensor
    rms: Tensor
    strehl: Tensor
    map: Tensor

    @property
    def names(self) -> list[str]:
        """Of Noll's terms, such as "coma, sin"."""
        return [zernike.term_name(entry) for entry in range(self.coefficients.shape[-1])]

    def in_ansi_order(self) -> tuple[Tensor, Tensor]:
        """The coefficients and their standard errors, in the order of ANSI Z80.28."""
        entries = zernike.noll_entries(self.coefficients.shape[-1], "ansi")
        index = torch.tensor(entries, device=self.coefficients.device)
        return self.coefficients[..., index], self.standard_errors[..., index]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome for each sample; `...` stands for the batch axes of y.

    Attributes:
        x: the estimate, (..., *signal_shape), up to a global phase. A diverged sample holds its
            first guess.
        residual: ‖|Ax| − √y‖/‖√y‖ over the valid pixels, (...).
        iterations: the steps taken, those of trials included, (...).
        status: a NumPy array (...) of `Status` values, or one string if there is no batch.
            "solved": the residual is within the tolerance, and by default x has settled as
            closely. "stationary": no more progress, at the noise floor or in a local minimum.
            Otherwise "out of iterations", "diverged" or, if a callback stopped it, "interrupted".
        solved: whether the status is "solved", (...).
        history: the residual from the first guess on, (..., most iterations + 1).
            From a sample's last step on it holds `residual`, and during a trial that is not kept
            it stands still.
        operator: the caller's operator, or the refined copy if `refine` was given.
        solver: the solver that ran, with its prior and iteration limit.
        tolerance: the residual at or below which a sample was called solved.
        seed: the seed of the run.
        notes: what was also raised as `ReconstructionWarning`s.
        rejected: from a solver for outliers, the valid pixels that do not fit, shaped like y.
        inlier_residual: from such a solver, the residual over the other valid pixels, (...).
        estimated_error: of x relative to the truth, where the operator sees it, (...). It is what
            the noise and the unfinished steps leave, and knows nothing of priors or a wrong model.
        over_noise: the misfit over what counting photons would leave, (...), if the smallest step
            in y is one photon. It is NaN for a solved sample, or if y holds no counts.
        suspect: the pixels that a note calls bad, or that were dropped, shaped like y; or None.
        refined: what was refined and kept, by name. Each has `before`, `after` and `moved`.
        stages: the stages of the recipe that some sample entered, in order.
        pixel_size: the pitch of x along each axis in metres, if it is known.
        phase: that of x without jumps of 2π, where holograms show one of over a turn; else None.
        acquisition: what the data's file said and other programs need: any of "wavelength" and
            "detector_distance" in metres, and the frames' "indexes".
        wavefront: for a `PointSpread`, the Zernike terms, the rms error and the Strehl ratio.
    """

    x: Tensor
    residual: Tensor
    iterations: Tensor
    status: Any
    solved: Tensor
    history: Tensor
    operator: Operator
    solver: Solver[Any]
    tolerance: float
    seed: int
    notes: tuple[str, ...] = ()
    rejected: Tensor | None = None
    inlier_residual: Tensor | None = None
    estimated_error: Tensor | None = None
    suspect: Tensor | None = None
    refined: dict[str, Refinement] = dataclasses.field(default_factory=dict)
    stages: tuple[str, ...] = ()
    pixel_size: tuple[float, ...] | None = None
    phase: Tensor | None = None
    over_noise: Tensor | None = None
    acquisition: dict[str, Any] = dataclasses.field(default_factory=dict)
    wavefront: Wavefront | None = None

    def to(self, device: torch.device | str) -> "Result":
        """The result with its tensors on a device. The operator and the solver stay in place."""
        moved: dict[str, Any] = {
            name: value.to(device)
            for name, value in vars(self).items()
            if isinstance(value, Tensor)
        }
        if self.wavefront is not None:
            moved["wavefront"] = Wavefront(*(v.to(device) for v in vars(self.wavefront).values()))
        return dataclasses.replace(self, **moved)

    def summary(self) -> str:
        """One line: the statuses, the worst residual, the most iterations and what was refined."""
        return "; ".join(summary_parts(self))

    def __repr__(self) -> str:
        return f"Result(x of shape {tuple(self.x.shape)}: {self.summary()})"


def summary_parts(result: Result) -> list[str]:
    """How the run ended, and then what it refined and rejected, and its misfit."""
    counts = Counter(np.ravel(result.status).tolist())
    parts = [
        f"{', '.join(f'{count} {status}' for status, count in counts.items())}; residual "
        f"{float(result.residual.max()):.2e} after {int(result.iterations.max())} iterations"
    ]
    if result.refined:
        changes = (f"{name} by {change}" for name, change in result.refined.items())
        parts.append(f"refined {', '.join(changes)}")
    if (wavefront := result.wavefront) is not None:
        rms, strehl = wavefront.rms.nan_to_num(0).max(), wavefront.strehl.nan_to_num(1).min()
        parts.append(f"wavefront error {1e9 * rms:.3g} nm rms, Strehl ratio {strehl:.2f}")
    if result.rejected is not None and result.inlier_residual is not None:
        parts.append(
            f"{int(result.rejected.sum())} pixels rejected, residual "
            f"{float(result.inlier_residual.max()):.2e} on the rest"
        )
    if result.suspect is not None:
        parts.append(f"{int(result.suspect.sum())} suspect pixels")
    if result.over_noise is not None and (times := float(result.over_noise.nan_to_num(0).max())):
        parts.append(f"misfit {times:.1f} times the photon noise")
    return parts
