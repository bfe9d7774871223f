"""Leaving a KKT point that is a saddle or a maximum along the constraints."""

from contextlib import suppress

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpotrf

from largeopt.constrained.kkt.system import linear_of
from largeopt.constrained.kkt_model import KktModel
from largeopt.constrained.objective import constrained
from largeopt.constrained.state import ConstrainedMethod, ConstrainedState, start_afresh
from largeopt.core.noise import probing_direction
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.linalg.arrays import Matrix, Vector, inner
from largeopt.linalg.operators import DenseOperator, Operator, has_entries, row_sizes
from largeopt.linalg.spaces.space import Space

MOST_UNKNOWNS, MOST_DIRECTIONS = 100, 10
MOST_ESCAPES = 3
NEAR = 1e-3  # A bound this near counts as holding, so that no probe crosses one.
PROBE, LEAP = 1e-4, 0.1  # relative to x
SHORTEST, TRIED = 1e-8, 1e-4  # step that shows a direction, and its share along a tangent
AGREED = 0.1  # difference of a measured curvature from the model's, relative to that
INVERSE_STEPS, FAINTLY = 20, 1e-8  # The second is a curvature that counts, relative to its terms.
CLEARLY = 1e-2  # negative: a curvature, relative to the largest or to the gradient


def escape(method: ConstrainedMethod, problem: Problem, state: ConstrainedState) -> bool:
    """The last checks before a success. If there is a way down, the method starts again there."""
    objective = constrained(problem)
    objective.check_jacobian(state.point)
    if state.escapes >= MOST_ESCAPES or (x := _way_down(problem, state)) is None:
        return False
    try:
        point = objective.evaluate(method.first_x(x, objective.bounds, state.units.x))
    except EvaluationFailed:
        return False
    start_afresh(method, problem, state, point)
    state.escapes += 1
    return True


def _way_down(problem: Problem, state: ConstrainedState) -> Vector | None:
    """A point along a tangent of negative curvature. It costs a gradient for each tangent, unless
    one that mixes them all shows the method's own curvature to be right."""
    point, units = state.point, state.units
    if point.x.size > MOST_UNKNOWNS:
        return _by_inertia(problem, state)
    objective, y = constrained(problem), point.details.y
    model = state.curvature.near(problem, point)
    if (
        state.curvature.is_exact
        and isinstance(model, DenseOperator)
        and not dpotrf(model.matrix)[1]
    ):
        return None  # It is definite along every direction.
    sizes = objective.scales.for_probes(point.x)
    tangents = _untried(problem, _tangents(problem, point, sizes), sizes) * sizes
    if not 0 < len(tangents) <= MOST_DIRECTIONS:
        return _by_inertia(problem, state) if len(tangents) else None
    with suppress(EvaluationFailed):
        here = point.g + point.details.jacobian.transposed_times(y)

        def curvatures(along: Vector) -> Vector:
            near = objective.lagrangian_gradient(objective.moved(point.x, PROBE, along), y)
            return np.asarray(tangents @ (near - here) / PROBE)

        reduced = np.array([tangents @ model.times(t) for t in tangents])
        if not state.curvature.is_exact:
            mixture = probing_direction(Space(len(tangents)), 0)
            measured, foreseen = curvatures(mixture @ tangents), mixture @ reduced
            if (np.abs(measured - foreseen) <= AGREED * np.abs(foreseen)).all():
                return None
            others = np.reshape([curvatures(t) for t in tangents[1:]], (-1, len(tangents)))
            reduced = np.vstack([(measured - mixture[1:] @ others) / mixture[0], others])
        values, vectors = np.linalg.eigh((reduced + reduced.T) / 2)
        steepness = max(np.abs(point.g * sizes).max(), min(units.f, 1.0) * units.length(sizes))
        if values[0] < -CLEARLY * max(values[-1], steepness):
            return objective.moved(point.x, LEAP, vectors[:, 0] @ tangents)
    return None


def _by_inertia(problem: Problem, state: ConstrainedState) -> Vector | None:
    """A KKT matrix that needs no shift has no negative curvature along the constraints. If it needs
    one, inverse iteration with it finds the direction. Without a factor there is no inertia, and
    the iteration is always tried."""
    point, units, linear = state.point, state.units, linear_of(problem)
    if not state.curvature.is_exact:
        return None
    hessian, examined = state.curvature.near(problem, point), linear.examined
    is_unshifted = examined is not None and examined.x is point.x and not examined.shift
    if is_unshifted and (not linear.description.startswith("minres") or _is_dominant(hessian)):
        return None
    with suppress(EvaluationFailed):
        model = KktModel(problem, point, hessian, units, stuck=False)
        system, objective = model.system, constrained(problem)
        sizes = objective.scales.for_probes(point.x)
        direction = probing_direction(problem.space, 0) * sizes
        for _ in range(INVERSE_STEPS):
            direction = system.solve(units.curvature * direction, 0 * point.details.c)[0]
            direction *= model.is_free
            if not (system.shift and (length := np.abs(direction / sizes).max())):
                return None
            direction /= length
            image = hessian.times(direction)
            curvature = inner(direction, image + system.plain.sigma * direction)
            terms = inner(np.abs(direction), row_sizes(hessian, direction) + np.abs(point.g))
            if curvature < -FAINTLY * terms:
                return _lower_of(problem, point, LEAP * direction)
    return None


def _is_dominant(hessian: Operator) -> bool:
    """A matrix whose diagonal is has no negative curvature at all."""
    diagonal = hessian.diagonal()
    sizes = row_sizes(hessian, np.ones(hessian.shape[0]))
    return diagonal is not None and bool((2 * diagonal >= (1 - FAINTLY) * sizes).all())


def _lower_of(problem: Problem, point: Point, step: Vector) -> Vector | None:
    """An end of the step, if the Lagrangian is lower there. A bound may block one or both."""
    objective, (c, _, y, _) = constrained(problem), point.details
    for length in 1.0, -1.0, 0.1, -0.1:
        x = objective.moved(point.x, length, step)
        with suppress(EvaluationFailed):
            trial = objective.value(x)
            if trial.f + inner(y, trial.details - c) < point.f - objective.rounding(point.f):
                return objective.moved(point.x, 0.99 * length, step)  # x itself has been evaluated.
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
    rows = jacobian.matrix @ unit if has_entries(jacobian) else jacobian @ unit
    normals = np.vstack([unit, rows * sizes])
    lengths = np.linalg.norm(normals, axis=1) + 1e-300
    room = np.append(
        np.minimum(point.x - objective.bounds.lower, objective.bounds.upper - point.x) / sizes,
        np.minimum(c - objective.constraints.lower, objective.constraints.upper - c),
    )
    holding = (normals / lengths[:, None])[room <= NEAR * lengths]
    return np.asarray(scipy.linalg.null_space(holding, 1e-6).T) if holding.size else unit
