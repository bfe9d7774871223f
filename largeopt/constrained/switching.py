"""SQP, with the interior point behind it. It is the default for a small problem or a warm start.

SQP takes about half the evaluations, and the interior point copes better with degenerate points.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from largeopt.constrained.curvature import MOST_REFITTED, Curvature
from largeopt.constrained.interior import InteriorPoint, InteriorState
from largeopt.constrained.objective import constrained
from largeopt.constrained.sqp import Sqp, SqpState
from largeopt.constrained.units import Units
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem, Stall
from largeopt.linalg.operators import has_entries
from largeopt.typing import Fields

# These go by whether the Hessians are exact. If so, the interior point is the quicker much sooner.
MOST_ROWS = {False: 200, True: 40}  # unknowns and constraints together
STEPS, STEPS_FOR_EACH = {False: 80, True: 15}, {False: 4, True: 1}  # of SQP, and for each unknown
WARM_STEPS = 10  # on a larger problem, from an earlier solution
MOST_FOR_QPS = 1000  # unknowns. Past them one QP costs about as much as the whole interior point.
_SQP_MAY_HAVE_STRAYED = Outcome.infeasible, Outcome.numerical_error, Outcome.bad_derivative


@dataclass
class SwitchingState:
    point: Point
    sqp: SqpState
    interior: InteriorState
    steps_left: int  # for SQP
    is_handed_over: bool = False

    saved = {
        "point": "point",
        "sqp": "sqp",
        "interior": "interior",
        "steps_left": "steps_left",
        "is_handed_over": "is_handed_over",
    }

    @property
    def running(self) -> SqpState | InteriorState:
        return self.interior if self.is_handed_over else self.sqp

    @property
    def curvature(self) -> Curvature:
        return self.running.curvature

    @property
    def units(self) -> Units:
        return self.running.units


@dataclass(frozen=True)
class SqpThenInteriorPoint:
    sqp: Sqp = field(default_factory=Sqp)
    interior: InteriorPoint = field(default_factory=InteriorPoint)

    name = "sqp"

    def start(self, problem: Problem, point: Point) -> SwitchingState:
        states = self.sqp.start(problem, point), self.interior.start(problem, point)
        is_exact, steps = states[0].curvature.is_exact, 0
        if _is_small(point, is_exact):
            steps = STEPS[is_exact] + STEPS_FOR_EACH[is_exact] * point.x.size
        elif is_exact and constrained(problem).warm_start:
            steps = WARM_STEPS
        steps *= has_entries(point.details.jacobian)
        return SwitchingState(point, *states, steps)

    def step(self, problem: Problem, state: SwitchingState) -> None:
        origin = self._by_sqp(problem, state) if state.steps_left > 0 else state.point
        if origin is None:
            return
        if state.is_handed_over:
            interior, state.interior.point = state.interior, origin
        else:
            interior = self._handed_over(problem, origin, state.units)
        self.interior.step(problem, interior)
        state.point, state.interior = interior.point, interior
        state.steps_left, state.is_handed_over = 0, True

    def _by_sqp(self, problem: Problem, state: SwitchingState) -> Point | None:
        """None if it took a step, or else where the interior point should begin."""
        state.sqp.point = state.point
        solves_qps = state.point.x.size <= MOST_FOR_QPS
        try:
            replace(self.sqp, solves_qps=solves_qps).step(problem, state.sqp)
        except Stall:
            return state.point if solves_qps else state.interior.point
        except Halt as halt:
            if halt.outcome not in _SQP_MAY_HAVE_STRAYED:
                raise
            return state.interior.point  # which is still the start
        state.point, state.steps_left = state.sqp.point, state.steps_left - 1
        return None

    def _handed_over(self, problem: Problem, point: Point, units: Units) -> InteriorState:
        objective = constrained(problem)
        if objective.warm_start_at(point):
            return self.interior.start(problem, point)
        x = self.interior.first_x(point.x, objective.bounds, units.x)
        try:
            point = point if (x == point.x).all() else objective.evaluate(x)
        except EvaluationFailed:
            raise Stall(point.g) from None
        return self.interior.start(problem, point)

    def escape(self, problem: Problem, state: SwitchingState) -> bool:
        method, own = self._running(state)
        own.point = state.point
        has_moved: bool = method.escape(problem, own)
        state.point = own.point
        return has_moved

    def report(self, problem: Problem, state: SwitchingState) -> Fields:
        method, own = self._running(state)
        return {"method": method.name, **method.report(problem, own)}

    def _running(self, state: SwitchingState) -> tuple[Any, Any]:
        return (self.interior, state.interior) if state.is_handed_over else (self.sqp, state.sqp)


def _is_small(point: Point, is_exact: bool) -> bool:
    n, m = point.x.size, point.details.c.size
    return bool(n <= MOST_REFITTED and n + m <= MOST_ROWS[is_exact])
