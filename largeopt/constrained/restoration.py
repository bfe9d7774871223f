"""Feasibility restoration: least squares on the constraints' excess, within the bounds."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.sparse as sp

from largeopt.constrained.elastic import elastic_solution
from largeopt.constrained.objective import constrained
from largeopt.constrained.state import ConstrainedMethod
from largeopt.constrained.stopping import infeasibility_message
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
from largeopt.linalg.operators import DenseOperator, OpaqueOperator, has_entries, row_sizes
from largeopt.linalg.precond.normal import AutomaticNormal
from largeopt.linalg.spaces.box import Box
from largeopt.lsq.levenberg import LevenbergMarquardt
from largeopt.lsq.objective import SumOfSquares
from largeopt.lsq.stopping import FitConditions

GAIN = 1e-2  # The excess falls by this factor, if it can.
MOST_STEPS = 300
SHAKES = 1e-3, 0.1, 1.0, 1.0, 10.0  # of x, relative to its size
ALIKE, MOST_MINIMA = 0.999, 3  # With more minima than this, none says much of the whole.
WILD = 1e8  # growth of x. A row that is nearly flat would send the fit further still.
NEGLIGIBLE = 1e-7  # excess, relative to a row's terms
_MANY_MINIMA = (
    "No feasible point was found. The violation has many local minima, of which x is the lowest "
    "met, so there may still be one. Try another start."
)


def restored(
    problem: Problem,
    point: Point,
    units: Units,
    inside: Callable[[Vector], Vector],
    interior: ConstrainedMethod,
) -> Point:
    """A point that is much nearer to feasible, after `inside` has had its say.

    Raises `Stall` if there is nothing to restore.
    """
    objective, x = constrained(problem), point.x
    constraints, (c, jacobian, _, _) = objective.constraints, point.details
    terms = row_sizes(jacobian, objective.scales.for_probes(x))
    negligible = np.maximum(NEGLIGIBLE * np.minimum(terms, units.rows), LAST_PLACES * terms)
    if (np.abs(constraints.excess(c)) <= negligible).all():
        raise Stall(point.g)
    constraints.sharpen(x)  # Forward differences can be lost in the rounding of a large value.
    first = _cost(problem, c, units)
    fit, minima = _least_excess(problem, point, units, GAIN**2 * first, interior)
    if fit.cost > GAIN**2 * first:
        objective.check_jacobian(point)
        is_least = fit.success or (fit.outcome == Outcome.stalled and fit.cost > first / 2)
        if (
            is_least
            and not _is_wild(fit.x, x, units)
            and (np.abs(fit.fun * units.rows) > negligible).any()
        ):
            least = _near(problem, point, fit.x) or point
            if minima > MOST_MINIMA and constraints.are_linear:  # The fits were inaccurate.
                raise Stall(point.g)
            if minima > MOST_MINIMA:
                raise Halt(Outcome.stalled, _MANY_MINIMA, least)
            raise Halt(
                Outcome.infeasible, infeasibility_message(problem, fit.fun * units.rows), least
            )
    if not fit.cost < 0.99 * first:
        raise Stall(point.g)
    x = objective.last_restored = _drawn_back(
        problem, x, fit.x, units, max(fit.cost, GAIN**2 * first)
    )
    if (new := _near(problem, point, inside(x))) is None:
        raise Stall(point.g)
    return new


def _least_excess(
    problem: Problem, point: Point, units: Units, goal: float, interior: ConstrainedMethod
) -> tuple[Result, int]:
    """The best fit, and how many minima of unlike depths were met. The first may be a saddle, or
    one among many. So the next starts are the last point that was restored, the solution of the
    elastic problem by `interior`, and x shaken."""
    objective, x = constrained(problem), point.x
    fits = [best := _fitted(problem, x, units, goal)]

    def starts() -> Iterator[Vector]:
        if objective.last_restored is not None:
            yield objective.last_restored
        if _may_relax(problem, point):
            with suppress(EvaluationFailed):
                first = objective.bounds.clipped(objective.scales.start.astype(float))
                yield elastic_solution(problem, first, units, interior)
        for seed, shake in enumerate(SHAKES):
            origin = x if _is_wild(best.x, x, units) else best.x
            move = shake * problem.space.random(seed) * np.maximum(np.abs(origin), units.x)
            move *= np.where(objective.bounds.allows(origin + move), 1, -1)
            yield objective.bounds.moved(origin, 1.0, move)

    others = starts()
    while best.success and best.cost > goal and (start := next(others, None)) is not None:
        fits.append(_fitted(problem, start, units, goal))
        best = fits[-1] if fits[-1].cost < ALIKE * best.cost else best
    depths = np.sort([fit.cost for fit in fits if fit.success])
    return best, 1 + int(np.count_nonzero(depths[:-1] < ALIKE * depths[1:]))


def _may_relax(problem: Problem, point: Point) -> bool:
    objective, (_, jacobian, y, _) = constrained(problem), point.details
    if objective.is_elastic or objective.constraints.are_linear or not has_entries(jacobian):
        return False
    with suppress(EvaluationFailed):
        return all(map(has_entries, objective.constraints.hessians(point.x, y + 1)))
    return False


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
