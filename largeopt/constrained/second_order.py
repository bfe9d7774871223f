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
from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.solve import Stop, System
from largeopt.linalg.operators import (
    DenseOperator,
    DiagonalOperator,
    Operator,
    has_entries,
    row_sizes,
)
from largeopt.linalg.spaces.space import Space

MOST_UNKNOWNS, MOST_DIRECTIONS = 100, 10
MOST_ESCAPES = 3
MOST_CG_STEPS = 60  # enough for a mass matrix
NEAR = 1e-3  # A bound this near counts as holding, so that no probe crosses one.
PROBE, LEAP = 1e-4, 0.1  # relative to x
SHORTEST, TRIED = 1e-8, 1e-4  # step that shows a direction, and its share along a tangent
AGREED = 0.1  # difference of a measured curvature from the model's, relative to that
INVERSE_STEPS, FAINTLY = 12, 1e-8  # The second is a curvature that counts, relative to its terms.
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
    """A factor of the KKT matrix that needs no shift shows that there is no negative curvature
    along the constraints. If it needs one, or there is no factor, a direction is looked for."""
    point, linear = state.point, linear_of(problem)
    if not state.curvature.is_exact:
        return None
    hessian, examined = state.curvature.near(problem, point), linear.examined
    is_unshifted = examined is not None and examined.x is point.x and not examined.shift
    if is_unshifted and (not linear.description.startswith("minres") or _is_convex(hessian)):
        return None
    with suppress(EvaluationFailed):
        model = KktModel(problem, point, hessian, state.units, stuck=False)
        if model.system.is_direct and not model.system.shift:
            return None
        sizes = constrained(problem).scales.for_probes(point.x)
        direction = _least_curved(model, probing_direction(problem.space, 0) * sizes)
        direction /= np.abs(direction / sizes).max() or 1.0
        image = hessian.times(direction) + model.system.plain.sigma * direction
        terms = inner(np.abs(direction), row_sizes(hessian, direction) + np.abs(point.g))
        if inner(direction, image) < -FAINTLY * terms:
            linear.choice.turn_to_factor()  # Without inertia, steps may lead back to the saddle.
            return _lower_of(problem, point, LEAP * direction)
    return None


def _least_curved(model: KktModel, start: Vector) -> Vector:
    """A tangent, by Rayleigh–Ritz in the Krylov space of the KKT matrix's inverse."""
    system, weights = model.system, model.system.units.curvature
    basis: list[Vector] = []
    tangents: list[Vector] = []
    reduced = np.zeros((INVERSE_STEPS, INVERSE_STEPS))
    for k in range(INVERSE_STEPS):
        whole = inner(start, weights * start)
        for known in basis:
            start = start - inner(known, weights * start) * known
        if not (left := inner(start, weights * start)) > FAINTLY * whole:
            break
        basis.append(start / np.sqrt(left))
        start = system.solve(weights * basis[-1], np.zeros(system.plain.m))[0] * model.is_free
        tangents.append(start)
        image = model.hessian.times(start) + system.plain.sigma * start
        reduced[k, : k + 1] = [inner(image, tangent) for tangent in tangents]
    weighting = np.linalg.eigh(reduced[: len(basis), : len(basis)])[1][:, 0]
    return np.asarray(weighting @ np.array(tangents))


def _is_convex(hessian: Operator) -> bool:
    """Whether its diagonal dominates, or CG solves with it and meets no negative curvature."""
    if (diagonal := hessian.diagonal()) is None or diagonal.min() < 0:
        return False
    if (2 * diagonal >= (1 - FAINTLY) * row_sizes(hessian, np.ones(diagonal.size))).all():
        return True
    space = Space(diagonal.size)
    rhs = np.sqrt(diagonal) * space.random(0)
    solve = ConjugateGradients(
        System(space, hessian, rhs, FAINTLY * space.residual_norm(rhs), MOST_CG_STEPS)
    )
    solve.run(DiagonalOperator(1 / np.where(diagonal > 0, diagonal, 1.0)))
    return solve.stop == Stop.CONVERGED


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
