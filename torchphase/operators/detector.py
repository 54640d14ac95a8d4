"""A detector behind any operator."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchphase._arguments import whole_number
from torchphase._derived import derived
from torchphase._tensors import ArrayLike, as_tensor, ratio, to_precision
from torchphase.operators.base import ILLUMINATION_FLOOR, Balance, Operator
from torchphase.operators.readout import Readout
from torchphase.operators.refinable import Evidence, Refinable
from torchphase.operators.structure import OF_ROWS
from torchphase.operators.wrapper import Transform, Wrapper

FEWEST_FRAMES_FOR_A_MAP = 12


class Detector(Wrapper):
    """y = gainⱼ · flat_field ⊙ Σ blur(|Ax|²) + background, summed over modes and binned pixels.

    `forward` and `adjoint` stay those of A, and `measure` gives the counts. The operator's own
    attributes, such as `positions`, can be read and set here too.

    Args:
        operator: A.
        mode_axis: an axis of A's measurement shape whose entries add incoherently.
        binning: how many pixels of a frame are summed; one number, or one for each axis.
        gains: a factor for each frame.
        flat_field: a factor for each pixel of a (binned) frame.
        background: counts that are added: one number, one frame, or one for each frame. It and
            the flat field are in the operator's order, so with DC at index 0 in the far field.
        blur: the σ of a Gaussian blur of the intensity, in (binned) pixels. It stands for a bead's
            size, or for the camera's own point spread. Far-field frames wrap round at their edges,
            and others are mirrored.
    """

    operator: Operator
    gains: Tensor | None
    flat_field: Tensor | None
    background: Tensor | None
    blur: Tensor | None
    _inputs: tuple[str, ...] = ("gains", "flat_field", "background", "blur")
    _added_arguments = ("blur",)

    def __init__(
        self,
        operator: Operator,
        *,
        mode_axis: int | None = None,
        binning: int | Sequence[int] = 1,
        gains: ArrayLike | None = None,
        flat_field: ArrayLike | None = None,
        background: ArrayLike | float | None = None,
        blur: Tensor | float | None = None,
    ) -> None:
        if not isinstance(operator, Operator):
            raise TypeError("Detector takes an operator; wrap a function in FunctionOperator")
        stage = operator.detector_stage()
        if isinstance(operator, Detector) or (stage is not None and stage.binning):
            raise ValueError("the operator has a detector already; set the attributes of that one")
        super().__init__()
        self.operator, self.mode_axis, self.binning = operator, mode_axis, binning
        self.gains, self.flat_field, self.background = gains, flat_field, background  # type: ignore[assignment]
        self._set_up_blur(blur)
        self.detector_stage()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "blur" not in self._parameters | self._buffers:  # pickled before there was any
            self._set_up_blur(None)

    def _set_up_blur(self, blur: Tensor | float | None) -> None:
        """An operator with a `blur` of its own keeps that name."""
        if not hasattr(self.operator, "blur"):
            self._store("blur", blur)
        elif blur is None:
            self._inputs = self._inputs[:3]
        else:
            raise ValueError("the operator has a `blur` of its own; rename that to use both")

    @property
    def _blur(self) -> Tensor | None:
        return self.blur if "blur" in self._inputs else None

    def _store(self, name: str, value: Any) -> None:
        if value is None:
            self._forget(name)
            self.register_buffer(name, None)
            return
        tensor = as_tensor(value, name)
        if tensor.is_complex() or (
            name != "background" and not tensor.is_meta and tensor.min() < 0
        ):
            raise ValueError(f"{name} must be real{', and not negative' * (name != 'background')}")
        if name == "blur" and tensor.ndim:
            raise ValueError(f"blur must be one number, σ in pixels; got {tuple(tensor.shape)}")
        if not isinstance(tensor, nn.Parameter):
            # A Python number or list must not turn a single-precision operator into a double one.
            plain = torch.float32 if not hasattr(value, "dtype") else None
            precision = self.operator.precision or plain
            tensor = tensor if precision is None else to_precision(tensor, precision)
            tensor = tensor.to(self.operator.device or tensor.device)
        self._register(name, tensor)

    def _inner_attribute(self, name: str) -> Any:
        if name in self._inputs:
            raise AttributeError(name)
        return getattr(self.operator, name)

    def __setattr__(self, name: str, value: Any) -> None:
        own = name.startswith("_") or name in ("operator", "mode_axis", "binning", "training")
        if not own and name not in self._inputs and hasattr(self.operator, name):
            setattr(self.operator, name, value)
        else:
            super().__setattr__(name, value)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in self._inputs:  # a calibration may hold more than this detector did
            value, own = state.get(prefix + name), getattr(self, name)
            if value is not None and (own is None or own.shape != value.shape):
                setattr(self, name, value)
        super()._load_from_state_dict(state, prefix, *rest)

    def _transform(self) -> Transform:
        return _Detected(self, self.operator)

    @derived
    def measurement_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self._pooling().measurement_shape

    def for_samples(self, samples: int | Tensor) -> Operator:
        if not self.batched_samples:
            return self
        return self._sibling(operator=self.operator.for_samples(samples))

    def _pooling(self) -> Readout:
        inner, ndim = self.operator.measurement_shape, self.frame_ndim
        stage = self.operator.detector_stage() or Readout(inner)
        modes = stage.modes
        if self.mode_axis is not None:
            if self.mode_axis not in range(len(inner) - ndim):
                raise ValueError(
                    f"mode_axis must be the number of an axis before the frames of {inner}; got "
                    f"{self.mode_axis!r}"
                )
            kept = [axis for axis in range(len(stage.field_shape)) if axis not in modes]
            modes = (*modes, kept[self.mode_axis])
        sizes = [self.binning] * ndim if np.ndim(self.binning) == 0 else self.binning
        bins = tuple(whole_number(size, "binning") for size in sizes)  # type: ignore[union-attr]
        if len(bins) != ndim or any(n % b for n, b in zip(inner[-ndim:], bins, strict=True)):
            raise ValueError(
                f"binning {self.binning} must divide the operator's frames {inner[-ndim:]}, which "
                "are the unbinned ones"
            )
        blur = {"blur": self._blur, "wraps": self._blur is not None and self.operator.is_far_field}
        return Readout(stage.field_shape, modes, bins, subpixels=stage.subpixels, **blur)  # type: ignore[arg-type]

    def detector_stage(self) -> Readout:
        stage = self._pooling()
        shape, ndim = stage.measurement_shape, self.frame_ndim
        if self.gains is not None and self.gains.shape not in (shape[:-ndim], ()):
            raise ValueError(
                f"gains must have shape {shape[:-ndim]}, one for each frame; got "
                f"{tuple(self.gains.shape)}"
            )
        for name in ("flat_field", "background"):
            given = getattr(getattr(self, name), "shape", ())
            sizes = zip(given[::-1], shape[::-1], strict=False)
            if len(given) > len(shape) or any(size not in (1, full) for size, full in sizes):
                raise ValueError(
                    f"{name} must be one number, one frame {shape[-ndim:]} or all of them "
                    f"{shape}; got {tuple(given)}"
                )
        response = None if self.gains is None else self.gains[(..., *[None] * ndim)]
        if self.flat_field is not None:
            response = self.flat_field if response is None else response * self.flat_field
        return dataclasses.replace(stage, response=response, background=self.background)

    def forward(self, x: ArrayLike) -> Tensor:
        return self.operator(self._checked(x, "x", self.signal_shape))

    def adjoint(self, w: ArrayLike) -> Tensor:
        return self.operator.adjoint(self._checked(w, "w", self._pooling().field_shape))


class _Detected(Transform):
    """The detector pools and weighs the rows, and adds quantities of its own to refine."""

    operator: Detector

    def holds(self, fact: str) -> bool:
        return fact not in OF_ROWS or self.operator._pooling().keeps_rows

    @property
    def _pools(self) -> bool:
        detector = self.operator
        return detector.mode_axis is not None or math.prod(detector._pooling().binning) > 1

    @property
    def has_orthogonal_columns(self) -> bool:
        # Pooled pixels share one weight, and so cannot even out the rows.
        is_plain = not self._pools and self.operator.flat_field is self.operator._blur is None
        return is_plain and self.inner.has_orthogonal_columns

    @property
    def _share(self) -> float:
        """The detector's pixels for each of the inner measurements."""
        inner, outer = self.inner.operator, self.operator
        return math.prod(outer.measurement_shape) / math.prod(inner.measurement_shape)

    def _pooled(self, rows: Tensor) -> Tensor:
        """Values for the inner measurements, summed over each of the detector's pixels."""
        if not self._pools:
            return rows
        shape, axis = self.inner.operator.measurement_shape, self.operator.mode_axis
        stage = Readout(shape, () if axis is None else (axis,), self.operator._pooling().binning)
        return stage.counts(rows.expand(shape))

    def squared_row_norms(self, precision: torch.dtype, device: torch.device) -> Tensor:
        norms = self._pooled(self.inner.squared_row_norms(precision, device))
        response = self.operator.detector_stage().response
        return norms if response is None else norms * response

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        return self._adjusted(self.inner.balance(precision, device))

    def balance_for(self, frame_weights: Tensor) -> Balance:
        if self.operator.mode_axis is not None:
            return self.default("balance_for")(frame_weights)
        gains = self.operator.gains
        if gains is not None and gains.numel() == frame_weights.shape[1]:
            shares = ratio(gains, gains.mean()).clamp_min(ILLUMINATION_FLOOR)
            frame_weights = frame_weights * shares.flatten().to(frame_weights)
        return self._adjusted(self.inner.balance_for(frame_weights))

    def _adjusted(self, inner: Balance) -> Balance:
        weights, gains = inner.row_weights, self.operator.gains
        if weights is not None and self._pools:
            weights = self._pooled(weights) * self._share
        if gains is not None and gains.ndim:
            evening = ratio(gains.mean(), gains)[(..., *[None] * self.operator.frame_ndim)]
            weights = evening if weights is None else weights * evening
        response = self.operator.detector_stage().response
        inner = inner._replace(row_weights=weights)
        return inner if response is None else inner.times(response.mean().reciprocal())

    def guess_from(self, intensity: Tensor) -> Tensor | None:
        if self.operator.mode_axis is not None:
            return None
        stage = self.operator.detector_stage()
        light = intensity if stage.response is None else intensity * ratio(1, stage.response)
        for axis, width in enumerate(stage.binning, start=-len(stage.binning)):
            light = light.repeat_interleave(width, axis)
        return self.inner.guess_from(light)

    def independent_measurements(self) -> int:
        response = self.operator.detector_stage().response
        live = 1.0 if response is None else float((response > 0).float().mean())
        return int(self._share * live * self.inner.independent_measurements())

    def refinable_quantities(self) -> dict[str, Refinable]:
        owner = self.operator
        own: dict[str, Refinable] = {"background": _Background(owner, "background", unit="counts")}
        if math.prod(owner.measurement_shape[: -owner.frame_ndim]) > 1:
            own = {"gains": _Gains(owner, "gains", reach=1.0, minimum=0.0)} | own
        if "blur" in owner._inputs:
            # In an image x can stand in for it, and in speckle only several modes can.
            has_speckle = owner.is_far_field and not owner._pooling().modes
            matters = has_speckle or owner._point_spread is not None
            own["blur"] = _Blur(owner, "blur", unit="px", reach=0.5, minimum=0.0, automatic=matters)
        return own | self.inner.refinable_quantities()


