"""From a point that is nearly optimal to a basis that is."""

import numpy as np

from largeopt.core.limits import Limits
from largeopt.linalg.arrays import Mask, Vector
from largeopt.lp.model import Solution
from largeopt.lp.simplex.pushes import push_dual, push_primal
from largeopt.lp.simplex.state import BasicSolution
from largeopt.lp.simplex.tableau import Tolerances
from largeopt.lp.simplex.triangular import Triangle

TOLERANCES = Tolerances(primal=0.0, dual=0.0, harris=1e-8, pivot=1e-7)
BATCH = 2000  # pushes between two looks at the clock


def cross_over(
    state: BasicSolution, point: Solution, limits: Limits, is_basic: Mask | None = None
) -> None:
    """Starts from the basis that is given, which need not fit the point, or else chooses one."""
    v, form = state.variables, state.form
    x, z = form.scaled(point)
    is_held = _make_complementary(x, z, form.lower, form.upper)
    distance = np.minimum(x - form.lower, form.upper - x)
    v.x[:], v.z[:] = x, z
    v.is_basic[:] = _crash(state, distance) if is_basic is None else is_basic
    state.refactor()
    v.lower[is_held] = v.upper[is_held] = x[is_held]
    push_superbasics(state, limits)
    v.lower[:], v.upper[:] = form.lower, form.upper
    _push_duals(state, limits)


def _make_complementary(x: Vector, z: Vector, lower: Vector, upper: Vector) -> Mask:
    """Of each distance to a bound and its dual, the smaller goes. Returns where z is left."""
    np.clip(x, lower, upper, out=x)
    bound = np.where(z > 0, lower, upper)
    is_held = np.abs(x - bound) < np.abs(z)
    x[is_held], z[~is_held] = bound[is_held], 0.0
    for side in lower, upper:
        np.copyto(x, side, where=np.abs(x - side) < 1e-12)
    return is_held


def _crash(state: BasicSolution, distance: Vector) -> Mask:
    """A triangular basis, of as many variables between their bounds as can readily be had."""
    preference = np.minimum(distance, 1e8) ** 0.125
    triangle = Triangle(state.form.rows, state.form.columns, distance > 0).by_crash(preference)
    is_basic = np.append(np.zeros(state.n, bool), triangle.rows.is_open)
    is_basic[triangle.columns.order[: triangle.size]] = True
    return is_basic


def push_superbasics(state: BasicSolution, limits: Limits) -> bool:
    """Whether there were any. Those furthest from their bounds go first, as they are the likeliest
    to stay basic."""
    v = state.variables
    distance = np.minimum(v.x - v.lower, v.upper - v.x)
    waiting = np.flatnonzero((distance > 0) & ~v.is_basic)
    if not waiting.size:
        return False
    waiting = waiting[np.argsort(-distance[waiting], kind="stable")]
    while waiting.size:
        limits.check_time()
        done = push_primal(state.tableau, v, state.breakpoints, TOLERANCES, waiting[:BATCH])
        if done < min(BATCH, waiting.size):
            state.refactor()
        waiting = waiting[done:]
    return True


def _push_duals(state: BasicSolution, limits: Limits) -> None:
    v = state.variables
    while True:
        basic = state.tableau.factors.columns
        places = np.flatnonzero(basic >= 0)
        waiting = places[v.z[basic[places]] != 0]
        if not waiting.size:
            return
        limits.check_time()
        waiting = waiting[np.argsort(-np.abs(v.z[basic[waiting]]), kind="stable")[:BATCH]]
        if push_dual(state.tableau, v, state.breakpoints, TOLERANCES, waiting) < waiting.size:
            state.refactor()
