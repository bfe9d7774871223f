"""Complex unknowns and residuals in a fit. The solvers see their real and imaginary parts."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from largeopt.api.intake.shapes import Shape
from largeopt.linalg.arrays import Vector, finite_vector
from largeopt.linalg.composite.complex_parts import (
    as_real_operator,
    from_parts,
    is_complex,
    parts_of,
)
from largeopt.linalg.sparse.matrices import canonical
from largeopt.lsq.losses import Loss, Terms
from largeopt.typing import SparseMatrix, Unchecked


class ComplexShape(Shape):
    parts = 2

    def __init__(self, x0: Unchecked) -> None:
        self.shape, self.is_flat = np.shape(x0) or (1,), False
        self.size = 2 * math.prod(self.shape)

    def start(self, x0: Unchecked) -> Vector:
        return finite_vector(parts_of(np.asarray(x0)), "x0")

    def shown(self, x: Unchecked) -> Unchecked:
        return from_parts(x).reshape(self.shape)

    def stacked(self, rows: Unchecked, axis: str, labels: Unchecked = None) -> Unchecked:
        return from_parts(rows).reshape(-1, *self.shape)

    def flat(self, value: Unchecked) -> Unchecked:
        """A real value, such as a scale, serves for both parts."""
        if value is None or isinstance(value, str) or np.shape(value) != self.shape:
            return value
        return parts_of(np.asarray(value)) if is_complex(value) else np.tile(np.ravel(value), 2)

    def matrix(self, answer: Unchecked) -> Unchecked:
        is_dense = isinstance(answer, np.ndarray) and answer.shape[-len(self.shape) :] == self.shape
        return answer.reshape(-1, self.size // 2) if is_dense else answer

    def sides(self, bounds: Unchecked) -> Unchecked:
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        if any(side is not None and np.isfinite(side).any() for side in sides):
            raise ValueError("complex unknowns cannot have bounds")
        return None, None


def shape_of(x0: Unchecked) -> Shape:
    return ComplexShape(x0) if is_complex(x0) else Shape(x0)


class RealForm:
    """Whether the residuals are complex is seen from the first of them."""

    def __init__(self, shape: Shape, jac: object) -> None:
        self.has_complex_x = shape.parts == 2
        self.is_by_complex_step = isinstance(jac, str) and jac == "cs"
        self.is_complex: bool | None = None

    def residuals(self, r: Unchecked) -> Unchecked:
        if self.is_complex is None:
            self.is_complex = is_complex(r)
            if self.is_by_complex_step and (self.is_complex or self.has_complex_x):
                raise ValueError('jac="cs" needs real unknowns and residuals')
        if not self.is_complex or (isinstance(r, float) and not math.isfinite(r)):
            return r
        return parts_of(r if hasattr(r, "reshape") else np.asarray(r))

    def jacobian(self, given: Unchecked) -> Unchecked:
        if not (self.is_complex or self.has_complex_x):
            return given
        return as_real_operator(given, "jac(x)", self.has_complex_x, bool(self.is_complex))

    def pattern(self, given: SparseMatrix) -> SparseMatrix:
        blocks = [[given] * (1 + self.has_complex_x)] * (1 + bool(self.is_complex))
        return canonical(sp.block_array(blocks, format="csr"))

    def terms(self, loss: Loss, r: Vector) -> Terms:
        """A loss is of each residual's modulus."""
        if not self.is_complex:
            return loss.terms(r)
        cost, weights, _ = loss.terms(np.abs(from_parts(r)))
        return Terms(cost, np.tile(weights, 2), np.tile(weights, 2))

    def shown_residuals(self, r: Vector | None) -> Unchecked:
        return from_parts(r) if self.is_complex and r is not None else r

    def shown_jacobian(self, real: Unchecked) -> Unchecked:
        """The complex matrix or operator, as `jac` would give it."""
        if real is None or not (self.is_complex or self.has_complex_x):
            return real
        m = real.shape[0] // (1 + bool(self.is_complex))
        n = real.shape[1] // (1 + self.has_complex_x)
        if sp.issparse(real) or isinstance(real, np.ndarray):
            return real[:m, :n] + 1j * (real[m:, :n] if self.is_complex else -real[:, n:])

        def through(product: Unchecked, takes_complex: object, gives_complex: object) -> Unchecked:
            def complex_product(z: Unchecked) -> Unchecked:
                image = product(parts_of(z) if takes_complex else np.ravel(z).real)
                return from_parts(image) if gives_complex else image

            return complex_product

        forward = through(real.matvec, self.has_complex_x, self.is_complex)
        backward = through(real.rmatvec, self.is_complex, self.has_complex_x)
        return LinearOperator((m, n), forward, backward, dtype=complex)
