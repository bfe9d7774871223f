"""LU factors as preconditioners."""

import warnings
from contextlib import suppress

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from largeopt.linalg.arrays import EPS, Matrix, Vector
from largeopt.linalg.factor.interface import MANY
from largeopt.linalg.factor.supernodal import analysed, call, factored
from largeopt.linalg.operators import Operator
from largeopt.linalg.sparse.matrices import have_one_pattern
from largeopt.linalg.stopwatch import Work, counts_as
from largeopt.typing import SparseMatrix

LEAST_PIVOT = 1e-13  # after equilibration. It lets a singular matrix through.
LEAST_DIAGONAL = 1e-7  # relative to what elimination will add to it
STABLE = 1e-5  # backward error of a solve


class Lu(Operator):
    """By rslab, which pivots only inside a supernode. So a zero block, as of a pressure, is filled
    a little. The analysis chooses pivots by value, and is repeated if they prove unstable."""

    name = "lu"

    def __init__(self, matrix: SparseMatrix, factorizations: int = MANY) -> None:
        """Only analyses the matrix."""
        super().__init__(matrix.shape)
        self._factorizations, self._stable = factorizations, STABLE
        self._analyse(_regularised(matrix))

    @counts_as(Work.factors)
    def _analyse(self, matrix: SparseMatrix) -> None:
        self._pattern, self._factor = matrix, None
        settings = {"path": "lu", "preconditioner": LEAST_PIVOT}
        fill, self._symbolic = analysed(matrix, self._factorizations, **settings)
        self.fill = fill._replace(flops=2 * fill.flops)

    def refactored(self, matrix: SparseMatrix) -> "Lu | None":
        if not (np.isfinite(matrix.data).all() and matrix.data.any()):
            return None
        matrix = _regularised(matrix)
        with suppress(RuntimeError, ValueError):
            if have_one_pattern(matrix, self._pattern) and self._refactor(matrix) <= self._stable:
                return self
        with suppress(RuntimeError, ValueError):
            self._analyse(matrix)
            self._stable = max(100 * self._refactor(matrix), STABLE)
            return self
        return None

    @counts_as(Work.factors)
    def _refactor(self, matrix: SparseMatrix) -> float:
        """Returns the backward error of a solve."""
        is_first, self._factor = self._factor is None, None  # Free the old one first.
        self._factor = factored(self._symbolic, self.fill, matrix.data, is_first)
        b = matrix @ np.random.default_rng(0).uniform(-1, 1, matrix.shape[0])
        x = self.times(b)
        return float(np.mean(np.abs(matrix @ x - b) / (abs(matrix) @ np.abs(x) + 1e-300)))

    def apply(self, x: Vector, out: Vector) -> None:
        assert self._factor is not None
        out[:] = call(self._factor.solve, x)


def _regularised(matrix: SparseMatrix) -> SparseMatrix:
    """In CSC form. A tiny diagonal entry is moved the way that its Schur complement goes."""
    diagonal = matrix.diagonal()
    inverses = np.divide(1, diagonal, out=np.zeros(diagonal.size), where=abs(diagonal) > 1e-300)
    least = -LEAST_DIAGONAL * (matrix.multiply(matrix.T) @ inverses)
    shift = np.where(np.abs(diagonal) < np.abs(least), least, 0.0)
    return (matrix + sp.diags_array(shift)).tocsc()  # A stored zero would add to the fill.


class DenseLu(Operator):
    """Of the equilibrated matrix. If that is singular, the pseudo-inverse takes its place."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix.shape)
        self.rows = 1 / _nonzero(np.abs(matrix).max(axis=1))
        scaled = self.rows[:, None] * matrix
        self.columns = 1 / _nonzero(np.abs(scaled).max(axis=0))
        scaled *= self.columns
        with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
            self.factor = scipy.linalg.lu_factor(scaled, check_finite=False)
        is_singular = np.abs(self.factor[0].diagonal()).min() <= EPS
        self.inverse = np.linalg.pinv(scaled) if is_singular else None

    def apply(self, x: Vector, out: Vector) -> None:
        b = self.rows * x
        if self.inverse is None:
            out[:] = self.columns * scipy.linalg.lu_solve(self.factor, b, check_finite=False)
        else:
            out[:] = self.columns * (self.inverse @ b)


def _nonzero(sizes: Vector) -> Vector:
    return np.where(sizes > 1e-300, sizes, 1.0)
