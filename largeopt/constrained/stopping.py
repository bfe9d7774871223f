"""When a constrained run has converged. See docs/constraints.md."""

import math

import numpy as np

from largeopt.constrained.objective import constrained
from largeopt.core.objective import Point
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.problem import Problem
from largeopt.core.stopping import FROZEN, RUNAWAY, StopRule, Tolerances
from largeopt.linalg.arrays import Vector
from largeopt.linalg.operators import row_sizes

STATIONARY, COMPLEMENTARY = 1e-8, 1e-9  # relative to the gradient
STATIONARY_AT_MOST = 1e-6  # Huge multipliers excuse no more.
FEASIBLE, FEASIBLE_AT_MOST = 1e-10, 1e-8  # relative to a row's terms, and absolute
ROUNDING, DIFFERENCED = 1e-14, 1e-10
LARGE = 10.0  # A larger entry of x needs a smaller derivative.
LEEWAY = 10  # times the first, without Hessians, when the last digit costs more steps
WHEN_STUCK = 100  # times each tolerance
PATIENCE = 8  # iterations within that, in which the error does not halve
SETTLED, LEFT = 1e-3, 1e-2  # relative steps
LOST, STILL = 300, 30  # iterations that improve on nothing, and in which x does not move


class KktRule(StopRule):
    """`excess` is the largest error of the optimality conditions, in units of its tolerance."""

    saved = (
        *StopRule.saved, "first_steepness", "bend", "least_excess", "last_gain", "last_best",
        "best", "best_rank", "violation", "infeasibility", "excess", "is_met",
    )  # fmt: skip

    def __init__(self, problem: Problem, start: Point, tolerances: Tolerances) -> None:
        self.objective = constrained(problem)
        self.first_steepness = self.objective.units(start, problem.hessian).f
        self.bend = np.zeros(start.x.size)  # how g changes when x changes by its own size
        self.least_excess, self.last_gain, self.last_best = math.inf, 0, 0
        self.best, self.best_rank = start, (math.inf, math.inf)
        super().__init__(problem, start, tolerances)

    def observe(self, point: Point) -> None:
        before = self.point
        if step := self.problem.space.survey(before.x, point.x, point.g, self.unit).change:
            self.bend = np.maximum(np.abs(point.g - before.g) / step, self.bend / 10)
        super().observe(point)
        has_left = self.least_excess <= WHEN_STUCK and self.last.step > LEFT  # as from a saddle
        if self.excess < self.least_excess / 2 or has_left:
            self.least_excess, self.last_gain = self.excess, self.last.nit
        rank = self.violation * (self.infeasibility > WHEN_STUCK), point.f
        if rank <= self.best_rank:
            self.last_best = self.last.nit if rank < self.best_rank else self.last_best
            self.best, self.best_rank = point, rank

    def rebase(self, point: Point) -> None:
        super().rebase(point)
        self.best, self.best_rank = point, (math.inf, math.inf)

    def revise(self, point: Point) -> None:
        super().revise(point)
        self.least_excess, self.last_gain = self.excess, self.last.nit

    def _measure(self, before: Point, point: Point) -> float:
        super()._measure(before, point)
        objective, space, (c, jacobian, y, z) = self.objective, self.problem.space, point.details
        constraints, bounds = objective.constraints, objective.bounds
        sizes = np.maximum(np.abs(point.x), self.unit or 1.0)
        excess, terms = np.abs(constraints.excess(c)), row_sizes(jacobian, sizes) + np.abs(c)
        pull = jacobian.transposed_times(y)
        residual = np.abs(point.g + pull - z)
        stationarity = space.largest(residual)
        complementarity = max(
            _misplaced(y, constraints.upper - c, c - constraints.lower, terms),
            _misplaced(z, point.x - bounds.lower, bounds.upper - point.x, sizes),
        )
        steepness = max(space.largest(point.g), min(self.first_steepness, 1.0))
        doubt = min(objective.gradient_error(point), STATIONARY_AT_MOST * steepness)
        floor = 10 * ROUNDING * self.bend + doubt
        allowed = np.maximum(np.minimum(FEASIBLE * terms, FEASIBLE_AT_MOST), ROUNDING * terms)
        # Each entry is judged alone, since a multiplier may take up a huge one.
        own = np.maximum(np.abs(point.g), np.abs(pull)) + min(steepness, 1.0) / np.maximum(
            sizes / LARGE, 1.0
        )
        blur = (DIFFERENCED if constraints.are_differenced else ROUNDING) * space.largest(pull)
        reach = float(sizes.max())
        limits = np.minimum(STATIONARY * own + blur, STATIONARY_AT_MOST * steepness) + floor
        most_product = COMPLEMENTARY * steepness * min(reach, LARGE) + float((floor * sizes).max())
        if gtol := self.tolerances.gtol:
            kept = float(self.tolerances.is_lenient)
            allowed, limits, most_product = (
                np.maximum(kept * usual, gtol) for usual in (allowed, limits, most_product)
            )
        self.violation = float(excess.max(initial=0.0))
        with np.errstate(all="ignore"):  # A tolerance may be zero.
            self.infeasibility = float(np.nanmax(excess / allowed, initial=0.0))
            shares = np.append(residual, complementarity) / np.append(limits, most_product)
        self.excess = float(np.nanmax(shares, initial=self.infeasibility))
        leeway = 1.0 if self.problem.hessian.is_given or gtol is not None else LEEWAY
        self.is_met = not (self.infeasibility > 1 or shares[-1] > 1) and self.excess <= leeway
        self.is_met &= gtol != 0  # That turns the test off.
        return max(stationarity, complementarity, self.violation)

    def convergence(self, stuck: bool = False) -> str | None:
        stuck = stuck or self.last.nit - self.last_gain >= PATIENCE
        is_default = self.tolerances.gtol is None or self.tolerances.is_lenient
        is_exact = self.last.optimality == 0
        has_settled = stuck or is_exact or not is_default or self.last.step <= SETTLED
        if has_settled and (self.is_met or (stuck and is_default and self.excess <= WHEN_STUCK)):
            return f"The optimality conditions hold to {self.last.optimality:.1e}."
        is_near = self.infeasibility <= WHEN_STUCK and self.excess <= WHEN_STUCK**2
        return self._small_change() if is_near else None

    def is_idle(self) -> bool:
        nit, idle = self.last.nit, self.last.nit - max(self.last_gain, self.last_best)
        is_frozen = nit - self.last_gain >= STILL and self._distance_since(nit - STILL) <= FROZEN
        return idle >= LOST or is_frozen

    def check_runaway(self, stuck: bool = False) -> None:
        if self.infeasibility <= WHEN_STUCK**2:
            if self.last.fun < self.history[0].fun:  # It may have had to rise, to get feasible.
                super().check_runaway(stuck)
        elif self.survey.largest > RUNAWAY * max(self.first_size, 1.0):
            message = "x diverged outside the constraints. Bounds on it would prevent that."
            raise Halt(Outcome.stalled, message)

    def why_stalled(self) -> str:
        return (
            f"No step makes progress, though the optimality conditions still err by "
            f"{self.last.optimality:.2e}. The functions may be noisy, not smooth or badly scaled, "
            "or the active constraints may have zero or dependent gradients, as c(x)² = 0 has."
        )

    def best_point(self, last: Point) -> Point:
        """The lowest of those that are feasible, or else the least infeasible."""
        return self.best


def _misplaced(
    multipliers: Vector, if_positive: Vector, if_negative: Vector, sizes: Vector
) -> float:
    """The largest product of a multiplier and the room to its bound, which counts up to `sizes`."""
    room = np.clip(np.where(multipliers > 0, if_positive, if_negative), 0.0, sizes)
    room[if_positive + if_negative == 0] = 0.0
    return float((np.abs(multipliers) * np.maximum(room - ROUNDING * sizes, 0.0)).max(initial=0.0))
