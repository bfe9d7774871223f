"""What every stop rule has: the history, SciPy's tests, and an eye for a run that gets nowhere."""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from largeopt.core.history import Record
from largeopt.core.objective import Point
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.problem import FEW, Problem

# Steps, relative to x.
LAST_STEP = 1e-4  # A longer one may hide a flat direction that the next would find.
CRUDE = 1e-5  # After a shorter one, forward differences are too crude to go on with.
STILL = 1e-8

TRAIL = 12  # steps

# Getting nowhere.
FROZEN = 1e-13  # relative movement in three steps
PATIENCE = 20  # steps that lower neither f nor the gradient
RUNAWAY = 1e20
LONG_GONE = 200  # steps, taken beyond the root of that
LEVEL = 1e-9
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
        "_lowest_gradient", "_last_progress", "_last_near", "_mean_step", "_gtol",
    )  # fmt: skip

    def __init__(self, problem: Problem, start: Point, tolerances: Tolerances) -> None:
        self.problem, self.tolerances = problem, tolerances
        self.history: list[Record] = []
        self._as_stored: dict[int, Record] = {}  # rows of a saved run that were measured again
        self.point = start
        self.reach = self.first_size = problem.space.largest(start.x)  # the largest |x| so far
        self._lowest_f = self._lowest_gradient = self._mean_step = math.inf
        self._last_progress = self._last_near = 0
        self._travelled: list[float] = []
        self._gtol = tolerances.gtol  # by which the present point was measured
        self.first_gradient_norm = problem.space.residual_norm(start.g)
        self.observe(start)

    @property
    def last(self) -> Record:
        return self.history[-1]

    def records(self, count: int | None = None) -> list[Record]:
        """The history, or its first rows, as it is reported and saved."""
        return [self._as_stored.get(record.nit, record) for record in self.history[:count]]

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

        lower = point.f < self._lowest_f - problem.objective.rounding(point.f)
        if lower or optimality < 0.9 * self._lowest_gradient:
            self._last_progress = nit
            self._lowest_f = min(point.f, self._lowest_f)
            self._lowest_gradient = min(optimality, self._lowest_gradient)

    def carry_on(self, history: list[Record]) -> None:
        """From a saved run, which may have had another tolerance."""
        self.history = history
        self._travelled = list(accumulate(record.step for record in history))
        if self._gtol != self.tolerances.gtol:
            self._gtol = self.tolerances.gtol
            self.revise(self.point)

    def rebase(self, point: Point) -> None:
        """Takes another value and gradient at the same x, from a function that has changed or a
        machine that rounds differently. They are judged, but the past is not rewritten."""
        self._as_stored[self.last.nit] = self.last
        self.history[-1], self._lowest_f = self.last._replace(fun=point.f), point.f
        self.problem.trail = []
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
        gtol, gradient = self.tolerances.gtol, self._gradient_at_most()
        if gradient == 0:
            return "The gradient is zero."
        if gtol is not None and gradient <= gtol:
            return f"The largest entry of the gradient is within gtol = {gtol:g}."
        is_default = gtol is None or (stuck and self.tolerances.is_lenient)
        if is_default and (reason := self._default_test(stuck)):
            return reason
        return self._small_change()

    def _gradient_at_most(self) -> float:
        return self.last.optimality + self.problem.objective.gradient_error(self.point)

    def _default_test(self, stuck: bool) -> str | None:
        raise NotImplementedError

    def _small_change(self) -> str | None:
        ftol, xtol = self.tolerances.ftol, self.tolerances.xtol
        if ftol and self.last.nit:
            before, now = self.history[-2].fun, self.last.fun
            size = 1.0 if self.tolerances.is_ftol_absolute else max(abs(before), abs(now), 1.0)
            if abs(before - now) <= ftol * size:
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

    def _distance_since(self, nit: int) -> float:
        return self._travelled[-1] - self._travelled[nit]

    def outgrows_differences(self) -> bool:
        """Whether it is time for a more accurate gradient."""
        return self.last.nit > 0 and self.last.step < CRUDE

    def is_idle(self) -> bool:
        """Whether steps are being taken, but to no purpose."""
        nit, idle = self.last.nit, self.last.nit - self._last_progress
        # An f near zero can go on falling, by its own standard, while x changes in its last place.
        frozen_for = 3 if idle >= 3 else PATIENCE
        if nit >= frozen_for and self._distance_since(nit - frozen_for) <= FROZEN:
            return True
        return idle >= PATIENCE + nit // 4 and self._distance_since(nit - idle) <= LAST_STEP

    def why_stalled(self) -> str:
        return (
            f"No step lowers f any further, though the gradient is still {self.last.optimality:.2e}"
            ". The function may be noisy, not smooth or badly scaled, or the tolerance too tight."
        )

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
        if size > 1 and self.last.step > STILL and self._is_level(size):
            raise Halt(
                Outcome.stalled,
                "The gradient has all but vanished, yet x keeps moving. f seems to level off with "
                "no minimum at any finite x: a small penalty on x would give it one.",
            )
        if size > RUNAWAY or plunged or lost:
            raise Halt(
                Outcome.unbounded,
                f"f kept falling while entries of x grew to {self.survey.largest:.3g}, "
                "and seems to have no minimum. Look for a wrong sign or a missing constraint.",
            )

    def _is_level(self, size: float) -> bool:
        """The gradient has vanished, or far out the last steps added nothing to the fall of f."""
        if size <= math.sqrt(RUNAWAY):
            return self._gradient_at_most() < VANISHED * min(self.history[0].optimality, 1.0)
        earlier, f = self.history[max(self.last.nit - 3, 0)], self.last.fun
        allowed = LEVEL * (self.history[0].fun - f) * self._distance_since(earlier.nit)
        return abs(earlier.fun - f) < allowed
