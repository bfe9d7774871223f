"""Products ADAᵀ of a sparse matrix with itself. The pattern is found once, and then only filled."""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, Mask, Vector
from largeopt.linalg.kernels.csr import Csr, as_sparse, csr_arrays, transposed
from largeopt.linalg.kernels.jit import in_place
from largeopt.linalg.memory import require_memory
from largeopt.linalg.sparse.matrices import numbered
from largeopt.typing import SparseMatrix

_ONE = np.uint64(1)

# A row is dense if its block of JᵀJ alone has this many times the nonzeros of J.
DENSE_BLOCK = 20


def lower_pattern(by_row: Csr, by_column: Csr) -> Csr:
    """The lower triangle of AAᵀ + I by columns, as zeros. The columns of A must be sorted."""
    m = by_row[0].size - 1
    starts, seen_by = np.zeros(m + 1, np.int64), np.empty(m, np.int64)
    columns = np.empty(0, np.uint32)
    for _ in ("count", "fill"):
        require_memory(40.0 * starts[-1], "The matrix of the normal equations")
        columns, seen_by[:] = np.empty(starts[-1], np.uint32), -1
        _find_pattern(by_row, by_column, seen_by, starts, columns)
    index: type[np.unsignedinteger] = np.uint32 if starts[-1] < 2**31 else np.uint64
    unsorted: Csr = starts.astype(index), columns.astype(index, copy=False), np.zeros(columns.size)
    return transposed(transposed(unsorted, m), m)


def dense_rows(matrix: SparseMatrix) -> Mask:
    return np.asarray(
        np.square(np.diff(matrix.indptr), dtype=float) > DENSE_BLOCK * matrix.nnz + 1e6
    )


class SparseGram:
    """JᵀWJ for canonical CSR matrices of one pattern, leaving out the dense rows."""

    def __init__(self) -> None:
        self._whole: SparseMatrix = None

    def of(self, matrix: SparseMatrix, weights: Vector | None) -> SparseMatrix:
        weights = np.ones(matrix.shape[0]) if weights is None else weights
        if (dense := dense_rows(matrix)).any():
            matrix, weights = matrix[~dense], weights[~dense]
        if self._whole is None:
            self._analyse(matrix)
        by_column = (*self._transposed, matrix.data[self._order])
        lower, scratch = self._lower[2].copy(), np.zeros(matrix.shape[1])
        add_lower_values(by_column, csr_arrays(matrix), weights, self._lower, scratch, lower)
        whole = self._whole
        return sp.csr_array((lower[whole.data], whole.indices, whole.indptr), shape=whole.shape)

    def _analyse(self, matrix: SparseMatrix) -> None:
        require_memory(60.0 * matrix.nnz, "The matrix of the normal equations")
        by_column = numbered(matrix).T.tocsr()
        self._transposed, self._order = csr_arrays(by_column)[:2], by_column.data - 1
        pattern = lower_pattern(csr_arrays(by_column), csr_arrays(matrix))
        lower = as_sparse(pattern, (matrix.shape[1],) * 2, sp.csc_array)
        require_memory(120.0 * lower.nnz, "The matrix of the normal equations")
        places = numbered(lower)
        self._lower, self._whole = csr_arrays(lower), places.maximum(places.T).tocsr()
        self._whole.data -= 1


@in_place
def _find_pattern(
    by_row: Csr, by_column: Csr, seen_by: Indices, starts: Indices, found: Indices
) -> None:
    """Sets `starts`, and writes the row indices into `found` unless that is empty."""
    row_starts, columns, _ = by_row
    column_starts, rows, _ = by_column
    count = 0
    for i in range(seen_by.size):
        if found.size:
            found[count] = i
        count += 1
        for entry in range(row_starts[i], row_starts[i + 1]):
            k = column_starts[columns[entry] + _ONE] - _ONE
            while rows[k] > i:
                if seen_by[rows[k]] != i:
                    seen_by[rows[k]] = i
                    if found.size:
                        found[count] = rows[k]
                    count += 1
                k -= _ONE
        starts[i + 1] = count


@in_place
def add_lower_values(
    by_row: Csr, by_column: Csr, weights: Vector, pattern: Csr, scratch: Vector, out: Vector
) -> None:
    """out += A D Aᵀ on the pattern, a column at a time. `scratch` starts and ends as zeros."""
    row_starts, columns, row_values = by_row
    column_starts, rows, values = by_column
    starts, indices, _ = pattern
    for i in range(row_starts.size - 1):
        pivot = 0.0
        for entry in range(row_starts[i], row_starts[i + 1]):
            scaled = row_values[entry] * weights[columns[entry]]
            pivot += scaled * row_values[entry]
            k = column_starts[columns[entry] + _ONE] - _ONE
            while rows[k] > i:
                scratch[rows[k]] += scaled * values[k]
                k -= _ONE
        scratch[i] = pivot
        for k in range(starts[i], starts[i + 1]):
            out[k] += scratch[indices[k]]
            scratch[indices[k]] = 0.0
