"""A sparse Cholesky factor as a preconditioner."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Vector
from largeopt.linalg.factor import analyse, factor_if_definite
from largeopt.linalg.factor.interface import MANY
from largeopt.linalg.operators import Operator
from largeopt.linalg.sparse.matrices import canonical, have_one_pattern, numbered, row_indices
from largeopt.typing import SparseMatrix

LEAST_SHIFT = 1e-13  # It lets a singular matrix through.
FIRST_SHIFT, SHIFT_GROWTH = 1e-7, 10.0


class Cholesky(Operator):
    """(H + τS)⁻¹. S holds the rows' sizes, and τ is about the least that makes the sum definite."""

    name, is_near_inverse = "cholesky", True

    def __init__(self, matrix: SparseMatrix, factorizations: int = MANY) -> None:
        """Only analyses the pattern."""
        super().__init__(matrix.shape)
        matrix = canonical(matrix)
        self._pattern, self._factorizations = matrix.copy(), factorizations
        self._lower = _lower_triangle(numbered(matrix))
        self._places, self._lower.data = self._lower.data, self._lower.data.astype(float)
        self.factorization = analyse(self._lower, definite=True, factorizations=factorizations)
        self.fill = self.factorization.fill
        self._shift = 0.0

    def fitting(self, matrix: SparseMatrix) -> "Cholesky":
        """A new object if the pattern has changed."""
        fits = have_one_pattern(canonical(matrix), self._pattern)
        return self if fits else Cholesky(matrix, self._factorizations)

    def try_exactly(self, matrix: SparseMatrix) -> bool:
        """Factors a matrix that fits, with no shift. Returns whether it is positive definite."""
        return factor_if_definite(self.factorization, self._values(matrix))

    def _values(self, matrix: SparseMatrix) -> Vector:
        return np.asarray(np.append(0.0, canonical(matrix).data)[self._places])

    def refactored(self, matrix: SparseMatrix) -> "Cholesky | None":
        """The factor of this matrix, or None if that is not finite."""
        if (fitting := self.fitting(matrix)) is not self:
            return fitting.refactored(matrix)
        values, diagonal = self._values(matrix), self._lower.indptr[:-1]
        if not np.isfinite(values).all():
            return None
        pivots = values[diagonal]
        for shift, sizes in self._shifts(matrix, pivots):
            values[diagonal] = pivots + shift * sizes
            if factor_if_definite(self.factorization, values):
                self._shift = shift
                return self
        return None

    def _shifts(self, matrix: SparseMatrix, pivots: Vector) -> Iterator[tuple[float, Vector]]:
        if pivots.min() > 0:
            yield LEAST_SHIFT, pivots
        sizes, shift = abs(canonical(matrix)).sum(axis=1), LEAST_SHIFT
        sizes[sizes == 0] = sizes.mean() or 1.0
        while shift < 100:  # Past 1 the sum is diagonally dominant.
            if shift > LEAST_SHIFT or pivots.min() <= 0:
                yield shift, sizes
            shift = max(SHIFT_GROWTH * shift, FIRST_SHIFT, self._shift / SHIFT_GROWTH)

    def apply(self, x: Vector, out: Vector) -> None:
        out[:] = self.factorization.solve(x)

    def _adjoint(self) -> Operator:
        return self


def _lower_triangle(matrix: SparseMatrix) -> SparseMatrix:
    """Of a symmetric matrix in canonical CSR form, whose rows are its columns. It comes in CSC
    form, with every diagonal entry stored."""
    n, columns = matrix.shape[0], row_indices(matrix)
    kept = np.flatnonzero(matrix.indices >= columns)
    values, rows = matrix.data[kept], matrix.indices[kept]
    if np.count_nonzero(rows == columns[kept]) == n:
        starts = np.searchsorted(kept, matrix.indptr).astype(rows.dtype)
        return sp.csc_array((values, rows, starts), shape=matrix.shape)
    diagonal = np.arange(n, dtype=rows.dtype)
    places = np.append(rows, diagonal), np.append(columns[kept], diagonal)
    return sp.csc_array((np.append(values, 0 * diagonal), places), shape=matrix.shape)
