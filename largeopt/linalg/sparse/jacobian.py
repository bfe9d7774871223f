"""A sparse Jacobian, with threaded products by its transpose that never build the transpose."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Vector
from largeopt.linalg.kernels.csr import Csr, row_dot
from largeopt.linalg.kernels.jit import Jitted, jit
from largeopt.linalg.kernels.threads import SHORT, Span, blocks, in_order_kernel, on_each_block
from largeopt.linalg.operators import Operator, SparseOperator
from largeopt.linalg.spaces.space import Space
from largeopt.linalg.sparse.gram import SparseGram
from largeopt.linalg.sparse.matrices import canonical, have_one_pattern
from largeopt.typing import SparseMatrix

_ONE = np.uint64(1)


class Layout:
    """What Jacobians of one pattern share. A window is the columns that a block of rows touches."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self.indptr, self.indices, self.gram = matrix.indptr, matrix.indices, SparseGram()
        self.values = Space(matrix.nnz)  # It hands out the same memory again.
        self.windows: dict[Span, slice] = {}
        for rows in blocks(matrix.shape[0]):
            columns = self.indices[self.indptr[rows[0]] : self.indptr[rows[1]]]
            ends = (int(columns.min()), int(columns.max()) + 1) if columns.size else (0, 0)
            self.windows[rows] = slice(*ends)
        added_up = sum(window.stop - window.start for window in self.windows.values())
        self.is_threaded = len(self.windows) > 1 and 3 * added_up < matrix.nnz
        # Only the windows are ever written, so the rest takes no memory.
        self.copies = {rows: np.empty(matrix.shape[1]) for rows in self.windows if self.is_threaded}


class SparseJacobian(SparseOperator):
    """A private, canonical copy of a CSR matrix. It takes over `layout` if the pattern fits."""

    def __init__(self, matrix: SparseMatrix, layout: Layout | None = None) -> None:
        if layout is not None and have_one_pattern(matrix, layout):
            values = layout.values.copy(np.require(matrix.data, requirements=["C", "W"]))
            own = sp.csr_array((values, layout.indices, layout.indptr), matrix.shape)
        else:
            own = matrix.copy()
            own.sum_duplicates()
            layout = layout if layout and have_one_pattern(own, layout) else Layout(own)
        super().__init__(own)
        self.layout = layout
        self._squares: Vector | None = None

    def normal_product(self, weights: Vector | None, x: Vector, out: Vector) -> float:
        """out = JᵀWJx, in one pass over J. Returns x·out."""
        return self._scatter(_add_normal_product, out, weights, x)

    def transposed_times(self, y: Vector) -> Vector:
        out = np.empty(self.shape[1])
        self._scatter(_add_transposed_product, out, y)
        return out

    def column_squares(self, weights: Vector | None) -> Vector:
        if weights is None and self._squares is not None:
            return self._squares
        out = np.empty(self.shape[1])
        self._scatter(_add_squares, out, weights)
        self._squares = out if weights is None else self._squares
        return out

    def _scatter(self, kernel: Jitted[..., float], out: Vector, *inputs: Any) -> float:
        """Each block adds into its own copy of `out`, and these are summed in order."""
        out[:] = 0.0
        if self.shape[0] <= SHORT:
            return kernel.on_small(self.rows, self.arrays, *inputs, out)
        if not self.layout.is_threaded:
            return kernel(self.rows, self.arrays, *inputs, out)

        windows, copies = self.layout.windows, self.layout.copies

        def on_block(rows: Span) -> float:
            copies[rows][windows[rows]] = 0.0
            return kernel(rows, self.arrays, *inputs, copies[rows])

        total = sum(on_each_block(on_block, tuple(windows)))
        with np.errstate(all="ignore"):  # The caller tests what comes out.
            for rows, window in windows.items():
                out[window] += copies[rows][window]
        return total


class ColumnJacobian(Operator):
    """A matrix stored by columns, so that some of them are quick to pick. It is not copied."""

    def __init__(self, matrix: SparseMatrix) -> None:
        super().__init__(matrix.shape)
        self.matrix = canonical(matrix.tocsc())
        self._columns = SparseOperator(self.matrix.T)

    def apply(self, x: Vector, out: Vector) -> None:
        out[:] = 0.0
        _add_transposed_product(self._columns.rows, self._columns.arrays, x, out)

    def transposed_times(self, y: Vector) -> Vector:
        return self._columns.times(np.ascontiguousarray(y))

    def column_squares(self, weights: Vector | None) -> Vector:
        return self._plain_squares if weights is None else self._squares(weights)

    @cached_property
    def _plain_squares(self) -> Vector:
        return self._squares(None)

    def _squares(self, weights: Vector | None) -> Vector:
        out = np.empty(self.shape[1])
        _row_squares.over(self._columns.blocks, self._columns.arrays, weights, out)
        return out


@in_order_kernel
def _row_squares(rows: Span, matrix: Csr, weights: Vector | None, out: Vector) -> None:
    starts, columns, values = matrix
    for i in range(*rows):
        total = 0.0
        for k in range(starts[i], starts[i + _ONE]):
            total += values[k] * values[k] * (1.0 if weights is None else weights[columns[k]])
        out[i] = total


@jit
def _add_normal_product(
    rows: Span, matrix: Csr, weights: Vector | None, x: Vector, out: Vector
) -> float:
    starts, columns, values = matrix
    total = 0.0
    for i in range(*rows):
        image = row_dot(matrix, i, x)
        weighted = image if weights is None else weights[i] * image
        total += image * weighted
        for k in range(starts[i], starts[i + _ONE]):
            out[columns[k]] += weighted * values[k]
    return total


@jit
def _add_transposed_product(rows: Span, matrix: Csr, y: Vector, out: Vector) -> float:
    starts, columns, values = matrix
    for i in range(*rows):
        for k in range(starts[i], starts[i + _ONE]):
            out[columns[k]] += y[i] * values[k]
    return 0.0


@jit
def _add_squares(rows: Span, matrix: Csr, weights: Vector | None, out: Vector) -> float:
    starts, columns, values = matrix
    for i in range(*rows):
        weight = 1.0 if weights is None else weights[i]
        for k in range(starts[i], starts[i + _ONE]):
            out[columns[k]] += weight * values[k] * values[k]
    return 0.0
