"""The damped proximal Newton method (Lee, Sun and Saunders 2014)."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from largeopt.core.point import EvaluationFailed, Point, Trial
from largeopt.core.problem import Stall
from largeopt.linalg.arrays import Vector
from largeopt.linalg.spaces.box import Box
from largeopt.nonsmooth.inner import InnerSolver
from largeopt.nonsmooth.newton_system import Indefinite
from largeopt.nonsmooth.optimality import ROUNDING
from largeopt.nonsmooth.problem import PenalisedProblem
from largeopt.typing import Fields

FIRST_DAMPING, LEAST_DAMPING, MOST_REJECTIONS = 1e-3, 1e-30, 12
FORCING, LOOSEST = 0.1, 0.1  # of a subproblem's error: relative to the present one, and at most
MARGIN = 0.7  # of the tolerance, at which the last subproblem aims
ACCEPTABLE = 0.999  # share of the foreseen gain by which the model may err
STEEP = 10.0  # the same, for the change that the slopes at both ends give


@dataclass
class ProximalState:
    point: Point
    damping: float = FIRST_DAMPING
    inner: InnerSolver = field(default_factory=InnerSolver)
    steps: int = 0
    corner: Point | None = None  # the last with every entry at zero or on a bound. It may recur.

    saved = {name: name for name in ("point", "damping", "inner", "steps", "corner")}


@dataclass(frozen=True)
class ProximalNewton:
    """Each step minimises a quadratic model of the smooth part, with the exact penalty and bounds.
    The damping follows how well the model foresaw the change, as Levenberg and Marquardt's does."""

    name: str = "proximal-newton"

    def start(self, problem: PenalisedProblem, point: Point) -> ProximalState:
        return ProximalState(point)

    def step(self, problem: PenalisedProblem, state: ProximalState) -> None:
        old, damping = state.point, state.damping
        goal = max(min(FORCING * problem.error(old), LOOSEST), MARGIN * problem.tolerance)
        for attempt in range(MOST_REJECTIONS):
            with suppress(EvaluationFailed, Indefinite, FloatingPointError):
                inner, subproblem = replace(state.inner, products=0), problem.model(old, damping)
                end, foreseen = inner.minimum(subproblem, goal)
                problem.ncg += inner.products
                if found := _tried(problem, state, end.x, foreseen, is_retry=attempt > 0):
                    state.corner = old if _is_corner(old.x, subproblem.box) else state.corner
                    state.point, miss = found
                    state.damping = max(damping * min(max(3 * miss, 0.01), 2.0), LEAST_DAMPING)
                    state.inner, state.steps = inner, state.steps + 1
                    problem.renew(end.y)
                    if subproblem.hessian.diagonal() is not None or state.steps.bit_count() == 1:
                        problem.curvatures = None
                    return
            damping = max(2 * damping, FIRST_DAMPING) * 2.0**attempt
        raise Stall(-old.projected)

    def escape(self, problem: PenalisedProblem, state: ProximalState) -> bool:
        return False

    def report(self, problem: PenalisedProblem, state: ProximalState) -> Fields:
        inner = "semismooth newton" if state.inner.stiffness else "accelerated gradient"
        return problem.described(state.point) | {"subproblems": inner}


def _is_corner(x: Vector, box: Box | None) -> bool:
    return not (x if box is None else (x != 0) & (box.lower < x) & (x < box.upper)).any()


def _tried(
    problem: PenalisedProblem, state: ProximalState, x: Vector, foreseen: float, is_retry: bool
) -> tuple[Point, float] | None:
    """The new point if it is acceptable, with the model's error as a share of the gain."""
    objective, norm, old = problem.objective, problem.norm, state.point
    if problem.space.all(x == old.x):
        return old, 0.0
    known = state.corner if state.corner and np.array_equal(x, state.corner.x) else None
    before = problem.measured(old).penalty
    trial = Trial(x, known.f, None) if known else objective.value(x)
    gain = abs(foreseen + norm.value(x) - before)
    rounding = objective.rounding(old.f) + ROUNDING * before
    if is_retry and gain < rounding:  # Damping has only hidden the model's fault.
        return None
    if (miss := max(trial.f - old.f - foreseen - rounding, 0.0) / (gain or 1e-300)) >= ACCEPTABLE:
        return None
    new = known or objective.differentiate(trial)
    # Next to a pole, as of a logarithm, the value can pass while the slope is far from the model's.
    by_slopes = problem.space.dot(old.g + new.g, x - old.x) / 2
    is_steep = by_slopes - foreseen > STEEP * (gain + rounding) and not objective.is_differenced
    return None if is_steep else (new, miss)
