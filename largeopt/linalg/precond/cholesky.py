"""A sparse Cholesky factor as a preconditioner."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Vector
from largeopt.linalg.factor import analyse, factor_if_definite
from largeopt.linalg.matrices import have_one_pattern, numbered
from largeopt.linalg.operators import Operator

LEAST_SHIFT = 1e-13  # It lets a singular matrix through.
FIRST_SHIFT, SHIFT_GROWTH = 1e-7, 10.0
CALL_TIME = 1e5  # of the Python around a factorisation, in the units of `Fill`


class Cholesky(Operator):
    """(H + τS)⁻¹. S holds the rows' sizes, and τ is about the least that makes the sum definite."""

    def __init__(self, matrix: Any) -> None:
        """Only analyses the pattern."""
        super().__init__(matrix.shape)
        matrix = _canonical(matrix)
        self._pattern = matrix.copy()
        self._lower = _lower_triangle(numbered(matrix))
        self._places = self._lower.data.astype(np.intp)
        self.factorization = analyse(self._lower, definite=True)
        fill = self.factorization.fill
        self.factor_time, self.solve_time = CALL_TIME + fill.factor_time, fill.solve_time
        self._shift = 0.0

    def fitting(self, matrix: Any) -> "Cholesky":
        """A new object if the pattern has changed."""
        return self if have_one_pattern(_canonical(matrix), self._pattern) else Cholesky(matrix)

    def try_exactly(self, matrix: Any) -> bool:
        """Factors a matrix that fits, with no shift. Returns whether it is positive definite."""
        return factor_if_definite(self.factorization, self._values(matrix))

    def _values(self, matrix: Any) -> Vector:
        return np.asarray(np.append(0.0, _canonical(matrix).data)[self._places])

    def refactored(self, matrix: Any) -> "Cholesky | None":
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

    def _shifts(self, matrix: Any, pivots: Vector) -> Iterator[tuple[float, Vector]]:
        if pivots.min() > 0:
            yield LEAST_SHIFT, pivots
        sizes, shift = abs(_canonical(matrix)).sum(axis=1), LEAST_SHIFT
        sizes[sizes == 0] = sizes.mean() or 1.0
        while shift < 100:  # Past 1 the sum is diagonally dominant.
            if shift > LEAST_SHIFT or pivots.min() <= 0:
                yield shift, sizes
            shift = max(SHIFT_GROWTH * shift, FIRST_SHIFT, self._shift / SHIFT_GROWTH)

    def apply(self, x: Vector, out: Vector) -> None:
        out[:] = self.factorization.solve(x)

    def _adjoint(self) -> Operator:
        return self


def _canonical(matrix: Any) -> Any:
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _lower_triangle(matrix: Any) -> Any:
    """In canonical CSC form, with every diagonal entry stored."""
    entries, diagonal = sp.tril(matrix, format="coo"), np.arange(matrix.shape[0], dtype=np.int32)
    places = np.append(entries.row, diagonal), np.append(entries.col, diagonal)
    return sp.csc_array((np.append(entries.data, 0.0 * diagonal), places), shape=matrix.shape)
