"""The scaled form that the interior point works on: Ax = b, and a list of bounds on x."""

import numpy as np

from largeopt.linalg.arrays import Vector, inner
from largeopt.linalg.kernels.csr import as_sparse, product
from largeopt.lp.model import Model, Solution
from largeopt.lp.scaling import equilibration, scaled_with_slacks


class StandardForm:
    """Each row that is not an equation gets a column for its value, which takes the row's bounds.

    Bound k says that sign[k]·(x[column[k]] − bound[k]) ≥ 0.
    """

    def __init__(self, model: Model) -> None:
        self.row_scale, self.column_scale = rows, columns = equilibration(model)
        equation = model.row_lower == model.row_upper
        size = columns.size + rows.size - int(np.count_nonzero(equation))
        self.A = as_sparse(scaled_with_slacks(model.A, rows, columns, ~equation), (rows.size, size))
        self.b = np.where(equation, rows * model.row_lower, 0.0)

        self.c, self.offset = np.zeros(size), model.offset
        self.c[: columns.size] = model.c * columns
        self.Q = None
        if model.Q is not None and model.Q.nnz:
            starts, places, values = scaled_with_slacks(
                model.Q, columns, columns, np.zeros(columns.size, bool)
            )
            starts = np.concatenate([starts, starts[-1:].repeat(size - columns.size)])
            self._curvature = starts, places, values
            self.Q = as_sparse(self._curvature, (size, size))

        self.lower = np.append(model.lower / columns, (rows * model.row_lower)[~equation])
        self.upper = np.append(model.upper / columns, (rows * model.row_upper)[~equation])
        below, above = (np.flatnonzero(np.isfinite(side)) for side in (self.lower, self.upper))
        self.column = np.append(below, above).astype(np.uintp)  # Unsigned is faster in Numba.
        self.sign = np.repeat([1.0, -1.0], [below.size, above.size])
        self.bound = np.append(self.lower[below], self.upper[above])

    def gradient(self, x: Vector) -> Vector:
        return self.c if self.Q is None else self.c + product(self._curvature, x)

    def objective(self, x: Vector, gradient: Vector) -> float:
        return (
            inner(self.c, x) if self.Q is None else inner(self.c + gradient, x) / 2
        ) + self.offset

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
