"""Leaving a KKT point that is a saddle or a maximum along the constraints, on a small problem."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg

from largeopt.constrained.objective import Units, constrained, start_afresh
from largeopt.core.objective import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.linalg.arrays import Matrix, Vector

MOST_UNKNOWNS, MOST_DIRECTIONS = 100, 10
MOST_ESCAPES = 3
NEAR = 1e-3  # A bound this near counts as holding, so that no probe crosses one.
PROBE, LEAP = 1e-4, 0.1  # relative to x
SHORTEST, TRIED = 1e-8, 1e-4  # step that shows a direction, and its share along a tangent
CLEARLY = 1e-2  # negative: a curvature, relative to the largest or to the gradient


def escape(method: Any, problem: Problem, state: Any) -> bool:
    """The last checks before a success. If there is a way down, the method starts again there."""
    objective = constrained(problem)
    objective.check_jacobian(state.point)
    if state.escapes >= MOST_ESCAPES or (x := _way_down(problem, state.point, state.units)) is None:
        return False
    try:
        point = objective.evaluate(method.first_x(x, objective.bounds))
    except EvaluationFailed:
        return False
    start_afresh(method, problem, state, point)
    state.escapes += 1
    return True


def _way_down(problem: Problem, point: Point, units: Units) -> Vector | None:
    """A point along a tangent of negative curvature. It costs a gradient for each tangent."""
    if point.x.size > MOST_UNKNOWNS:
        return None
    objective, y = constrained(problem), point.details.y
    sizes = objective.entry_sizes(point.x)
    tangents = _untried(problem, _tangents(problem, point, sizes), sizes) * sizes
    if not 0 < len(tangents) <= MOST_DIRECTIONS:
        return None
    with suppress(EvaluationFailed):
        here = point.g + point.details.jacobian.transposed_times(y)
        near = [
            objective.lagrangian_gradient(objective.moved(point.x, PROBE, t), y) for t in tangents
        ]
        reduced = (np.array(near) - here) @ tangents.T / PROBE
        values, vectors = np.linalg.eigh((reduced + reduced.T) / 2)
        steepness = max(np.abs(point.g * sizes).max(), min(units.f, 1.0) * sizes.max())
        if values[0] < -CLEARLY * max(values[-1], steepness):
            return objective.moved(point.x, LEAP, vectors[:, 0] @ tangents)
    return None


def _untried(problem: Problem, tangents: Matrix, sizes: Vector) -> Matrix:
    """Those that the last steps had no part in. Along the rest, a saddle would have shown."""
    steps = np.diff([x for x, _, _ in problem.trail], axis=0) / sizes
    lengths = np.linalg.norm(steps, axis=1)
    if not (len(tangents) and (real := lengths > SHORTEST).any()):
        return tangents
    _, shares, directions = np.linalg.svd(steps[real] / lengths[real, None] @ tangents.T)
    return np.asarray(directions[np.count_nonzero(shares > TRIED) :] @ tangents)


def _tangents(problem: Problem, point: Point, sizes: Vector) -> Matrix:
    """Orthonormal rows, for x divided by its sizes."""
    objective, (c, jacobian, _, _) = constrained(problem), point.details
    unit = np.eye(sizes.size)
    normals = np.vstack([unit, np.column_stack([jacobian.times(v) for v in unit * sizes])])
    lengths = np.linalg.norm(normals, axis=1) + 1e-300
    room = np.append(
        np.minimum(point.x - objective.bounds.lower, objective.bounds.upper - point.x) / sizes,
        np.minimum(c - objective.constraints.lower, objective.constraints.upper - c),
    )
    holding = (normals / lengths[:, None])[room <= NEAR * lengths]
    return np.asarray(scipy.linalg.null_space(holding, 1e-6).T) if holding.size else unit
