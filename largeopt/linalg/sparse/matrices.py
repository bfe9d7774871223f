"""The intake for matrices whose entries are given."""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, Matrix, as_real
from largeopt.linalg.sparse.petsc import own_rows, petsc_matrix
from largeopt.typing import SparseMatrix, Unchecked


def as_csr(value: Unchecked, name: str) -> SparseMatrix:
    """A sparse or dense matrix as a float64 CSR array, which may share its memory. Of a PETSc
    matrix, this rank's rows."""
    if (foreign := petsc_matrix(value)) is not None:
        value = own_rows(foreign, name)
    if not sp.issparse(value):
        dense = as_dense(value, name)
        is_stored = dense != 0  # SciPy would go by way of COO, which takes three times as long.
        index = np.int32 if dense.size < 2**31 else np.int64
        starts = np.append(0, is_stored.sum(axis=1).cumsum()).astype(index)
        columns = np.broadcast_to(np.arange(dense.shape[1], dtype=index), dense.shape)[is_stored]
        return sp.csr_array((dense[is_stored], columns, starts), shape=dense.shape)
    require_real(value.dtype, name)
    if value.ndim != 2:
        raise ValueError(f"{name} must be a matrix, got shape {value.shape}")
    rows = value.tocsr()
    # `astype` would sum the duplicates of the caller's matrix in place.
    entries = rows.data.astype(np.float64, copy=False)
    return sp.csr_array((entries, rows.indices, rows.indptr), shape=rows.shape)


def as_dense(value: object, name: str) -> Matrix:
    if hasattr(value, "matvec"):
        raise TypeError(f"{name} must be a sparse or dense matrix, since its entries are needed")
    if callable(value) or isinstance(value, bool):
        found = value if isinstance(value, bool) else "a function"
        raise TypeError(f"{name} must be a matrix or a LinearOperator, got {found}")
    matrix = as_real(value, name)
    if matrix.size == 1:
        return matrix.reshape(1, 1)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix or a LinearOperator, got shape {matrix.shape}")
    return matrix


def have_one_pattern(a: SparseMatrix, b: SparseMatrix) -> bool:
    return bool(np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices))


def canonical(matrix: SparseMatrix) -> SparseMatrix:
    """With sorted indices and no duplicates. The matrix itself is left as it is."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def row_indices(matrix: SparseMatrix) -> Indices:
    """The row of each stored entry, or block, of a matrix that is compressed by rows."""
    lengths = np.diff(matrix.indptr)
    return np.repeat(np.arange(lengths.size, dtype=matrix.indices.dtype), lengths)


def numbered(matrix: SparseMatrix) -> SparseMatrix:
    """A compressed matrix whose entries hold their places, counted from 1."""
    places = np.arange(1, matrix.nnz + 1, dtype=matrix.indptr.dtype)
    return type(matrix)((places, matrix.indices, matrix.indptr), shape=matrix.shape)


def require_real(dtype: Unchecked, name: str) -> None:
    if np.dtype(dtype).kind == "c":
        raise TypeError(f"{name} must hold real numbers, got complex values")


def finite_csr(value: Unchecked, name: str, columns: int) -> SparseMatrix:
    """A private, canonical CSR copy with no stored zeros, all of whose entries are finite."""
    if not (sp.issparse(value) or callable(value)):
        value = as_real(value, name)
        if value.size == 0 and value.shape[1:] != (columns,):
            value = np.zeros((0, columns))
    matrix = as_csr(value, name)
    if sp.issparse(value):
        arrays = matrix.data, matrix.indices, matrix.indptr
        matrix.data, matrix.indices, matrix.indptr = (array.copy() for array in arrays)
    if matrix.shape[1] != columns:
        raise ValueError(
            f"{name} must have {columns} columns, one for each entry of c, got shape {matrix.shape}"
        )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not (finite := np.isfinite(matrix.data)).all():
        entries, k = matrix.tocoo(), finite.argmin()
        place = f"{name}[{entries.row[k]}, {entries.col[k]}]"
        raise ValueError(f"{name} must be finite, but {place} is {entries.data[k]}")
    return matrix
