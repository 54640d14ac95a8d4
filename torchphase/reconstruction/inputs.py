"""The checks of values that `reconstruct` makes before it starts."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchphase._tensors import as_tensor
from torchphase.operators.base import Operator
from torchphase.problem.batch import Batch
from torchphase.problem.frames import even_groups
from torchphase.reconstruction.request import Request
from torchphase.solvers.lbfgs import AmplitudeLBFGS
from torchphase.solvers.proximal import ProximalAmplitudeFlow

# Entries of y, which bounds the masked copy.
CHECKED_AT_ONCE = 2**22
_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


def uncenter(patterns: Tensor, operator: Operator) -> Tensor:
    """Move DC from index size // 2 to index 0 of each frame, for even and odd sizes."""
    axes, dtype = tuple(range(-operator.frame_ndim, 0)), patterns.dtype
    if dtype in _SIGNED:  # torch cannot roll these
        return torch.fft.ifftshift(patterns.view(_SIGNED[dtype]), dim=axes).view(dtype)
    return torch.fft.ifftshift(patterns, dim=axes)


def require_far_field(operator: Operator) -> None:
    """Refuse to move DC for an operator that has none."""
    if not (operator.is_far_field or operator.traits().opaque):
        raise ValueError(
            f"centered is for far-field patterns, and this {type(operator).__name__} does not "
            "make them; leave it out"
        )


def uncentered(batch: Batch, operator: Operator) -> Batch:
    """The batch with its patterns and valid pixels in the operator's order."""
    require_far_field(operator)
    if batch.is_lazy:
        raise ValueError(
            "lazy frames are put in order as they are read: give load_problem centered"
        )
    valid = batch.valid
    if valid is not None:  # one mask for all the frames stays one
        is_shared = valid.ndim > operator.frame_ndim + 1 and valid.stride(1) == 0
        valid = uncenter(valid[:, :1] if is_shared else valid, operator).expand(valid.shape)
    return dataclasses.replace(batch, y=uncenter(batch.y, operator), valid=valid)


def check_range(y: Any, batch: Batch) -> None:
    """Refuse double-precision data that the operator's single precision would turn to 0 or ∞."""
    is_exempt = batch.like.dtype == torch.float64 or batch.like.is_meta or batch.frames.is_streamed
    if is_exempt or "64" not in str(getattr(y, "dtype", "")):
        return
    values = as_tensor(y, "y").reshape(len(batch.y), -1)
    if batch.valid is not None:
        values = torch.where(batch.valid.flatten(1).to(values.device), values, 0)
    peaks = values.nan_to_num(0, 0, 0).amax(1)
    if ((peaks > 1e36) | ((peaks > 0) & (peaks < 1e-34))).any():
        raise ValueError("y is outside the range of float32; rescale it, or use op.double()")


def check_values(batch: Batch) -> list[bool]:
    """Refuse NaN and infinity in what will be used, and tell which samples have any light."""
    if batch.like.is_meta:
        raise ValueError("reconstruct needs values, and the meta device has none; call the solver")
    if batch.x0 is not None and not batch.x0.isfinite().all():
        raise ValueError("x0 holds NaN or infinity; every entry must be finite")
    frames = batch.frames
    if batch.valid is not None and not all(frames.valid_counts()):
        raise ValueError(
            "valid is False for every pixel of a sample; True marks the pixels to trust"
        )
    if frames.is_streamed:
        light = frames.totals.light.cpu()
        if not light.isfinite().all():
            raise ValueError(
                "y must be finite in every valid pixel, but holds NaN or infinity, first in frame "
                f"{int((~light.isfinite()).nonzero()[0, 1])}. Mark those pixels with valid="
            )
        return (light.sum(1) > 0).tolist()
    extremes = []
    for rows in even_groups(range(len(frames)), max(1, CHECKED_AT_ONCE // batch.y[0].numel())):
        y, _ = frames.take(rows).block(slice(None))
        extremes.append(
            torch.stack(
                y.flatten(1).aminmax(dim=1) if len(y) > 1 else [v[None] for v in y.aminmax()], dim=1
            )
        )
    bounds = torch.cat(extremes).cpu()
    if not bounds.isfinite().all():
        bad = ~batch.y.isfinite() if batch.valid is None else ~batch.y.isfinite() & batch.valid
        first = tuple(batch.restore(bad).nonzero()[0].tolist())
        raise ValueError(
            f"y must be finite in every valid pixel, but holds NaN or infinity in {int(bad.sum())} "
            f"(the first at {first}). Mark them with valid=y.isfinite()"
        )
    return (bounds[:, 1] > 0).tolist()


def check_sharing(request: Request, batch: Batch) -> None:
    """Refuse what several processes cannot do together."""
    traits = request.operator.traits()
    if batch.team.size == 1:
        return
    if not (traits.scan or traits.dark_field) or request.operator.batched_samples:
        raise ValueError(
            "several processes can share only a scan or an LED array. Use one process, or "
            "`torchphase predict` to give each its own files"
        )
    if type(request.solver) not in (AmplitudeLBFGS, ProximalAmplitudeFlow):
        raise ValueError(
            f"{type(request.solver).__name__} cannot be shared among processes. Use one process, "
            "or leave out the solver, the noise and any denoiser"
        )
