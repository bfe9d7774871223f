"""Kernels on matrices in block sparse row form, of which CSR is the case of 1 × 1 blocks.

A block's height and width are the lengths of two tuples. Lengths are a part of a tuple's type, so
each shape of block is compiled apart, with its loops unrolled. Spans count rows of blocks. The
sweeps need sorted rows.
"""

from typing import Any, TypeAlias

import numpy as np

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.kernels.csr import csr_arrays
from largeopt.linalg.kernels.jit import inlined
from largeopt.linalg.kernels.threads import Span, in_order_kernel

# Row starts, column indices, the values block by block, the height and the width.
Bsr: TypeAlias = tuple[Indices, Indices, Vector, tuple[int, ...], tuple[int, ...]]

_ONE = np.uint64(1)


def block_shape(matrix: Any) -> tuple[int, int]:
    height, width = getattr(matrix, "blocksize", (1, 1))
    return height, width


def bsr_arrays(matrix: Any) -> Bsr:
    """Of a SciPy matrix in BSR or CSR form."""
    (starts, columns, values), (height, width) = csr_arrays(matrix), block_shape(matrix)
    return starts, columns, values.reshape(-1), (0,) * height, (0,) * width


@inlined
def _dot(values: Vector, row: Any, x: Vector, j: Any, width: Any) -> float:
    """Of one row of a block with the j-th block of x."""
    total = values[row * width] * x[j * width]
    for c in range(_ONE, width):
        total += values[row * width + c] * x[j * width + c]
    return float(total)


@in_order_kernel
def multiply(span: Span, matrix: Bsr, x: Vector, b: Vector | None, out: Vector) -> None:
    """out = Ax + b."""
    starts, columns, values, rows, across = matrix
    height, width = np.uint64(len(rows)), np.uint64(len(across))
    for i in range(*span):
        for r in range(height):
            total = 0.0 if b is None else b[i * height + r]
            for k in range(starts[i], starts[i + _ONE]):
                total += _dot(values, k * height + r, x, columns[k], width)
            out[i * height + r] = total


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
            for k in range(starts[i], starts[i + _ONE]):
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


@in_order_kernel
def forward_sweep(
    span: Span, matrix: Bsr, inverses: Vector, b: Vector, x: Vector, partial: Vector
) -> None:
    """Gauss–Seidel on Ax = b within the span, first row to last, from x = 0.

    It leaves b − Lx in `partial`, where L is the part of A that it has read.
    """
    starts, columns, values, rows, _ = matrix
    (start, stop), size = span, np.uint64(len(rows))
    for i in range(start, stop):
        for r in range(size):
            residual = b[i * size + r]
            for k in range(starts[i], starts[i + _ONE]):
                if columns[k] >= i:
                    break
                if columns[k] >= start:
                    residual -= _dot(values, k * size + r, x, columns[k], size)
            partial[i * size + r] = residual
        for r in range(size):
            x[i * size + r] = _dot(inverses, i * size + r, partial, i, size)


@in_order_kernel
def finish_residual(span: Span, matrix: Bsr, x: Vector, partial: Vector) -> None:
    """Turns what `forward_sweep` has left into b − Ax."""
    starts, columns, values, rows, _ = matrix
    (start, stop), size = span, np.uint64(len(rows))
    for i in range(start, stop):
        for r in range(size):
            residual = partial[i * size + r]
            first, last = np.uint64(starts[i]), np.uint64(starts[i + _ONE])
            while first < last and columns[first] < start:
                residual -= _dot(values, first * size + r, x, columns[first], size)
                first += _ONE
            while first < last and columns[last - _ONE] >= i:
                last -= _ONE
                residual -= _dot(values, last * size + r, x, columns[last], size)
            partial[i * size + r] = residual


@in_order_kernel
def backward_sweep(
    span: Span, matrix: Bsr, inverses: Vector, b: Vector, x: Vector, work: Vector, out: Vector
) -> None:
    """The adjoint of `forward_sweep`, from x. Other spans are read from x, so threads agree."""
    starts, columns, values, rows, _ = matrix
    (start, stop), size = span, np.uint64(len(rows))
    for k in range(start * size, stop * size):
        out[k] = x[k]
    for done in range(stop - start):
        i = stop - _ONE - np.uint64(done)
        for r in range(size):
            residual = b[i * size + r]
            for k in range(starts[i], starts[i + _ONE]):
                if start <= columns[k] < stop:
                    residual -= _dot(values, k * size + r, out, columns[k], size)
                else:
                    residual -= _dot(values, k * size + r, x, columns[k], size)
            work[start * size + r] = residual
        for r in range(size):
            out[i * size + r] += _dot(inverses, i * size + r, work, start, size)
