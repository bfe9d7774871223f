"""The filter line search of Wächter and Biegler (2006), with second-order corrections.

θ is the violation and φ the barrier function, both scaled. A trial must lower one of them, and may
not be worse in both than any pair in the filter.
"""

from typing import NamedTuple

import numpy as np

from largeopt.constrained.barrier import Direction, NewtonSystem, longest
from largeopt.constrained.objective import Constrained
from largeopt.core.point import EvaluationFailed, Point
from largeopt.linalg.arrays import EPS, Vector, inner

Entry = tuple[float, float]  # θ and φ

MARGIN_THETA, MARGIN_PHI, ARMIJO = 1e-5, 1e-8, 1e-8
POWER_THETA, POWER_PHI = 1.1, 2.3
MOST_CORRECTIONS, MOST_HALVINGS = 4, 30
TINY_STEP = 1e-13


class Accepted(NamedTuple):
    point: Point
    w: Vector
    t: float
    direction: Direction
    barred: Entry | None  # to add to the filter


class FilterSearch:
    def __init__(
        self,
        objective: Constrained,
        system: NewtonSystem,
        point: Point,
        w: Vector,
        mu: float,
        pairs: list[Entry],
        first_theta: float,
    ) -> None:
        self.objective, self.system, self.point, self.w, self.mu = objective, system, point, w, mu
        self.units, self.barrier, self.pairs = system.kkt.units, system.barrier, pairs
        self.small_theta, self.largest_theta = 1e-4 * first_theta, 1e4 * first_theta
        self.largest_theta = max(self.largest_theta, self.units.length(point.x))
        self.theta, self.phi = self._measured(point.f, point.details.c, w)
        self.rounding = 10 * EPS * abs(self.phi) + objective.rounding(point.f) / self.units.f
        self.share = min(max(0.99, 1 - mu / self.units.f), 1 - 1e-6)  # of the way to a bound

    def _measured(self, f: float, c: Vector, w: Vector) -> Entry:
        phi = (f + self.mu * self.barrier.value(w)) / self.units.f
        return self.units.violation(c - w[self.barrier.n :]), phi

    def along(self, direction: Direction, backtrack: bool) -> Accepted | None:
        system, n = self.system, self.barrier.n
        by_barrier = ((self.barrier.pull - 1 / system.d) * direction.d).sum()
        slope = float(inner(self.point.g, direction.w[:n]) + self.mu * by_barrier) / self.units.f
        first = longest(system.d, direction.d, self.share)
        t = min(first, self.objective.trusted_share(self.point.x, direction.w[:n], self.units))
        if (abs(direction.w[:n]) <= TINY_STEP * abs(self.point.x)).all():  # Only the rest moves.
            w = self.w + t * direction.w
            w[:n] = self.point.x
            theta = self._measured(self.point.f, self.point.details.c, w)[0]
            is_stuck = theta >= self.theta > self.small_theta  # as where a row's gradient is zero
            return None if is_stuck else Accepted(self.point, w, t, direction, None)
        for _ in range(MOST_HALVINGS if backtrack else 1):
            accepted, left = self._tried(direction, t, t * slope, slope)
            if not accepted and t == first and left is not None:
                accepted = self._corrected(direction.products, t * system.residual, left, t, slope)
            if accepted:
                return accepted
            t /= 2
            if t < self._shortest(slope):
                break
        return None

    def _shortest(self, slope: float) -> float:
        if slope >= 0:
            return MARGIN_THETA / 20
        return min(MARGIN_THETA, MARGIN_PHI * self.theta / -slope) / 20

    def _dearest(self, direction: Direction, predicted: float) -> float:
        """The most that φ may rise for the sake of θ. The multipliers say what that is worth."""
        y = (
            np.abs((self.point.details.y + direction.y) * self.units.rows).max(initial=0.0)
            / self.units.f
        )
        return float(10 * (max(predicted, 0.0) + max(y, 1.0) * self.theta) + self.rounding)

    def _corrected(
        self, products: Vector, total: Vector, left: Vector | None, first: float, slope: float
    ) -> Accepted | None:
        """Aims again, allowing for the part of c that the linear model missed."""
        before = self.theta
        for k in range(MOST_CORRECTIONS):
            if left is None or not (theta := self.units.violation(left)):
                break
            if theta < before if k == 0 else theta > 0.99 * before:
                break
            direction = self.system.direction(products, self.mu, total := total + left)
            t, before = longest(self.system.d, direction.d, self.share), theta
            accepted, left = self._tried(direction, t, first * slope, slope)
            if accepted:
                return accepted
            total = t * total
        return None

    def _tried(
        self, direction: Direction, t: float, predicted: float, slope: float
    ) -> tuple[Accepted | None, Vector | None]:
        """The step if it is acceptable, and c − s there if that can be evaluated."""
        barrier, n = self.barrier, self.barrier.n
        w = (self.w + t * direction.w).clip(barrier.lower, barrier.upper)
        try:
            trial = self.objective.value(w[:n].copy())
            theta, phi = self._measured(trial.f, trial.details, w)
            barred = (1 - MARGIN_THETA) * self.theta, self.phi - MARGIN_PHI * self.theta
            promises = (
                slope < 0
                and -predicted * min(-slope, 1e100) ** (POWER_PHI - 1)
                > min(self.theta, 1e100) ** POWER_THETA
            )
            lowers = phi <= self.phi + ARMIJO * predicted + self.rounding
            if promises and self.theta <= self.small_theta:
                is_better = lowers
            else:
                is_better = theta <= barred[0] or phi <= barred[1] + self.rounding
            is_free = all(
                theta <= other or phi <= level + self.rounding for other, level in self.pairs
            )
            is_sane = theta <= self.largest_theta and phi <= self.phi + self._dearest(
                direction, predicted
            )
            if not (is_better and is_free and is_sane):
                return None, trial.details - w[n:]
            point = self.objective.differentiate(trial)
        except EvaluationFailed:
            return None, None
        return Accepted(point, w, t, direction, None if promises and lowers else barred), None
