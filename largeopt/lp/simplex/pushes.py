"""Megiddo's (1991) way from a complementary x and z to a basis, which keeps both optimal.

Each push sends one nonbasic x to a bound, or one basic z to zero, unless it is blocked first and so
pivots. See also Bixby and Saltzman (1994), and Schork and Gondzio (2020).
"""

import numpy as np

from largeopt.linalg.arrays import Indices
from largeopt.linalg.kernels.jit import in_place
from largeopt.lp.simplex import lu, tableau
from largeopt.lp.simplex.ratio_tests import (
    Breakpoints,
    dual_breakpoints,
    harris,
    primal_breakpoints,
)
from largeopt.lp.simplex.tableau import Tableau, Tolerances, Variables


@in_place
def push_primal(
    t: Tableau, v: Variables, b: Breakpoints, tolerances: Tolerances, superbasic: Indices
) -> int:
    """Returns how many of the variables were pushed before fresh factors were needed."""
    factors, basic = t.factors, t.factors.columns
    for done, j in enumerate(superbasic):
        if lu.is_spent(factors.lu):
            return done
        tableau.find_column(t, j)
        sign = 1.0 if v.upper[j] - v.x[j] < v.x[j] - v.lower[j] else -1.0
        target = v.upper[j] if sign > 0 else v.lower[j]
        count = primal_breakpoints(b, v, basic, t.column, sign, tolerances.pivot)
        if count == 0 and abs(target) == np.inf:
            sign, count = 1.0, primal_breakpoints(b, v, basic, t.column, 1.0, tolerances.pivot)
        k = harris(b, 0, count, tolerances.harris, abs(target - v.x[j]))
        if k < 0:
            target = target if abs(target) < np.inf else 0.0  # The region holds a whole line.
            tableau.move_basics(factors, v.x, t.column, target - v.x[j])
            v.x[j] = target
            continue
        p = b.places[k]
        leaving, alpha = basic[p], t.column.values[p]
        tableau.find_inverse_row(t, p)
        in_row = tableau.column_dot(t.columns, factors.pivot_of_row, j, t.inverse_row.values)
        if factors.lu.counts[lu.UPDATES] and not tableau.is_accurate(factors.lu, in_row, alpha):
            return done
        step = sign * max(b.rooms[k], 0.0) / b.rates[k]
        tableau.move_basics(factors, v.x, t.column, step)
        v.x[j] += step
        v.x[leaving] = v.lower[leaving] if sign * alpha > 0 else v.upper[leaving]
        tableau.exchange(factors, v, p, j, alpha)
    return superbasic.size


@in_place
def push_dual(
    t: Tableau, v: Variables, b: Breakpoints, tolerances: Tolerances, places: Indices
) -> int:
    """`places` are the pivots of the basic variables whose z is not zero."""
    factors = t.factors
    for done, p in enumerate(places):
        if lu.is_spent(factors.lu):
            return done
        leaving = factors.columns[p]
        tableau.find_inverse_row(t, p)
        tableau.find_row(t)
        sign = 1.0 if v.z[leaving] > 0 else -1.0
        count = dual_breakpoints(b, v, t.row, sign, tolerances.pivot)
        k = harris(b, 0, count, tolerances.harris, abs(v.z[leaving]))
        if k < 0:
            tableau.move_duals(v, t.row, leaving, v.z[leaving])
            continue
        entering = b.places[k]
        tableau.find_column(t, entering)
        alpha, in_row = t.column.values[p], t.row.values[entering]
        if not tableau.is_accurate(factors.lu, in_row, alpha):
            if factors.lu.counts[lu.UPDATES]:
                return done
            v.z[leaving] = 0.0  # The simplex method will have to mend it.
            continue
        tableau.move_duals(v, t.row, leaving, sign * max(b.rooms[k], 0.0) / b.rates[k])
        tableau.exchange(factors, v, p, entering, alpha)
    return places.size
