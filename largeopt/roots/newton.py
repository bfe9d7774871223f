"""Newton–Krylov with a line search, and pseudo-transient continuation where that fails.

A step solves (J + D/δ)s = −F by GMRES, where D is J's diagonal. Newton's method has δ = ∞. With a
finite δ the step is one of implicit Euler on D·dx/dt = −F, which follows the flow to its steady
state past the minima of ‖F‖ that stop a line search (Kelley and Keyes 1998). δ is as long as the
linear model stays good for.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import FEW, Problem, Stall
from largeopt.linalg.arrays import EPS, Matrix, Vector
from largeopt.linalg.composite.held import shifted
from largeopt.linalg.krylov.gmres import Gmres
from largeopt.linalg.krylov.solve import Stop, System
from largeopt.linalg.operators import DenseOperator, OpaqueOperator, Operator, row_sizes
from largeopt.linalg.precond.kinds import described
from largeopt.linalg.spaces.space import Space
from largeopt.roots.residual import mean_eigenvalue, norm, row_weights
from largeopt.typing import Fields

LOOSEST, TIGHTEST = 0.03, 1e-5  # forcing terms
MOST_KRYLOV_STEPS = 2000
LOST = 1e-8  # A step this short, relative to x, that does not lower the residual has met its noise.

SUFFICIENT, MOST_BACKTRACKS = 1e-4, 25
SHORT = 0.3  # A line search has failed once it is cut this short so many times in a row.
SHORT_STEPS_BORNE, SHORT_STEPS_BORNE_IF_DENSE = 3, 100

FIRST_TIME_STEP, SHORTEST_TIME_STEP = 10.0, 1e-6
MODEL_ERROR, LARGEST_MODEL_ERROR = 0.8, 2.0  # that is aimed at, and that is accepted
GROWTH = 5.0  # of δ in one step, at most
STEADY = 0.05  # With a damping term below this share of F, the step is as good as Newton's.


@dataclass
class NewtonState:
    point: Point
    weights: Vector  # of the equations, which give each the same size
    diagonal: Vector
    forcing: float = LOOSEST
    time_step: float = math.inf
    short_steps: int = 0

    saved = {
        "point": "point",
        "weights": "weights",
        "diagonal": "diagonal",
        "forcing": "forcing",
        "time_step": "time_step",
        "short_steps": "short_steps",
    }


class _Step(NamedTuple):
    """A solution of the linear model, and what the Jacobian has shown on the way."""

    space: Space
    s: Vector
    left: float  # the share of the residual that GMRES has left
    weights: Vector
    diagonal: Vector

    def size(self, residual: Vector) -> float:
        return norm(self.space, self.weights * residual)


@dataclass(frozen=True)
class NewtonKrylov:
    name = "newton-krylov"

    def start(self, problem: Problem, point: Point) -> NewtonState:
        return NewtonState(point, np.empty(0), np.empty(0))

    def step(self, problem: Problem, state: NewtonState) -> None:
        try:
            if state.time_step == math.inf:
                step = _solved(problem, state, math.inf, state.weights, state.diagonal)
                if not _by_line_search(problem, state, step):
                    _by_continuation(problem, state, FIRST_TIME_STEP, step.weights, step.diagonal)
            else:
                _by_continuation(problem, state, state.time_step, state.weights, state.diagonal)
        except EvaluationFailed:  # of the Jacobian
            raise Stall(-state.point.g) from None

    def escape(self, problem: Problem, state: NewtonState) -> bool:
        return False

    def report(self, problem: Problem, state: NewtonState) -> Fields:
        return described(problem.preconditioning)


def _solved(
    problem: Problem, state: NewtonState, time_step: float, weights: Vector, diagonal: Vector
) -> _Step:
    point = state.point
    jacobian = problem.hessian.at(point)
    if not (isinstance(jacobian, OpaqueOperator) and problem.space.total(weights.size)):
        weights, diagonal = _scales(problem, point, jacobian)
    matrix = jacobian if time_step == math.inf else shifted(jacobian, diagonal / time_step)
    s, left = solved(problem, point.x, matrix, -point.g, weights, state.forcing)
    if isinstance(jacobian, OpaqueOperator) and jacobian.recovered:
        weights, diagonal = _scales(problem, point, jacobian.recovered)
    return _Step(problem.space, s, left, weights, diagonal)


def solved(
    problem: Problem, x: Vector, matrix: Operator, rhs: Vector, weights: Vector, forcing: float
) -> tuple[Vector, float]:
    """By GMRES. The second is the share of the weighted right side that is left."""
    size = norm(problem.space, weights * rhs) or 1.0  # A right side of size 1 can be squared.
    check_time = problem.limits.check_time
    system = System(
        problem.space, matrix, rhs / size, forcing, MOST_KRYLOV_STEPS, check_time=check_time
    )
    gmres = Gmres(system, weights)
    try:
        problem.preconditioning.solve(gmres, x)
    finally:
        problem.ncg += gmres.steps
    return size * gmres.x, 1.0 if gmres.stop == Stop.NOT_FINITE else gmres.residual_norm


def _scales(problem: Problem, point: Point, jacobian: Operator) -> tuple[Vector, Vector]:
    """The weights, and the diagonal. An operator is taken to have a constant one."""
    sizes = problem.objective.scales.for_probes(point.x)
    space, weights = problem.space, row_weights(problem.space, row_sizes(jacobian, sizes))
    if (diagonal := jacobian.diagonal()) is None:
        p = sizes * space.random(0)
        diagonal = np.full(p.size, mean_eigenvalue(space, jacobian, p))
    return weights, diagonal


def _by_line_search(problem: Problem, state: NewtonState, step: _Step) -> bool:
    """Returns whether it has moved."""
    old, t = state.point, 1.0
    sizes = problem.objective.scales.for_probes(old.x)
    is_short = step.left <= LOOSEST and problem.space.all(np.abs(step.s) <= LOST * sizes)
    before, jacobian = step.size(old.g), problem.hessian.at(old)
    is_dense = isinstance(jacobian, DenseOperator) and old.x.size <= FEW
    shortened = _DampedPath(problem, old, step) if is_dense else lambda t: t * step.s
    for _ in range(MOST_BACKTRACKS if step.left < 1 else 0):
        new = _tried(problem, old.x + (step.s if t == 1 else shortened(t)))
        ratio = math.inf if new is None else step.size(new.g) / before
        if new is not None and ratio <= 1 - SUFFICIENT * t:
            _accept(state, new, step, ratio)
            state.short_steps = state.short_steps + 1 if t < SHORT or ratio > 1 - SHORT * t else 0
            if state.short_steps >= (SHORT_STEPS_BORNE_IF_DENSE if is_dense else SHORT_STEPS_BORNE):
                state.time_step, state.short_steps = FIRST_TIME_STEP, 0
            return True
        if is_short:
            raise Stall(step.s)
        t *= min(max(t / (min(ratio, 1e10) ** 2 + 2 * t - 1), 0.1), 0.5)  # by a parabola
    return False


class _DampedPath:
    """Levenberg and Marquardt's steps, which turn downhill as they shorten. Where J is nearly
    singular, Newton's direction gets nowhere however short it is."""

    def __init__(self, problem: Problem, point: Point, step: _Step) -> None:
        self.jacobian, self.point, self.step = problem.hessian.at(point), point, step
        self.sizes = problem.objective.scales.for_probes(point.x)

    @cached_property
    def _svd(self) -> tuple[Matrix, Vector, Matrix]:
        return np.linalg.svd(self.step.weights[:, None] * self.jacobian.matrix * self.sizes)

    def __call__(self, t: float) -> Vector:
        """About t times as long as Newton's."""
        left, values, right = self._svd
        dampings = np.geomspace(EPS**2, 1 / EPS**2, 400)[:, None]
        steps = -(self.step.weights * self.point.g) @ left * values / (values**2 + dampings)
        lengths = np.abs(steps).sum(axis=1)
        return np.asarray(self.sizes * (steps[np.argmax(lengths <= t * lengths[0])] @ right))


