"""Restarted, flexible GMRES (Saad and Schultz 1986; Saad 1993), for any square matrix."""

import math

import numpy as np
from scipy.linalg import solve_triangular

from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.kernels import vectors
from largeopt.linalg.krylov.solve import Krylov, Stop, System
from largeopt.linalg.operators import Operator

FEWEST_VECTORS, MOST_VECTORS = 40, 200  # before a restart
BASIS_ENTRIES = 2e7  # A small system gets as many vectors as this allows.


class Gmres(Krylov):
    """It minimises ‖W(b − Ax)‖, for the diagonal `weights` W, and is judged in that norm.

    `x` is up to date after each stage, and `residual` only at a restart.
    """

    is_symmetric = False

    def __init__(self, system: System, weights: Vector) -> None:
        super().__init__(system)
        self.weights = weights
        self.residual *= weights
        self.first_norm = self.residual_norm = system.space.residual_norm(self.residual)
        self.stop = Stop.CONVERGED if self.first_norm <= system.tolerance else Stop.UNFINISHED
        affordable = BASIS_ENTRIES * system.space.ranks.count / system.space.dimension
        self._most = int(np.clip(affordable, FEWEST_VECTORS, MOST_VECTORS))
        self._basis: list[Vector] = []
        self._directions: list[Vector] = []  # the basis, preconditioned

    def run(self, preconditioner: Operator | None, budget: float = math.inf) -> None:
        try:
            super().run(preconditioner, budget)
        finally:
            self._update_x()

    def _restart(self) -> None:
        if self._directions:
            self._update_x()
            self._update_residual()
        self._start, self._start_norm = self.x, self.residual_norm
        self._basis, self._directions = [self.residual / self.residual_norm], []
        # The Hessenberg matrix, made triangular by these rotations, and the rotated right side.
        self._triangle = np.zeros((self._most, self._most))
        self._rotations: list[tuple[float, float]] = []
        self._rotated = [self.residual_norm]

    def _advance(self, most_steps: int) -> None:
        self.steps += 1
        direction = self._basis[-1]
        if self.preconditioner is not None:
            direction = self.preconditioner.times(direction / self.weights)
            if not self.system.space.all(np.isfinite(direction)):
                self.stop = Stop.BAD_PRECONDITIONER
                return
        image = self.weights * self.matrix.times(direction)
        column = self._orthogonalised(image)
        size, length = math.hypot(*column), column[-1]
        for i, (cosine, sine) in enumerate(self._rotations):
            a, b = column[i : i + 2]
            column[i : i + 2] = cosine * a + sine * b, cosine * b - sine * a
        pivot = math.hypot(column[-2], length)
        if not pivot > 10 * EPS * size:
            self.stop = Stop.EXHAUSTED if math.isfinite(size) else Stop.NOT_FINITE
            return

        k, cosine, sine = len(self._rotations), column[-2] / pivot, length / pivot
        self._triangle[: k + 1, k] = *column[:k], pivot
        self._rotations.append((cosine, sine))
        self._rotated[k:] = cosine * self._rotated[k], -sine * self._rotated[k]
        self._directions.append(direction)
        self._basis.append(np.divide(image, length or 1.0, out=image))
        self.residual_norm = abs(self._rotated[-1])
        if self.residual_norm <= self.system.tolerance:
            self.stop = Stop.CONVERGED
        elif k + 1 == self._most:
            self._restart()

    def _orthogonalised(self, image: Vector) -> list[float]:
        """By modified Gram–Schmidt, in place. Returns its coefficients, and the length left."""
        space, column = self.system.space, []
        for vector in self._basis:
            column.append(space.dot(image, vector))
            vectors.add_scaled(space.span, image, -column[-1], vector, image)
        return [*column, space.residual_norm(image)]

    def _update_x(self) -> None:
        if k := len(self._directions):
            lengths = solve_triangular(self._triangle[:k, :k], self._rotated[:k])
            self.x = self._added(self._start.copy(), lengths.tolist(), self._directions)

    def _update_residual(self) -> None:
        """From the basis, since a product by differences would add its noise."""
        shares = [self._rotated[-1]]
        for cosine, sine in reversed(self._rotations):
            shares[:1] = -sine * shares[0], cosine * shares[0]
        self.residual = self._added(np.zeros(self.x.size), shares, self._basis)

    def _added(self, total: Vector, shares: list[float], terms: list[Vector]) -> Vector:
        for share, term in zip(shares, terms, strict=True):
            vectors.add_scaled(self.system.space.span, total, share, term, total)
        return total
