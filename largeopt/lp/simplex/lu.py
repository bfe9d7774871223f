"""Solves with the LU factors of a basis, and the update of Forrest and Tomlin (1972).

Vectors are indexed by pivot, in the order that makes L and U triangular. An update retires one
pivot and appends another, with a new column of U (the spike) and a row transformation (the eta).
A retired pivot is infinite, so that its entries drop out of every solve without being deleted.
"""

from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.kernels.csr import Csr
from largeopt.linalg.kernels.jit import subroutine
from largeopt.lp.simplex.sparse_vector import (
    BLOCK,
    SHIFT,
    SparseVector,
    add,
    add_line,
    collect,
    line_dot,
)

# The entries of `Lu.counts`. CREDIT is the work that updates may add before a fresh factor pays.
# WORK is all of it, in entries read.
FRESH, UPDATES, CREDIT, WORK = range(4)


class Lu(NamedTuple):
    """L and U are held without their diagonals. Updates begin at pivot `counts[FRESH]`."""

    lower: Csr  # by columns
    lower_rows: Csr
    upper: Csr  # by columns, with the spikes
    upper_rows: Csr  # without them
    etas: Csr
    pivots: Vector
    counts: Indices


@subroutine
def solve(lu: Lu, v: SparseVector, drop: float, is_entering: bool) -> None:
    """v ← B⁻¹v, without the entries under `drop`. The spike of an entering column is kept."""
    fresh, updates = lu.counts[FRESH], lu.counts[UPDATES]
    lu.counts[WORK] += _substitute(lu.lower, lu.pivots[:0], v, (0, fresh >> SHIFT, 1), drop)
    for k in range(updates):
        value = line_dot(lu.etas, k, v.values)
        if value:
            add(v, fresh + k, value)
    _charge(lu, lu.etas[0][updates] + updates)
    if is_entering:
        _append(v, lu.pivots, lu.upper, fresh + updates)
    lu.counts[WORK] += _substitute(
        lu.upper, lu.pivots, v, ((fresh + updates - 1) >> SHIFT, -1, -1), drop
    )
    collect(v)


@subroutine
def solve_transposed(lu: Lu, v: SparseVector, drop: float, is_leaving: bool) -> None:
    """v ← B⁻ᵀv. For the unit vector of a leaving pivot, the eta is kept."""
    fresh, updates, values = lu.counts[FRESH], lu.counts[UPDATES], v.values
    lu.counts[WORK] += _substitute(lu.upper_rows, lu.pivots, v, (0, fresh >> SHIFT, 1), drop)
    for i in range(fresh, fresh + updates):
        value, values[i] = (values[i] - line_dot(lu.upper, i, values)) / lu.pivots[i], 0.0
        if abs(value) > drop:
            add(v, i, value)
    _charge(lu, updates + lu.upper[0][fresh + updates] - lu.upper[0][fresh])
    if is_leaving:
        _append(v, lu.pivots, lu.etas, updates)
    for k in range(updates - 1, -1, -1):
        value, values[fresh + k] = values[fresh + k], 0.0
        if value:
            add_line(v, value, lu.etas, k)
    lu.counts[WORK] += _substitute(
        lu.lower_rows, lu.pivots[:0], v, ((fresh >> SHIFT) - 1, -1, -1), drop
    )
    collect(v)


@subroutine
def update(lu: Lu, leaving: int, pivot: float) -> int:
    """Takes in the spike and the eta that were kept last. Returns the place of the new pivot."""
    updates, (starts, _, entries) = lu.counts[UPDATES], lu.etas
    for k in range(starts[updates], starts[updates + 1]):
        entries[k] *= lu.pivots[leaving]
    new: int = lu.counts[FRESH] + updates
    lu.pivots[new], lu.pivots[leaving] = pivot * lu.pivots[leaving], np.inf
    lu.counts[UPDATES] += 1
    return new


@subroutine
def is_spent(lu: Lu) -> bool:
    """Whether there is no room for another update, or a fresh factor would save time."""
    updates, size = lu.counts[UPDATES], lu.pivots.size
    new = lu.counts[FRESH] + updates
    room = min(lu.upper[1].size - lu.upper[0][new], lu.etas[1].size - lu.etas[0][updates])
    return bool(new == size or room < size or lu.counts[CREDIT] < 0)


@subroutine
def _charge(lu: Lu, work: int) -> None:
    lu.counts[CREDIT] -= work
    lu.counts[WORK] += work


@subroutine
def _substitute(
    lines: Csr, pivots: Vector, v: SparseVector, blocks: tuple[int, int, int], drop: float
) -> int:
    """Over a range of blocks. No `pivots` means a unit diagonal. Returns the work."""
    (starts, places, entries), (values, touched, _), (begin, end, step) = lines, v, blocks
    work = touched.size
    for block in range(begin, end, step):
        if not touched[block]:
            continue
        first, work = block * BLOCK + (0 if step > 0 else BLOCK - 1), work + 2 * BLOCK
        for offset in range(BLOCK):
            i = np.uint32(first + step * offset)
            if values[i] == 0:
                continue
            value = values[i] / pivots[i] if pivots.size else values[i]
            values[i] = value = value if abs(value) > drop else 0.0
            if value:
                work += 10 + int(np.int64(starts[i + 1] - starts[i]))
                for k in range(starts[i], starts[i + 1]):
                    values[places[k]] -= value * entries[k]
                    touched[places[k] >> SHIFT] = True
    return int(work)


@subroutine
def _append(v: SparseVector, pivots: Vector, lines: Csr, line: int) -> None:
    (starts, places, entries), (values, touched, _) = lines, v
    k = starts[line] + 0
    for block in range(touched.size):
        if touched[block]:
            for i in range(np.uint32(block * BLOCK), np.uint32((block + 1) * BLOCK)):
                places[k], entries[k] = i, values[i]
                k += int((values[i] != 0) & (pivots[i] != np.inf))
    starts[line + 1] = k
