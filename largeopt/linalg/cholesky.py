"""A sparse Cholesky factor as a preconditioner."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Vector
from largeopt.linalg.factor import analyse, factor_if_definite
from largeopt.linalg.operators import Operator

LEAST_SHIFT = 1e-13  # It lets a singular matrix through.
FIRST_SHIFT, SHIFT_GROWTH = 1e-7, 10.0
CALL_TIME = 1e5  # of the Python around a factorisation, in the units of `Fill`


class Cholesky(Operator):
    """(H + τS)⁻¹. S holds the rows' sizes, and τ is about the least that makes the sum definite."""

    def __init__(self, matrix: Any) -> None:
        """Only analyses the pattern."""
        super().__init__(matrix.shape)
        self._pattern = _lower_triangle(matrix)
        self.factorization = analyse(self._pattern, definite=True)
        fill = self.factorization.fill
        self.factor_time, self.solve_time = CALL_TIME + fill.factor_time, fill.solve_time
        self._shift = 0.0

    def refactored(self, matrix: Any) -> "Cholesky | None":
        """A new object if the pattern has changed, and None if the matrix is not finite."""
        lower, known = _lower_triangle(matrix), self._pattern
        if not all(
            map(np.array_equal, (lower.indptr, lower.indices), (known.indptr, known.indices))
        ):
            return Cholesky(matrix).refactored(matrix)
        if not np.isfinite(lower.data).all():
            return None
        sizes = abs(lower).sum(axis=0) + abs(lower).sum(axis=1)
        sizes[sizes == 0] = sizes.mean() or 1.0
        diagonal = lower.indptr[:-1]
        pivots, shift = lower.data[diagonal], LEAST_SHIFT
        while shift < 100:  # Past 1 the sum is diagonally dominant.
            lower.data[diagonal] = pivots + shift * sizes
            if factor_if_definite(self.factorization, lower.data):
                self._shift = shift
                return self
            shift = max(SHIFT_GROWTH * shift, FIRST_SHIFT, self._shift / SHIFT_GROWTH)
        return None

    def apply(self, x: Vector, out: Vector) -> None:
        out[:] = self.factorization.solve(x)

    def _adjoint(self) -> Operator:
        return self


def _lower_triangle(matrix: Any) -> Any:
    """In canonical CSC form, with every diagonal entry stored."""
    entries, diagonal = sp.tril(matrix, format="coo"), np.arange(matrix.shape[0], dtype=np.int32)
    places = np.append(entries.row, diagonal), np.append(entries.col, diagonal)
    return sp.csc_array((np.append(entries.data, 0.0 * diagonal), places), shape=matrix.shape)
