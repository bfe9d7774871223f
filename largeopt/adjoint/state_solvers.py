"""Solves with the Jacobian of a state equation and with its transpose, prepared once for many."""

import numpy as np
from scipy.sparse.linalg import splu

from largeopt.core.point import EvaluationFailed
from largeopt.linalg.arrays import Vector
from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.solve import Stop, System
from largeopt.linalg.multigrid.cycle import Multigrid, Unsuitable
from largeopt.linalg.multigrid.smoother import Indefinite
from largeopt.linalg.operators import SparseOperator
from largeopt.linalg.precond.cholesky import Cholesky
from largeopt.linalg.spaces.space import Space
from largeopt.linalg.sparse.matrices import have_one_pattern
from largeopt.typing import SparseMatrix

ACCURACY, MOST_CYCLES = 1e-12, 500


class StateSolver:
    """Cholesky or multigrid if the matrix is symmetric and definite, and otherwise LU."""

    def __init__(self, by_multigrid: bool) -> None:
        self.by_multigrid, self.setups = by_multigrid, 0
        self.matrix: SparseMatrix = None
        self._cholesky: Cholesky | None = None

    def prepare(self, matrix: SparseMatrix) -> None:
        old = self.matrix
        if (
            old is not None
            and have_one_pattern(matrix, old)
            and np.array_equal(matrix.data, old.data)
        ):
            return
        if not np.isfinite(matrix.data).all():
            raise EvaluationFailed("the Jacobian of the state equation is not finite")
        self.matrix, self.setups = None, self.setups + 1
        matrix = matrix.copy()
        is_symmetric = abs(matrix - matrix.T).max() <= 1e-14 * abs(matrix).max()
        self._inverse = (self._definite(matrix) if is_symmetric else None) or self._lu(matrix)
        self.matrix = matrix

    def _definite(self, matrix: SparseMatrix) -> SparseMatrix:
        if self.by_multigrid:
            try:
                return Multigrid(SparseOperator(matrix))
            except (Indefinite, Unsuitable):
                return None
        self._cholesky = (self._cholesky or Cholesky(matrix)).fitting(matrix)
        return self._cholesky if self._cholesky.try_exactly(matrix) else None

    def _lu(self, matrix: SparseMatrix) -> SparseMatrix:
        try:
            return splu(matrix.tocsc())
        except RuntimeError:
            raise EvaluationFailed("the Jacobian of the state equation is singular") from None

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        if isinstance(self._inverse, Cholesky):
            return self._inverse.times(b)
        if not isinstance(self._inverse, Multigrid):
            return np.asarray(self._inverse.solve(b, "T" if transposed else "N"))
        space = Space(b.size)
        tolerance = ACCURACY * space.residual_norm(b)
        cg = ConjugateGradients(
            System(space, SparseOperator(self.matrix), b, tolerance, MOST_CYCLES)
        )
        cg.run(self._inverse)
        if cg.stop != Stop.CONVERGED:
            raise EvaluationFailed("multigrid did not converge on the state equation")
        return cg.x
