"""The Hessian at a point, from whatever the user has: a matrix, products, a pattern or nothing."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from largeopt.core.objective import Objective
from largeopt.core.point import Point
from largeopt.core.probes import gradient_change
from largeopt.linalg.arrays import Vector
from largeopt.linalg.distributed.matrix import as_distributed
from largeopt.linalg.operators import OpaqueOperator, Operator, SparseOperator, as_operator
from largeopt.linalg.spaces.space import Space
from largeopt.linalg.sparse.coloring import SymmetricColoring
from largeopt.linalg.stopwatch import Work, counts_as
from largeopt.typing import SparseMatrix, Unchecked


class OncePerPoint:
    """It keeps the last Hessian, and with it whatever has been found out about that."""

    is_given: bool
    _last: tuple[Vector, Operator] | None = None

    def at(self, point: Point) -> Operator:
        if self._last is None or self._last[0] is not point.x:
            self._last = None  # Free it before the next is built.
            self._last = point.x, self._built(point)
        return self._last[1]

    def _built(self, point: Point) -> Operator:
        raise NotImplementedError


class HessianMatrix(OncePerPoint):
    """`hess(x)` returns a matrix or an operator."""

    is_given = True

    def __init__(
        self, hess: Callable[[Vector], Unchecked], name: str = "hess(x)", space: Space | None = None
    ) -> None:
        """The `space` matters if it is shared."""
        self.hess, self.name, self.space, self.evaluations = hess, name, space, 0

    @counts_as(Work.hessian)
    def _built(self, point: Point) -> Operator:
        self.evaluations += 1
        if self.space and self.space.ranks.is_shared:
            with self.space.ranks.together():
                answer = self.hess(point.x.copy())
            return as_distributed(answer, self.name, point.x.size, self.space)
        return as_operator(self.hess(point.x.copy()), self.name, (point.x.size, point.x.size))

    def known_at(self, point: Point) -> Any:
        """The matrix or the operator, if it takes no further call."""
        if self._last is None or self._last[0] is not point.x:
            return None
        return getattr(self._last[1], "matrix", self._last[1])


class HessianProducts(OncePerPoint):
    """`hessp(x, p)` returns the product with p."""

    is_given = True

    def __init__(self, hessp: Callable[[Vector, Vector], Unchecked]) -> None:
        self.hessp, self._calls = hessp, Counter[str]()

    @property
    def evaluations(self) -> int:
        return self._calls["hessp"]

    def _built(self, point: Point) -> Operator:
        x, hessp, calls = point.x, self.hessp, self._calls  # Holding `self` would make a cycle.

        @counts_as(Work.hessian)
        def product(p: Vector) -> object:
            calls["hessp"] += 1
            return hessp(x.copy(), p)

        return OpaqueOperator((x.size, x.size), "hessp", product)


class DifferencedProducts(OncePerPoint):
    """Hp ≈ (g(x + hp) − g(x)) / h."""

    is_given, evaluations = False, 0

    def __init__(self, objective: Objective) -> None:
        self.objective, self._serial = objective, 0

    def at(self, point: Point) -> Operator:
        if self._last is not None and self._serial != point.serial:
            self._last = None  # The gradient here has been made more accurate.
        self._serial = point.serial
        return super().at(point)

    def _built(self, point: Point) -> Operator:
        return differenced_products(self.objective, point, self.objective.hessian_steps(point))


def differenced_products(objective: Objective, point: Point, steps: Vector) -> Operator:
    """Each product moves the entries of x by about their `steps`."""
    space = objective.space

    def product(p: Vector) -> Vector:
        length = space.residual_norm(p / steps) / math.sqrt(space.dimension)
        if not 0 < length < math.inf:
            return np.full(p.size, length)
        h, difference = gradient_change(objective, point, 1 / length, p)
        difference /= h
        return difference

    operator = OpaqueOperator((space.size, space.size), "the gradient", product)
    operator.scales = steps
    return operator


def centrally(forward: Operator) -> Operator:
    """The mean of forward and backward differences."""
    return OpaqueOperator(
        forward.shape, "the gradient", lambda p: (forward.times(p) - forward.times(-p)) / 2
    )


class ColoredHessian(OncePerPoint):
    """The sparse matrix itself, from one product or difference of gradients for each colour."""

    is_given = False

    def __init__(
        self, objective: Objective, pattern: SparseMatrix, exact: HessianProducts | None
    ) -> None:
        self.objective, self.exact = objective, exact
        self.coloring = SymmetricColoring(pattern)

    @property
    def evaluations(self) -> int:
        return self.exact.evaluations if self.exact else 0

    def _built(self, point: Point) -> Operator:
        steps = self.objective.hessian_steps(point)
        return SparseOperator(self.coloring.matrix(partial(self._product, point), steps))

    def _product(self, point: Point, step: Vector) -> Vector:
        if self.exact:
            return self.exact.at(point).times(step)
        h, difference = gradient_change(self.objective, point, 1.0, step)
        return difference / h
