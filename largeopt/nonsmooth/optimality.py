"""The optimality conditions with a penalty, as one number that is free of units.

With multipliers y, the gradient must balance the penalty's force Kᵀy, except where a bound holds x.
And y must be a subgradient: the gap between the penalty and y·Kx must be zero.
"""

import math
from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import EPS, Indices, Mask, Matrix, Vector
from largeopt.linalg.kernels.threads import Span, kernel, span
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

    units: Vector  # the greatest force that each unknown can be under
    curvatures: Vector
    noise: float  # of the gradient, for a curvature of 1
    forces: float  # the norm of those that act, in these units
    cost: float  # the penalty, or what a gradient step would gain without it
    cost_noise: float

    def restricted(self, chosen: Indices) -> "Gauge":
        return self._replace(units=self.units[chosen], curvatures=self.curvatures[chosen])

    def size(self, imbalance: Vector) -> float:
        squares = _excess(span(imbalance.size), imbalance, self.units, self.curvatures, self.noise)
        return math.sqrt(squares) / self.forces

    def share_of_cost(self, gap: float) -> float:
        return max(gap - self.cost_noise, 0.0) / self.cost

    def error(self, norm: Norm, box: Box | None, at: Iterate) -> float:
        return max(self.size(imbalance(norm, box, at)), self.share_of_cost(norm.gap(at.x, at.y)))


def imbalance(norm: Norm, box: Box | None, at: Iterate) -> Vector:
    left = at.gradient + norm.force(at.y)
    return left if box is None else box.projected(at.x, left)


def gauge_at(norm: Norm, at: Iterate, curvatures: Vector, value: float) -> Gauge:
    """`value` is the penalty's."""
    units = greatest = norm.greatest_force
    if not greatest.min() > 0:
        units = _with_the_free(greatest, greatest > 0, np.sqrt(curvatures))
    sums = _sums(span(units.size), at.x, at.gradient, greatest, units, curvatures)
    terms, shares, slope, curvature, moments = sums
    forces = max(math.sqrt(shares), ROUNDING) / (
        1.0 if isinstance(norm, Separable) else BESIDE_A_GAP
    )
    cost = max(value, slope / (curvature or math.inf) * slope / 2, 1e-300)
    return Gauge(units, curvatures, ROUNDING * math.sqrt(terms), forces, cost, EPS * moments)


def _with_the_free(greatest: Vector, is_pulled: Mask, roots: Vector) -> Vector:
    """An unknown that the penalty leaves free is measured like the others of its curvature."""
    typical = np.median((greatest / roots)[is_pulled]) if is_pulled.any() else 1e-100
    return np.where(is_pulled, greatest, typical * roots)


@kernel
def _sums(
    span: Span, x: Vector, gradient: Vector, greatest: Vector, units: Vector, curvatures: Vector
) -> tuple[float, float, float, float, float]:
    terms = shares = slope = curvature = moments = 0.0
    for i in range(*span):
        acting = abs(gradient[i]) if abs(gradient[i]) < greatest[i] else greatest[i]
        terms += curvatures[i] * x[i] * x[i]
        shares += (acting / units[i]) ** 2
        slope += acting * acting
        curvature += acting * acting * curvatures[i]
        moments += greatest[i] * abs(x[i])
    return terms, shares, slope, curvature, moments


@kernel
def _excess(
    span: Span, imbalance: Vector, units: Vector, curvatures: Vector, noise: float
) -> float:
    """The sum of its squares beyond the noise."""
    total = 0.0
    for i in range(*span):
        beyond = abs(imbalance[i]) - noise * math.sqrt(curvatures[i])
        total += 0.0 if beyond < 0 else (beyond / units[i]) ** 2
    return total
