"""The coarse matrix RAP."""

import numpy as np

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.kernels.bsr import Index
from largeopt.linalg.kernels.csr import Csr, as_sparse, csr_arrays
from largeopt.linalg.kernels.jit import in_place, inlined
from largeopt.linalg.kernels.threads import Span, on_each_block, row_blocks
from largeopt.linalg.multigrid.blocks import multiplications, product
from largeopt.typing import SparseMatrix

_ZERO, _ONE = np.uint64(0), np.uint64(1)
SHORT_ROW = 64  # entries, up to which a row is sorted by insertion

# The columns of one row so far, their values, and where each column is if it is among them.
Accumulator = tuple[Indices, Vector, Indices]


def galerkin(
    restriction: SparseMatrix, matrix: SparseMatrix, prolongation: SparseMatrix, most_work: float
) -> SparseMatrix | None:
    """With sorted rows. None if either product would take more multiplications than `most_work`."""
    if multiplications(matrix, prolongation) > most_work:
        return None
    if restriction.format == matrix.format == prolongation.format == "csr":
        return _row_by_row(restriction, matrix, prolongation, most_work)
    if multiplications(restriction, right := product(matrix, prolongation)) > most_work:
        return None
    return _sorted(product(restriction, right))


def _row_by_row(
    restriction: SparseMatrix, matrix: SparseMatrix, prolongation: SparseMatrix, most_work: float
) -> SparseMatrix | None:
    """Neither RA nor AP is stored, which would cost more than the arithmetic."""
    factors = csr_arrays(restriction), csr_arrays(matrix), csr_arrays(prolongation)
    size, fine_size = restriction.shape
    starts = np.zeros(size + 1, np.uint32)

    def rows(span: Span) -> tuple[list[tuple[Indices, Vector]], float]:
        fine, coarse = (
            (np.empty(n, np.uint32), np.empty(n), np.empty(n, np.uint32)) for n in (fine_size, size)
        )
        (first, last), pieces, work = span, [], 0.0
        while first < last and work <= most_work:
            room = size + int(last - first) * (3 * matrix.nnz // fine_size)
            columns, values = np.empty(room, np.uint32), np.empty(room)
            done, count, more = _rows(
                (first, last), *factors, fine, coarse, (starts, columns, values)
            )
            first, work = np.uint64(done), work + more
            pieces.append((columns[:count], values[:count]))
        return pieces, work

    parts = on_each_block(rows, row_blocks(size, matrix.nnz))
    if sum(work for _, work in parts) > most_work or starts.sum(dtype=np.int64) >= 2**31:
        return None
    columns, values = map(np.concatenate, zip(*(p for ps, _ in parts for p in ps), strict=True))
    return _sorted(as_sparse((starts.cumsum(dtype=np.uint32), columns, values), (size, size)))


def _sorted(matrix: SparseMatrix) -> SparseMatrix:
    matrix.sort_indices()
    return matrix


@inlined
def _add_row(row: Accumulator, count: np.uint64, factor: float, matrix: Csr, i: int) -> np.uint64:
    """The places need no clearing, since each is checked (Briggs and Torczon 1993)."""
    columns, values, places = row
    starts, indices, entries = matrix
    for k in range(starts[i], starts[i + _ONE]):
        j, term = indices[k], factor * entries[k]
        at = places[j]
        if at < count and columns[at] == j:
            values[at] += term
        else:
            places[j], columns[count], values[count] = count, j, term
            count += _ONE
    return count


@in_place
def _rows(
    span: Span, left: Csr, middle: Csr, right: Csr, fine: Accumulator, coarse: Accumulator, out: Csr
) -> tuple[Index, Index, float]:
    """Writes rows and their lengths while they fit. Returns the next row, the entries written, and
    the multiplications by `right`."""
    (lengths, columns, values), end, work = out, _ZERO, 0.0
    for i in range(*span):
        between = count = _ZERO
        for k in range(left[0][i], left[0][i + _ONE]):
            between = _add_row(fine, between, left[2][k], middle, left[1][k])
        for k in range(between):
            j = fine[0][k]
            count = _add_row(coarse, count, fine[1][k], right, j)
            work += right[0][j + _ONE] - right[0][j]
        if end + count > columns.size:
            return i, end, work
        first = end
        for k in range(count):
            if coarse[1][k] != 0:
                at, j = end, coarse[0][k]
                while count <= SHORT_ROW and at > first and columns[at - _ONE] > j:
                    columns[at], values[at] = columns[at - _ONE], values[at - _ONE]
                    at -= _ONE
                columns[at], values[at], end = j, coarse[1][k], end + _ONE
        lengths[i + _ONE] = end - first
    return span[1], end, work
