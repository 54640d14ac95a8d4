"""The refined operator in a result file, and what of it applies to the next sample."""

import contextlib
import json
import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from torchphase.io.guards import PathLike, RefusedError, check_version, reading
from torchphase.io.operator_fields import ARRAY_PREFIX, OPTICS, from_fields
from torchphase.io.results import NOMINAL_POSITIONS, read_fields
from torchphase.io.writing import as_arrays
from torchphase.operators.base import Operator
from torchphase.operators.detector import Detector
from torchphase.operators.ptychography import Ptychography
from torchphase.refinement.instrument import detached_copy, with_detector, without_idle_detector

# A refined quantity applies while these are as they were; any other, while its nominal value is.
_DEPENDS = {
    "probe": ("wavelength", "pixel_size"),
    "pupil": ("wavelength", "pixel_size", "numerical_aperture"),
    "positions": ("positions", "pixel_size"),
    "distances": ("distances", "wavelength", "pixel_size"),
    "shifts": ("distances", "pixel_size"),
    "gains": ("positions", "directions"),
    "background": (),
    "flat_field": (),
    "blur": ("pixel_size",),
}
# Values are the same within this share of the largest. A pixel's size is known less exactly.
SAME, SAME_PIXEL = 1e-5, 1e-3


def is_result(path: PathLike, max_bytes: int) -> bool:
    """Whether a file is one of our results."""
    with contextlib.suppress(RefusedError):
        return "solver" in read_fields(path, max_bytes, "solver")
    return False


class Calibration:
    """What a result file knows of the instrument. `operator` is the whole refined one."""

    def __init__(self, path: PathLike, max_bytes: int) -> None:
        keys = f"format_version|refined|pixel_size|{NOMINAL_POSITIONS}|operator|{ARRAY_PREFIX}.*"
        self._path, self._fields = path, read_fields(path, max_bytes, keys)
        if not {"format_version", "refined", "operator"} <= self._fields.keys():
            raise RefusedError(
                f"{path} holds no refined operator. A result has one if something was refined, it "
                "is a .npz, .mat or .h5 file, and the operator has no code of your own"
            )
        check_version(path, self._fields["format_version"].ravel()[0])
        self.operator = cast(Operator, from_fields(self._fields, (), max_bytes))
        with reading(path, "a result"):
            moves = json.loads(self._fields["refined"].item())
            self._moves = {name.rpartition(".")[2]: move for name, move in moves.items()}

    def applied(
        self, own: Operator, pixel: Sequence[float] | None, has_probe: bool
    ) -> tuple[Operator, dict[str, str]]:
        """The data's own operator, with what was refined and still applies.

        What the data lacks, such as gains from an earlier calibration, counts as refined.

        Args:
            own: the operator that the new data defines.
            pixel: the object's pixel in the new data, in metres, if it is known.
            has_probe: the probe of `own` is more than a placeholder.

        Returns:
            The operator; and for each quantity why it does not apply, which is "" if it was taken.
        """
        new, old = with_detector(detached_copy(own)), with_detector(self.operator)
        kind, pooled = type(new.operator), _pools(old) and not _pools(new)
        if not any(type(part) is kind for part in old.modules()):
            self._refuse("operator", f"a {kind.__name__} and no {type(old.operator).__name__}")
        if pooled or type(old.operator) is not kind:
            # Fields describe only one stage of a chain, and no bins, so it is all or nothing.
            stated = [
                name
                for name in (*OPTICS, "positions", "directions")
                if not pooled or name != "pixel_size"
            ]
            self._refuse("operator", self._difference(new, None, stated))
            return self.operator, {"operator": ""}
        if kind is Ptychography and new.propagator is None and pixel is None:
            new.propagator = old.propagator  # bare positions do not say that it is the far field
        lacking = {name for name in _DEPENDS if _held(new, name) is None}
        lacking |= set() if has_probe else {"probe"}
        reasons = {
            name: _misfit(name, old, new)
            or self._difference(new, pixel, _DEPENDS.get(name, [name]))
            for name in sorted(lacking | self._moves.keys())
            if getattr(old, name, None) is not None
        }
        self._refuse("probe", reasons.get("probe", ""))
        for name in (name for name, reason in reasons.items() if not reason):
            owner = new.propagator if kind is Ptychography and name == "distances" else new
            setattr(owner, name, getattr(old, name))
        return without_idle_detector(new, own), reasons

    def _difference(
        self, new: Operator, pixel: Sequence[float] | None, names: Sequence[str]
    ) -> str:
        """In words, the first of the quantities that is not what the calibration began with."""
        for name in names:
            now, then = _held(new, name), _held(self.operator, name)
            if name == "pixel_size" and pixel is not None:  # a far field does not hold its own
                now, then = np.asarray(pixel), self._fields.get(name, then)
            if now is None or then is None or self._is_nominal(name, now, then):
                continue
            if now.size > 2:
                return f"other {name}"
            shown = (
                " and ".join(dict.fromkeys(f"{v:.4g}" for v in a.ravel()[:2])) for a in (now, then)
            )
            return f"the {name.replace('_', ' ')} {' in place of '.join(shown)}"
        return ""

    def _is_nominal(self, name: str, now: np.ndarray, then: np.ndarray) -> bool:
        if now.squeeze().shape != then.squeeze().shape and name != "pixel_size":
            return False
        slack = (SAME_PIXEL if name == "pixel_size" else SAME) * np.abs(then).max()
        nominal = self._fields.get(NOMINAL_POSITIONS, then) if name == "positions" else then
        if any(np.abs(now - value).max() <= slack for value in (then, nominal)):
            return True
        if name == "positions" or name not in self._moves:
            return False
        # Of other nominal values a result keeps only how far they lie from the refined ones.
        size = np.linalg.norm(now) if self._moves[name]["unit"] is None else now.size**0.5
        return math.isclose(
            np.linalg.norm(now - then), size * self._moves[name]["moved"], rel_tol=1e-3
        )

    def _refuse(self, name: str, reason: str) -> None:
        if reason:
            raise RefusedError(
                f"the {name} in {self._path} does not apply, since this data has {reason}; leave "
                "out --calibration, or calibrate in this geometry"
            )


def _held(operator: Operator, name: str) -> np.ndarray | None:
    """A quantity such as the wavelength, from the first part of the operator that has one."""
    values = (getattr(part, name, None) for part in operator.modules())
    return next((as_arrays({name: v})[name] for v in values if v is not None), None)


def _pools(detector: Detector) -> bool:
    return detector.mode_axis is not None or bool(np.prod(detector.binning) > 1)


def _misfit(name: str, old: Operator, new: Operator) -> str:
    """In words, if the frames have another size or number than the quantity needs."""
    ndim, shape = new.frame_ndim, np.shape(getattr(old, name))
    frame, count = new.measurement_shape[-ndim:], new.measurement_shape[:-ndim]
    needs_frame = name in ("probe", "pupil", "background", "flat_field") and math.prod(shape) > 1
    needs_count = name in ("gains", "shifts") or (name == "background" and len(shape) > ndim)
    if (needs_frame and old.measurement_shape[-ndim:] != frame) or (
        needs_count and old.measurement_shape[:-ndim] != count
    ):
        return f"frames of shape {new.measurement_shape} in place of {old.measurement_shape}"
    return ""
