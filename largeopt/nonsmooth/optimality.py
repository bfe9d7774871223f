"""The optimality conditions with a penalty, as one number that is free of units.

With multipliers y, the gradient must balance the penalty's force Kᵀy, except where a bound holds x.
And y must be a subgradient: the gap between the penalty and y·Kx must be zero.
"""

import math
from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import EPS, Indices, Matrix, Vector, inner
from largeopt.linalg.spaces.box import Box
from largeopt.nonsmooth.norms import Norm, Separable

ROUNDING = 16 * EPS
# The cost errs by about the gap, but only by the square of the imbalance. So beside a gap, this
# much of the imbalance counts.
BESIDE_A_GAP = 0.03


class Iterate(NamedTuple):
    x: Vector
    gradient: Vector  # of the smooth part
    y: Matrix


class Gauge(NamedTuple):
    """What errors are measured against, near one point."""

    per_unit: Vector  # one over the greatest force that each unknown can be under
    noise: Vector  # of the gradient
    forces: float  # the norm of those that act, in these units
    cost: float  # the penalty, or what the smooth part would gain without it
    cost_noise: float

    def restricted(self, chosen: Indices) -> "Gauge":
        return self._replace(per_unit=self.per_unit[chosen], noise=self.noise[chosen])

    def shares(self, imbalance: Vector) -> Vector:
        """Of each unknown's greatest force, beyond the noise."""
        shares = np.abs(imbalance)
        shares -= self.noise
        shares *= self.per_unit
        return np.maximum(shares, 0.0, out=shares)

    def size(self, imbalance: Vector) -> float:
        shares = self.shares(imbalance)
        return math.sqrt(inner(shares, shares)) / self.forces

    def share_of_cost(self, gap: float) -> float:
        return max(gap - self.cost_noise, 0.0) / self.cost

    def error(self, norm: Norm, box: Box | None, at: Iterate) -> float:
        return max(self.size(imbalance(norm, box, at)), self.share_of_cost(norm.gap(at.x, at.y)))


def imbalance(norm: Norm, box: Box | None, at: Iterate) -> Vector:
    left = at.gradient + norm.force(at.y)
    return left if box is None else box.projected(at.x, left)


def gauge_at(norm: Norm, at: Iterate, curvatures: Vector) -> Gauge:
    """An unknown that the penalty leaves free is measured like the others of its curvature."""
    units = greatest = norm.greatest_force
    roots = np.sqrt(curvatures)
    if not (is_pulled := greatest > 0).all():
        typical = np.median((greatest / roots)[is_pulled]) if is_pulled.any() else 1e-100
        units = np.where(is_pulled, greatest, typical * roots)
    per_unit, terms = 1 / units, roots * at.x
    acting = np.minimum(np.abs(at.gradient), greatest)
    shares, steps = acting * per_unit, acting / roots
    forces = max(math.sqrt(inner(shares, shares)), ROUNDING)
    return Gauge(
        per_unit,
        ROUNDING * math.sqrt(inner(terms, terms)) * roots,
        forces if isinstance(norm, Separable) else forces / BESIDE_A_GAP,
        max(norm.value(at.x), inner(steps, steps) / 2, 1e-300),
        ROUNDING * inner(greatest, np.abs(at.x)),
    )
