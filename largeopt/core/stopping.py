"""When a run has converged, run away, or stopped getting anywhere. See docs/outcomes.md."""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from largeopt.core.history import Record
from largeopt.core.objective import Point
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.probes import is_at_rounding_floor
from largeopt.core.problem import FEW, Problem
from largeopt.linalg.arrays import EPS

# Settling.
REDUCTION = 1e-6  # of the gradient, from the start
DISTANCE = 1e-7  # still to go, relative to x
DISTANCE_WHEN_STUCK = 1e-5
LAST_STEP = 1e-4  # A longer step may hide a flat direction that the next one would find.
WINDOW = 1e4  # The distance is judged from the iterations in which the gradient fell this much.
LEVERAGE = 1e-3
EXPLAINED = 100  # An f within this factor of the decrease still to come may be heading for zero.
# After so great a fall the first gradient says nothing of this place, so x must stay settled.
GREAT_REDUCTION, CONFIRMATIONS = 1e-9, 3

# The rounding floor.
STILL = 1e-8  # Relative movement below which the floor is worth a look.
FLOOR, FLOOR_WHEN_STUCK = 30, 1000  # changes of x, in units of the last place
WANDERING = 10  # steps that lower neither f nor the gradient
SOME_REDUCTION = 1e-3  # Without it, x may only be so far out that rounding hides any gradient.

# A small problem that has settled goes on, for a while, towards a gradient that also looks small.
POLISHED, MOST_POLISHING = 1e-6, 20
TRAIL = 12  # steps

ADRIFT = 1e-14  # of the gradient
NOTHING = 1e-30  # of f and of the squared gradient

# Getting nowhere.
FROZEN = 1e-13  # relative movement in three steps
PATIENCE = 20  # steps that lower neither f nor the gradient
RUNAWAY = 1e20
LONG_GONE = 200  # steps, taken beyond the root of that
VANISHED = 1e-100  # a gradient that goes on falling while x goes on moving


@dataclass(frozen=True)
class Tolerances:
    """SciPy's tests. None means not asked for, and zero turns a test off."""

    gtol: float | None = None
    ftol: float | None = None
    xtol: float | None = None
    is_ftol_absolute: bool = False
    is_lenient: bool = False  # Whether the default rule will do where gtol is out of reach.


