"""Kernels on matrices in compressed sparse row form."""

from typing import TypeAlias

import numpy as np

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.kernels.jit import inlined
from largeopt.linalg.kernels.threads import Span, in_order_kernel
from largeopt.typing import SparseMatrix

# Row starts, column indices and values.
Csr: TypeAlias = tuple[Indices, Indices, Vector]

_ONE = np.uint64(1)


def csr_arrays(matrix: SparseMatrix) -> Csr:
    """The arrays of a SciPy CSR matrix, with the narrowest unsigned indices that hold it."""
    narrow = max(matrix.nnz, *matrix.shape) < 2**31
    signed, unsigned = (np.int32, np.uint32) if narrow else (np.int64, np.uint64)
    # Numba would compile everything again for a strided or read-only array.
    return (
        np.require(matrix.indptr, signed, ["C", "W"]).view(unsigned),
        np.require(matrix.indices, signed, ["C", "W"]).view(unsigned),
        np.require(matrix.data, np.float64, ["C", "W"]),
    )


@inlined
def row_dot(matrix: Csr, i: int | np.uint64, x: Vector) -> float:
    starts, columns, values = matrix
    total = 0.0
    for k in range(starts[i], starts[i + _ONE]):
        total += values[k] * x[columns[k]]
    return total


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
