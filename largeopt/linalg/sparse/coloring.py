"""Groups of columns that share no row, so that one difference serves a whole group."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from largeopt.linalg.arrays import Indices, Mask, Matrix, Vector
from largeopt.linalg.kernels.csr import Csr, csr_arrays
from largeopt.linalg.kernels.jit import jit
from largeopt.linalg.sparse.matrices import canonical, numbered, row_indices
from largeopt.typing import SparseMatrix

_ONE = np.uint64(1)


def color_columns(pattern: SparseMatrix) -> Indices:
    """A colour for each column, by the greedy rule of Curtis, Powell and Reid (1974)."""
    colors = np.full(pattern.shape[1], -1, np.int32)
    _greedy(csr_arrays(pattern.tocsr()), csr_arrays(pattern.T.tocsr()), colors, colors.copy())
    return colors


def members(colors: Indices, count: int) -> list[Indices]:
    """For each colour, the positions that have it."""
    ends = np.bincount(colors, minlength=count).cumsum()
    return list(np.split(np.argsort(colors, kind="stable"), ends[:-1]))


@jit
def _greedy(by_row: Csr, by_column: Csr, colors: Indices, barred_by: Indices) -> None:
    row_starts, columns, _ = by_row
    column_starts, rows, _ = by_column
    for j in range(colors.size):
        for k in range(column_starts[j], column_starts[j + 1]):
            for entry in range(row_starts[rows[k]], row_starts[rows[k] + _ONE]):
                if colors[columns[entry]] >= 0:
                    barred_by[colors[columns[entry]]] = j
        color = 0
        while barred_by[color] == j:
            color += 1
        colors[j] = color


class Coloring:
    """Recovers a matrix of known pattern from one product for each colour."""

    def __init__(self, pattern: SparseMatrix, colors: Indices) -> None:
        self.pattern, self.colors, self.count = pattern, colors, int(colors.max()) + 1

    def matrix(self, product: Callable[[Vector], Vector], weights: Vector) -> SparseMatrix:
        """In CSR form. Each vector that is multiplied has the `weights` on one colour."""
        images = (product(weights * (self.colors == color)) for color in range(self.count))
        return self._with(self._entries(images, weights))

    def _entries(self, images: Iterator[Vector], weights: Vector) -> Vector:
        entries = np.empty(self.pattern.nnz)
        for image, (places, rows) in zip(images, self._revealed, strict=True):
            entries[places] = image[rows]
        return np.asarray(entries / weights[self.pattern.indices])

    @cached_property
    def _revealed(self) -> list[tuple[Indices, Indices]]:
        """By each colour: the places of the entries, and their rows."""
        rows = row_indices(self.pattern)
        return [(own, rows[own]) for own in members(self.colors[self.pattern.indices], self.count)]

    def _with(self, entries: SparseMatrix) -> SparseMatrix:
        pattern = self.pattern
        return sp.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)


class ColumnColoring(Coloring):
    def __init__(self, pattern: SparseMatrix) -> None:
        super().__init__(canonical(pattern), color_columns(pattern))


class SymmetricColoring(Coloring):
    """A dense row would force every column into a group of its own. So its column gets one instead,
    and the row is read from that by symmetry."""

    def __init__(self, pattern: SparseMatrix) -> None:
        pattern = _symmetrised(pattern)
        dense = _dense_rows(np.diff(pattern.indptr))
        colors = np.empty(dense.size, np.int32)
        colors[dense] = np.arange(dense.sum())
        colors[~dense] = dense.sum() + color_columns(_without(pattern, dense))
        super().__init__(pattern, colors)
        self._mirror = _mirror_places(pattern)
        self._unreadable = np.flatnonzero(dense[row_indices(pattern)] & ~dense[pattern.indices])

    def _entries(self, images: Iterator[Vector], weights: Vector) -> Vector:
        entries = super()._entries(images, weights)
        entries[self._unreadable] = entries[self._mirror[self._unreadable]]
        return (entries + entries[self._mirror]) / 2


class SubstitutionColoring(Coloring):
    """For exact products with a symmetric matrix. Only its lower triangle is coloured, which about
    halves the colours, and the upper one is subtracted from the last row up (Powell and Toint
    1979)."""

    def __init__(self, pattern: SparseMatrix) -> None:
        pattern = _symmetrised(pattern)
        dense = _dense_rows(np.diff(pattern.indptr))
        banded = reverse_cuthill_mckee(_without(pattern, dense), symmetric_mode=True)
        self._order = np.append(np.flatnonzero(dense), np.flatnonzero(~dense)[banded[::-1]])
        rank = np.argsort(self._order)
        self._is_lower = rank[pattern.indices] <= rank[row_indices(pattern)]
        lower = sp.csr_array((1.0 * self._is_lower, pattern.indices, pattern.indptr), copy=True)
        lower.eliminate_zeros()
        colors = color_columns(lower[:, self._order])[rank]
        # Colouring again, the last colour first, often saves one (Culberson 1992).
        again = np.argsort(-colors, kind="stable")
        colors[again] = color_columns(lower[:, again])
        super().__init__(pattern, colors)
        self._mirror = _mirror_places(pattern)

    def _entries(self, images: Iterator[Vector], weights: Vector) -> Vector:
        sums, entries = np.column_stack(list(images)), np.empty(self.pattern.nnz)
        matrix = *csr_arrays(self.pattern)[:2], entries
        _substitute(matrix, self._order, self._is_lower, self._mirror, self.colors, weights, sums)
        return entries


@jit
def _substitute(
    matrix: Csr,
    order: Indices,
    is_lower: Mask,
    mirror: Indices,
    colors: Indices,
    weights: Vector,
    sums: Matrix,
) -> None:
    starts, columns, entries = matrix
    for i in order[::-1]:
        for k in range(starts[i], starts[i + 1]):
            if is_lower[k]:
                j = columns[k]
                entries[k] = entries[mirror[k]] = sums[i, colors[j]] / weights[j]
                sums[j, colors[i]] -= entries[k] * weights[i]


def _symmetrised(pattern: SparseMatrix) -> SparseMatrix:
    """With its diagonal, in canonical form."""
    marks = sp.csr_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
    return canonical((marks + marks.T + sp.eye_array(pattern.shape[0])).tocsr())


def _mirror_places(pattern: SparseMatrix) -> Indices:
    return np.asarray(numbered(pattern).T.tocsr().data - 1)


def _without(pattern: SparseMatrix, dropped: Mask) -> SparseMatrix:
    return pattern[~dropped][:, ~dropped] if dropped.any() else pattern


def _dense_rows(lengths: Indices) -> Any:
    """Setting aside the k longest rows costs k colours, and the rest need about their longest."""
    longest_first = np.argsort(-lengths, kind="stable")
    k = np.arange(lengths.size)
    dense = np.zeros(lengths.size, bool)
    dense[longest_first[: np.argmin(k + lengths[longest_first])]] = True
    return dense
