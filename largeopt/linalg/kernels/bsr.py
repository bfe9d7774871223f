"""Kernels on matrices in block sparse row form, of which CSR is the case of 1 × 1 blocks.

A block's height and width are the lengths of two tuples. Lengths are a part of a tuple's type, so
each shape of block is compiled apart, with its loops unrolled. Three rows of a block are summed at
a time, in registers. Spans count rows of blocks.
"""

from typing import Any, TypeAlias

import numpy as np

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.kernels.csr import csr_arrays
from largeopt.linalg.kernels.jit import inlined
from largeopt.linalg.kernels.threads import Span, in_order_kernel
from largeopt.typing import SparseMatrix

# Row starts, column indices, the values block by block, the height and the width.
Bsr: TypeAlias = tuple[Indices, Indices, Vector, tuple[int, ...], tuple[int, ...]]

Index = Any  # Numba wants it unsigned, which has no type in Python.
Three: TypeAlias = tuple[float, float, float]

ZERO, ONE, TWO, THREE = map(np.uint64, range(4))


def block_shape(matrix: SparseMatrix) -> tuple[int, int]:
    height, width = getattr(matrix, "blocksize", (1, 1))
    return height, width


def bsr_arrays(matrix: SparseMatrix) -> Bsr:
    """Of a SciPy matrix in BSR or CSR form."""
    (starts, columns, values), (height, width) = csr_arrays(matrix), block_shape(matrix)
    return starts, columns, values.reshape(-1), (0,) * height, (0,) * width


@inlined
def dot(values: Vector, row: Index, x: Vector, j: Index, width: Index) -> float:
    """Of one row of a block with the j-th block of x."""
    a, b = row * width, j * width
    total = values[a] * x[b]
    if width > ONE:  # The compiler leaves so short a loop rolled up.
        total += values[a + ONE] * x[b + ONE]
    if width > TWO:
        total += values[a + TWO] * x[b + TWO]
    for c in range(THREE, width):
        total += values[a + c] * x[b + c]
    return float(total)


@inlined
def loaded(x: Vector, i: Index, r: Index, height: Index) -> Three:
    """The i-th block of x, from its row r on."""
    first = i * height + r
    second = x[first + ONE] if r + ONE < height else 0.0
    return x[first], second, x[first + TWO] if r + TWO < height else 0.0


@inlined
def store(sums: Three, out: Vector, i: Index, r: Index, height: Index) -> None:
    out[i * height + r] = sums[0]
    if r + ONE < height:
        out[i * height + r + ONE] = sums[1]
    if r + TWO < height:
        out[i * height + r + TWO] = sums[2]


@inlined
def added(sums: Three, sign: float, matrix: Bsr, k: Index, r: Index, x: Vector) -> Three:
    """With the k-th block's share of ±Ax, from its row r on."""
    _, columns, values, rows, across = matrix
    height, width = np.uint64(len(rows)), np.uint64(len(across))
    (a, b, c), row, j = sums, k * height + r, columns[k]
    a += sign * dot(values, row, x, j, width)
    if r + ONE < height:
        b += sign * dot(values, row + ONE, x, j, width)
    if r + TWO < height:
        c += sign * dot(values, row + TWO, x, j, width)
    return a, b, c


@in_order_kernel
def multiply(span: Span, matrix: Bsr, x: Vector, b: Vector | None, out: Vector) -> None:
    """out = Ax + b."""
    starts, height = matrix[0], np.uint64(len(matrix[3]))
    for i in range(*span):
        for r in range(ZERO, height, THREE):
            sums = (0.0, 0.0, 0.0) if b is None else loaded(b, i, r, height)
            for k in range(starts[i], starts[i + ONE]):
                sums = added(sums, 1.0, matrix, k, r, x)
            store(sums, out, i, r, height)


@in_order_kernel
def pivot_blocks(span: Span, matrix: Bsr, units: Vector, out: Vector) -> None:
    """The diagonal blocks for Gauss–Seidel within a span. An empty row gets a pivot of 1.

    A pivot is raised where entries outside the span could make the sweep diverge: the ℓ1 smoother
    of Baker, Falgout, Kolev and Yang (2011). `units` makes the entries of a block comparable.
    """
    starts, columns, values, rows, _ = matrix
    (start, stop), size = span, np.uint64(len(rows))
    for i in range(start, stop):
        for r in range(size):
            row, outside, largest = (i * size + r) * size, 0.0, 0.0
            for c in range(size):
                out[row + c] = 0.0
            for k in range(starts[i], starts[i + ONE]):
                for c in range(size):
                    value = values[(k * size + r) * size + c]
                    largest = max(largest, abs(value))
                    if columns[k] == i:
                        out[row + c] += value
                    elif not start <= columns[k] < stop:
                        outside += abs(value) * units[r] / units[c]
            if largest == 0:
                out[row + r] += 1.0
            elif 0 < 2 * out[row + r] <= 3 * outside:
                out[row + r] += outside / 2


@in_order_kernel
def invert_blocks(span: Span, rows: tuple[int, ...], blocks: Vector) -> int:
    """In place, by Gauss and Jordan. Returns how many pivots are not positive."""
    size, unsuitable = np.uint64(len(rows)), 0
    for i in range(*span):
        for p in range(size):
            lead = (i * size + p) * size
            pivot, blocks[lead + p] = blocks[lead + p], 1.0
            unsuitable += not 0.0 < pivot < np.inf
            for c in range(size):
                blocks[lead + c] /= pivot
            for r in range(size):
                if r != p:
                    row = (i * size + r) * size
                    factor, blocks[row + p] = blocks[row + p], 0.0
                    for c in range(size):
                        blocks[row + c] -= factor * blocks[lead + c]
    return unsuitable
