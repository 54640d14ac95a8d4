"""Problem files: measurements with their operator."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchphase import __version__
from torchphase._tensors import ArrayLike, as_tensor, to_precision
from torchphase.driver import reconstruct
from torchphase.io.guards import FORMAT_VERSION, PathLike
from torchphase.io.operator_fields import to_fields
from torchphase.io.orientations import orientation_number
from torchphase.io.writing import write_arrays
from torchphase.operators.base import Operator
from torchphase.priors.combination import as_prior
from torchphase.priors.constraints import Support
from torchphase.problem.batch import prepare
from torchphase.problem.lazy import LazyFrames
from torchphase.reconstruction.request import Reading
from torchphase.reconstruction.result import Result


@dataclasses.dataclass(eq=False, kw_only=True)
class StoredProblem:
    """Measurements in the form that `reconstruct` takes.

    Attributes:
        y: intensities, (..., *measurement_shape), dark-subtracted and with DC at index 0. They
            are a tensor, or `LazyFrames` if they were loaded with `lazy=`.
        operator: the operator.
        valid: the pixels to trust, if some are not; broadcasts to y.
        truth: the signal, if the file has it.
        support: where the signal may be non-zero, if the file says.
        refine: ("probe",) if the probe is only a guess.
        notes: what was inferred while reading.
        understood: one line on the set-up, the frames, the geometry and what was guessed.
        pixel_size: the object's pixel in metres, (row, column), if it is known.
        orientation: how the stored frames were turned.
        probe_from_data: the probe was made from the mean frame.
        acquisition: see `Result.acquisition`.
    """

    y: Any
    operator: Operator
    valid: Tensor | None = None
    truth: Tensor | None = None
    support: Tensor | None = None
    refine: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    understood: str = ""
    pixel_size: tuple[float, ...] | None = None
    orientation: str = "none"
    probe_from_data: bool = False
    acquisition: dict[str, Any] = dataclasses.field(default_factory=dict)

    def reconstruct(self, solver: Any = None, **options: Any) -> Result:
        """`reconstruct` with this problem's valid pixels, support, refinement and pixel size."""
        if self.support is not None:
            options["prior"] = as_prior(Support(self.support), options.get("prior"))
        if asked := options.get("refine"):  # a guessed probe is refined whatever else is
            options["refine"] = [*self.refine, *([asked] if isinstance(asked, str) else asked)]
        options = {"valid": self.valid, "refine": self.refine} | options
        turned = orientation_number(self.orientation)
        reading = Reading(self.y, turned, is_probe_guessed=self.probe_from_data)
        return self._described(reconstruct(reading, self.operator, solver, **options))

    def _described(self, result: Result) -> Result:
        """The result with what only the file knows."""
        pixel = self.pixel_size or result.pixel_size
        return dataclasses.replace(result, pixel_size=pixel, acquisition=self.acquisition)

    def to(
        self, device: torch.device | str, precision: torch.dtype | None = None
    ) -> "StoredProblem":
        """The problem on a device, and in a precision. The operator changes in place."""
        items = {
            k: v for k, v in vars(self).items() if isinstance(v, Tensor | LazyFrames | Operator)
        }
        if precision is not None:
            items["y"] = self.y.to(precision)
            items["operator"] = (
                self.operator.double() if precision == torch.float64 else self.operator.float()
            )
            if self.truth is not None:
                items["truth"] = to_precision(self.truth, precision)
        moved = {name: item.to(device) for name, item in items.items()}
        return dataclasses.replace(self, **moved)  # type: ignore[arg-type]


def save_problem(
    path: PathLike,
    y: ArrayLike,
    op: Operator | None,
    *,
    valid: ArrayLike | None = None,
    truth: ArrayLike | None = None,
    support: ArrayLike | None = None,
    overwrite: bool = False,
) -> None:
    """Write intensities and their operator atomically, as .npz, .mat, .h5 or .hdf5."""
    if op is not None:
        prepare(y, op, valid=valid)
    given = {"intensity": y, "valid": valid, "truth": truth, "support": support}
    arrays = {k: as_tensor(v, k).numpy(force=True) for k, v in given.items() if v is not None}
    record = {"format_version": np.asarray(FORMAT_VERSION), "version": np.asarray(__version__)}
    write_arrays(path, arrays | ({} if op is None else to_fields(op)) | record, overwrite)
