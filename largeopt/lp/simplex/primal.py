"""The primal simplex method, with the projected steepest edge of Forrest and Goldfarb (1992)."""

from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Mask, Vector
from largeopt.linalg.kernels.jit import in_place, subroutine
from largeopt.lp.simplex import lu, pricing, tableau
from largeopt.lp.simplex.pricing import Merits
from largeopt.lp.simplex.ratio_tests import Breakpoints, harris, primal_breakpoints
from largeopt.lp.simplex.sparse_vector import add, clear, nnz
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


class Edges(NamedTuple):
    """Lengths are measured over the variables that were nonbasic at first, so all begin as 1."""

    weights: Vector
    is_measured: Mask


@in_place
def pivot(
    t: Tableau,
    v: Variables,
    edges: Edges,
    merits: Merits,
    b: Breakpoints,
    tolerances: Tolerances,
    most: int,
) -> tuple[int, int]:
    """Up to `most` pivots from a primal feasible basis.

    Returns why it stopped, and the variable that was to enter.
    """
    factors, basic, weights, tolerance = t.factors, t.factors.columns, edges[0], tolerances.dual
    for j in range(v.x.size):
        pricing.rate(merits, j, tableau.dual_infeasibility(v, j), tolerance, weights[j])
    while True:
        entering = pricing.best(merits)
        if entering < 0:
            return FINISHED, -1
        if most == 0 or lu.is_spent(factors.lu):
            return STALE if most else PAUSED, entering
        tableau.find_column(t, entering)
        sign, far = (1.0, v.upper[entering]) if v.z[entering] < 0 else (-1.0, v.lower[entering])
        count = primal_breakpoints(b, v, basic, t.column, sign, tolerances.pivot)
        k = harris(b, 0, count, tolerances.harris, abs(far - v.x[entering]))
        if k < 0:
            if abs(far) == np.inf:
                return UNLIMITED, entering
            tableau.move_basics(factors, v.x, t.column, far - v.x[entering])
            v.x[entering] = far
            pricing.rate(merits, entering, 0.0, tolerance, 1.0)
            continue

        p = b.places[k]
        leaving, alpha = basic[p], t.column.values[p]
        tableau.find_inverse_row(t, p)
        tableau.find_row(t)
        if not tableau.is_accurate(factors.lu, t.row.values[entering], alpha):
            return STALE, entering

        step = sign * max(b.rooms[k], 0.0) / b.rates[k]
        tableau.move_basics(factors, v.x, t.column, step)
        v.x[entering] += step
        side = v.lower if sign * alpha > 0 else v.upper
        if b.rooms[k] < 0:  # The step would have gone backwards.
            side[leaving] = v.x[leaving]
        v.x[leaving] = side[leaving]
        tableau.move_duals(v, t.row, leaving, v.z[entering] / alpha)

        _update_weights(t, v.is_basic, edges, p, entering)
        tableau.exchange(factors, v, p, entering, alpha)
        for j in t.row.places[: nnz(t.row)]:
            pricing.rate(merits, j, tableau.dual_infeasibility(v, j), tolerance, weights[j])
        most -= 1


@subroutine
def _update_weights(t: Tableau, is_basic: Mask, edges: Edges, p: int, entering: int) -> None:
    (weights, is_measured), factors, edge = edges, t.factors, t.spare
    clear(edge)
    weight = 1.0 * is_measured[entering]
    for i in t.column.places[: nnz(t.column)]:
        if is_measured[factors.columns[i]]:
            add(edge, i, t.column.values[i])
            weight += t.column.values[i] ** 2
    lu.solve_transposed(factors.lu, edge, DROP, False)
    inverse = 1 / t.column.values[p]
    for j in t.row.places[: nnz(t.row)]:
        if not is_basic[j]:
            ratio = t.row.values[j] * inverse
            overlap = tableau.column_dot(t.columns, factors.pivot_of_row, j, edge.values)
            least = is_measured[j] + is_measured[entering] * ratio * ratio
            weights[j] = max(weights[j] + ratio * (ratio * weight - 2 * overlap), least, 1e-4)
    weights[factors.columns[p]] = max(weight * inverse * inverse, 1e-4)
