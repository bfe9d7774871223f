"""The default stop rule of `minimize`, which is free of units. See docs/outcomes.md."""

import math

from largeopt.core.objective import Point
from largeopt.core.probes import is_at_rounding_floor
from largeopt.core.problem import FEW, Problem
from largeopt.core.stopping import CRUDE, FROZEN, LAST_STEP, PATIENCE, STILL, StopRule, Tolerances

# Settling.
REDUCTION = 1e-6  # of the gradient, from the start
DISTANCE = 1e-7  # still to go, relative to x
DISTANCE_WHEN_STUCK = 1e-5
WINDOW = 1e4  # The distance is judged from the iterations in which the gradient fell this much.
LEVERAGE = 1e-3
EXPLAINED = 100  # An f within this factor of the decrease still to come may be heading for zero.
# After so great a fall the first gradient says nothing of this place, so x must stay settled.
GREAT_REDUCTION, CONFIRMATIONS = 1e-9, 3

# The rounding floor.
FLOOR, FLOOR_WHEN_STUCK = 30, 1000  # changes of x, in units of the last place
WANDERING = 10  # steps that lower neither f nor the gradient
SOME_REDUCTION = 1e-3  # Without it, x may only be so far out that rounding hides any gradient.

# A small problem that has settled goes on, for a while, towards a gradient that also looks small.
POLISHED, MOST_POLISHING = 1e-6, 20

ADRIFT = 1e-14  # of the gradient
NOTHING = 1e-30  # of f and of the squared gradient
CREEP = 5  # steps over which x is then watched


