"""Operators given by an explicit matrix."""

import inspect
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchphase._arguments import as_shape, whole_number
from torchphase._derived import derived
from torchphase._precision import full_precision
from torchphase._tensors import (
    ArrayLike,
    as_tensor,
    is_readable,
    make_generator,
    power,
    random_normal,
)
from torchphase.operators.base import Balance, Operator
from torchphase.operators.dense.equilibration import equilibrate
from torchphase.operators.redundancy import distinct_share
from torchphase.operators.row_blocks import RowBlock, interleaved
from torchphase.operators.sparse import SparseOperator, is_sparse
from torchphase.operators.sweep import Part


class DenseOperator(Operator):
    """w = matrix @ x, with x flattened row by row.

    Args:
        matrix: (m, n). A real matrix means a real signal. An `nn.Parameter` is trainable. A sparse
            matrix of torch or SciPy stays sparse, in a `SparseOperator`.
        signal_shape: a shape with n entries; (n,) by default.
        batched: the matrix is (B, m, n), one for each sample.
    """

    matrix: Tensor
    _inputs = ("matrix",)
    _is_random = True

    def __new__(cls, matrix: Any = None, *arguments: Any, **options: Any) -> Any:
        if cls is DenseOperator and is_sparse(matrix):
            return SparseOperator(matrix, *arguments, **options)
        return super().__new__(cls)

    def __init__(
        self,
        matrix: ArrayLike,
        signal_shape: int | Sequence[int] | None = None,
        *,
        batched: bool = False,
    ) -> None:
        matrix = as_tensor(matrix, "matrix")
        if matrix.ndim != 2 + batched:
            raise ValueError(
                f"matrix must have shape (m, n), or (B, m, n) with batched=True; got "
                f"{tuple(matrix.shape)}"
            )
        super().__init__(matrix.shape[-1] if signal_shape is None else signal_shape, 1)
        self.matrix, self.batched = matrix, batched

    __new__.__signature__ = inspect.signature(__init__)  # type: ignore[attr-defined]  # for files

    def _store(self, name: str, value: Any) -> None:
        columns = as_tensor(value, name).shape[-1]
        if math.prod(self.signal_shape) != columns:
            raise ValueError(
                f"signal_shape {self.signal_shape} must have {columns} entries, one for each "
                "column of the matrix"
            )
        self._register(name, value)

    @derived
    def measurement_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.matrix.shape[-2],)

    @derived
    def is_real(self) -> bool:  # type: ignore[override]
        return not self.matrix.is_complex()

    @property
    def batched_samples(self) -> int | None:
        return len(self.matrix) if self.batched else None

    def for_samples(self, samples: int | Tensor) -> Operator:
        return self._sibling(matrix=self.matrix[samples], batched=False) if self.batched else self

    def _times(self, vectors: Tensor, matrix: Tensor) -> Tensor:
        dtype = torch.promote_types(vectors.dtype, matrix.dtype)
        with full_precision(vectors.device):
            if self.batched:
                return (vectors.to(dtype).unsqueeze(-2) @ matrix.to(dtype)).squeeze(-2)
            return vectors.to(dtype) @ matrix.to(dtype)

    def forward(self, x: ArrayLike) -> Tensor:
        flat = self._checked(x, "x", self.signal_shape).flatten(-len(self.signal_shape))
        return self._times(flat, self.matrix.mT)

    def adjoint(self, w: ArrayLike) -> Tensor:
        field = self._checked(w, "w", self.measurement_shape)
        # Conjugating the vectors spares a conjugated copy of the matrix.
        flat = self._times(field.conj(), self.matrix).conj().resolve_conj()
        return flat.unflatten(-1, self.signal_shape)

    def parts(self, batch: int, precision: torch.dtype, device: torch.device) -> list[Part]:
        bands = [(rows, self.matrix[rows]) for rows in self._slices(batch, device)]
        return [
            Part(rows, partial(_multiply, band), partial(_add_adjoint, band))
            for rows, band in bands
        ]

    def row_blocks(self, precision: torch.dtype, device: torch.device) -> list[RowBlock]:
        rows, columns = self.matrix.shape
        size = max(1, columns // 4)
        weights, inverse, _ = self.balance(precision, device)
        assert weights is not None
        # A balanced block of b random rows has BBᴴ ≈ n/m, give or take √(b/n).
        step = rows / (columns + size)

        def correct(band: Tensor, weight: Tensor, w: Tensor, x: Tensor) -> Tensor:
            back = _add_adjoint(band, w * weight, None)
            if inverse.ndim == 2:
                return x.add((back @ inverse.T.to(back.dtype)).view(x.shape), alpha=step)
            return x.flatten(1).addcmul(back, inverse, value=step).view(x.shape)

        runs = [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
        return [
            RowBlock(
                run,
                partial(_multiply, self.matrix[run]),
                partial(correct, self.matrix[run], weights[run]),
            )
            for run in interleaved(runs)
        ]

    def squared_row_norms(self, precision: torch.dtype, device: torch.device) -> Tensor:
        def compute() -> Tensor:
            return torch.cat([power(band).sum(1) for band in self.matrix.split(256)])

        return self._cache.get("rows", (), [self.matrix], compute)

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        return self._cache.get("balance", (), [self.matrix], lambda: equilibrate(self.matrix))

    def independent_measurements(self) -> int:
        # A few dense columns tell rows apart, and a few rows columns; a sparse matrix counts low.
        rows, columns = (
            random_normal((3, len(part)), part.dtype, part.device, 0, "redundancy") @ part
            for part in (self.matrix[:, :48].T, self.matrix[:48])
        )
        if distinct_share(columns) < 1 or (rows.is_complex() and not self.matrix[:48].imag.any()):
            return 0
        inverse = self.balance(rows.dtype.to_real(), rows.device).inverse
        return 0 if inverse.ndim == 2 else int(distinct_share(rows) * len(self.matrix))


def _lanes(band: Tensor, vectors: Tensor) -> int:
    """How many ways to split a matrix-vector product, which BLAS may leave on one thread."""
    if vectors.shape[0] > 1 or not is_readable(band) or band.numel() < 2**17:
        return 1
    return math.gcd(band.shape[0], torch.get_num_threads()) if band.is_contiguous() else 1


def _multiply(band: Tensor, x: Tensor) -> Tensor:
    x = x.flatten(1)
    lanes = _lanes(band, x)
    if lanes == 1:
        return x @ band.T
    return torch.bmm(x.expand(lanes, 1, -1), band.unflatten(0, (lanes, -1)).mT).view(1, -1)


def _add_adjoint(band: Tensor, w: Tensor, total: Tensor | None) -> Tensor:
    w = w.conj().resolve_conj()
    lanes = _lanes(band, w)
    if lanes == 1:
        product = w @ band
    else:
        product = torch.bmm(w.view(lanes, 1, -1), band.unflatten(0, (lanes, -1))).sum(0)
    return product.conj() if total is None else total + product.conj()


class GaussianOperator(DenseOperator):
    """A matrix of independent unit-variance Gaussian entries, real or complex by `dtype`."""

    def __init__(
        self,
        signal_shape: int | Sequence[int],
        num_measurements: int,
        *,
        dtype: torch.dtype = torch.complex64,
        seed: int | None = None,
    ) -> None:
        if dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise ValueError(f"dtype must be float32, float64, complex64 or complex128: {dtype}")
        shape = as_shape(signal_shape, "signal_shape")
        size = (whole_number(num_measurements, "num_measurements"), math.prod(shape))
        generator = make_generator(seed, "matrix")
        super().__init__(torch.randn(size, dtype=dtype, device="cpu", generator=generator), shape)
