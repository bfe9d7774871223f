"""The square block of a Jacobian that is a discretised PDE."""

from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Indices, Mask, Vector
from largeopt.linalg.sparse.matrices import row_indices
from largeopt.typing import SparseMatrix

LEAST_SHARE = 0.5  # of the equations must have a state
TIE = 0.05  # keeps a column whose two largest entries are alike, as in pure transport, in the race


class StateEquation(NamedTuple):
    """Each of the `rows` has the state in the same place of `columns` on its diagonal."""

    rows: Indices
    columns: Indices


def state_equation(
    jacobian: SparseMatrix, equations: Mask, candidates: Mask, are_given: bool
) -> StateEquation | None:
    """A state's column is a difference stencil: a peak, and neighbours of the other sign. A
    control's has one entry, or the entries of a mass matrix, which do not cancel. So each column
    offers itself to the row of its peak, and each row takes the one that cancels best."""
    rows, columns = np.flatnonzero(equations), np.flatnonzero(candidates)
    block = jacobian[rows][:, columns]
    block.eliminate_zeros()
    if not block.nnz:
        return None
    block.data /= _largest(block, np.abs(block.data))[row_indices(block)]
    by_column = block.T.tocsr()
    owner, sizes = row_indices(by_column), np.abs(by_column.data)
    at_peak = np.flatnonzero(sizes == _largest(by_column, sizes)[owner])
    at_peak = at_peak[np.unique(owner[at_peak], return_index=True)[1]]
    peaks = np.ones(columns.size)
    peaks[owner[at_peak]] = by_column.data[at_peak]
    shares = by_column.data / peaks[owner]
    shares[at_peak] = 0.0
    opposed = np.bincount(owner, np.maximum(-shares, 0.0), columns.size).clip(max=1.0)
    scores = (opposed * (1 + TIE - _largest(by_column, np.abs(shares))))[owner[at_peak]]

    best_first = np.argsort(-scores, kind="stable")
    taken, winners = np.unique(by_column.indices[at_peak][best_first], return_index=True)
    stencils = np.count_nonzero(scores[best_first][winners])
    if are_given and taken.size < rows.size == columns.size and block.diagonal().all():
        return StateEquation(rows, columns)
    if not are_given and stencils < LEAST_SHARE * rows.size:
        return None
    states = columns[owner[at_peak][best_first][winners]]
    order = np.argsort(states)  # Multigrid looks for nodes in the order of the unknowns.
    return StateEquation(rows[taken][order], states[order])


def _largest(matrix: SparseMatrix, sizes: Vector) -> Vector:
    """In each row."""
    largest, filled = np.zeros(matrix.shape[0]), np.flatnonzero(np.diff(matrix.indptr))
    largest[filled] = np.maximum.reduceat(sizes, matrix.indptr[filled])
    return largest
