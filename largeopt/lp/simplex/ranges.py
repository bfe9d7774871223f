"""How far each cost and each bound can move before an optimal basis stops being one."""

import numpy as np

from largeopt.linalg.arrays import Indices, Matrix
from largeopt.linalg.kernels.jit import in_place
from largeopt.lp.simplex import tableau
from largeopt.lp.simplex.ratio_tests import Breakpoints, dual_breakpoints, primal_breakpoints
from largeopt.lp.simplex.state import BasicSolution
from largeopt.lp.simplex.tableau import Tableau, Variables

LEAST_PIVOT = 1e-11
BATCH = 500  # variables between two chances for Ctrl-C

_ENDLESS = np.array([[-np.inf], [np.inf]])


def ranges(state: BasicSolution) -> tuple[Matrix, Matrix, Matrix]:
    """The interval of each variable's cost, lower bound and upper bound, in the model's units."""
    (cost, lower, upper, x, z, is_basic), form = state.variables, state.form
    steps, pivot_of = np.empty((x.size, 2)), np.full(x.size, -1)
    pivot_of[state.tableau.factors.columns[: state.m]] = np.arange(state.m)
    for first in range(0, x.size, BATCH):
        batch = first, min(first + BATCH, x.size)
        _longest_steps(state.tableau, state.variables, state.breakpoints, pivot_of, batch, steps)

    # A nonbasic cost may move until its own reduced cost has the wrong sign.
    own = np.where([x < upper, x > lower], [-np.maximum(z, 0), -np.minimum(z, 0)], _ENDLESS)
    costs = cost + np.where(is_basic, steps.T, own)
    # A bound that holds may move as its variable can, but not past the other bound.
    reach, is_fixed = x + steps.T, lower == upper
    lowers = np.where(is_fixed, reach, np.minimum(reach, upper))
    uppers = np.where(is_fixed, reach, np.maximum(reach, lower))
    lowers = np.where(~is_basic & (x == lower), lowers, np.minimum(_ENDLESS, x))
    uppers = np.where(~is_basic & (x == upper), uppers, np.maximum(_ENDLESS, x))
    is_stuck = is_basic & is_fixed  # a redundant equation, say
    lowers, uppers = np.where(is_stuck, lower, lowers), np.where(is_stuck, upper, uppers)
    return (costs * form.dual_units).T, (lowers * form.units).T, (uppers * form.units).T


@in_place
def _longest_steps(
    t: Tableau,
    v: Variables,
    b: Breakpoints,
    pivot_of: Indices,
    batch: tuple[int, int],
    steps: Matrix,
) -> None:
    """Down and up: of a basic variable's cost, and of a nonbasic variable's value."""
    for j in range(*batch):
        if v.is_basic[j]:
            tableau.find_inverse_row(t, pivot_of[j])
            tableau.find_row(t)
        else:
            tableau.find_column(t, j)
        for side, sign in enumerate((-1.0, 1.0)):
            if v.is_basic[j]:
                count = dual_breakpoints(b, v, t.row, sign, LEAST_PIVOT)
            else:
                count = primal_breakpoints(b, v, t.factors.columns, t.column, sign, LEAST_PIVOT)
            longest = np.inf
            for k in range(count):
                longest = min(longest, max(b.rooms[k], 0.0) / b.rates[k])
            steps[j, side] = sign * longest
