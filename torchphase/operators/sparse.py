"""An operator given by a sparse matrix."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchphase._tensors import ArrayLike, as_tensor, power, ratio
from torchphase.operators.base import Balance, Operator


def is_sparse(matrix: Any) -> bool:
    """Whether this is one of torch's or SciPy's sparse matrices."""
    return (
        matrix.layout != torch.strided if isinstance(matrix, Tensor) else hasattr(matrix, "tocoo")
    )


class SparseOperator(Operator):
    """w = matrix @ x, for a matrix that is never made dense. `DenseOperator` makes one of these.

    Args:
        matrix: (m, n), from torch or SciPy. A real matrix means a real signal.
        signal_shape: a shape with n entries; (n,) by default.
    """

    indices: Tensor
    values: Tensor
    _is_random = True

    def __init__(self, matrix: Any, signal_shape: int | Sequence[int] | None = None) -> None:
        if len(matrix.shape) != 2:
            raise ValueError(f"matrix must have shape (m, n); got {tuple(matrix.shape)}")
        rows, columns = matrix.shape
        super().__init__(columns if signal_shape is None else signal_shape, rows)
        if math.prod(self.signal_shape) != columns:
            raise ValueError(f"signal_shape {self.signal_shape} must have {columns} entries")
        if not isinstance(matrix, Tensor):
            entries = matrix.tocoo()
            places = torch.stack([as_tensor(axis, "matrix") for axis in (entries.row, entries.col)])
            values = as_tensor(entries.data, "matrix")
            matrix = torch.sparse_coo_tensor(places, values, matrix.shape, check_invariants=True)
        matrix = matrix.to_sparse_coo().coalesce()
        self.register_buffer("indices", matrix.indices().clone())
        self.is_real = not self._register("values", matrix.values()).is_complex()

    @property
    def matrix(self) -> Tensor:
        """The matrix, in coordinate form."""
        shape = (*self.measurement_shape, math.prod(self.signal_shape))
        return torch.sparse_coo_tensor(self.indices, self.values, shape, check_invariants=False)

    def _product(self, values: Tensor, vectors: Tensor, transposed: bool) -> Tensor:
        target, source = self.indices.flip(0) if transposed else self.indices
        terms = vectors.index_select(-1, source) * values
        size = math.prod(self.signal_shape if transposed else self.measurement_shape)
        return terms.new_zeros(*terms.shape[:-1], size).index_add(-1, target, terms)

    def forward(self, x: ArrayLike) -> Tensor:
        flat = self._checked(x, "x", self.signal_shape).flatten(-len(self.signal_shape))
        return self._product(self.values, flat, transposed=False)

    def adjoint(self, w: ArrayLike) -> Tensor:
        field = self._checked(w, "w", self.measurement_shape)
        return self._product(self.values.conj(), field, transposed=True).unflatten(
            -1, self.signal_shape
        )

    def squared_row_norms(self, precision: torch.dtype, device: torch.device) -> Tensor:
        energy = power(self.values)
        return self._product(energy, energy.new_ones(math.prod(self.signal_shape)), False)

    def balance(self, precision: torch.dtype, device: torch.device) -> Balance:
        norms = self.squared_row_norms(precision, device)
        weights = ratio(norms.mean(), norms)
        return Balance(weights, ratio(1, self._product(power(self.values), weights, True)))
