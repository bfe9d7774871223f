"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

With the steps s and the changes of gradient y as the rows of S and Y, R the upper triangle of SYᵀ
(oldest pair first) and D its diagonal, the inverse Hessian is

    H = (I − SᵀR⁻ᵀY) γH₀ (I − YᵀR⁻¹S) + SᵀR⁻ᵀD R⁻¹S,    γ = s·y / y·H₀y for the newest pair.

Applied from right to left, it reads S twice and Y once. H₀ may change from one step to the next.

With bounds, g is the projected gradient, and y is zero wherever s is. Once the same bounds hold for
m steps, that is L-BFGS on the free variables.
"""

import math
from dataclasses import dataclass

import numpy as np

from largeopt.core.point import Point
from largeopt.descent.quasi_newton.pair_kernels import (
    combine_and_project,
    record_pair,
    replace_pair,
    weights_of_s,
    weights_of_y,
)
from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.kernels.vectors import dot
from largeopt.linalg.operators import Operator
from largeopt.linalg.precond.kinds import warn_not_definite
from largeopt.linalg.spaces.space import Space

First = Operator | Vector | None  # H₀, its diagonal, or the identity


@dataclass
class Pairs:
    """A ring of curvature pairs. The small arrays are indexed by row of the ring, not by age."""

    S: Matrix
    Y: Matrix
    R_inverse: Matrix
    D: Vector
    Sg: Vector  # for the gradient whose serial is `projected`
    projected: int = -1
    count: int = 0  # rows in use
    newest: int = -1
    yy: float = 0.0
    iteration: int = 0

    saved = {
        "S": "S",
        "Y": "Y",
        "R_inverse": "R_inverse",
        "D": "D",
        "Sg": "Sg",
        "count": "count",
        "newest": "newest",
        "yy": "yy",
        "iteration": "iteration",
        "Sg_serial": "projected",
    }

    def add(self, space: Space, old: Point, new: Point) -> bool:
        """Returns whether the pair had curvature, and so counts."""
        slot, bounded = (self.newest + 1) % len(self.S), new.projected is not new.g
        old_Sg = self.Sg[:0] if bounded else self.projections(space, old)
        s, y = self.S[slot], self.Y[slot]
        sums = record_pair(space.span, old.x, new.x, old.g, new.g, bounded, s, y)
        self.count = max(self.count, slot + 1)
        S = self.S[: self.count]
        own = sums, project(space, S, new.projected), project(space, S, y) if bounded else None
        ((sy, yy), self.Sg, Sy), self.projected = space.total(own), new.serial
        if Sy is None:  # Without bounds y is the change of g, so Sy needs no pass of its own.
            Sy = self.Sg[: old_Sg.size] - old_Sg
        curved = 1e-300 < sy < math.inf and 0 < yy < math.inf
        # A pair without curvature stays in the ring with no weight, until the next replaces it.
        replace_pair(self.R_inverse, slot, Sy, 1 / sy if curved else 0.0)
        if curved:
            self.newest, self.yy, self.D[slot] = slot, yy, sy
        elif self.newest in (-1, slot) or not bounded:
            self.forget()
        return bool(curved)

    def stretch_newest(self, factor: float) -> None:
        """Multiplies its y, and so a column of R."""
        if factor != 1:
            self.Y[self.newest] *= factor
            self.R_inverse[self.newest] /= factor
            self.D[self.newest] *= factor
            self.yy *= factor * factor

    def forget(self) -> None:
        self.count, self.newest, self.projected = 0, -1, -1
        self.R_inverse[:] = 0.0

    def projections(self, space: Space, point: Point) -> Vector:
        """Sg, which the update and the next direction share."""
        if self.projected != point.serial:
            self.Sg = space.total(project(space, self.S[: self.count], point.projected))
            self.projected = point.serial
        return self.Sg

    def descend(
        self, space: Space, first: First, g: Vector, Sg: Vector, gamma: float = 0.0
    ) -> tuple[Vector, float]:
        """d = −Hg, and g·d. A `gamma` takes the place of the usual one."""
        k = self.count
        S, Y, a, b, r = self.S[:k], self.Y[:k], np.empty(k), np.empty(k), space.empty()
        weights_of_y(self.R_inverse, Sg, a)
        if first is None:
            Yr = space.total(_combine(space, 1.0, g, a, Y, r, Y))
            yy = self.yy
        elif isinstance(first, np.ndarray):
            _combine(space, 1.0, g, a, Y, r, Y[:0])
            r *= first
            Yr, yy = space.total(project(space, Y, r)), self.yy
        else:
            q = space.empty()
            _combine(space, 1.0, g, a, Y, q, Y[:0])
            first.apply(q, r)
            first.apply(Y[self.newest], q)
            Yr, yy = space.total((project(space, Y, r), dot(space.span, Y[self.newest], q)))
            if not yy > 0:
                warn_not_definite()
                return self.descend(space, None, g, Sg)
        gamma = gamma or float(self.D[self.newest]) / yy
        weights_of_s(self.R_inverse, self.D, a, gamma, Yr, b)
        slope = _combine(space, -gamma, r, b, S, r, g[None])
        return r, space.total(float(slope[0]))


def _combine(
    space: Space, scale: float, v: Vector, weights: Vector, rows: Matrix, out: Vector, onto: Matrix
) -> Vector:
    """out = scale·v + rowsᵀ·weights. Returns this rank's part of onto·out."""
    sums = np.zeros(len(onto))
    combine_and_project(space.span, scale, weights, rows, v, out, onto, sums)
    return sums


def project(space: Space, rows: Matrix, v: Vector) -> Vector:
    return _combine(space, 1.0, v, v[:0], rows, v, rows)
