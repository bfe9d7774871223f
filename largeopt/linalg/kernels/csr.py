"""Kernels on matrices in compressed sparse row form."""

from typing import Any, TypeAlias

import numpy as np

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.kernels.jit import inlined
from largeopt.linalg.kernels.threads import Span, in_order_kernel

# Row starts, column indices and values.
Csr: TypeAlias = tuple[Indices, Indices, Vector]

_ONE = np.uint64(1)


def csr_arrays(matrix: Any) -> Csr:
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


@in_order_kernel
def sweep_weights(span: Span, matrix: Csr, out: Vector) -> int:
    """Inverse pivots for Gauss–Seidel within blocks. Returns how many pivots are not positive.

    A pivot is raised where entries outside its block could make the sweep diverge: the ℓ1 smoother
    of Baker, Falgout, Kolev and Yang (2011).
    """
    starts, columns, values = matrix
    start, stop = span
    unsuitable = 0
    for i in range(start, stop):
        pivot = outside = 0.0
        for k in range(starts[i], starts[i + _ONE]):
            if columns[k] == i:
                pivot += values[k]
            elif not start <= columns[k] < stop:
                outside += abs(values[k])
        unsuitable += not 0.0 < pivot < np.inf
        out[i] = 1.0 / (pivot if 3 * outside < 2 * pivot else pivot + outside / 2)
    return unsuitable


@in_order_kernel
def forward_sweep(span: Span, matrix: Csr, weights: Vector, b: Vector, x: Vector) -> None:
    """Gauss–Seidel on Ax = b within each block, first row to last, from x = 0."""
    starts, columns, values = matrix
    start, stop = span
    for i in range(start, stop):
        residual = b[i]
        for k in range(starts[i], starts[i + _ONE]):
            if start <= columns[k] < i:
                residual -= values[k] * x[columns[k]]
        x[i] = weights[i] * residual


@in_order_kernel
def backward_sweep(
    span: Span, matrix: Csr, weights: Vector, b: Vector, x: Vector, out: Vector
) -> None:
    """The adjoint of `forward_sweep`, from x. Other blocks are read from x, so threads agree."""
    starts, columns, values = matrix
    start, stop = span
    for done in range(stop - start):
        i = stop - _ONE - np.uint64(done)
        residual = b[i]
        for k in range(starts[i], starts[i + _ONE]):
            j = columns[k]
            residual -= values[k] * (out[j] if i < j < stop else x[j])
        out[i] = x[i] + weights[i] * residual
