"""Jacobians and Hessians, from whichever derivatives a function turns out to have."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from largeopt.linalg.arrays import EPS, Matrix, Vector
from largeopt.linalg.operators import OpaqueOperator
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.sparse.coloring import ColumnColoring
from largeopt.typing import SparseMatrix

MOST_DENSE_COLUMNS, MOST_DENSE_ENTRIES = 500, 10_000_000


class Unavailable(Exception):
    """The function lacks this derivative, as one that has only a reverse rule may."""


class Library(Protocol):
    """Derivatives of f, whose values are flattened. The last four may raise `Unavailable`."""

    def values(self, x: Vector, /) -> Vector: ...

    def value_and_gradient(self, x: Vector, /) -> tuple[float, Vector]: ...

    def backward(self, x: Vector, weights: Vector, /) -> Vector:
        """The gradient of weights·f."""

    def forward(self, x: Vector, p: Vector, /) -> Vector: ...

    def hessp(self, x: Vector, weights: Vector, p: Vector, /) -> Vector: ...

    def jacobian(self, x: Vector, /) -> Matrix: ...

    def hessian(self, x: Vector, weights: Vector, /) -> Matrix: ...


class Differentiated:
    """A product that the library cannot give is taken by a difference, within the `box`."""

    def __init__(self, library: Library, name: str, pattern: SparseMatrix, box: Box | None) -> None:
        self.library, self.name, self.pattern, self.box = library, name, pattern, box
        self.values, self.value_and_gradient = library.values, library.value_and_gradient
        self._rows: int | None = None

    def hessp(self, x: Vector, p: Vector, weights: Any = (1.0,)) -> Vector:
        weights = np.asarray(weights, float)
        with suppress(Unavailable):
            return self.library.hessp(x, weights, p)
        return self._difference(lambda x: self.library.backward(x, weights), x, p)

    def hessian(self, x: Vector, weights: Any = (1.0,)) -> Any:
        """Of weights·f: an array if x is short, and otherwise an operator."""
        product = partial(self.hessp, x, weights=weights)
        if x.size > MOST_DENSE_COLUMNS:
            return OpaqueOperator((x.size, x.size), self.name, product)
        with suppress(Unavailable):
            return self.library.hessian(x, np.asarray(weights, float))
        matrix = np.array([product(unit) for unit in np.eye(x.size)])
        return (matrix + matrix.T) / 2

    def jacobian(self, x: Vector) -> Any:
        """Sparse if there is a pattern, an array if it is small, and otherwise an operator."""
        self._rows = m = self._rows or self.values(x).size
        forward, backward = partial(self._forward, x), partial(self.library.backward, x)
        if self.pattern is not None:
            if self.pattern.shape != (m, x.size):
                raise ValueError(
                    f"the sparsity must have shape {(m, x.size)}, got shape {self.pattern.shape}"
                )
            return self._coloring.matrix(forward, np.ones(x.size))
        if x.size > MOST_DENSE_COLUMNS or m * x.size > MOST_DENSE_ENTRIES:
            return OpaqueOperator((m, x.size), self.name, forward, backward)
        with suppress(Unavailable):
            return self.library.jacobian(x)
        if m <= MOST_DENSE_COLUMNS:
            return np.array([backward(unit) for unit in np.eye(m)])
        return np.column_stack([forward(unit) for unit in np.eye(x.size)])

    @cached_property
    def _coloring(self) -> ColumnColoring:
        return ColumnColoring(self.pattern)

    def _forward(self, x: Vector, p: Vector) -> Vector:
        with suppress(Unavailable):
            return self.library.forward(x, p)
        return self._difference(self.values, x, p)

    def _difference(self, function: Callable[[Vector], Vector], x: Vector, p: Vector) -> Vector:
        """Central. An entry that has room on one side only takes its whole step there."""
        sizes = np.maximum(np.abs(x), min(np.abs(x).max(), 1.0) or 1.0)
        h = EPS ** (1 / 3) / (np.abs(p / sizes).max() or math.inf)
        centre, reach = x, np.abs(h * p)
        if (box := self.box) is not None:
            centre = np.clip(x, box.lower + reach, box.upper - reach)
        ahead, behind = (centre + t * p for t in (h, -h))
        if box is not None:
            ahead, behind = box.clipped(ahead), box.clipped(behind)
        return (function(ahead) - function(behind)) / (2 * h or 1.0)
