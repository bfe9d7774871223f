"""The optimality conditions with a penalty, as one number that is free of units.

With multipliers y, the gradient must balance the penalty's force Kᵀy, except where a bound holds x.
And y must be a subgradient: the gap between the penalty and y·Kx must be zero.
"""

import math
from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import EPS, Indices, Matrix, Vector, inner
from largeopt.linalg.spaces.box import Box
from largeopt.nonsmooth.norms import Norm

ROUNDING = 16 * EPS
# The cost errs by about the gap, but only by the square of the imbalance.
IMBALANCE_SHARE = 1.0


class Iterate(NamedTuple):
    x: Vector
    gradient: Vector  # of the smooth part
    y: Matrix


class Gauge(NamedTuple):
    """What errors are measured against, near one point."""

    per_unit: Vector  # one over the greatest force that each unknown can be under
    noise: Vector  # of the gradient
    forces: float  # the norm of those that act, in these units
    cost: float  # the penalty, and what the smooth part would gain without it
    cost_noise: float

    def restricted(self, chosen: Indices) -> "Gauge":
        return self._replace(per_unit=self.per_unit[chosen], noise=self.noise[chosen])

    def imbalance(self, norm: Norm, box: Box | None, at: Iterate) -> Vector:
        """For each unknown, as a share of its greatest force."""
        left = at.gradient + norm.force(at.y)
        left = np.abs(left if box is None else box.projected(at.x, left))
        left -= self.noise
        return np.asarray(np.maximum(left, 0.0, out=left) * self.per_unit)

    def error(self, norm: Norm, box: Box | None, at: Iterate) -> float:
        imbalance = self.imbalance(norm, box, at)
        gap = max(norm.value_and_gap(at.x, at.y)[1] - self.cost_noise, 0.0)
        return max(
            IMBALANCE_SHARE * math.sqrt(inner(imbalance, imbalance)) / self.forces, gap / self.cost
        )


def gauge_at(norm: Norm, box: Box | None, at: Iterate, curvatures: Vector) -> Gauge:
    """An unknown that the penalty leaves free is measured like the others of its curvature."""
    greatest, roots = norm.greatest_force(), np.sqrt(curvatures)
    units = greatest
    if not (is_pulled := greatest > 0).all():
        typical = np.median((greatest / roots)[is_pulled]) if is_pulled.any() else 1e-100
        units = np.where(is_pulled, greatest, typical * roots)
    per_unit, terms = 1 / units, roots * at.x
    acting = np.minimum(np.abs(at.gradient), greatest)
    shares, steps = acting * per_unit, acting / roots
    return Gauge(
        per_unit,
        ROUNDING * math.sqrt(inner(terms, terms)) * roots,
        max(math.sqrt(inner(shares, shares)), ROUNDING),
        max(norm.value(at.x), inner(steps, steps) / 2, 1e-300),
        ROUNDING * inner(greatest, np.abs(at.x)),
    )
