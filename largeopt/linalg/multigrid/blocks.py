"""Matrices of small dense blocks, and their products on our threads."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.kernels import bsr, csr
from largeopt.linalg.kernels.threads import Span, on_each_block, row_blocks, span
from largeopt.linalg.operators import Operator
from largeopt.typing import SparseMatrix


class BlockOperator(Operator):
    """A BSR matrix, or a CSR matrix as one of 1 × 1 blocks."""

    def __init__(self, matrix: SparseMatrix) -> None:
        super().__init__(matrix.shape)
        self.matrix = matrix
        self.arrays: Any = bsr.bsr_arrays(matrix)
        self.blocks = row_blocks(matrix.indptr.size - 1, matrix.data.size)

    def apply(self, x: Vector, out: Vector) -> None:
        bsr.multiply.over(self.blocks, self.arrays, x, None, out)

    def add_to(self, out: Vector, x: Vector) -> None:
        """out += Ax."""
        bsr.multiply.over(self.blocks, self.arrays, x, out, out)


class RoundedOperator(BlockOperator):
    def __init__(self, matrix: SparseMatrix) -> None:
        super().__init__(matrix)
        self.arrays = rounded(self.arrays)


def rounded(matrix: bsr.Bsr) -> bsr.Bsr:
    """In single precision if it has blocks, whose products wait for memory. Smoothing and transfers
    do not feel the rounding, though a coarse matrix would."""
    starts, columns, values, rows, across = matrix
    if len(rows) > 1:
        with np.errstate(over="ignore", under="raise"), suppress(FloatingPointError):
            if np.isfinite(single := values.astype(np.float32)).all():
                return starts, columns, single, rows, across  # type: ignore[return-value]
    return matrix


def with_values(pattern: SparseMatrix, values: Any) -> SparseMatrix:
    return type(pattern)((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def block_diagonal(blocks: Matrix) -> SparseMatrix:
    """From an array of shape (count, size, size)."""
    places = np.arange(len(blocks) + 1, dtype=np.int32)
    return sp.bsr_array((blocks, places[:-1], places))


def multiplications(left: SparseMatrix, right: SparseMatrix) -> float:
    """Of blocks, in the product of two matrices. They also bound its nonzero blocks."""
    patterns = (bsr.bsr_arrays(matrix)[:3] for matrix in (left, right))
    return csr.product_work(span(left.indptr.size - 1), *patterns)


def product(left: SparseMatrix, right: SparseMatrix) -> SparseMatrix:
    """left @ right. SciPy lets go of the GIL, so each thread multiplies some of the rows."""
    spans = row_blocks(left.indptr.size - 1, left.data.size * bsr.block_shape(right)[1])
    if len(spans) == 1:
        return left @ right
    parts = on_each_block(lambda rows: _rows(left, rows) @ right, spans)
    offsets = np.cumsum([0, *(part.indptr[-1] for part in parts)]).tolist()
    starts = [part.indptr[1:] + offset for part, offset in zip(parts, offsets, strict=False)]
    arrays = [part.data for part in parts], [part.indices for part in parts]
    return type(parts[0])(
        (*map(np.concatenate, arrays), np.concatenate([parts[0].indptr[:1], *starts])),
        shape=(left.shape[0], right.shape[1]),
    )


def _rows(matrix: SparseMatrix, rows: Span) -> SparseMatrix:
    """They share its memory, which SciPy's constructor would copy."""
    starts = matrix.indptr[int(rows[0]) : int(rows[1]) + 1]
    shape = (starts.size - 1) * bsr.block_shape(matrix)[0], matrix.shape[1]
    part, entries = type(matrix)(shape), slice(starts[0], starts[-1])
    part.data, part.indices = matrix.data[entries], matrix.indices[entries]
    part.indptr = starts - starts[0]
    return part