class GradientRule(StopRule):
    saved = *StopRule.saved, "_last_probed", "_steepest", "_last_unsettled", "_settled_at"

    def __init__(self, problem: Problem, start: Point, tolerances: Tolerances) -> None:
        self._last_probed, self._steepest, self._last_unsettled = math.inf, 0.0, 0
        self._settled_at: int | None = None
        super().__init__(problem, start, tolerances)

    def observe(self, point: Point) -> None:
        super().observe(point)
        self._steepest = max(self._steepest, self.last.optimality)

    def rebase(self, point: Point) -> None:
        super().rebase(point)
        self._settled_at = None

    def outgrows_differences(self) -> bool:
        last, objective = self.last, self.problem.objective
        if not objective.is_differenced:
            return False
        if objective.gradient_error(self.point) > last.optimality / 100:
            return True
        if not last.nit:
            return self._may_start_at_solution()
        step_to_come = last.step * last.optimality / (self.history[-2].optimality or 1.0)
        return super().outgrows_differences() or step_to_come < CRUDE / 100

    def _may_start_at_solution(self) -> bool:
        """A differenced gradient is not zero there. A wrong guess costs only a closer look."""
        return self.problem.objective.is_differenced and self.last.optimality < CRUDE

    def _default_test(self, stuck: bool) -> str | None:
        gradient = self._gradient_at_most()
        if self._has_run_off() or self.problem.objective.has_slack_entry(self.point):
            self._last_unsettled = self.last.nit
        elif self._was_settled() or self._stays_settled(gradient, stuck):
            if not stuck and self._is_worth_polishing():
                return None
            fall = self._steepest / gradient
            return f"The gradient fell by a factor of {fall:.0e}, and x has settled."
        elif self._is_at_floor(stuck):
            return "The gradient is as small as rounding allows."
        elif self._has_vanished():
            return "f and its gradient have vanished, and x has settled."
        elif self._is_adrift():
            return "The gradient is as small as rounding allows, and f is level where x drifts."
        return None

    def _has_vanished(self) -> bool:
        """Towards a very flat minimum at f = 0, x creeps on for ever and no rounding stops it."""
        first, last = self.history[0], self.last
        return (
            abs(last.fun) <= NOTHING * min(abs(first.fun), 1.0)
            and last.optimality <= math.sqrt(NOTHING) * min(first.optimality, 1.0)
            and last.nit > CREEP
            and self._distance_since(last.nit - CREEP) <= DISTANCE_WHEN_STUCK
        )

    def _is_adrift(self) -> bool:
        """Along directions in which f does not change at all, rounding keeps x on the move."""
        last, rounding = self.last, self.problem.objective.rounding(self.last.fun)
        is_level = (
            last.optimality <= ADRIFT * min(self._steepest, 100.0)
            and self.survey.leverage <= rounding
        )
        return is_level and last.nit - self._last_progress >= PATIENCE

    def _was_settled(self) -> bool:
        if (
            self._settled_at is not None
            and self._distance_since(self._settled_at) > DISTANCE_WHEN_STUCK
        ):
            self._settled_at = None  # The polishing has found more to do.
        return self._settled_at is not None

    def _is_worth_polishing(self) -> bool:
        problem, nit = self.problem, self.last.nit
        if problem.space.dimension > FEW or problem.objective.is_differenced:
            return False
        self._settled_at = self._settled_at or nit
        limits = problem.limits
        has_room = (
            nit < min(self._settled_at + MOST_POLISHING, limits.maxiter)
            and problem.objective.nfev + MOST_POLISHING < limits.maxfun
            and limits.elapsed() < limits.time_limit / 2
        )
        return has_room and self.survey.steepest > POLISHED

    def _stays_settled(self, gradient: float, stuck: bool) -> bool:
        if not self._has_settled(gradient, stuck):
            self._last_unsettled = self.last.nit
            return False
        before = self.history[self._last_unsettled].optimality
        if before >= GREAT_REDUCTION * self._first_gradient:
            return True
        if stuck:  # An exact gradient can be asked to reach its rounding floor.
            return self.problem.objective.is_differenced
        confirmed = self.last.nit - self._last_unsettled > CONFIRMATIONS
        return confirmed and gradient < self.history[self._last_unsettled + 1].optimality / 10

    def _has_settled(self, gradient: float, stuck: bool) -> bool:
        """The gradient has fallen far, and a secant model puts the solution close by.

        If x moved by L while the gradient fell from G to g, about L·g/G is left to go.
        """
        if not self.last.nit or gradient > REDUCTION * self._first_gradient:
            return False
        if self.last.step > LAST_STEP * min(self._travelled[-1], 1.0) and not stuck:
            return False
        if not stuck and self._is_creeping():
            return False
        allowed = DISTANCE_WHEN_STUCK if stuck else DISTANCE
        still_to_gain = 0.0
        for earlier in reversed(self.history):
            if self._distance_since(earlier.nit) * gradient > allowed * earlier.optimality:
                return False
            fall = gradient / max(earlier.optimality, gradient)
            still_to_gain = max(still_to_gain, (earlier.fun - self.last.fun) * fall * fall)
            if earlier.optimality >= WINDOW * gradient:
                break
        return not self._is_on_valley_floor(still_to_gain)

    def _is_creeping(self) -> bool:
        """The last step was short, but so was the change that it made in the gradient."""
        before, last = self.history[-2:]
        change = abs(before.optimality - last.optimality)
        return last.step * last.optimality > 10 * DISTANCE * change

    def _is_on_valley_floor(self, still_to_gain: float) -> bool:
        """The model has f levelling off, yet the gradient says that moving x would change it much.

        This is the relative gradient of Dennis and Schnabel. It catches a run in which coming down
        the steep walls of a valley looks like the whole job.
        """
        size = abs(self.last.fun)
        heading_for_zero = size <= EXPLAINED * still_to_gain
        return not heading_for_zero and self.survey.leverage > LEVERAGE * size

    def _is_at_floor(self, stuck: bool) -> bool:
        nit, gradient = self.last.nit, self.last.optimality
        near_start = self._travelled[-1] <= LAST_STEP
        if not (near_start or gradient <= SOME_REDUCTION * self._steepest):
            return False
        if not stuck:
            is_due = self._has_stopped(near_start) if nit else self._may_start_at_solution()
            if not is_due or gradient > self._last_probed / 10:
                return False
        self._last_probed = gradient
        unit = self.unit if self.reach > 1e-14 else 1.0  # Staying at zero shows no scale for x.
        first = self.history[0].fun
        if first - self.last.fun > SOME_REDUCTION * abs(first) and self._travelled[-1] > FROZEN:
            # A small entry that has lowered f may be a variable in small units.
            unit *= 1e-3 if stuck else 1e-4
        ulps = FLOOR_WHEN_STUCK if stuck else FLOOR
        return is_at_rounding_floor(self.problem, self.point, unit, ulps)

    def _has_stopped(self, near_start: bool) -> bool:
        nit, precision = self.last.nit, self.problem.objective.gradient_precision
        has_plunged = self.last.optimality <= FLOOR * precision * self.history[-2].optimality
        if has_plunged or nit - self._last_progress >= WANDERING:
            return True  # Rounding can drive x anywhere along a null vector.
        lately = nit - 1 - nit // 10
        if self._last_progress <= lately:
            return self._distance_since(lately) <= DISTANCE_WHEN_STUCK
        return self._distance_since(lately) <= (STILL if near_start else 0.0)

    @property
    def _first_gradient(self) -> float:
        """A start on a plateau or beside a saddle does not count as one near the solution."""
        return max(self.history[0].optimality, REDUCTION * self._steepest)
