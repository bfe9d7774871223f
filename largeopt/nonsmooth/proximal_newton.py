"""The damped proximal Newton method (Lee, Sun and Saunders 2014)."""

import math
from contextlib import suppress
from dataclasses import dataclass

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Stall
from largeopt.linalg.arrays import EPS
from largeopt.nonsmooth.accelerated import Accelerated
from largeopt.nonsmooth.optimality import Iterate
from largeopt.nonsmooth.problem import PenalisedProblem
from largeopt.nonsmooth.semismooth import MOST_DENSE, Indefinite, Semismooth
from largeopt.nonsmooth.subproblem import Subproblem
from largeopt.typing import Fields

FIRST_DAMPING, LEAST_DAMPING, MOST_REJECTIONS = 1e-3, 1e-30, 12
FORCING, LOOSEST = 0.1, 0.1
PATIENCE = 200  # accelerated steps on one subproblem, before Newton's are weighed
PATIENCE_IF_OPAQUE = 1000
NEWTON_STEPS = 10  # for one subproblem
STEP_TIME, TIME_FOR_EACH, DUAL_SHARE = (
    5e4,
    30.0,
    0.1,
)  # of an accelerated step, in the units of `Fill`


@dataclass
class ProximalState:
    point: Point
    damping: float = FIRST_DAMPING
    lipschitz: float = 1.0
    stiffness: float = 0.0  # of the augmented Lagrangian, once it has taken over
    steps: int = 0

    saved = {
        "point": "point",
        "damping": "damping",
        "lipschitz": "lipschitz",
        "stiffness": "stiffness",
        "steps": "steps",
    }


@dataclass(frozen=True)
class ProximalNewton:
    """Each step minimises a quadratic model with the exact penalty, by accelerated proximal
    gradient steps. Once those have cost as much as semismooth Newton steps would, these take over.
    The damping follows how well the model foresaw the smooth part, as Levenberg's does."""

    name: str = "proximal-newton"

    def start(self, problem: PenalisedProblem, point: Point) -> ProximalState:
        return ProximalState(point)

    def step(self, problem: PenalisedProblem, state: ProximalState) -> None:
        old, damping = state.point, state.damping
        start, gauge, error = problem.measured(old)
        goal = max(min(FORCING * error, LOOSEST), 0.7 * problem.tolerance)
        assert problem.curvatures is not None
        for attempt in range(1, MOST_REJECTIONS + 1):
            with suppress(EvaluationFailed, Indefinite, FloatingPointError):
                parts = problem.curvatures, problem.norm, problem.objective.box, gauge
                subproblem = Subproblem(
                    start, problem.hessian.at(old), damping, *parts, problem.limits.check_time
                )
                solve = _Solve(state.lipschitz, state.stiffness)
                end, foreseen = solve.minimum(subproblem, goal)
                problem.ncg += solve.products
                new, miss = self._tried(problem, old, end, foreseen)
                if new is not None:
                    state.damping = max(damping * min(max(3 * miss, 0.01), 2.0), LEAST_DAMPING)
                    state.lipschitz, state.stiffness = solve.lipschitz, solve.stiffness
                    state.point, state.steps = new, state.steps + 1
                    problem.renew(end.y)
                    if subproblem.hessian.diagonal() is not None or state.steps.bit_count() == 1:
                        problem.curvatures = None
                    return
            damping = max(2.0**attempt * damping, FIRST_DAMPING * 2.0 ** (attempt - 1))
        raise Stall(-old.projected / problem.curvatures)

    def _tried(
        self, problem: PenalisedProblem, old: Point, end: Iterate, foreseen: float
    ) -> tuple[Point | None, float]:
        """The new point if it is acceptable, and the model's error as a share of the gain."""
        objective, norm = problem.objective, problem.norm
        if problem.space.all(end.x == old.x):
            return old, 0.0
        trial, before = objective.value(end.x), norm.value(old.x)
        gain = abs(foreseen + norm.value(end.x) - before)
        excess = trial.f - old.f - foreseen - objective.rounding(old.f) - 16 * EPS * before
        miss = max(excess, 0.0) / (gain or 1e-300)
        return objective.differentiate(trial) if miss < 0.999 else None, miss

    def escape(self, problem: PenalisedProblem, state: ProximalState) -> bool:
        return False

    def report(self, problem: PenalisedProblem, state: ProximalState) -> Fields:
        inner = "semismooth newton" if state.stiffness else "accelerated gradient"
        return problem.described(state.point) | {"subproblems": inner}


class _Solve:
    def __init__(self, lipschitz: float, stiffness: float) -> None:
        self.lipschitz, self.stiffness, self.products = lipschitz, stiffness, 0

    def minimum(self, whole: Subproblem, goal: float) -> tuple[Iterate, float]:
        """And the change of the smooth part that the model foresees."""
        if (groups := whole.working_set()) is None:
            end = self._solved(whole, goal)
            return end, whole.smooth_change(end)
        part, x = whole.restricted(groups), whole.start.x.copy()
        end = self._solved(part, max(min(goal, FORCING * part.error(part.start)), 0.1 * goal))
        x[whole.entries_of(groups)] = end.x
        return whole.start._replace(x=x), part.smooth_change(end)

    def _solved(self, subproblem: Subproblem, goal: float) -> Iterate:
        first = Accelerated(subproblem, subproblem.start, self.lipschitz)
        newton = Semismooth(subproblem, self.stiffness or 1.0)
        is_done = not self.stiffness and self._is_quick(first, newton, goal)
        if not is_done:
            end = newton.solved(first.completed(), goal)
            self.products += first.steps + newton.steps
            self.stiffness = max(newton.stiffness / 25, 1.0)
            first = Accelerated(subproblem, end, first.lipschitz)
            first.step(goal)  # It lands exactly on the bounds and the kinks.
        self.products, self.lipschitz = self.products + first.steps, first.lipschitz
        return first.completed()

    def _is_quick(self, first: Accelerated, newton: Semismooth, goal: float) -> bool:
        size = first.now.x.size
        if first.run(goal, min(PATIENCE, 20 + size)):
            return True
        step_time = STEP_TIME + TIME_FOR_EACH * size
        budget = NEWTON_STEPS * newton.factor_time() / step_time if size > MOST_DENSE else size
        budget = max(budget, 0 if size <= MOST_DENSE or newton.has_entries else PATIENCE_IF_OPAQUE)
        return (
            first.run(goal, budget - first.steps)
            if budget < math.inf
            else first.run(goal, 1e4) or True
        )
