"""The state of a simplex method, and the rows and columns of its tableau B⁻¹[A −I].

Each row has a logical variable for its value, so the constraints are [A −I]x = 0 and bounds on x.
A nonbasic variable needs no status: it may rise if it is below its upper bound, and likewise fall.
"""

from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Indices, Mask, Vector
from largeopt.linalg.kernels.csr import Csr, exact_residual
from largeopt.linalg.kernels.jit import in_place, subroutine
from largeopt.lp.simplex import lu
from largeopt.lp.simplex.factorize import Factors
from largeopt.lp.simplex.sparse_vector import (
    SparseVector,
    add,
    add_line,
    clear,
    collect,
    line_dot,
    nnz,
)

DROP = 1e-14  # A smaller entry of the tableau is rounding.
CANCELLED = 1e-8
AGREEMENT = 1e-7  # between a pivot as found in its row and in its column

# Why a kernel returns: no candidate is left, it needs fresh factors, it has made the pivots that it
# was asked for, or nothing limits its step.
FINISHED, STALE, PAUSED, UNLIMITED = range(4)


class Variables(NamedTuple):
    """The costs and the bounds are those in use, which may be shifted. z are the reduced costs."""

    cost: Vector
    lower: Vector
    upper: Vector
    x: Vector
    z: Vector
    is_basic: Mask


class Tableau(NamedTuple):
    rows: Csr
    columns: Csr
    factors: Factors
    column: SparseVector  # B⁻¹a of the entering variable, by pivot
    inverse_row: SparseVector  # B⁻ᵀe of the leaving one, by pivot
    row: SparseVector  # its product with [A −I], by variable
    spare: SparseVector  # by pivot


class Tolerances(NamedTuple):
    primal: float
    dual: float
    harris: float  # how far a ratio test may overstep, for the sake of a larger pivot
    pivot: float  # A smaller entry limits no step.


@subroutine
def add_column(t: Tableau, j: int, factor: float, v: SparseVector) -> None:
    starts, rows, entries = t.columns
    for k in range(starts[j], starts[j + 1]):
        add(v, t.factors.pivot_of_row[rows[k]], factor * entries[k])


@subroutine
def column_dot(columns: Csr, pivot_of_row: Indices, j: int, values: Vector) -> float:
    (starts, rows, entries), total = columns, 0.0
    for k in range(starts[j], starts[j + 1]):
        total += entries[k] * values[pivot_of_row[rows[k]]]
    return total


@subroutine
def find_column(t: Tableau, entering: int) -> None:
    clear(t.column)
    add_column(t, entering, 1.0, t.column)
    lu.solve(t.factors.lu, t.column, DROP, True)


@subroutine
def find_inverse_row(t: Tableau, leaving: int) -> None:
    clear(t.inverse_row)
    add(t.inverse_row, leaving, 1.0)
    lu.solve_transposed(t.factors.lu, t.inverse_row, DROP, True)


@subroutine
def find_row(t: Tableau) -> None:
    """From `inverse_row`."""
    clear(t.row)
    starts, work = t.rows[0], t.row.touched.size
    for i in t.inverse_row.places[: nnz(t.inverse_row)]:
        row = t.factors.rows[i]
        add_line(t.row, t.inverse_row.values[i], t.rows, row)
        work += int(np.int64(starts[row + 1] - starts[row]))
    collect(t.row)
    t.factors.lu.counts[lu.WORK] += work + 10 * nnz(t.row)  # with the passes that follow


@subroutine
def is_accurate(factors: lu.Lu, in_row: float, in_column: float) -> bool:
    """Fresh factors can do no better, unless even the sign is in doubt."""
    allowed = AGREEMENT if factors.counts[lu.UPDATES] else 0.5
    return abs(in_row - in_column) <= allowed * abs(in_column)


@subroutine
def move_basics(factors: Factors, x: Vector, column: SparseVector, step: float) -> None:
    for i in column.places[: nnz(column)]:
        x[factors.columns[i]] -= step * column.values[i]


@subroutine
def move_duals(v: Variables, row: SparseVector, leaving: int, step: float) -> None:
    """`leaving` is the variable whose row it is."""
    for j in row.places[: nnz(row)]:
        v.z[j] -= step * row.values[j] * (not v.is_basic[j])
    v.z[leaving] -= step


@subroutine
def exchange(factors: Factors, v: Variables, leaving: int, entering: int, pivot: float) -> int:
    """After `find_column` and `find_inverse_row`. Returns the place of the new pivot."""
    new = lu.update(factors.lu, leaving, pivot)
    v.is_basic[factors.columns[leaving]], v.is_basic[entering] = False, True
    factors.columns[leaving], factors.columns[new], v.z[entering] = -1, entering, 0.0
    return new


@in_place
def recompute(t: Tableau, v: Variables, y: Vector) -> tuple[float, float]:
    """The basic x, y and z. Returns the primal and the dual infeasibility.

    One refinement from exact residuals gives the nearest floats, so that a 3 comes out as 3.
    """
    factors, spare = t.factors, t.spare
    y[:] = 0.0
    for j in range(v.x.size):
        v.x[j] = 0.0 if v.is_basic[j] else v.x[j]
    for _ in range(2):
        clear(spare)
        for i, row in enumerate(factors.rows):
            add(spare, i, exact_residual(0.0, t.rows, np.int64(row), v.x))
        lu.solve(factors.lu, spare, 0.0, False)
        for i in spare.places[: nnz(spare)]:
            _correct(v.x, factors.columns[i], spare.values[i])

        clear(spare)
        for i, j in enumerate(factors.columns):
            if j >= 0:
                add(spare, i, exact_residual(v.cost[j], t.columns, j, y))
        lu.solve_transposed(factors.lu, spare, 0.0, False)
        for i in spare.places[: nnz(spare)]:
            _correct(y, factors.rows[i], spare.values[i])
    primal = dual = 0.0
    for j in range(v.x.size):
        v.z[j] = 0.0 if v.is_basic[j] else v.cost[j] - line_dot(t.columns, j, y)
        primal, dual = max(primal, primal_infeasibility(v, j)), max(dual, dual_infeasibility(v, j))
    return primal, dual


@subroutine
def _correct(values: Vector, i: int, change: float) -> None:
    """What a correction all but cancels was a zero."""
    corrected = values[i] + change
    values[i] = corrected if abs(corrected) > CANCELLED * abs(change) else 0.0


@subroutine
def primal_infeasibility(v: Variables, j: int) -> float:
    return float(max(v.lower[j] - v.x[j], v.x[j] - v.upper[j]))


@subroutine
def dual_infeasibility(v: Variables, j: int) -> float:
    is_free_to_improve = v.x[j] > v.lower[j] if v.z[j] > 0 else v.x[j] < v.upper[j]
    return float(abs(v.z[j])) if is_free_to_improve else 0.0
