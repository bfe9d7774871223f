"""The matrix of a Newton step with constraints, and its sparse factorisations.

    [ H + diag(σ)      Jᵀ     ] [ dx ]
    [      J       −diag(δ)   ] [ dy ]

The step leads to a minimum if the matrix has n positive and m negative eigenvalues.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dsytrf, dsytrs

from largeopt.linalg.arrays import Indices, Matrix, Vector
from largeopt.linalg.composite.held import diagonal_places
from largeopt.linalg.factor import Breakdown, Factorization, Feral, analyse
from largeopt.linalg.factor.interface import Fill
from largeopt.linalg.kernels.jit import jit
from largeopt.linalg.operators import Operator
from largeopt.linalg.precond.cholesky import Cholesky
from largeopt.linalg.sparse.gram import SparseGram
from largeopt.linalg.sparse.matrices import have_one_pattern, numbered
from largeopt.typing import SparseMatrix

MOST_ALWAYS_PIVOTED = 3000  # rows
# The normal equations are the cheaper while they take this few products for each nonzero of J.
SHORT_COLUMNS = 12
ROUNDING = 1e-15  # of their diagonal
EQUILIBRATIONS, ZERO_PIVOT = 2, 1e-15  # passes of Ruiz's scaling, and what is zero after them


class Saddle(Operator):
    def __init__(self, hessian: Operator, jacobian: Operator, sigma: Vector, delta: Vector) -> None:
        self.m, self.n = jacobian.shape
        super().__init__((self.n + self.m, self.n + self.m))
        self.hessian, self.jacobian, self.sigma, self.delta = hessian, jacobian, sigma, delta

    def apply(self, x: Vector, out: Vector) -> None:
        dx, dy = x[: self.n], x[self.n :]
        out[: self.n] = (
            self.hessian.times(dx) + self.sigma * dx + self.jacobian.transposed_times(dy)
        )
        out[self.n :] = self.jacobian.times(dx) - self.delta * dy


class _Patterns(NamedTuple):
    hessian: SparseMatrix
    jacobian: SparseMatrix
    lower: SparseMatrix
    in_hessian: Indices  # the entries of H's upper triangle, and then where each entry goes
    places: Indices


class Augmented:
    """LDLᵀ of the whole matrix. The analysis is kept for as long as the patterns are."""

    def __init__(self) -> None:
        self._known: _Patterns | None = None
        self.factorization: Factorization

    @property
    def description(self) -> str:
        return f"{self.factorization.name} on the augmented system"

    @property
    def is_pivoted(self) -> bool:
        return isinstance(self.factorization, Feral)

    def turn_to_pivoting(self) -> None:
        assert self._known is not None
        self.factorization = Feral(self._known.lower, self.factorization.fill)

    def analyse(self, hessian: SparseMatrix, jacobian: SparseMatrix) -> None:
        known = self._known
        if (
            known
            and have_one_pattern(hessian, known.hessian)
            and have_one_pattern(jacobian, known.jacobian)
        ):
            return
        (m, n), h, j = jacobian.shape, hessian.tocoo(), jacobian.tocoo()
        upper, diagonal = np.flatnonzero(h.col >= h.row), np.arange(n + m)
        rows = np.concatenate([h.col[upper], n + j.row, diagonal])
        columns = np.concatenate([h.row[upper], j.col, diagonal])
        keys, places = np.unique(columns * np.int64(n + m) + rows, return_inverse=True)
        coordinates = tuple(part.astype(np.int32) for part in np.divmod(keys, n + m)[::-1])
        lower = sp.csc_array((np.ones(keys.size), coordinates), shape=(n + m, n + m))
        was_pivoted = known is not None and self.is_pivoted
        self._known = _Patterns(hessian.copy(), jacobian.copy(), lower, upper, places)
        if was_pivoted or n + m <= MOST_ALWAYS_PIVOTED:
            self.factorization = Feral(lower, Fill(n + m, lower.nnz, 0.0))
        else:
            self.factorization = analyse(lower, definite=False)

    def factor(
        self, hessian: SparseMatrix, jacobian: SparseMatrix, diagonal: Vector, sizes: Vector
    ) -> int | None:
        """How many more negative eigenvalues there are than rows of J. None if it is singular.

        `diagonal` is σ and then −δ, and `sizes` are those of the solution's entries. The libraries
        judge a pivot against the whole matrix, so the rows are first brought to one size.
        """
        assert self._known is not None
        entries = np.concatenate([hessian.data[self._known.in_hessian], jacobian.data, diagonal])
        values = np.bincount(self._known.places, entries).astype(np.float64)
        lower, self._sizes = self._known.lower, sizes.copy()
        _equilibrate(lower.indptr, lower.indices, values, self._sizes, np.empty(sizes.size))
        try:
            self.factorization.refactor(values)
        except Breakdown:
            return None
        return int(self.factorization.inertia.negative - jacobian.shape[0])

    def solve(self, rhs: Vector) -> Vector:
        return self._sizes * self.factorization.solve(self._sizes * rhs)


@jit
def _equilibrate(
    starts: Indices, rows: Indices, values: Vector, sizes: Vector, largest: Vector
) -> None:
    """Ruiz's scaling of a lower triangle in CSC form. It updates `sizes`, and then `values`."""
    for _ in range(EQUILIBRATIONS):
        largest.fill(0.0)
        for j in range(sizes.size):
            for k in range(starts[j], starts[j + 1]):
                i = rows[k]
                entry = abs(values[k]) * sizes[i] * sizes[j]
                largest[i] = max(largest[i], entry)
                largest[j] = max(largest[j], entry)
        for j in range(sizes.size):
            sizes[j] /= np.sqrt(largest[j] + (largest[j] == 0))
    for j in range(sizes.size):
        for k in range(starts[j], starts[j + 1]):
            values[k] = values[k] * sizes[rows[k]] * sizes[j]


