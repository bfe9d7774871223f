"""The dual simplex method, with the steepest edge of Forrest and Goldfarb (1992)."""

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.kernels.jit import in_place, subroutine
from largeopt.lp.simplex import lu, pricing, tableau
from largeopt.lp.simplex.pricing import Merits
from largeopt.lp.simplex.ratio_tests import Breakpoints, bound_flipping, dual_breakpoints
from largeopt.lp.simplex.sparse_vector import SparseVector, add, clear, nnz
from largeopt.lp.simplex.tableau import (
    DROP,
    FINISHED,
    PAUSED,
    STALE,
    UNLIMITED,
    Tableau,
    Tolerances,
    Variables,
)

LEAST_WEIGHT = 1e-4
MISJUDGED = 4.0  # A row whose weight proves this many times larger is rated again.


@in_place
def pivot(
    t: Tableau,
    v: Variables,
    weights: Vector,
    merits: Merits,
    b: Breakpoints,
    tolerances: Tolerances,
    most: int,
) -> tuple[int, int]:
    """Up to `most` pivots from a dual feasible basis. `weights` are ‖B⁻ᵀe‖², by variable.

    Returns why it stopped, and the variable that was to leave.
    """
    factors, basic, tolerance = t.factors, t.factors.columns, tolerances.primal
    for i, j in enumerate(basic):
        infeasibility = tableau.primal_infeasibility(v, j) if j >= 0 else 0.0
        pricing.rate(merits, i, infeasibility, tolerance, weights[j])
    while True:
        p = pricing.best(merits)
        if p < 0:
            return FINISHED, -1
        leaving = basic[p]
        if most == 0 or lu.is_spent(factors.lu):
            return STALE if most else PAUSED, leaving
        tableau.find_inverse_row(t, p)
        estimate, weights[leaving] = weights[leaving], _square(t.inverse_row)
        infeasibility = tableau.primal_infeasibility(v, leaving)
        if weights[leaving] > MISJUDGED * estimate:
            pricing.rate(merits, p, infeasibility, tolerance, weights[leaving])
            continue

        tableau.find_row(t)
        sign = 1.0 if v.x[leaving] > v.upper[leaving] else -1.0
        count = dual_breakpoints(b, v, t.row, sign, tolerances.pivot)
        passed, k = bound_flipping(b, count, v, infeasibility - tolerance, tolerances.harris)
        if k < 0:
            return UNLIMITED, leaving
        entering = b.places[k]
        tableau.find_column(t, entering)
        alpha = t.column.values[p]
        if not tableau.is_accurate(factors.lu, t.row.values[entering], alpha):
            return STALE, leaving

        if b.rooms[k] < 0:  # The step would go backwards.
            v.cost[entering] -= v.z[entering]
        length = max(b.rooms[k], 0.0) / b.rates[k]
        tableau.move_duals(v, t.row, leaving, sign * length)
        if _flip(t, v, b, passed, k, length):
            _rate_rows(t.spare, basic, v, weights, merits, tolerance)
        bound = v.upper[leaving] if sign > 0 else v.lower[leaving]
        step = (v.x[leaving] - bound) / alpha
        tableau.move_basics(factors, v.x, t.column, step)
        v.x[leaving], v.x[entering] = bound, v.x[entering] + step

        _update_weights(t, weights, p, entering)
        _rate_rows(t.column, basic, v, weights, merits, tolerance)
        new = tableau.exchange(factors, v, p, entering, alpha)
        infeasibility = tableau.primal_infeasibility(v, entering)
        pricing.rate(merits, new, infeasibility, tolerance, weights[entering])
        most -= 1


@subroutine
def _square(u: SparseVector) -> float:
    total = 0.0
    for i in u.places[: nnz(u)]:
        total += u.values[i] * u.values[i]
    return total


@subroutine
def _flip(t: Tableau, v: Variables, b: Breakpoints, passed: int, chosen: int, step: float) -> bool:
    """Sends the variables that the step has passed to their other bounds, if there are any."""
    clear(t.spare)
    has_flipped = False
    for k in range(passed):
        if k != chosen and b.rooms[k] <= step * b.rates[k]:
            j = b.places[k]
            other = v.upper[j] if v.x[j] == v.lower[j] else v.lower[j]
            tableau.add_column(t, j, other - v.x[j], t.spare)
            v.x[j], has_flipped = other, True
    if has_flipped:
        lu.solve(t.factors.lu, t.spare, DROP, False)
        tableau.move_basics(t.factors, v.x, t.spare, 1.0)
    return has_flipped


@subroutine
def _update_weights(t: Tableau, weights: Vector, p: int, entering: int) -> None:
    basic, column, overlaps = t.factors.columns, t.column.values, t.spare
    clear(overlaps)
    for i in t.inverse_row.places[: nnz(t.inverse_row)]:
        add(overlaps, i, t.inverse_row.values[i])
    lu.solve(t.factors.lu, overlaps, DROP, False)
    weight, inverse = weights[basic[p]], 1 / column[p]
    for i in t.column.places[: nnz(t.column)]:
        ratio = column[i] * inverse
        updated = weights[basic[i]] + ratio * (ratio * weight - 2 * overlaps.values[i])
        weights[basic[i]] = max(updated, LEAST_WEIGHT)
    weights[entering] = max(weight * inverse * inverse, LEAST_WEIGHT)


@subroutine
def _rate_rows(
    moved: SparseVector,
    basic: Indices,
    v: Variables,
    weights: Vector,
    merits: Merits,
    tolerance: float,
) -> None:
    for i in moved.places[: nnz(moved)]:
        j = basic[i]
        pricing.rate(merits, i, tableau.primal_infeasibility(v, j), tolerance, weights[j])
