"""The Hessian at a point, from whatever the user has: a matrix, products, a pattern or nothing."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from largeopt.core.objective import Objective, Point
from largeopt.linalg.arrays import Vector
from largeopt.linalg.coloring import SymmetricColoring
from largeopt.linalg.operators import OpaqueOperator, Operator, SparseOperator, as_operator


class HessianMatrix:
    """`hess(x)` returns a matrix or an operator."""

    is_given = True

    def __init__(self, hess: Callable[[Vector], Any]) -> None:
        self.hess, self.evaluations = hess, 0
        self._last: tuple[Vector, Operator] | None = None

    def at(self, point: Point) -> Operator:
        if self._last is None or self._last[0] is not point.x:
            self._last = None  # Free it before the next is built.
            self.evaluations += 1
            shape = point.x.size, point.x.size
            self._last = point.x, as_operator(self.hess(point.x.copy()), "hess(x)", shape)
        return self._last[1]

    def known_at(self, point: Point) -> Any:
        """The matrix or the operator, if it takes no further call."""
        if self._last is None or self._last[0] is not point.x:
            return None
        return getattr(self._last[1], "matrix", self._last[1])


class HessianProducts:
    """`hessp(x, p)` returns the product with p."""

    is_given = True

    def __init__(self, hessp: Callable[[Vector, Vector], Any]) -> None:
        self.hessp, self.evaluations = hessp, 0

    def at(self, point: Point) -> Operator:
        def product(p: Vector) -> object:
            self.evaluations += 1
            return self.hessp(point.x.copy(), p)

        return OpaqueOperator((point.x.size, point.x.size), "hessp", product)


def difference_steps(objective: Objective, x: Vector) -> Vector:
    """How far each entry of x may move in a difference of gradients."""
    relative = math.sqrt(objective.gradient_precision) * (30 if objective.is_differenced else 1)
    return relative * objective.entry_sizes(x)


class DifferencedProducts:
    """Hp ≈ (g(x + hp) − g(x)) / h."""

    is_given, evaluations = False, 0

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def at(self, point: Point) -> Operator:
        objective, space = self.objective, self.objective.space
        per_step = 1 / difference_steps(objective, point.x)

        def product(p: Vector) -> Vector:
            length = space.residual_norm(p * per_step) / math.sqrt(space.dimension)
            if not 0 < length < math.inf:
                return length * p
            h, difference = objective.gradient_change(point, 1 / length, p)
            difference /= h
            return difference

        return OpaqueOperator((space.size, space.size), "the gradient", product)


def centrally(forward: Operator) -> Operator:
    """The mean of forward and backward differences."""
    return OpaqueOperator(
        forward.shape, "the gradient", lambda p: (forward.times(p) - forward.times(-p)) / 2
    )


class ColoredHessian:
    """The sparse matrix itself, from one product or difference of gradients for each colour."""

    is_given = False

    def __init__(self, objective: Objective, pattern: Any, exact: HessianProducts | None) -> None:
        self.objective, self.exact = objective, exact
        self.coloring = SymmetricColoring(pattern)
        self._last: tuple[Vector, Operator] | None = None

    @property
    def evaluations(self) -> int:
        return self.exact.evaluations if self.exact else 0

    def at(self, point: Point) -> Operator:
        if self._last is None or self._last[0] is not point.x:
            self._last = None
            self._last = point.x, self._recovered(point)
        return self._last[1]

    def _recovered(self, point: Point) -> Operator:
        coloring = self.coloring
        steps = difference_steps(self.objective, point.x)
        entries = np.empty(coloring.rows.size)
        for color in range(coloring.count):
            product = self._product(point, np.where(coloring.colors == color, steps, 0.0))
            coloring.read(color, product, steps, entries)
        return SparseOperator(coloring.assemble(entries))

    def _product(self, point: Point, step: Vector) -> Vector:
        if self.exact:
            return self.exact.at(point).times(step)
        h, difference = self.objective.gradient_change(point, 1.0, step)
        return difference / h
