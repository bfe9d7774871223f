"""Groups of columns that share no row, so that one difference serves a whole group."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.kernels.csr import Csr, csr_arrays
from largeopt.linalg.kernels.jit import jit

_ONE = np.uint64(1)


def color_columns(pattern: Any) -> Indices:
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


class SymmetricColoring:
    """Recovers a symmetric matrix of known pattern from its products with a few vectors.

    A dense row would force every column into a group of its own. So its column gets one instead,
    and the row is read from that by symmetry.
    """

    def __init__(self, pattern: Any) -> None:
        n = pattern.shape[0]
        marks = sp.csr_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr), shape=(n, n))
        self.pattern = (marks + marks.T + sp.eye_array(n)).tocsr()
        self.pattern.sort_indices()
        lengths, columns = np.diff(self.pattern.indptr), self.pattern.indices
        self.rows = np.repeat(np.arange(n, dtype=columns.dtype), lengths)
        self.mirror = self._with(np.arange(columns.size)).T.tocsr().data

        dense = _dense_rows(lengths)
        self.colors = np.empty(n, np.int32)
        self.colors[dense] = np.arange(dense.sum())
        sparse_part = self.pattern[~dense][:, ~dense] if dense.any() else self.pattern
        self.colors[~dense] = dense.sum() + color_columns(sparse_part)
        self.count = int(self.colors.max()) + 1

        self.unreadable = np.flatnonzero(dense[self.rows] & ~dense[columns])
        self.entries_of = members(self.colors[columns], self.count)

    def read(self, color: int, product: Vector, steps: Vector, entries: Vector) -> None:
        """Fills in the `entries` that the product with `steps`, on the group `color`, reveals."""
        revealed = self.entries_of[color]
        entries[revealed] = product[self.rows[revealed]] / steps[self.pattern.indices[revealed]]

    def assemble(self, entries: Vector) -> Any:
        entries[self.unreadable] = entries[self.mirror[self.unreadable]]
        return self._with((entries + entries[self.mirror]) / 2)

    def _with(self, entries: Any) -> Any:
        pattern = self.pattern
        return sp.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)


def _dense_rows(lengths: Indices) -> Any:
    """Setting aside the k longest rows costs k colours, and the rest need about their longest."""
    longest_first = np.argsort(-lengths, kind="stable")
    k = np.arange(lengths.size)
    dense = np.zeros(lengths.size, bool)
    dense[longest_first[: np.argmin(k + lengths[longest_first])]] = True
    return dense
