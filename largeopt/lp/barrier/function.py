"""The barrier −Σ log(b − Ax) at a point, and Newton steps on it."""

import math
from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Vector, inner
from largeopt.linalg.factor import Breakdown
from largeopt.linalg.kkt.refined import KktSystem
from largeopt.lp.model import largest
from largeopt.typing import SparseMatrix

ACCURACY = 1e-12  # of a solve, relative to its right-hand side
LONGEST, BISECTIONS = 4.0, 30  # of a line search


class Polyhedron:
    def __init__(self, matrix: SparseMatrix, b: Vector) -> None:
        self.A, self.b, self.transposed = matrix, b, matrix.T.tocsr()
        # With the rows as its columns, the system's normal equations are AᵀDA.
        self.kkt = KktSystem(self.transposed, None, only_normal=True)

    @property
    def theta(self) -> int:
        return self.b.size


class NewtonStep(NamedTuple):
    move: Vector
    strain: Vector  # the share of each slack that it uses up
    decrement: float  # its local norm √(d·Hd)


class Interior:
    """A point with Ax < b. Making one factors the Hessian, which ends the use of the one before."""

    def __init__(self, region: Polyhedron, x: Vector) -> None:
        self.region, self.x, self.slack = region, x, region.b - region.A @ x
        if not (self.slack.min() > 0 and np.isfinite(x).all()):
            raise Breakdown("rounding has put the point on the boundary")
        self.gradient: Vector = region.transposed @ (1 / self.slack)
        region.kkt.refactor(self.slack**2, 1e-300)

    def solve(self, rhs: Vector) -> NewtonStep:
        """H⁻¹·rhs."""
        m = self.slack.size
        tolerance = ACCURACY * largest(rhs) or 1.0
        move = self.region.kkt.solve(np.append(np.zeros(m), rhs), (1.0, tolerance))[0][m:]
        strain = self.region.A @ move / self.slack
        if not math.isfinite(decrement := math.sqrt(inner(strain, strain))):
            raise Breakdown("the Newton step is not finite")
        return NewtonStep(move, strain, decrement)

    def is_singular(self) -> bool:
        sizes = abs(self.region.transposed) @ (1 / self.slack)
        rhs = np.random.default_rng(0).normal(size=self.x.size) * sizes
        if not sizes.all():
            return True
        left = rhs - self.region.transposed @ (self.solve(rhs).strain / self.slack)
        return largest(left / sizes) > 1e-3

    def newton(self, tilt: Vector) -> NewtonStep:
        """The step towards the minimum of tilt·x plus the barrier."""
        return self.solve(-(tilt + self.gradient))

    def moved(self, step: NewtonStep, t: float = 1.0) -> "Interior":
        return Interior(self.region, self.x + t * step.move)

    def best_length(self, tilt: Vector, step: NewtonStep) -> float:
        """By bisection on the slope, which costs no product with A."""
        low, high = 0.0, 1 / max(float(step.strain.max()), 1 / LONGEST)
        for _ in range(BISECTIONS):
            t = (low + high) / 2
            slope = inner(tilt, step.move) + float((step.strain / (1 - t * step.strain)).sum())
            low, high = (t, high) if slope < 0 else (low, t)
        return low
