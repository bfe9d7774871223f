"""Feasibility polishing (Applegate and others 2025).

The objective settles long before the last few rows and columns do. Feasibility alone is a much
easier problem, and from a point that nearly has it, reaching it moves the objective little.
"""

from collections.abc import Callable

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.lp.model import Model
from largeopt.lp.pdhg.checks import Check, Monitor
from largeopt.lp.pdhg.iteration import Point
from largeopt.lp.pdhg.method import Halpern, State
from largeopt.lp.verdicts.checks import Errors

FIRST = 512  # iterations
IN_OCTAVE = 4
SHARE = 0.0625  # of the iterations so far, for x and again for y
_BALANCED = Errors(1.0, 1.0, 1.0)


def is_due(check: Check, tol: float) -> bool:
    """When the gap has closed, and so many times in each doubling of the iterations."""
    nit = check.state.nit
    return nit >= FIRST and nit // (nit & -nit) < 2 * IN_OCTAVE and check.errors.gap <= tol


def polished(monitor: Monitor, check: Check) -> tuple[Point, Errors]:
    main, tol, point, errors = monitor.method, monitor.tol, check.image, check.errors
    weights, budget = check.state.weights, SHARE * check.state.nit
    if errors.primal > tol:
        method = main.on(primal_feasibility(main.model))
        first = method.start(point.x, np.zeros_like(point.y), weights)
        point = _feasible(monitor, method, first, budget, 0, lambda p: check.image._replace(x=p.x))
        errors = monitor.errors(point)
    if errors.primal <= tol < errors.dual:
        method, kept = main.on(_dual_feasibility(main.model, point.x)), point
        first = method.start(np.zeros_like(point.x), point.y, weights)
        point = _feasible(monitor, method, first, budget, 1, lambda p: kept._replace(y=p.y))
        errors = monitor.errors(point)
    return point, errors


def _feasible(
    monitor: Monitor,
    method: Halpern,
    state: State,
    budget: float,
    kind: int,
    whole: Callable[[Point], Point],
) -> Point:
    """Iterates until that `kind` of error is small in the `whole` point, or the budget is spent."""
    while True:
        state = monitor.advance(method, state)
        point = whole(image := method.image(state))
        if state.nit >= budget or monitor.errors(point)[kind] <= monitor.tol / 2:
            return point
        state = method.reviewed(state, image, _BALANCED)


def primal_feasibility(model: Model) -> Model:
    return model._replace(c=np.zeros(model.c.size), Q=None)


def _dual_feasibility(model: Model, x: Vector) -> Model:
    """Its duals are the y whose reduced costs at x have signs that the bounds allow. As in the
    checks, a bound that is further off than zero allows none."""
    reach = np.abs(x) + 1
    return Model(
        model.c + model.curvature(x),
        model.A,
        np.where(np.isinf(model.row_lower), -np.inf, 0.0),
        np.where(np.isinf(model.row_upper), np.inf, 0.0),
        np.where(x - model.lower > reach, -np.inf, 0.0),
        np.where(model.upper - x > reach, np.inf, 0.0),
        ranks=model.ranks,
    )
