"""Feasibility restoration: least squares on the constraints' excess, within the bounds."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.sparse as sp

from largeopt.constrained.objective import constrained
from largeopt.constrained.units import Units
from largeopt.core.driver import run
from largeopt.core.limits import pass_on_halt
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem, Stall
from largeopt.core.result import Result
from largeopt.core.stopping.conditions import Tolerances
from largeopt.core.stopping.estimate import LAST_PLACES
from largeopt.linalg.arrays import Vector
from largeopt.linalg.operators import DenseOperator, OpaqueOperator, row_sizes
from largeopt.linalg.precond.normal import AutomaticNormal
from largeopt.linalg.spaces.box import Box
from largeopt.lsq.levenberg import LevenbergMarquardt
from largeopt.lsq.objective import SumOfSquares
from largeopt.lsq.stopping import FitConditions

GAIN = 1e-2  # The excess falls by this factor, if it can.
MOST_STEPS = 300
SHAKES = 1e-3, 0.1, 1.0, 1.0, 10.0  # of x, relative to its size
WILD = 1e8  # growth of x. A row that is nearly flat would send the fit further still.
NEGLIGIBLE = 1e-7  # excess, relative to a row's terms


def restored(
    problem: Problem, point: Point, units: Units, inside: Callable[[Vector], Vector]
) -> Point:
    """A point that is much nearer to feasible, after `inside` has had its say.

    A local minimum of the excess may be only a saddle, or one among many, so x is shaken a few
    times before the run is ended as infeasible. Raises `Stall` if there is nothing to restore.
    """
    objective, x = constrained(problem), point.x
    constraints, (c, jacobian, _, _) = objective.constraints, point.details
    terms = row_sizes(jacobian, objective.scales.for_probes(x))
    negligible = np.maximum(NEGLIGIBLE * np.minimum(terms, units.rows), LAST_PLACES * terms)
    if (np.abs(constraints.excess(c)) <= negligible).all():
        raise Stall(point.g)
    constraints.sharpen(x)  # Forward differences can be lost in the rounding of a large value.
    first = _cost(problem, c, units)
    fit = _fitted(problem, x, units, GAIN**2 * first)
    for seed, shake in enumerate(SHAKES):
        if not (fit.success and fit.cost > GAIN**2 * first):
            break
        origin = x if _is_wild(fit.x, x, units) else fit.x
        move = shake * problem.space.random(seed) * np.maximum(np.abs(origin), units.x)
        move *= np.where(objective.bounds.allows(origin + move), 1, -1)
        shaken = objective.bounds.moved(origin, 1.0, move)
        other = _fitted(problem, shaken, units, GAIN**2 * first)
        fit = other if other.cost < 0.999 * fit.cost else fit
    if fit.cost > GAIN**2 * first:
        objective.check_jacobian(point)
        is_least = fit.success or (fit.outcome == Outcome.stalled and fit.cost > first / 2)
        if (
            is_least
            and not _is_wild(fit.x, x, units)
            and (np.abs(fit.fun * units.rows) > negligible).any()
        ):
            raise Halt(
                Outcome.infeasible,
                infeasibility_message(problem, fit.fun * units.rows),
                _near(problem, point, fit.x) or point,
            )
    if not fit.cost < 0.99 * first:
        raise Stall(point.g)
    x = _drawn_back(problem, x, fit.x, units, max(fit.cost, GAIN**2 * first))
    if (new := _near(problem, point, inside(x))) is None:
        raise Stall(point.g)
    return new


def _is_wild(end: Vector, start: Vector, units: Units) -> bool:
    return units.length(end) > WILD / 2 * max(units.length(start), 1.0)


def _cost(problem: Problem, c: Vector, units: Units) -> float:
    return float(np.square(constrained(problem).constraints.excess(c) / units.rows).sum()) / 2


def _drawn_back(problem: Problem, start: Vector, end: Vector, units: Units, cost: float) -> Vector:
    """An inequality is met however far the fit overshoots it."""
    objective = constrained(problem)
    if objective.trusted_share(start, end - start, units) == 1:
        return end
    with suppress(EvaluationFailed):
        for _ in range(MOST_STEPS):
            nearer = objective.bounds.moved(start, 0.3, end - start)
            if _cost(problem, objective.constraints.values(nearer), units) > cost:
                break
            end = nearer
    return end


def infeasibility_message(problem: Problem, excess: Vector) -> str:
    name_of, sizes = constrained(problem).constraints.name_of, np.abs(excess)
    worst = [
        row
        for row in np.argsort(-sizes, kind="stable")[:3].tolist()
        if sizes[row] > 1e-3 * sizes.max()
    ]
    listed = ", ".join(f"{name_of(row)} by {sizes[row]:.3g}" for row in worst)
    return (
        f"The constraints cannot be met near here. x violates them least, and misses {listed}. "
        "If they are not convex, another start may do better."
    )


def _near(problem: Problem, old: Point, x: Vector) -> Point | None:
    """The point at x, or as far towards it as f can be evaluated."""
    for t in (1.0, 0.99, 0.9, 0.5, 0.1, 0.01):
        with suppress(EvaluationFailed):
            return problem.objective.evaluate(problem.objective.moved(x, 1 - t, old.x - x))
    return None


def _fitted(problem: Problem, x: Vector, units: Units, goal: float) -> Result:
    constraints, limits = constrained(problem).constraints, problem.limits

    def jacobian(x: Vector) -> object:
        values = constraints.values(x)
        whole = constraints.jacobian(x, values)
        weights = ((values <= constraints.lower) | (values >= constraints.upper)) / units.rows
        if isinstance(whole, DenseOperator):
            return weights[:, None] * whole.matrix
        if (entries := whole.entries()) is not None:
            scaled = entries.data * np.repeat(weights, np.diff(entries.indptr))
            matrix = sp.csr_array((scaled, entries.indices, entries.indptr), entries.shape)
            return matrix.toarray() if matrix.nnz == np.prod(matrix.shape) else matrix
        return OpaqueOperator(
            whole.shape,
            "J",
            lambda v: weights * whole.times(v),
            lambda v: whole.transposed_times(weights * v),
        )

    own, box = limits.for_inner_solve(MOST_STEPS), problem.objective.box
    if not constraints.are_linear:
        bounds, most = constrained(problem).bounds, WILD * max(units.length(x), 1.0) * units.x
        box = Box(problem.space, np.maximum(bounds.lower, -most), np.minimum(bounds.upper, most))
    squares = SumOfSquares(
        lambda x: constraints.excess(constraints.values(x)) / units.rows,
        jacobian,
        None,
        problem.space,
        own,
        box,
    )
    squares.suspect = None  # The excess has kinks.
    inner = Problem(problem.space, squares, squares, AutomaticNormal(), problem.first_matrix, own)
    rule = partial(FitConditions, tolerances=Tolerances(), discrepancy=(2 * goal) ** 0.5)
    fit = run(LevenbergMarquardt(scales=np.maximum(np.abs(x), units.x)), inner, x, rule)
    pass_on_halt(fit)
    return fit