class _Gains(Refinable):
    is_steep = True  # the amplitude is their root

    @derived
    def leads(self) -> bool:  # type: ignore[override]
        """Not in the dark field, where they would stand in for detail that x does not have yet."""
        return not self.owner.traits().dark_field

    def read(self) -> Tensor:
        shape = self.owner.measurement_shape[: -self.owner.frame_ndim]
        return (torch.ones(()) if self.owner.gains is None else self.owner.gains).expand(shape)

    def curvature(self, evidence: Evidence) -> Tensor:
        gains = self.read()
        light = evidence.frame_light().sum(0).relu().view(gains.shape)
        return (light + 1e-3 * light.mean()) / (gains + 0.1 * gains.mean()).square()

    def fix_gauge(self, x: Tensor, before: Tensor, is_free: bool) -> Tensor:
        """The mean gain stays what it was, and x takes the brightness."""
        factor = self.read().mean() / before.mean()
        self.write(self.read() / factor)
        return x * factor.sqrt()


class _Blur(Refinable):
    is_steep = True  # at zero it has no gradient, so a fit must neither start nor arrive there

    def read(self) -> Tensor:
        return torch.zeros(()) if self.owner.blur is None else self.owner.blur

    def write(self, value: Tensor) -> Tensor:
        return super().write(value.where(value > 0, self.reach or 0))

    def restore(self, value: Any) -> None:
        self.owner.blur = value


class _Background(Refinable):
    leads = True

    def read(self) -> Tensor:
        return torch.zeros(()) if self.owner.background is None else self.owner.background

    def curvature(self, evidence: Evidence) -> Tensor:
        if not self.read().ndim:
            return evidence.x.real.new_ones(())
        y = evidence.intensity().relu()
        inverse = (y + 0.1 * y.flatten()[:: 1 + y.numel() // 9973].median() + 1e-6).reciprocal()
        return inverse.sum_to_size(self.read().shape)

    def other_start(self, y: Tensor) -> Tensor | None:
        """A weak object can hide the background, so come at it from the darkest pixel too."""
        darkest = y.min()
        return (
            darkest.expand_as(self.read()) if darkest > 4 * self.read().abs().max().item() else None
        )

    def finer(self) -> Tensor | None:
        """One number may become a frame, if there are enough frames to tell that from x."""
        shape, ndim = self.owner.measurement_shape, self.owner.frame_ndim
        if self.read().ndim or math.prod(shape[:-ndim]) < FEWEST_FRAMES_FOR_A_MAP:
            return None
        return self.read().expand(shape[-ndim:])
