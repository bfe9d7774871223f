"""Fresh LU factors of a basis. Singletons need no arithmetic, and a library factors the nucleus."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf
from scipy.sparse.linalg import splu

from largeopt.linalg.arrays import Indices, Mask, Vector, scattered
from largeopt.linalg.factor.waiting import interruptibly
from largeopt.linalg.kernels.csr import Csr, as_sparse, csr_arrays, empty_csr, transposed
from largeopt.linalg.kernels.jit import in_place
from largeopt.lp.simplex.lu import Lu
from largeopt.lp.simplex.sparse_vector import padded
from largeopt.lp.simplex.triangular import Triangle

LARGEST_DENSE, DENSE = 40, 0.3  # A nucleus this small, or this full, goes to LAPACK.
FEWEST_TO_SEARCH = 2000  # entries, to repay the search for pivots with the least fill
LONG = 2000  # A nucleus this large may take seconds.
THRESHOLD = 0.1  # of partial pivoting
SINGULAR = 1e-13  # a pivot, beside columns whose largest entries are near 1


class Singular(Exception):
    """These columns depend on the others, which leave these rows without a pivot."""

    def __init__(self, rows: Indices, columns: Indices) -> None:
        self.rows, self.columns = rows, columns


class Factors(NamedTuple):
    lu: Lu
    rows: Indices  # of each pivot
    columns: Indices
    pivot_of_row: Indices


class _Nucleus(NamedTuple):
    """L and U by columns, and the order of the rows and the columns in them."""

    lower: Csr
    upper: Csr
    rows: Indices
    columns: Indices


def most_pivots(m: int) -> int:
    """With the updates, whose rounding adds up."""
    return padded(m) + padded(min(max(m // 8, 96), 2000))


def factorize(rows: Csr, columns: Csr, is_basic: Mask) -> Factors:
    triangle = Triangle(rows, columns, is_basic).of_singletons()
    row_order, column_order, first = triangle.rows.order, triangle.columns.order, triangle.size
    m, count = row_order.size, int(np.diff(columns[0])[is_basic].sum())
    lower = upper = empty_csr(0, 0)
    if first < m:
        open_rows, open_columns = (
            np.flatnonzero(s.is_open) for s in (triangle.rows, triangle.columns)
        )
        block, place = empty_csr(m - first, count), np.full(m, -1)
        place[open_rows] = np.arange(m - first)
        _extract(columns, open_columns, place, block)
        is_dense = m - first <= LARGEST_DENSE or block[0][-1] > DENSE * (m - first) ** 2
        library = partial(_dense if is_dense else _sparse, block)
        lower, upper, i, j = interruptibly(library, m - first > LONG)
        row_order[first:], column_order[first:] = open_rows[i], open_columns[j]

    size, fresh, fill = most_pivots(m), padded(m), lower[1].size + upper[1].size
    room = 4 * (count + fill) + 64 * size
    by_columns = empty_csr(fresh, count + fill), empty_csr(size, count + fill + room)
    pivots, pivot_of_row = np.full(size, np.inf), np.empty(m, np.uint32)
    pivot_of_row[row_order] = np.arange(m)
    _assemble(columns, column_order, pivot_of_row, (lower, upper), by_columns, pivots)
    if (tiny := np.abs(pivots) < SINGULAR).any():
        raise Singular(row_order[tiny[:m]], column_order[tiny[:m]])
    lower, upper = by_columns
    cost = 150_000 + 5 * rows[1].size + 60 * count + 150 * fill  # in multiplications of a solve
    lu = Lu(
        lower,
        transposed(lower, fresh),
        upper,
        transposed((upper[0][: fresh + 1], *upper[1:]), fresh),
        empty_csr(size - fresh, room),
        pivots,
        np.array([fresh, 0, cost, cost]),
    )
    return Factors(lu, row_order, np.append(column_order, np.full(size - m, -1)), pivot_of_row)


def _dense(block: Csr) -> _Nucleus:
    (starts, rows, entries), size = block, block[0].size - 1
    each, dense = np.arange(size), np.zeros((size, size), order="F")
    dense[rows[: starts[-1]], each.repeat(np.diff(starts))] = entries[: starts[-1]]
    both, swaps, _ = dgetrf(dense, overwrite_a=True)
    order = list(range(size))
    for i, other in enumerate(swaps.tolist()):
        order[i], order[other] = order[other], order[i]
    places = np.arange(size * size + 1, dtype=np.uint32)
    factors = places[::size].copy(), places[:-1] % size, both.ravel("F")
    return _Nucleus(factors, factors, np.array(order), each)


def _sparse(block: Csr) -> _Nucleus:
    size, entries = block[0].size - 1, int(block[0][-1])
    i: Indices = np.arange(size)
    j, order, threshold = i, "COLAMD", THRESHOLD
    if entries > FEWEST_TO_SEARCH:
        i, j = _markowitz_order(block)
        order, threshold, given, block = "NATURAL", THRESHOLD / 100, block, empty_csr(size, entries)
        _extract(given, j, i.argsort(), block)
    matrix = as_sparse(block, (size, size), sp.csc_array)
    try:
        found = splu(matrix, order, threshold, relax=1, panel_size=1)
    except RuntimeError:  # It does not say which pivot is zero, so make that one tiny.
        nudges = sp.diags_array(scattered(size) * SINGULAR / 100, format="csc")
        found = splu(matrix + nudges, order, threshold)
    orders = i[found.perm_r.argsort()], j[found.perm_c.argsort()]
    return _Nucleus(csr_arrays(found.L), csr_arrays(found.U), *orders)


def _markowitz_order(block: Csr) -> tuple[Indices, Indices]:
    """feral's pivots leave a half to a tenth of the fill of SuperLU's own. But it does not hand
    over sparse factors, so SuperLU has to factor again."""
    import feral

    (starts, rows, entries), size = block, block[0].size - 1
    given = starts.astype(np.int64), rows[: starts[-1]].astype(np.int64), entries[: starts[-1]]
    matrix = feral.LuMatrix(size, *given)
    try:
        found = feral.LuFactor(
            matrix, pivot_threshold=THRESHOLD, on_singular="perturb", force_dense=False
        )
    except feral.FeralError:
        return np.arange(size), np.arange(size)
    return found.perm, found.qcol


@in_place
def _extract(columns: Csr, chosen: Indices, place: Indices, block: Csr) -> None:
    (starts, rows, entries), count = columns, 0
    for k, j in enumerate(chosen):
        for at in range(starts[j], starts[j + 1]):
            if place[rows[at]] >= 0:
                block[1][count], block[2][count] = place[rows[at]], entries[at]
                count += 1
        block[0][k + 1] = count


@in_place
def _assemble(
    columns: Csr,
    order: Indices,
    pivot_of_row: Indices,
    nucleus: tuple[Csr, Csr],
    factors: tuple[Csr, Csr],
    pivots: Vector,
) -> None:
    """Outside the nucleus, the permuted basis is U above its diagonal, and L·diag(U) below."""
    (starts, rows, entries), (lower, upper), m = columns, factors, order.size
    first, below, above = m - (nucleus[0][0].size - 1), 0, 0
    for k in range(m):
        for at in range(starts[order[k]], starts[order[k] + 1]):
            i = pivot_of_row[rows[at]]
            if i < min(k, first):
                upper[1][above], upper[2][above], above = i, entries[at], above + 1
            elif i == k:
                pivots[k] = entries[at]
            elif k < first:
                lower[1][below], lower[2][below], below = i, entries[at], below + 1
        for at in range(lower[0][k], below):
            lower[2][at] /= pivots[k]
        if k >= first:
            pivots[k], j = 0.0, k - first
            for at in range(nucleus[0][0][j], nucleus[0][0][j + 1]):
                i, entry = first + nucleus[0][1][at], nucleus[0][2][at]
                if i > k and entry:
                    lower[1][below], lower[2][below], below = i, entry, below + 1
            for at in range(nucleus[1][0][j], nucleus[1][0][j + 1]):
                i, entry = first + nucleus[1][1][at], nucleus[1][2][at]
                if i < k and entry:
                    upper[1][above], upper[2][above], above = i, entry, above + 1
                elif i == k:
                    pivots[k] = entry
        lower[0][k + 1], upper[0][k + 1] = below, above
    lower[0][m:], upper[0][m:] = below, above
