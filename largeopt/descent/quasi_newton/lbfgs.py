"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

With the steps s and the changes of gradient y as the rows of S and Y, R the upper triangle of SYᵀ
(oldest pair first) and D its diagonal, the inverse Hessian is

    H = (I − SᵀR⁻ᵀY) γH₀ (I − YᵀR⁻¹S) + SᵀR⁻ᵀD R⁻¹S,    γ = s·y / y·H₀y for the newest pair.

Applied from right to left, it reads S twice and Y once. H₀ may change from one step to the next.

With bounds, g is the projected gradient, and y is zero wherever s is. Once the same bounds hold for
m steps, that is L-BFGS on the free variables.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from largeopt.core.objective import Point
from largeopt.core.problem import Problem
from largeopt.core.settings import require_between
from largeopt.descent.descent import Direction, Proposal
from largeopt.descent.quasi_newton.pair_kernels import (
    combine_and_project,
    record_pair,
    replace_pair,
    weights_of_s,
    weights_of_y,
)
from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.definite import MOST_DENSE, require_small
from largeopt.linalg.kernels.vectors import dot
from largeopt.linalg.operators import Operator
from largeopt.linalg.precond.kinds import warn_not_definite
from largeopt.linalg.space import Space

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

    def add(self, space: Space, old: Point, new: Point) -> bool:
        """Returns whether the pair had curvature, and so counts."""
        slot, bounded = (self.newest + 1) % len(self.S), new.projected is not new.g
        old_Sg = self.Sg[:0] if bounded else self.projections(space, old)
        s, y = self.S[slot], self.Y[slot]
        sums = record_pair(space.span, old.x, new.x, old.g, new.g, bounded, s, y)
        self.count = max(self.count, slot + 1)
        S = self.S[: self.count]
        own = sums, _project(space, S, new.projected), _project(space, S, y) if bounded else None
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
            self.Sg = space.total(_project(space, self.S[: self.count], point.projected))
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
            Yr, yy = space.total(_project(space, Y, r)), self.yy
        else:
            q = space.empty()
            _combine(space, 1.0, g, a, Y, q, Y[:0])
            first.apply(q, r)
            first.apply(Y[self.newest], q)
            Yr, yy = space.total((_project(space, Y, r), dot(space.span, Y[self.newest], q)))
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


def _project(space: Space, rows: Matrix, v: Vector) -> Vector:
    return _combine(space, 1.0, v, v[:0], rows, v, rows)


@dataclass(frozen=True)
class Lbfgs(Direction[Pairs]):
    """d = −Hg, where H is built from the last `pairs` steps."""

    pairs: int = 10
    name = "lbfgs"

    def __post_init__(self) -> None:
        require_between("pairs", self.pairs, 0, math.inf)

    def start(self, problem: Problem, point: Point) -> Pairs:
        m, n = self.pairs, problem.space.size
        return Pairs(np.zeros((m, n)), np.zeros((m, n)), np.zeros((m, m)), np.zeros(m), np.zeros(0))

    def first_matrix(self, problem: Problem, memory: Pairs, point: Point) -> Operator | None:
        return problem.first_matrix.at(point, memory.iteration)

    def propose(self, problem: Problem, memory: Pairs, point: Point) -> Proposal | None:
        if memory.count == 0:
            return None
        space, first = problem.space, self.first_matrix(problem, memory, point)
        return Proposal(
            *memory.descend(space, first, point.projected, memory.projections(space, point))
        )

    def learn(
        self, problem: Problem, memory: Pairs, old: Point, new: Point, taken: Proposal | None
    ) -> None:
        if taken is None:
            memory.forget()
        memory.add(problem.space, old, new)
        memory.iteration += 1

    def report(self, problem: Problem, memory: Pairs) -> dict[str, Any]:
        first = problem.first_matrix
        return {"precond": first.name} | with_inverse(problem, memory, first.latest)


def with_inverse(
    problem: Problem, pairs: Pairs, first: First, gamma: float = 0.0
) -> dict[str, Any]:
    """Under MPI there is none, since its products would outlive the run's communicator."""
    return (
        {} if problem.space.ranks.is_shared else {"hess_inv": InverseHessian(pairs, first, gamma)}
    )


class InverseHessian(Operator):
    """The H with which a run ended."""

    def __init__(
        self, pairs: Pairs, first: First, gamma: float = 0.0, space: Space | None = None
    ) -> None:
        super().__init__((pairs.S.shape[1], pairs.S.shape[1]))
        self.pairs = replace(pairs, S=pairs.S[: pairs.count], Y=pairs.Y[: pairs.count])
        self.first, self.gamma, self.space = first, gamma, space

    def apply(self, x: Vector, out: Vector) -> None:
        pairs, space = self.pairs, self.space or Space(x.size)
        if pairs.count:
            x = np.require(x, requirements="W")
            minus, _ = pairs.descend(
                space, self.first, x, space.total(_project(space, pairs.S, x)), self.gamma
            )
            np.negative(minus, out=out)
        else:
            out[:] = self.first.times(x) if isinstance(self.first, Operator) else x

    def todense(self) -> Matrix:
        return np.column_stack([self.times(unit) for unit in np.eye(self.shape[0])])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Matrix:
        """A script written for SciPy's default method expects an array."""
        require_small(self.shape[0], "As an array, hess_inv would be", "hess_inv @ v")
        return np.asarray(self.todense(), dtype)

    def diagonal(self) -> Vector | None:
        return self.todense().diagonal() if self.shape[0] <= MOST_DENSE else None

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def _adjoint(self) -> Operator:
        return self
