"""The barrier problem: min f − μ Σ log(distances to the bounds), with c(x) = s.

w is x and then s. An equation's s, like a fixed x, never moves. Each finite bound of the other
entries has a distance d > 0 and a dual z > 0.
"""

from typing import NamedTuple

import numpy as np

from largeopt.constrained.kkt.system import FIRM, KktSystem
from largeopt.constrained.objective import Constrained
from largeopt.constrained.units import Units
from largeopt.core.point import Point
from largeopt.core.problem import Problem
from largeopt.core.scales import UNMOVED
from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.kkt.saddle import Saddle
from largeopt.linalg.operators import Operator

PUSH = 1e-2  # of a start away from its bounds
DAMPING = 1e-5  # a pull of this times μ, which keeps an entry with one bound from drifting off
INEXACT = 0.01  # share of the violation that a step leaves, by its own linear model


def pushed_inside(w: Vector, lower: Vector, upper: Vector, sizes: Vector, push: float) -> Vector:
    with np.errstate(invalid="ignore"):
        inner = [
            side + sign * push * np.minimum(_size_at(np.abs(side), sizes), upper - lower)
            for side, sign in ((lower, 1), (upper, -1))
        ]
    return np.asarray(np.fmin(np.fmax(w, inner[0]), inner[1]))


def _size_at(level: Vector, sizes: Vector) -> Vector:
    """A bound far from zero may only show that the origin is far away."""
    return np.maximum(np.clip(level, sizes, sizes / PUSH), UNMOVED * level)


class LogBarrier:
    """Bound k says that sign[k]·(w[entry[k]] − level[k]) > 0."""

    # They depend on the units, which were found at the start.
    saved = {"sizes": "sizes", "linear_term": "pull"}

    def __init__(self, objective: Constrained, units: Units) -> None:
        box, constraints, self.n = objective.bounds, objective.constraints, objective.space.size
        self.lower, self.upper = (
            np.append(box.lower, constraints.lower),
            np.append(box.upper, constraints.upper),
        )
        self.sizes = np.append(units.x, units.rows)
        self.is_fixed = self.lower >= self.upper - 8 * EPS * np.minimum(np.abs(self.upper), 1e300)
        below, above = (
            np.flatnonzero(np.isfinite(side) & ~self.is_fixed) for side in (self.lower, self.upper)
        )
        self.entry, self.level = (
            np.append(below, above),
            np.append(self.lower[below], self.upper[above]),
        )
        self.sign = np.repeat([1.0, -1.0], [below.size, above.size])
        self.pull = DAMPING * np.isinf(self.upper - self.lower)[self.entry] / self.sizes[self.entry]
        self.least = 2 * EPS * np.abs(self.level) + 1e-300

    def distances(self, w: Vector) -> Vector:
        """Rounding may put w on a bound, but never past it."""
        return np.asarray(np.maximum(self.sign * (w[self.entry] - self.level), self.least))

    def at_least(self, w: Vector, distances: Vector) -> Vector:
        """w, moved to these distances from its bounds, or to a share of the way between them."""
        room = np.minimum(distances, (self.upper - self.lower)[self.entry] / 3)
        lower, upper, inner = self.lower.copy(), self.upper.copy(), self.level + self.sign * room
        for side, is_its in (lower, self.sign > 0), (upper, self.sign < 0):
            side[self.entry[is_its]] = inner[is_its]
        return np.asarray(np.clip(w, lower, upper))

    def summed(self, terms: Vector) -> Vector:
        return np.bincount(self.entry, terms, self.sizes.size).astype(np.float64, copy=False)

    def value(self, w: Vector) -> float:
        d = self.distances(w)
        return float((self.pull * d - np.log(d)).sum())

    def slacks(self, c: Vector, push: float) -> Vector:
        return pushed_inside(
            c, self.lower[self.n :], self.upper[self.n :], self.sizes[self.n :], push
        )


class Direction(NamedTuple):
    w: Vector
    y: Vector
    d: Vector
    z: Vector
    products: Vector  # that it aims at


def longest(values: Vector, changes: Vector, share: float) -> float:
    """The step, up to 1, that uses at most this share of each value."""
    return share / max(float((-changes / values).max(initial=0.0)), share)


class NewtonSystem:
    """At one iterate, with the duals z and the slacks eliminated."""

    def __init__(
        self,
        problem: Problem,
        point: Point,
        barrier: LogBarrier,
        w: Vector,
        z: Vector,
        hessian: Operator,
        units: Units,
    ) -> None:
        self.barrier, self.z, self.d, n = barrier, z, barrier.distances(w), barrier.n
        local = point.details
        self.gradient = np.append(point.g + local.jacobian.transposed_times(local.y), -local.y)
        self.residual = local.c - w[n:]
        sigma = barrier.summed(z / self.d)
        # The compliance of a row with no bounds is all but infinite.
        self.compliance = ~barrier.is_fixed[n:] / np.maximum(sigma[n:], 1 / units.compliance / FIRM)
        sigma = sigma[:n] + FIRM * units.curvature * barrier.is_fixed[:n]
        matrix = Saddle(hessian, local.jacobian, sigma, self.compliance)
        self.kkt = KktSystem(problem, point.x, matrix, units, is_like_examined=True)

    def direction(self, products: Vector, mu: float, residual: Vector) -> Direction:
        """The step that makes d·z equal to `products`, and removes `residual`."""
        barrier, n = self.barrier, self.barrier.n
        force = (
            barrier.summed(barrier.sign * (products / self.d - mu * barrier.pull)) - self.gradient
        )
        force[barrier.is_fixed] = 0.0
        dx, dy = self.kkt.solve(force[:n], self.compliance * force[n:] - residual)
        # A loose slack follows its row, and a stiff one its multiplier: each is the more exact.
        by_row = self.kkt.matrix.jacobian.times(dx) + residual
        is_loose = self.compliance > self.kkt.units.compliance
        dw = np.append(dx, np.where(is_loose, by_row, self.compliance * (force[n:] + dy)))
        dw[barrier.is_fixed] = 0.0
        dd = barrier.sign * dw[barrier.entry]
        return Direction(dw, dy, dd, (products - self.z * dd) / self.d - self.z, products)

    def is_inexact(self, direction: Direction) -> bool:
        """A factor that does not pivot softens the rows, which tells where multipliers are huge."""
        dx, ds = np.split(direction.w, [self.barrier.n])
        left, units = self.kkt.matrix.jacobian.times(dx) - ds + self.residual, self.kkt.units
        return units.violation(left) > INEXACT * units.violation(self.residual)
