"""Gauss–Seidel by blocks, within each thread's span of the rows.

The matrix is stored as D + L + U + E. D holds the pivots, L and U are the triangles within a span,
and E is the rest. So each sweep reads only the part that it needs, and a penalty on the diagonal
changes D alone.
"""

from typing import Any

import numpy as np

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.kernels import bsr
from largeopt.linalg.kernels.bsr import ONE, THREE, ZERO, Bsr, Index, Three
from largeopt.linalg.kernels.csr import Csr, allocated, empty_csr
from largeopt.linalg.kernels.jit import inlined
from largeopt.linalg.kernels.threads import Span, in_order_kernel
from largeopt.linalg.multigrid.blocks import BlockOperator, rounded


class Indefinite(Exception):
    """The matrix is not positive semidefinite."""


class GaussSeidel:
    def __init__(self, matrix: BlockOperator, units: Vector) -> None:
        """`units` makes the entries of a block comparable. Call `set_penalty` before a sweep."""
        self.spans, self.size, arrays = matrix.blocks, len(matrix.arrays[3]), matrix.arrays
        self.pivots = np.empty(self.size * matrix.shape[0])
        bsr.pivot_blocks.over(self.spans, arrays, units, self.pivots)
        parts = tuple(empty_csr(matrix.shape[0] // self.size, 0) for _ in range(3))
        _split.over(self.spans, arrays, self.pivots, parts, False)
        parts = tuple(allocated(part, self.size**2) for part in parts)
        _split.over(self.spans, arrays, self.pivots, parts, True)
        self.lower, self.upper, self.rest = (rounded(part + arrays[3:]) for part in parts)
        self.inverses, self._work = np.empty(self.pivots.size), np.empty(matrix.shape[0])

    def set_penalty(self, penalty: Matrix | None) -> None:
        """A block for each node, which is added to the matrix."""
        np.add(self.pivots, 0.0 if penalty is None else penalty.ravel(), out=self.inverses)
        if bsr.invert_blocks.over(self.spans, self.lower[3], self.inverses):
            raise Indefinite

    def forward(self, b: Vector, x: Vector) -> None:
        """From x = 0."""
        _forward.over(self.spans, self.lower, self.inverses, b, self._work, x)

    def residual(self, x: Vector, out: Vector) -> None:
        """b − Ax, for the x that `forward` gave."""
        _residual.over(self.spans, self.upper, self.rest, x, out)

    def backward(self, b: Vector, x: Vector, out: Vector) -> None:
        """The adjoint of `forward`, from x."""
        parts: Any = self.lower, self.upper, self.rest
        _backward.over(self.spans, *parts, self.inverses, b, x, self._work, out)


@in_order_kernel
def _split(
    span: Span, matrix: Bsr, pivots: Vector, parts: tuple[Csr, Csr, Csr], fills: bool
) -> None:
    """Counts the blocks in each row of L, U and E, or fills them in."""
    starts, columns, values, rows, _ = matrix
    (start, stop), area = span, np.uint64(len(rows) ** 2)
    for i in range(start, stop):
        lower, upper = _first(parts[0], i, fills), _first(parts[1], i, fills)
        rest = _first(parts[2], i, fills)
        for k in range(starts[i], starts[i + ONE]):
            j = columns[k]
            if start <= j < i:
                lower = _put(parts[0], lower, j, values, k, area, fills)
            elif i < j < stop:
                upper = _put(parts[1], upper, j, values, k, area, fills)
            elif j != i:
                rest = _put(parts[2], rest, j, values, k, area, fills)
            elif _differ(values, k, pivots, i, area):
                rest = _put(parts[2], rest, j, values, k, area, fills)
                for c in range(area if fills else ZERO):
                    parts[2][2][(rest - ONE) * area + c] -= pivots[i * area + c]
        if not fills:
            parts[0][0][i + ONE], parts[1][0][i + ONE], parts[2][0][i + ONE] = lower, upper, rest


@inlined
def _first(part: Csr, i: Index, fills: bool) -> Index:
    return np.uint64(part[0][i]) if fills else ZERO


@inlined
def _put(
    part: Csr, at: Index, column: Index, values: Vector, k: Index, area: Index, fills: bool
) -> Index:
    if fills:
        part[1][at] = column
        for c in range(area):
            part[2][at * area + c] = values[k * area + c]
    return at + ONE


@inlined
def _differ(values: Vector, k: Index, pivots: Vector, i: Index, area: Index) -> bool:
    differ = False
    for c in range(area):
        differ |= values[k * area + c] != pivots[i * area + c]
    return differ


@inlined
def _less_row(sums: Three, matrix: Bsr, i: Index, r: Index, x: Vector) -> Three:
    for k in range(matrix[0][i], matrix[0][i + ONE]):
        sums = bsr.added(sums, -1.0, matrix, k, r, x)
    return sums


@inlined
def _less_row_from_its_end(sums: Three, matrix: Bsr, i: Index, r: Index, x: Vector) -> Three:
    """Memory is then read in one direction, which the processor foresees."""
    k = np.uint64(matrix[0][i + ONE])
    while k > matrix[0][i]:
        k -= ONE
        sums = bsr.added(sums, -1.0, matrix, k, r, x)
    return sums


@inlined
def _solve(
    inverses: Vector, i: Index, size: Index, first: float, work: Vector, slot: Index, out: Vector
) -> None:
    """The right side is in a slot of `work`. One of a single entry is quicker to pass."""
    for r in range(size):
        row = i * size + r
        out[row] = inverses[i] * first if size == ONE else bsr.dot(inverses, row, work, slot, size)


@in_order_kernel
def _forward(span: Span, lower: Bsr, inverses: Vector, b: Vector, work: Vector, x: Vector) -> None:
    size, sums = np.uint64(len(lower[3])), (0.0, 0.0, 0.0)
    for i in range(*span):
        for r in range(ZERO, size, THREE):
            sums = _less_row(bsr.loaded(b, i, r, size), lower, i, r, x)
            bsr.store(sums, work, span[0], r, size)
        _solve(inverses, i, size, sums[0], work, span[0], x)


@in_order_kernel
def _residual(span: Span, upper: Bsr, rest: Bsr, x: Vector, out: Vector) -> None:
    size = np.uint64(len(upper[3]))
    for i in range(*span):
        for r in range(ZERO, size, THREE):
            sums = _less_row(_less_row((0.0, 0.0, 0.0), upper, i, r, x), rest, i, r, x)
            bsr.store(sums, out, i, r, size)


@in_order_kernel
def _backward(
    span: Span,
    lower: Bsr,
    upper: Bsr,
    rest: Bsr,
    inverses: Vector,
    b: Vector,
    x: Vector,
    work: Vector,
    out: Vector,
) -> None:
    size, sums = np.uint64(len(lower[3])), (0.0, 0.0, 0.0)
    for done in range(span[1] - span[0]):
        i = span[1] - ONE - np.uint64(done)
        for r in range(ZERO, size, THREE):
            sums = _less_row_from_its_end(bsr.loaded(b, i, r, size), rest, i, r, x)
            sums = _less_row_from_its_end(sums, lower, i, r, x)
            sums = _less_row_from_its_end(sums, upper, i, r, out)
            bsr.store(sums, work, span[0], r, size)
        _solve(inverses, i, size, sums[0], work, span[0], out)
