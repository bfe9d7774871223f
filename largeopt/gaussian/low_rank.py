"""The leading eigenpairs of a semidefinite operator G, as many as its spectrum asks for.

Lanczos steps from random starts, with every vector kept orthogonal, go on until they find nothing
over ε. What they leave out then changes (I + G)⁻¹ by a share of about ε, in any direction.
"""

import warnings
from typing import NamedTuple

import numpy as np

from largeopt.core.problem import FEW
from largeopt.linalg.arrays import EPS, Matrix, Vector
from largeopt.linalg.krylov.lanczos import orthonormalised
from largeopt.linalg.memory import available_memory
from largeopt.linalg.operators import Operator

NEGLIGIBLE, NEGLIGIBLE_IF_FEW = 1e-2, 1e-9  # values of ε
ROUNDED = 1e3 * EPS  # of the largest eigenvalue
# If rounding blurs the eigenvalues by more than this, those over a share of the largest are set
# aside, and the rest are sought again.
BLURRED, SET_ASIDE = 1e-4, 1e-6
CONVERGED = 1e-8  # residual of a pair, when only some are wanted
CONFIRMATIONS = 4  # steps in a row that find nothing. The last three are from a new start.
MOST_ROWS, MOST_BYTES = 5000, 4e9
CHUNK = 1 << 14  # columns that are rotated at a time


class Eigenpairs(NamedTuple):
    values: Vector  # the largest first
    vectors: Matrix  # in rows


def no_eigenpairs(size: int) -> Eigenpairs:
    return Eigenpairs(np.zeros(0), np.zeros((0, size)))


def leading_eigenpairs(matrix: Operator, rank: int | None = None) -> Eigenpairs:
    """At most `rank` of them, if that is given."""
    size, rng = matrix.shape[0], np.random.default_rng(0)
    negligible = NEGLIGIBLE_IF_FEW if rank or size <= FEW else NEGLIGIBLE
    room = int(min(MOST_ROWS, min(MOST_BYTES, available_memory() / 2) / (8 * size)))
    most = min(size, max(room, 2 * (rank or 0) + CONFIRMATIONS))
    basis, values = np.empty((most, size)), np.zeros(0)  # Unused rows take no memory.
    while True:
        search = _Search(matrix, basis, values.size, rng)
        found = search.run(negligible, rank and rank - values.size)
        is_blurred = search.left == 0 and found.size and ROUNDED * found[0] > BLURRED
        least = SET_ASIDE * found[0] if is_blurred else max(negligible, ROUNDED * search.largest)
        values = np.append(values, found[found > least])
        if not is_blurred or values.size >= (rank or most):
            break
    if search.left and not rank:
        warnings.warn(
            f"The data inform more than the {most} directions for which there is room. "
            f"Variances may be too large, by a factor of up to about {1 + search.left:.3g}.",
            RuntimeWarning,
            stacklevel=2,
        )
    return Eigenpairs(values[:rank], basis[: values.size][:rank])


class _Search:
    """Among the vectors that are orthogonal to the first `known` rows of the `basis`."""

    def __init__(
        self, matrix: Operator, basis: Matrix, known: int, rng: np.random.Generator
    ) -> None:
        self.matrix, self.basis, self.known, self.rng = matrix, basis, known, rng
        self.columns: list[Vector] = []  # of G in the new rows, down to the diagonal
        self.largest = self.left = 0.0  # The second is about the largest that found no room.

    def run(self, negligible: float, wanted: int | None) -> Vector:
        """The Ritz values. Their vectors take the place of the new rows."""
        basis, onward, idle, due = self.basis, None, 0, wanted or 0
        for count in range(self.known + 1, len(basis) + 1):
            basis[count - 1] = self._start(count - 1) if onward is None else onward
            image, column = self.matrix.times(basis[count - 1]), np.zeros(count + 1)
            if not np.isfinite(image).all():
                raise ValueError("there is no posterior: a product with the Hessian is not finite")
            onward = orthonormalised(image, basis[:count], column)
            self.columns.append(column[self.known : -1])
            strength = float(np.abs(column[-2:]).max())
            self.largest = max(self.largest, strength)
            floor = max(negligible, ROUNDED * self.largest)
            idle = 0 if strength > floor else idle + 1
            if idle == 1 or column[-1] <= ROUNDED * self.largest:
                onward = None
            if idle == CONFIRMATIONS:
                break
            if wanted and len(self.columns) > due:
                due = int(1.2 * len(self.columns))
                values, rotation = (each[:wanted] for each in self._ritz_pairs())
                residuals = column[-1] * np.abs(rotation[:, -1])
                if values[-1] > floor and (residuals <= CONVERGED * (1 + values)).all():
                    break
        else:
            self.left = strength if len(basis) < basis.shape[1] and not idle else 0.0
        values, rotation = self._ritz_pairs()
        for first in range(0, basis.shape[1], CHUNK):
            rows = basis[self.known : count, first : first + CHUNK]
            rows[:] = rotation @ rows
        return values

    def _start(self, count: int) -> Vector:
        draw = self.rng.normal(size=int(self.basis.shape[1]))
        return orthonormalised(draw, self.basis[:count], np.zeros(count + 1))

    def _ritz_pairs(self) -> tuple[Vector, Matrix]:
        projected = np.zeros((len(self.columns),) * 2)
        for row, column in zip(projected, self.columns, strict=True):
            row[: column.size] = column
        values, vectors = np.linalg.eigh(projected)
        return values[::-1], np.ascontiguousarray(vectors.T[::-1])
