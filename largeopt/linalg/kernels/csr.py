"""Kernels on matrices in compressed sparse row form."""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, Mask, Vector
from largeopt.linalg.kernels.jit import in_place, inlined, strict_subroutine
from largeopt.linalg.kernels.threads import Span, in_order_kernel, span
from largeopt.typing import Foreign, SparseMatrix

# Row starts, column indices and values.
Csr: TypeAlias = tuple[Indices, Indices, Vector]

_ONE = np.uint64(1)
_SPLIT = 2.0**27 + 1  # Dekker's, into halves whose products are exact


def csr_arrays(matrix: SparseMatrix) -> Csr:
    """The arrays of a SciPy CSR matrix, with the narrowest unsigned indices that hold it."""
    narrow = max(matrix.nnz, *matrix.shape) < 2**31
    signed, unsigned = (np.int32, np.uint32) if narrow else (np.int64, np.uint64)
    return (
        _plain(matrix.indptr, signed).view(unsigned),
        _plain(matrix.indices, signed).view(unsigned),
        _plain(matrix.data, np.float64),
    )


def _plain(array: Foreign, dtype: type) -> Foreign:
    """Numba would compile everything again for a strided or read-only array."""
    return np.ascontiguousarray(array, dtype) if array.flags.writeable else array.astype(dtype)


def as_sparse(matrix: Csr, shape: tuple[int, int], kind: Foreign = sp.csr_array) -> SparseMatrix:
    starts, places, values = matrix
    signed, size = f"i{starts.itemsize}", starts[-1]
    return kind((values[:size], places[:size].view(signed), starts.view(signed)), shape=shape)


def product(matrix: Csr, x: Vector) -> Vector:
    out = np.empty(matrix[0].size - 1)
    multiply(span(out.size), matrix, x, out)
    return out


def rows_of(matrix: Csr) -> Indices:
    """The row of each entry."""
    starts = matrix[0].view(f"i{matrix[0].itemsize}")
    return np.arange(starts.size - 1).repeat(starts[1:] - starts[:-1])


def only(matrix: Csr, chosen: Mask) -> Csr:
    """With these of its entries."""
    starts, places, values = matrix
    counts = np.zeros(chosen.size + 1, starts.dtype)
    chosen.cumsum(out=counts[1:])
    return counts[starts], places[chosen], values[chosen]


def empty_csr(rows: int, room: int) -> Csr:
    index = np.uint32 if max(rows, room) < 2**31 else np.uint64
    return np.zeros(rows + 1, index), np.empty(room, index), np.empty(room)


def allocated(counted: Csr, values_for_each: int = 1) -> Csr:
    """Room for rows whose lengths a first pass has left after their starts."""
    starts, places, _ = counted
    size = int(starts.cumsum(out=starts)[-1])
    return starts, np.empty(size, places.dtype), np.empty(size * values_for_each)


def transposed(matrix: Csr, columns: int) -> Csr:
    """For a small matrix, this takes a tenth of the time that SciPy's checks do."""
    starts, places, _ = matrix
    size = int(starts[-1])
    out = np.zeros(columns + 2, starts.dtype), np.empty(size, places.dtype), np.empty(size)
    _transpose(matrix, out)
    return out[0][:-1], out[1], out[2]


@in_place
def _transpose(matrix: Csr, out: Csr) -> None:
    """A counting sort. Each start is kept one place late, and ends where the next should."""
    (starts, columns, values), (ends, rows, entries) = matrix, out
    for k in range(starts[-1]):
        ends[np.int64(columns[k]) + 2] += 1
    for j in range(2, ends.size):
        ends[j] += ends[j - 1]
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            at = ends[columns[k] + _ONE]
            rows[at], entries[at], ends[columns[k] + _ONE] = i, values[k], at + _ONE


@inlined
def row_dot(matrix: Csr, i: int | np.uint64, x: Vector) -> float:
    starts, columns, values = matrix
    total = 0.0
    for k in range(starts[i], starts[i + _ONE]):
        total += values[k] * x[columns[k]]
    return total


@strict_subroutine
def exact_residual(b: float, matrix: Csr, i: int | np.int64, x: Vector) -> float:
    """b − row i · x, as if in twice the precision (Ogita, Rump and Oishi 2005)."""
    (starts, columns, values), total, lost = matrix, b, 0.0
    for k in range(starts[i], starts[i + 1]):
        a, v = -values[k], x[columns[k]]
        if v:
            a_high, v_high = _SPLIT * a - (_SPLIT * a - a), _SPLIT * v - (_SPLIT * v - v)
            a_low, v_low, term, before = a - a_high, v - v_high, a * v, total
            lost += a_high * v_high - term + a_high * v_low + a_low * v_high + a_low * v_low
            total = before + term
            lost += (before - (total - (total - before))) + (term - (total - before))
    return total + lost


@in_order_kernel
def multiply(span: Span, matrix: Csr, x: Vector, out: Vector) -> None:
    for i in range(*span):
        out[i] = row_dot(matrix, i, x)


@in_order_kernel
def multiply_add(span: Span, b: Vector, sign: float, matrix: Csr, x: Vector, out: Vector) -> None:
    """out = b ± Ax."""
    for i in range(*span):
        out[i] = b[i] + sign * row_dot(matrix, i, x)


@in_order_kernel
def quadratic_form(span: Span, matrix: Csr, x: Vector, out: Vector) -> float:
    """out = Ax. Returns x·Ax."""
    total = 0.0
    for i in range(*span):
        out[i] = product = row_dot(matrix, i, x)
        total += x[i] * product
    return total


@in_order_kernel
def shifted_form(span: Span, matrix: Csr, shift: Vector, x: Vector, out: Vector) -> float:
    """The same for A + diag(shift)."""
    total = 0.0
    for i in range(*span):
        out[i] = product = row_dot(matrix, i, x) + shift[i] * x[i]
        total += x[i] * product
    return total


@in_order_kernel
def diagonal(span: Span, matrix: Csr, out: Vector) -> None:
    starts, columns, values = matrix
    for i in range(*span):
        out[i] = 0.0
        for k in range(starts[i], starts[i + _ONE]):
            if columns[k] == i:
                out[i] += values[k]


@in_order_kernel
def product_work(span: Span, left: Csr, right: Csr) -> float:
    """The multiplications in the product of two matrices, which also bound its nonzeros."""
    starts, columns, _ = left
    work = 0.0
    for k in range(starts[span[0]], starts[span[1]]):
        work += right[0][columns[k] + _ONE] - right[0][columns[k]]
    return work
