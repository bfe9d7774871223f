"""Semismooth Newton steps on a subproblem's augmented Lagrangian (Li, Sun and Toh 2018).

With multipliers y, its gradient is that of the model, plus Kᵀ of the projection of y + σKx, plus a
like term for the bounds. Newton's matrix linearises the projection in x and in an estimate of its
value too, which keeps the steps long near the kinks (Hintermüller and Stadler 2006).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Matrix, Vector, inner
from largeopt.nonsmooth.newton_system import NewtonSystem
from largeopt.nonsmooth.norms import lengths
from largeopt.nonsmooth.optimality import Iterate
from largeopt.typing import SparseMatrix

GROWTH, STIFFEST = 5.0, 1e12  # of σ, relative to the curvatures
ANCHOR = 1e-3  # A pull to the last x, of this over σ, keeps Newton's matrix definite.
FORCING = 0.3  # share of the error, to which the gradient is brought before an update
MOST_STEPS, MOST_UPDATES, MOST_IDLE = 30, 60, 4
PROGRESS = 0.95  # An update that leaves more of the error is idle.
SEARCH_STEPS, FLAT = 40, 0.1


class _Minimum(NamedTuple):
    at: Iterate
    on_bounds: Vector  # their multipliers
    error: float
    is_reached: bool


def semismooth_newton(
    system: NewtonSystem, start: Iterate, stiffness: float, goal: float
) -> tuple[Iterate, float]:
    """The best point that it finds, and the last σ."""
    norm, box = system.subproblem.norm, system.subproblem.box
    pull = start.gradient + norm.force(start.y)
    on_bounds = 0 * pull if box is None else box.projected(start.x, pull) - pull
    best = last = _Minimum(start, on_bounds, math.inf, True)
    idle = 0
    for _ in range(MOST_UPDATES):
        last = _Lagrangian(system, last, stiffness).minimum(goal)
        idle = 0 if last.error < PROGRESS * best.error else idle + 1
        best = last if last.error < best.error else best
        if last.error <= goal or idle >= MOST_IDLE:
            break
        stiffness = min(GROWTH * stiffness, STIFFEST) if last.is_reached else stiffness
    if box is None:
        return best.at, stiffness
    near, gradient, y = best.at
    x = np.select(
        [best.on_bounds < 0, best.on_bounds > 0], [box.lower, box.upper], box.clipped(near)
    )
    return Iterate(x, gradient + system.subproblem.product(x - near), y), stiffness


class _Projection(NamedTuple):
    """Its derivative at y + σKx is `rates`·(weights − estimate·normalᵀ), for each group."""

    rates: Vector
    weights: Vector
    estimate: Matrix
    normal: Matrix

    def times(self, image: Matrix) -> Matrix:
        along = (self.normal * image).sum(axis=0)
        return np.asarray(self.rates * (self.weights * image - self.estimate * along))

    def symmetric_part(self) -> SparseMatrix:
        def block(a: int, b: int) -> SparseMatrix:
            mixed = (self.estimate[a] * self.normal[b] + self.estimate[b] * self.normal[a]) / 2
            return sp.diags_array(self.rates * (self.weights * (a == b) - mixed))

        entries = range(len(self.normal))
        return sp.block_array([[block(a, b) for b in entries] for a in entries], format="csr")


class _Lagrangian:
    """For the multipliers of the `last` minimum."""

    def __init__(self, system: NewtonSystem, last: _Minimum, stiffness: float) -> None:
        self.system, self.subproblem, self.norm = system, system.subproblem, system.subproblem.norm
        self.last, self.stiffness, curvatures = last, stiffness, system.subproblem.curvatures
        self.rates, self.bound_rates = stiffness * system.rates, stiffness * curvatures
        self.anchoring = ANCHOR * curvatures / stiffness

    def minimum(self, goal: float) -> _Minimum:
        subproblem, norm, (x, gradient, estimate) = self.subproblem, self.norm, self.last.at
        pressed = estimate + self.rates * norm.image(x)
        diagonal = subproblem.damping * subproblem.curvatures + self.anchoring
        for steps in range(MOST_STEPS + 1):
            subproblem.check_time()
            at, on_bounds = Iterate(x, gradient, norm.projected(pressed)), self._bound_force(x)
            smooth = gradient + self.anchoring * (x - self.last.at.x)
            residual = smooth + norm.force(at.y) + on_bounds
            error, left = self._error(at, on_bounds), subproblem.gauge.size(residual)
            if steps == MOST_STEPS or error <= goal or (steps and left <= FORCING * error):
                break
            projection = self._projection(pressed, estimate)
            held = self.bound_rates * (on_bounds != 0)
            d = self.system.solve(projection.symmetric_part(), diagonal + held, -residual)
            change, image = subproblem.product(d), norm.image(d)
            slope, curvature = inner(smooth, d), inner(change + self.anchoring * d, d)
            if not (t := self._length(slope, curvature, x, d, pressed, image)):
                break
            estimate = norm.projected(at.y + projection.times(image))
            x = x + t * d
            gradient = gradient + t * change
            pressed = pressed + t * self.rates * image
        return _Minimum(at, on_bounds, error, steps < MOST_STEPS)

    def _bound_force(self, x: Vector) -> Vector:
        if (box := self.subproblem.box) is None:
            return 0 * x
        pressed = x + self.last.on_bounds / self.bound_rates
        return np.asarray(self.bound_rates * (pressed - box.clipped(pressed)))

    def _error(self, at: Iterate, on_bounds: Vector) -> float:
        """It counts what a move onto the bounds and the kinks would change of the gradient."""
        norm, gauge, image = self.norm, self.subproblem.gauge, self.norm.image(at.x)
        gap = inner(norm.weights, lengths(image)) - inner(at.y.ravel(), image.ravel())
        shift = np.abs(on_bounds - self.last.on_bounds) + np.abs(norm.force(at.y - self.last.at.y))
        left = np.abs(at.gradient + norm.force(at.y) + on_bounds) + shift / self.stiffness
        return max(gauge.size(left), gauge.share_of_cost(gap))

    def _projection(self, pressed: Matrix, estimate: Matrix) -> _Projection:
        radii = self.norm.weights + 1e-300
        sizes = np.maximum(lengths(pressed), radii)
        normal = np.where(sizes > radii, pressed / sizes, 0.0)
        return _Projection(self.rates, self.norm.weights / sizes, estimate / sizes, normal)

    def _length(
        self, slope: float, curvature: float, x: Vector, d: Vector, pressed: Matrix, image: Matrix
    ) -> float:
        """Where the derivative along d, which only rises, has all but vanished."""

        def derivative(t: float) -> float:
            y = self.norm.projected(pressed + t * self.rates * image)
            pull = inner(y.ravel(), image.ravel()) + inner(self._bound_force(x + t * d), d)
            return slope + t * curvature + pull

        low, high, t, first = 0.0, math.inf, 1.0, derivative(0.0)
        for _ in range(SEARCH_STEPS if first < 0 else 0):
            if abs(now := derivative(t)) <= FLAT * -first:
                return t
            low, high = (t, high) if now < 0 else (low, t)
            t = 2 * t if high == math.inf else (low + high) / 2
        return low