class StopRule:
    """Watches the iterates, keeps their history and judges them."""

    saved: tuple[str, ...] = (
        "point", "survey", "reach", "first_size", "first_gradient_norm", "_lowest_f",
        "_lowest_gradient", "_last_probed", "_last_progress", "_last_near", "_steepest",
        "_mean_step", "_last_unsettled", "_settled_at",
    )  # fmt: skip

    def __init__(self, problem: Problem, start: Point, tolerances: Tolerances) -> None:
        self.problem, self.tolerances = problem, tolerances
        self.history: list[Record] = []
        self.point = start
        self.reach = self.first_size = problem.space.largest(start.x)  # the largest |x| so far
        self._lowest_f = self._lowest_gradient = self._last_probed = math.inf
        self._last_progress, self._last_near, self._steepest = 0, 0, 0.0
        self._travelled: list[float] = []
        self._mean_step, self._last_unsettled = math.inf, 0
        self._settled_at: int | None = None
        self.first_gradient_norm = problem.space.residual_norm(start.g)
        self.observe(start)

    @property
    def last(self) -> Record:
        return self.history[-1]

    @property
    def unit(self) -> float:
        """Entries of x below this size are judged absolutely."""
        return min(self.reach, 1.0)

    def observe(self, point: Point) -> None:
        problem, before, nit = self.problem, self.point, len(self.history)
        if self.tolerances.xtol and nit:
            length = problem.space.total(float(np.abs(point.x - before.x).sum()))
            self._mean_step = length / problem.space.dimension
        optimality = self._measure(before, point)
        step, nfev, time = self.survey.change, problem.objective.nfev, problem.time
        self.history.append(Record(nit, point.f, optimality, step, nfev, problem.ncg, time))
        self._travelled.append(step + (self._travelled[-1] if nit else 0.0))
        if problem.space.dimension <= FEW:
            problem.trail = [*problem.trail[-TRAIL:], point[:3]]
        self.reach = max(self.reach, self.survey.largest)
        self._steepest = max(self._steepest, optimality)

        lower = point.f < self._lowest_f - problem.objective.rounding(point.f)
        if lower or optimality < 0.9 * self._lowest_gradient:
            self._last_progress = nit
            self._lowest_f = min(point.f, self._lowest_f)
            self._lowest_gradient = min(optimality, self._lowest_gradient)

    def take_history(self, history: list[Record]) -> None:
        self.history = history
        self._travelled = list(accumulate(record.step for record in history))

    def rebase(self, point: Point) -> None:
        """Takes another value and gradient at the same x, from a function that has changed."""
        self.history[-1], self._lowest_f = self.last._replace(fun=point.f), point.f
        self.revise(point)

    def revise(self, point: Point) -> None:
        """Takes a more accurate gradient at the same x."""
        self.history[-1] = self.last._replace(optimality=self._measure(point, point))
        self._lowest_gradient, self._last_progress = self.last.optimality, self.last.nit

    def _measure(self, before: Point, point: Point) -> float:
        space = self.problem.space
        self.point, self.survey = point, space.survey(before.x, point.x, point.projected, self.unit)
        if self.tolerances.gtol is None:
            return space.optimality(point.projected, self.survey)
        return self.survey.steepest

    def optimality_of(self, point: Point) -> float:
        return self.last.optimality if point is self.point else self._measure(point, point)

    def convergence(self, stuck: bool = False) -> str | None:
        """Why the present point is a solution, if it is. `stuck` says that no step can be found."""
        gtol = self.tolerances.gtol
        gradient = self.last.optimality + self.problem.objective.gradient_error(self.point)
        if gradient == 0:
            return "The gradient is zero."
        if gtol is not None and gradient <= gtol:
            return f"The largest entry of the gradient is within gtol = {gtol:g}."
        is_default = gtol is None or (stuck and self.tolerances.is_lenient)
        if is_default and (reason := self._default_test(gradient, stuck)):
            return reason
        return self._small_change()

    def _default_test(self, gradient: float, stuck: bool) -> str | None:
        if self._has_run_off():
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
        is_zero = abs(last.fun) <= NOTHING * min(
            abs(first.fun), 1.0
        ) and last.optimality <= math.sqrt(NOTHING) * min(first.optimality, 1.0)
        return (
            is_zero
            and last.nit > PATIENCE
            and self._distance_since(last.nit - PATIENCE) <= DISTANCE_WHEN_STUCK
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
        last = min(self._settled_at + MOST_POLISHING, problem.limits.maxiter)
        return self.survey.steepest > POLISHED and nit < last

    def _small_change(self) -> str | None:
        ftol, xtol = self.tolerances.ftol, self.tolerances.xtol
        if ftol and self.last.nit:
            before, now = self.history[-2].fun, self.last.fun
            size = 1.0 if self.tolerances.is_ftol_absolute else max(abs(before), abs(now), 1.0)
            if before - now <= ftol * size:
                return f"The decrease of f is within ftol = {ftol:g}, as asked."
        if xtol and self._mean_step <= xtol:
            return f"The mean entry of the step is within xtol = {xtol:g}, as asked."
        return None

    def _has_run_off(self) -> bool:
        """x has grown, and the gradient promises about as much again as f has fallen."""
        gained = (
            self.history[0].fun - self.last.fun + self.problem.objective.rounding(self.last.fun)
        )
        return self.survey.largest > 100 * self.first_size and self.survey.leverage > gained / 10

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
        if gradient > REDUCTION * self._first_gradient:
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
            lately = nit - 1 - nit // 10
            if nit == 0 or gradient > self._last_probed / 10:
                return False
            if nit - self._last_progress >= WANDERING or self._has_plunged():
                allowed = math.inf  # Rounding can drive x anywhere along a null vector.
            elif self._last_progress <= lately:
                allowed = DISTANCE_WHEN_STUCK
            else:
                allowed = STILL if near_start else 0.0
            if self._distance_since(lately) > allowed:
                return False
        self._last_probed = gradient
        unit = self.unit if self.reach > 1e-14 else 1.0  # Staying at zero shows no scale for x.
        first = self.history[0].fun
        if first - self.last.fun > SOME_REDUCTION * abs(first) and self._travelled[-1] > FROZEN:
            # A small entry that has lowered f may be a variable in small units.
            unit *= 1e-3 if stuck else 1e-4
        ulps = FLOOR_WHEN_STUCK if stuck else FLOOR
        return is_at_rounding_floor(self.problem, self.point, unit, ulps)

    def _has_plunged(self) -> bool:
        return self.last.optimality <= FLOOR * EPS * self.history[-2].optimality

    @property
    def _first_gradient(self) -> float:
        """A start on a plateau or beside a saddle does not count as one near the solution."""
        return max(self.history[0].optimality, REDUCTION * self._steepest)

    def _distance_since(self, nit: int) -> float:
        return self._travelled[-1] - self._travelled[nit]

    def is_idle(self) -> bool:
        """Whether steps are being taken, but to no purpose."""
        nit, idle = self.last.nit, self.last.nit - self._last_progress
        if idle >= 3 and self._distance_since(nit - 3) <= FROZEN:
            return True
        return idle >= PATIENCE + nit // 4 and self._distance_since(nit - idle) <= LAST_STEP

    def best_point(self, last: Point) -> Point:
        """The last iterate, unless a clearly lower point has been seen."""
        objective = self.problem.objective
        best, alike = objective.best or last, min(objective.rounding(last.f), 1e-6 * abs(last.f))
        return best if best.f < last.f - alike else last

    def report(self) -> dict[str, Any]:
        """Further fields of a result that has converged."""
        return {}

    def check_runaway(self, stuck: bool = False) -> None:
        first, scale = self.history[0], max(self.first_size, 1.0)
        size, drop = self.survey.largest / scale, first.fun - self.last.fun
        plunged = drop > RUNAWAY**3 * max(abs(first.fun), first.optimality * scale, 1.0)
        is_far = size > math.sqrt(RUNAWAY) and self._has_run_off()
        self._last_near = self._last_near if is_far else self.last.nit
        lost = is_far and (stuck or self.last.nit - self._last_near > LONG_GONE)
        if size > math.sqrt(RUNAWAY) and drop < 0:
            message = "The iterates diverged while f rose. Shorten the step, or check the gradient."
            raise Halt(Outcome.stalled, message)
        if size > RUNAWAY or plunged or lost:
            raise Halt(
                Outcome.unbounded,
                f"f kept falling while entries of x grew to {self.survey.largest:.3g}, "
                "and seems to have no minimum. Look for a wrong sign or a missing constraint.",
            )
        is_moving = size > 1 and self.last.step > STILL
        if self.last.optimality < VANISHED * min(first.optimality, 1.0) and is_moving:
            raise Halt(
                Outcome.stalled,
                "The gradient has all but vanished, yet x keeps moving. f seems to level off with "
                "no minimum at any finite x: a small penalty on x would give it one.",
            )