def _by_continuation(
    problem: Problem, state: NewtonState, time_step: float, weights: Vector, diagonal: Vector
) -> None:
    old = state.point
    while time_step >= SHORTEST_TIME_STEP:
        step = _solved(problem, state, time_step, weights, diagonal)
        damping, before = diagonal * step.s / time_step, step.size(old.g)
        if (new := _tried(problem, old.x + step.s)) is None:
            error = math.inf
        elif (error := step.size(new.g + damping) / before) <= LARGEST_MODEL_ERROR:
            _accept(state, new, step, 1.0)
            is_steady = step.size(damping) <= STEADY * before and error <= MODEL_ERROR
            growth = min(math.sqrt(MODEL_ERROR / (error or 1e-300)), GROWTH)
            state.time_step = math.inf if is_steady else time_step * growth
            return
        time_step *= max(math.sqrt(MODEL_ERROR / error), 1 / GROWTH**2)
    raise Stall(-old.g)


def _accept(state: NewtonState, new: Point, step: _Step, ratio: float) -> None:
    """The forcing term is Eisenstat and Walker's choice 2."""
    state.point, state.weights, state.diagonal = new, step.weights, step.diagonal
    state.forcing = min(max(0.9 * ratio * ratio, TIGHTEST), LOOSEST)


def _tried(problem: Problem, x: Vector) -> Point | None:
    with suppress(EvaluationFailed):
        return problem.objective.evaluate(x)
    return None
