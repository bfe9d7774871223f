"""Bounds on the initial state x = background + Lv, as terms of an augmented Lagrangian in v.

The model must not run outside them. So it runs from c, the point of the box that is nearest to
x − μ/ρ, and the misfits are extended linearly from there over the excess e = x − c. The terms
−μ·e + ½ρe² then drive the excess to zero, as the multipliers μ are updated.
"""

import math

import numpy as np

from largeopt.linalg.arrays import EPS, Vector, inner
from largeopt.linalg.spaces.box import Box


class AnalysisBounds:
    """ρ is the `penalty` over each entry's variance in the background."""

    saved = {
        "multipliers": "multipliers",
        "penalty": "penalty",
        "last_excess": "last_excess",
        "is_sized": "is_sized",
    }

    def __init__(self, box: Box, variances: Vector) -> None:
        self.box, self.variances, self.is_sized = box, variances, False
        self.multipliers, self.penalty, self.last_excess = np.zeros(variances.size), 1.0, math.inf

    @property
    def stiffness(self) -> Vector:
        return self.penalty / self.variances

    def split(self, x: Vector) -> tuple[Vector, Vector]:
        """c and e."""
        inside = self.box.clipped(x - self.multipliers / self.stiffness)
        return inside, x - inside

    def force(self, excess: Vector) -> Vector:
        """The best guess at the multipliers."""
        return np.asarray(self.multipliers - self.stiffness * excess)

    def extended(self, cost: float, gradient: Vector, excess: Vector) -> tuple[float, Vector]:
        """From the misfits' cost and gradient at c: what is added to one, and the other at x."""
        if not self.is_sized:  # The penalty must outweigh the curvature that is left out.
            slope, cost = self.box.space.total((inner(gradient, self.variances * gradient), cost))
            self.penalty, self.is_sized = max(slope / (2 * cost or 1.0), 1.0), True
        force = self.force(excess)
        return inner(gradient - (self.multipliers + force) / 2, excess), gradient - force

    def stiffness_at(self, inside: Vector) -> Vector:
        return np.asarray(self.stiffness * self.is_held(inside))

    def is_held(self, inside: Vector) -> Vector:
        return np.asarray((inside <= self.box.lower) | (inside >= self.box.upper))

    def relative(self, inside: Vector, excess: Vector) -> Vector:
        """The excess in standard deviations, less rounding."""
        beyond_rounding = np.maximum(np.abs(excess) - 16 * EPS * np.abs(inside), 0.0)
        return np.asarray(beyond_rounding / np.sqrt(self.variances))