class DenseAugmented:
    """For a small system: Bunch and Kaufman's LDLᵀ, once the rows have been brought to one size."""

    description = "lapack on the augmented system"

    def factor(
        self, matrix: Saddle, hessian: Matrix, jacobian: Matrix, sizes: Vector
    ) -> int | None:
        """As for `Augmented`. `sizes` are those of the solution's entries."""
        n, whole = matrix.n, np.zeros(matrix.shape)
        whole[:n, :n], whole[n:, :n], whole[:n, n:] = hessian, jacobian, jacobian.T
        whole.flat[:: len(whole) + 1] += np.concatenate([matrix.sigma, -matrix.delta])
        entries = np.abs(whole)
        for _ in range(EQUILIBRATIONS):
            largest = (entries * sizes).max(axis=1) * sizes
            sizes = sizes / np.sqrt(largest + (largest == 0))
        self._sizes = sizes
        self._factor, self._pivots, _ = dsytrf(sizes[:, None] * whole * sizes, lower=True)
        # Each block of two has one eigenvalue of each sign.
        singles = self._factor.diagonal()[self._pivots > 0]
        if not np.abs(singles).min(initial=1.0) > ZERO_PIVOT:
            return None
        return int(np.count_nonzero(singles < 0) + (len(whole) - singles.size) // 2 - matrix.m)

    def solve(self, rhs: Vector) -> Vector:
        scaled, _ = dsytrs(self._factor, self._pivots, self._sizes * rhs, lower=True)
        return np.asarray(self._sizes * scaled)


class NormalEquations:
    """For H + σ = D⁻¹ diagonal and positive: (JDJᵀ + δ) dy = JD·top − bottom."""

    def __init__(self, jacobian: SparseMatrix) -> None:
        self.pattern, self._transposed = jacobian.copy(), numbered(jacobian).T.tocsr()
        self._gram = SparseGram()
        self._cholesky: Cholesky | None = None

    @staticmethod
    def suits(jacobian: SparseMatrix) -> bool:
        lengths = np.bincount(jacobian.indices).astype(np.float64)
        is_large = sum(jacobian.shape) > MOST_ALWAYS_PIVOTED
        return bool(is_large and 0 < lengths @ lengths <= SHORT_COLUMNS * jacobian.nnz)

    @property
    def description(self) -> str:
        assert self._cholesky is not None
        return f"{self._cholesky.factorization.name} on the normal equations"

    def factor(self, jacobian: SparseMatrix, weights: Vector, delta: Vector) -> bool:
        places = self._transposed
        transposed = sp.csr_array(
            (jacobian.data[places.data - 1], places.indices, places.indptr), places.shape
        )
        normal = self._gram.of(transposed, weights)
        if self._cholesky is None:
            self._cholesky, self._diagonal = Cholesky(normal), diagonal_places(normal)
        normal.data[self._diagonal] += delta + ROUNDING * normal.data[self._diagonal]
        self.jacobian, self.transposed, self.weights = jacobian, transposed, weights
        return self._cholesky.try_exactly(normal)

    def solve_normal(self, rhs: Vector) -> Vector:
        assert self._cholesky is not None
        return self._cholesky.times(rhs)

    def solve(self, rhs: Vector) -> Vector:
        top, bottom = np.split(rhs, [self.weights.size])
        dy = self.solve_normal(self.jacobian @ (self.weights * top) - bottom)
        return np.append(self.weights * (top - self.transposed @ dy), dy)
