"""The scaled form that the interior point works on: Ax = b, and a list of bounds on x."""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, Vector, inner
from largeopt.lp.model import Model, Solution
from largeopt.lp.scaling import equilibration
from largeopt.typing import SparseMatrix


class StandardForm:
    """Each row that is not an equation gets a column for its value, which takes the row's bounds.

    Bound k says that sign[k]·(x[column[k]] − bound[k]) ≥ 0.
    """

    def __init__(self, model: Model) -> None:
        self.row_scale, self.column_scale = rows, columns = equilibration(model)
        scaled = _scaled(model.A, rows, columns)
        equation = model.row_lower == model.row_upper
        self.A = _with_slacks(scaled, np.flatnonzero(~equation))
        self.b = np.where(equation, rows * model.row_lower, 0.0)
        size = self.A.shape[1]

        self.c, self.offset = np.zeros(size), model.offset
        self.c[: columns.size] = model.c * columns
        self.Q = None
        if model.Q is not None and model.Q.nnz:
            self.Q = _scaled(model.Q, columns, columns)
            self.Q.resize((size, size))

        self.lower = np.append(model.lower / columns, (rows * model.row_lower)[~equation])
        self.upper = np.append(model.upper / columns, (rows * model.row_upper)[~equation])
        below, above = (np.flatnonzero(np.isfinite(side)) for side in (self.lower, self.upper))
        self.column = np.append(below, above).astype(np.uintp)  # Unsigned is faster in Numba.
        self.sign = np.repeat([1.0, -1.0], [below.size, above.size])
        self.bound = np.append(self.lower[below], self.upper[above])

    def gradient(self, x: Vector) -> Vector:
        return self.c if self.Q is None else self.c + self.Q @ x

    def objective(self, x: Vector, gradient: Vector) -> float:
        return inner(gradient if self.Q is None else (self.c + gradient) / 2, x) + self.offset

    def column_sums(self, terms: Vector) -> Vector:
        """Adds up a term for each bound, by column."""
        return np.bincount(self.column.view(np.intp), terms, self.c.size).astype(
            np.float64, copy=False
        )

    def unscaled(self, x: Vector, y: Vector, z: Vector) -> Solution:
        n, columns = self.column_scale.size, self.column_scale
        return Solution(
            x[:n] * columns, y * self.row_scale, self.column_sums(self.sign * z)[:n] / columns
        )


def _scaled(matrix: SparseMatrix, rows: Vector, columns: Vector) -> SparseMatrix:
    values = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sp.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def _with_slacks(matrix: SparseMatrix, rows: Indices) -> SparseMatrix:
    (m, n), ends = matrix.shape, matrix.indptr[rows + 1]
    values = np.insert(matrix.data, ends, -1.0)
    columns = np.insert(matrix.indices, ends, n + np.arange(rows.size))
    starts = matrix.indptr + np.bincount(rows + 1, minlength=m + 1).cumsum()
    index = np.int32 if values.size + n < 2**31 else np.int64
    return sp.csr_array((values, columns.astype(index), starts.astype(index)), (m, n + rows.size))
