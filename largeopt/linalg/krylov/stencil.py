"""A symmetric matrix of a few full diagonals, as grids give, stored by its upper diagonals.

A five-point matrix then takes 24 bytes a row and not 64, and its product vectorises.
"""

import numpy as np

from largeopt.linalg.arrays import Indices, Matrix, Vector
from largeopt.linalg.kernels.threads import Span, kernel, span
from largeopt.linalg.operators import Operator, SparseOperator

MOST_DIAGONALS = 32
SAMPLED_ROWS = 64
TILE = 1024


class StencilOperator(Operator):
    def __init__(self, offsets: Indices, diagonals: Matrix) -> None:
        size = diagonals.shape[1]
        super().__init__((size, size))
        self.rows, self.offsets, self.diagonals = span(size), offsets, diagonals

    def apply(self, x: Vector, out: Vector) -> None:
        self.quadratic_form(x, out)

    def quadratic_form(self, x: Vector, out: Vector) -> float:
        return _quadratic_form(self.rows, self.offsets, self.diagonals, x, out)


def as_stencil(operator: SparseOperator) -> StencilOperator | None:
    """The same matrix, if it has this form. Finding out costs about a product for each diagonal."""
    matrix, size = operator.matrix, operator.shape[0]
    rows = np.random.default_rng(0).integers(size, size=SAMPLED_ROWS)
    sample = matrix[rows].tocoo()
    offsets = np.union1d(np.abs(sample.col - rows[sample.row]), [0])
    if offsets.size > min(MOST_DIAGONALS, matrix.nnz / size):
        return None
    diagonals, found = np.zeros((offsets.size, size)), 0
    for offset, diagonal in zip(offsets.tolist(), diagonals, strict=True):
        diagonal[: size - offset] = upper = matrix.diagonal(offset)
        if offset and not np.array_equal(upper, matrix.diagonal(-offset)):
            return None
        found += int(np.count_nonzero(upper)) * (2 if offset else 1)
    return StencilOperator(offsets, diagonals) if found == np.count_nonzero(matrix.data) else None


@kernel
def _quadratic_form(
    span: Span, offsets: Indices, diagonals: Matrix, x: Vector, out: Vector
) -> float:
    """out = Ax. Returns x·Ax."""
    total, end = 0.0, int(np.int64(span[1]))
    for start in range(np.int64(span[0]), end, TILE):
        stop = min(start + TILE, end)
        for i in range(np.uint64(start), np.uint64(stop)):
            out[i] = diagonals[0, i] * x[i]
        for k in range(1, offsets.size):
            diagonal, offset = diagonals[k], np.uint64(offsets[k])
            for i in range(np.uint64(start), np.uint64(min(stop, x.size - offsets[k]))):
                out[i] += diagonal[i] * x[i + offset]
            for i in range(np.uint64(max(start, offsets[k])), np.uint64(stop)):
                out[i] += diagonal[i - offset] * x[i - offset]
        for i in range(np.uint64(start), np.uint64(stop)):
            total += x[i] * out[i]
    return total
