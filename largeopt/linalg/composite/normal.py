"""The matrix of the normal equations, which is applied as a product and formed only on demand."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Mask, Matrix, Vector
from largeopt.linalg.composite.held import DiagonalPenalty
from largeopt.linalg.distributed.matrix import DistributedMatrix
from largeopt.linalg.kernels import vectors
from largeopt.linalg.kernels.threads import Span, kernel, span
from largeopt.linalg.operators import (
    DenseOperator,
    DiagonalOperator,
    OpaqueOperator,
    Operator,
    SparseOperator,
)
from largeopt.linalg.sparse.jacobian import ColumnJacobian, SparseJacobian
from largeopt.typing import SparseMatrix


class Normal(Operator):
    """JᵀWJ, for a diagonal W ≥ 0."""

    def __init__(self, jacobian: Operator, weights: Vector | None) -> None:
        super().__init__((jacobian.shape[1], jacobian.shape[1]))
        self.jacobian, self.weights = jacobian, weights

    def weighted(self, y: Vector) -> Vector:
        return y if self.weights is None else self.weights * y

    def curvature(self, x: Vector) -> float:
        """Of this rank's rows."""
        image = self.jacobian.times(x)
        return vectors.dot(span(image.size), image, self.weighted(image))

    def apply(self, x: Vector, out: Vector) -> None:
        self.quadratic_form(x, out)

    def quadratic_form(self, x: Vector, out: Vector) -> float:
        """As a sum of squares, which keeps its digits where J all but annihilates x."""
        if isinstance(self.jacobian, SparseJacobian):
            return self.jacobian.normal_product(self.weights, x, out)
        image = self.jacobian.times(x)
        weighted = self.weighted(image)
        out[:] = self.jacobian.transposed_times(weighted)
        return vectors.dot(span(image.size), image, weighted)

    def diagonal(self) -> Vector | None:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Vector | None:
        if isinstance(self.jacobian, DenseOperator):
            return np.asarray(np.einsum("ij,ij->j", self.rows, self.rows))
        if isinstance(self.jacobian, SparseJacobian | ColumnJacobian | DistributedMatrix):
            return self.jacobian.column_squares(self.weights)
        return None

    @cached_property
    def rows(self) -> Matrix:
        """√W·J, if J is dense."""
        assert isinstance(self.jacobian, DenseOperator)
        matrix = self.jacobian.matrix
        return matrix if self.weights is None else np.sqrt(self.weights)[:, None] * matrix

    @cached_property
    def root(self) -> Matrix:
        """An R of at most n rows with RᵀR = JᵀWJ, if J is dense."""
        tall = len(self.rows) > 4 * self.shape[0] + 100
        return np.asarray(np.linalg.qr(self.rows, mode="r")) if tall else self.rows

    @cached_property
    def formed(self) -> SparseMatrix:
        """Dense, sparse or distributed as J is, or None for an operator. Unless J is dense, it
        loses its dense rows."""
        if isinstance(self.jacobian, DistributedMatrix):
            return self.jacobian.gram(self.weights)
        if isinstance(self.jacobian, SparseJacobian):
            return self.jacobian.layout.gram.of(self.jacobian.matrix, self.weights)
        if isinstance(self.jacobian, ColumnJacobian):
            return Normal(SparseJacobian(sp.csr_array(self.jacobian.matrix)), self.weights).formed
        return self.rows.T @ self.rows if isinstance(self.jacobian, DenseOperator) else None

    def _adjoint(self) -> Operator:
        return self


class Damped(Operator):
    """JᵀWJ + λB on the `free` variables, with zeros for the others."""

    def __init__(
        self, normal: Normal, damping: float, damper: Operator, free: Mask | None = None
    ) -> None:
        super().__init__(normal.shape)
        self.normal, self.damping, self.damper, self.free = normal, damping, damper, free

    def on(self, free: Mask | None) -> "Damped":
        return Damped(self.normal, self.damping, self.damper, free)

    def hidden_part(self) -> OpaqueOperator | None:
        return self.normal.jacobian.hidden_part()

    def with_part(self, entries: SparseOperator) -> "Damped":
        return Damped(Normal(entries, self.normal.weights), self.damping, self.damper, self.free)

    def apply(self, x: Vector, out: Vector) -> None:
        self.quadratic_form(x, out)

    def quadratic_form(self, x: Vector, out: Vector) -> float:
        x = x if self.free is None else x * self.free
        curvature = self.normal.quadratic_form(x, out)
        if self.damping and isinstance(self.damper, DiagonalOperator):
            curvature += _add_pull(span(x.size), self.damping, self.damper.weights, x, out)
        elif self.damping:
            pull = np.empty(x.size)
            curvature += self.damping * self.damper.quadratic_form(x, pull)
            vectors.add_scaled(span(x.size), out, self.damping, pull, out)
        if self.free is not None:
            out *= self.free
        return curvature

    def diagonal(self) -> Vector | None:
        plain, damper = self.normal.diagonal(), self.damper.diagonal()
        return None if plain is None or damper is None else plain + self.damping * damper

    def damper_entries(self) -> SparseMatrix:
        """λB, if its entries are known."""
        entries: SparseMatrix = self.damper.entries()
        return self.damping * entries

    def entries(self) -> SparseMatrix | None:
        if self.diagonal() is None:
            return None
        return self._damped(sp.csr_array(self.normal.formed))

    def distributed(self) -> Operator:
        """The same, if J is spread over ranks."""
        formed: DistributedMatrix = self.normal.formed
        return formed.with_own(SparseOperator(self._damped(formed.own.matrix)))

    def _damped(self, matrix: SparseMatrix) -> SparseMatrix:
        stiffness = np.zeros(self.shape[0])
        if isinstance(self.damper, DiagonalOperator):
            stiffness += self.damping * self.damper.weights
        else:
            matrix = matrix + self.damper_entries()
        penalty = DiagonalPenalty(SparseOperator(matrix))
        if self.free is not None:
            stiffness += penalty.firm(self.free)
        return penalty.entries_with(stiffness)

    def _adjoint(self) -> Operator:
        return self


@kernel
def _add_pull(span: Span, damping: float, weights: Vector, x: Vector, out: Vector) -> float:
    """out += λBx, for a diagonal B. Returns λx·Bx."""
    total = 0.0
    for i in range(*span):
        pull = damping * weights[i] * x[i]
        out[i] += pull
        total += pull * x[i]
    return total


def undamped(normal: Normal) -> Damped:
    return Damped(normal, 0.0, DiagonalOperator(np.ones(normal.shape[0])))
