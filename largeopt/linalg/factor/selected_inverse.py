"""The diagonal of the inverse of a sparse definite matrix, for about the cost of its factor.

With A = LDLᵀ, the entries of Z = A⁻¹ on the pattern of L follow from the last column to the first
(Takahashi, Fagan and Chin 1973). Columns of one pattern, a supernode, share a dense block of Z.
"""

import numpy as np

from largeopt.linalg.arrays import Indices, Matrix, Vector
from largeopt.linalg.factor.interface import Breakdown, signs_of
from largeopt.linalg.kernels.csr import Csr
from largeopt.linalg.kernels.jit import REORDER, Jittable, jit
from largeopt.typing import Foreign, SparseMatrix

BYTES_PER_ENTRY = 70  # of the factor, as it is made and copied


class SelectedInverse:
    """For one matrix after another of a pattern. Of our libraries, feral shows its factor."""

    def __init__(self) -> None:
        import feral

        self._solver: Foreign = feral.Solver(parallel=False, sqd_mode=True)

    def diagonal(self, matrix: SparseMatrix) -> Vector:
        import feral

        try:
            self._solver.factor(feral.from_scipy(matrix.tocsc()))
            factors = self._solver.factors()
        except feral.FeralError as error:
            raise Breakdown(str(error)) from None
        lower, pivots = factors.l_csc(), factors.d_blocks()[0]
        if signs_of(pivots).negative:
            raise Breakdown("a pivot is negative")
        permuted = np.empty(pivots.size)
        _sweep(lower, pivots, *_supernodes(lower), permuted)
        return np.asarray(permuted[factors.perm_inv] * np.square(factors.scaling))


def _supernodes(lower: Csr) -> tuple[Indices, Indices]:
    """Their first columns, with the end, and the parent of each, or −1."""
    starts, rows, _ = lower
    counts, columns = np.diff(starts), np.arange(starts.size - 1)
    parents = np.where(counts > 1, rows.take(starts[:-1] + 1, mode="clip"), -1)
    is_first = np.append(True, (parents[:-1] != columns[1:]) | (counts[:-1] != counts[1:] + 1))
    firsts = np.append(columns[is_first], columns.size)
    above = parents[firsts[1:] - 1]
    return firsts, np.where(above < 0, -1, np.cumsum(is_first)[above] - 1)


@jit
def _sweep(lower: Csr, pivots: Vector, firsts: Indices, parents: Indices, out: Vector) -> None:
    """A block holds its upper triangle, and is kept until the last of its children has read it."""
    starts, rows, values = lower
    nothing = np.zeros((0, 0))
    blocks, waiting = [nothing] * parents.size, np.zeros(parents.size + 1, np.int64)
    for parent in parents:
        waiting[parent] += 1
    for node in range(parents.size - 1, -1, -1):
        first, width, parent = firsts[node], firsts[node + 1] - firsts[node], parents[node]
        own = rows[starts[first] : starts[first + 1]]
        block = np.zeros((own.size, own.size))
        if parent >= 0:
            above = rows[starts[firsts[parent]] : starts[firsts[parent] + 1]]
            _gather(blocks[parent], above, own, width, block)
            waiting[parent] -= 1
            if not waiting[parent]:
                blocks[parent] = nothing
        for j in range(width - 1, -1, -1):
            column = values[starts[first + j] : starts[first + j + 1]]
            out[first + j] = _extend(block, j, column, pivots[first + j])
        if waiting[node]:
            blocks[node] = block


@jit
def _gather(source: Matrix, above: Indices, own: Indices, width: int, block: Matrix) -> None:
    """A row that the parent lacks has underflowed there, and is left as zeros."""
    places, k = np.full(own.size, -1), 0
    for i in range(width, own.size):
        while k + 1 < above.size and above[k] < own[i]:
            k += 1
        if above[k] == own[i]:
            places[i] = k
    for i in range(width, own.size):
        for j in range(i, own.size):
            if min(places[i], places[j]) >= 0:
                block[i, j] = source[places[i], places[j]]


def _extended(block: Matrix, j: int, column: Vector, pivot: float) -> float:
    """Row j is −Zl, for the part Z below it and the column l. Returns its diagonal entry."""
    new, diagonal = block[j, j:], 1 / pivot
    for i in range(1, column.size):
        row, later, share = block[j + i, j + i + 1 :], column[i + 1 :], column[i]
        rest, total = new[i + 1 :], block[j + i, j + i] * share
        for k in range(row.size):
            total += row[k] * later[k]
            rest[k] -= row[k] * share
        new[i] -= total
        diagonal -= new[i] * share
    new[0] = diagonal
    return diagonal


_extend = Jittable(_extended, REORDER)
