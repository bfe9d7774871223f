"""The hierarchy of Galerkin matrices, and the cycle on it."""

import math
from copy import copy
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.composite.held import Penalised, plain_part
from largeopt.linalg.kernels import bsr
from largeopt.linalg.kernels.threads import Span, kernel
from largeopt.linalg.multigrid.aggregation import Aggregation
from largeopt.linalg.multigrid.blocks import BlockOperator, RoundedOperator, block_diagonal
from largeopt.linalg.multigrid.classical import Classical
from largeopt.linalg.multigrid.galerkin import galerkin
from largeopt.linalg.multigrid.nodes import NodalOrder
from largeopt.linalg.multigrid.smoother import GaussSeidel, Indefinite
from largeopt.linalg.operators import Operator, SparseOperator
from largeopt.linalg.sparse.matrices import canonical
from largeopt.linalg.stopwatch import Work, counts_as
from largeopt.typing import SparseMatrix

MOST_LEVELS = 30
# On graphs that are not meshes the coarse levels fill in. These bound, in nonzeros of the matrix,
# the multiplications in one product and the size of the whole hierarchy.
LARGEST_PRODUCT = 40
LARGEST_HIERARCHY = 8
CHEAP_LEVEL = 0.15  # With less than this share of its parent's nonzeros, a level is visited twice.
NULL_EIGENVALUE = 1e-11
MOST_NEGATIVE = 6  # eigenvalues, as when a loaded body is free to turn or about to buckle
DRIFT = 1.4  # of an entry, past which new coarse matrices save more cycles than they cost
RESISTANCE = 4.0  # The largest penalty that a coarse level feels, in diagonals of the finer one.


class Unsuitable(Exception):
    """Multigrid cannot precondition matrices of this pattern."""


class Coarsening(Protocol):
    """It is asked for one level after another."""

    name: str
    coarsest_size: int

    def coarsen(self, matrix: SparseMatrix) -> tuple[SparseMatrix, SparseMatrix] | None:
        """The restriction and the prolongation, or None if there is nothing to coarsen."""

    def coarse_penalty(self, depth: int, penalty: Matrix) -> Matrix:
        """What stands for a block diagonal matrix on the next level, as another such."""


def _diagonal_sizes(matrix: SparseMatrix) -> Vector:
    return np.abs((SparseOperator(matrix) if matrix.format == "csr" else matrix).diagonal())


def has_drifted(before: Vector, now: Vector, factor: float = DRIFT) -> bool:
    """From the sizes of two diagonals."""
    return not ((now <= factor * before) & (before <= factor * now)).all()


class _Level:
    """One matrix of the hierarchy, with its smoother and work vectors."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self.plain, self.block_size = matrix, bsr.block_shape(matrix)[0]
        self.x: Vector
        self.rhs, self.x, self.smoothed, self.residual = np.empty((4, matrix.shape[0]))
        self.diagonal: Matrix = _diagonal_sizes(matrix).reshape(-1, self.block_size)  # by node
        self.units = np.ones(1)
        if self.block_size > 1:
            self.units = np.sqrt(self.diagonal.mean(axis=0) + 1e-300)
        self.set_matrix(matrix, self.diagonal.ravel())
        self.set_penalty(None)

    def set_matrix(self, matrix: SparseMatrix, diagonal: Vector) -> None:
        self.exact, self.smoothed_diagonal = BlockOperator(matrix), diagonal
        self.smoother = GaussSeidel(self.exact, self.units)

    def set_penalty(self, penalty: Matrix | None) -> None:
        self.penalty = penalty
        self.smoother.set_penalty(penalty)

    def times(self, x: Vector) -> Vector:
        image = self.exact.times(x)
        if self.penalty is not None:
            image += np.einsum("kij,kj->ki", self.penalty, x.reshape(-1, self.block_size)).ravel()
        return image

    def dense(self) -> Matrix:
        penalty = 0.0 if self.penalty is None else block_diagonal(self.penalty).toarray()
        return np.asarray(self.exact.matrix.toarray() + penalty)

    def capped(self, penalty: Matrix) -> Matrix:
        """Smoothing deals with a large penalty, so the coarser levels need not."""
        capped = np.empty_like(penalty)
        _cap.over(self.smoother.spans, self.exact.arrays[3], self.diagonal, penalty, capped)
        return capped


@kernel
def _cap(span: Span, rows: tuple[int, ...], diagonal: Matrix, penalty: Matrix, out: Matrix) -> None:
    for k in range(*span):
        for i in range(len(rows)):
            for j in range(len(rows)):
                a, b = RESISTANCE * diagonal[k, i] + 1e-300, RESISTANCE * diagonal[k, j] + 1e-300
                share = a / (a + penalty[k, i, i])
                share = share if i == j else math.sqrt(share * b / (b + penalty[k, j, j]))
                out[k, i, j] = share * penalty[k, i, j]


class Multigrid(Operator):
    """One cycle, with a Gauss–Seidel sweep on either side of each coarse correction. It is
    symmetric and positive definite if the matrix is.

    With `near_null` vectors it coarsens by aggregation, and otherwise classically. It works in the
    `order`, if there is one.
    """

    is_near_inverse = True
    unfelt = 1.001  # a drift of the diagonal for which the smoother is left as it is

    def __init__(
        self,
        matrix: SparseOperator,
        near_null: Matrix | None = None,
        order: NodalOrder | None = None,
    ) -> None:
        super().__init__(matrix.shape)
        if matrix.arrays[1].dtype != np.uint32:  # pyamg has 32-bit indices only.
            raise Unsuitable
        plain = plain_part(matrix).matrix
        self.order = order
        self.coarsening: Coarsening = (
            Classical() if near_null is None else Aggregation(self._padded(near_null))
        )
        self.levels = [_Level(self._blocked(plain))]
        self.transfers: list[tuple[BlockOperator, BlockOperator]] = []
        self.coarsest_inverse: Matrix | None = None
        while len(self.levels) < MOST_LEVELS and self._coarsen():
            if self.complexity > LARGEST_HIERARCHY:
                raise Unsuitable
        self._is_penalised, self._smoothed = False, plain_part(matrix).fingerprint
        if isinstance(matrix, Penalised):
            self.follow(matrix)

    @staticmethod
    def signed(matrix: SparseMatrix) -> SparseMatrix:
        """With the signs that its rows are given before they are coarsened."""
        return matrix

    @property
    def description(self) -> str:
        size = self.levels[0].block_size
        return self.coarsening.name + (f" on nodes of {size} unknowns" if size > 1 else "")

    def _blocked(self, matrix: SparseMatrix) -> SparseMatrix:
        return self.order.blocked(matrix) if self.order else canonical(matrix)

    def _padded(self, vectors: Vector | Matrix) -> Any:
        return self.order.padded(vectors) if self.order else vectors

    def _coarsen(self) -> bool:
        """Adds a Galerkin level. If there is none to add, smoothing has to do the rest."""
        fine = self.levels[-1].plain
        if fine.shape[0] <= self.coarsening.coarsest_size:
            self.coarsest_inverse = self._inverse(fine.toarray())
            return False
        if (transfers := self.coarsening.coarsen(fine)) is None:
            return False
        self.transfers.append((RoundedOperator(transfers[0]), RoundedOperator(transfers[1])))
        self._add_level()
        return True

    def _add_level(self) -> None:
        restriction, prolongation = self.transfers[len(self.levels) - 1]
        factors = restriction.matrix, self.levels[-1].plain, prolongation.matrix
        coarse = galerkin(*factors, LARGEST_PRODUCT * self.levels[0].plain.indices.size)
        if coarse is None:
            raise Unsuitable
        self.levels.append(_Level(self._stabilised(coarse)))

    def _stabilised(self, coarse: SparseMatrix) -> SparseMatrix:
        return coarse

    def _inverse(self, matrix: Matrix) -> Matrix:
        """Null vectors, as of a Neumann problem, are given the largest eigenvalue. A few negative
        ones change sign, which keeps the cycle definite (Vecharynski and Knyazev 2013)."""
        if not np.isfinite(matrix).all():
            raise Indefinite
        scale = 1 / np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(scale[:, None] * matrix * scale)
        negative = np.count_nonzero(values < -1e3 * NULL_EIGENVALUE * values[-1])
        if negative > MOST_NEGATIVE or not values[-1] > 0:
            raise Indefinite
        values = np.abs(values)
        values[values < NULL_EIGENVALUE * values[-1]] = values[-1]
        vectors *= scale[:, None]
        return np.einsum("ik,jk->ij", vectors / values, vectors)  # type: ignore[no-any-return]

    @property
    def complexity(self) -> float:
        """The nonzeros of all levels, in those of the first."""
        nonzeros = [level.plain.data.size for level in self.levels]
        return float(sum(nonzeros) / nonzeros[0])

    @counts_as(Work.setup)
    def follow(self, matrix: SparseOperator) -> None:
        """Smooths with a newer matrix. The transfers are kept, and so are the coarse matrices
        unless the diagonal has drifted. The cycle stays definite."""
        if (plain := plain_part(matrix)).fingerprint != self._smoothed:
            self._smoothed = plain.fingerprint
            self._take_in(self._blocked(plain.matrix))
        if isinstance(matrix, Penalised):
            self._lump(matrix.stiffness)
        elif self._is_penalised:
            self._lump(np.zeros(self.shape[0]))
        else:
            self.levels[0].set_penalty(None)
        self._is_penalised = isinstance(matrix, Penalised)

    def _take_in(self, matrix: SparseMatrix) -> None:
        finest, now = self.levels[0], _diagonal_sizes(matrix)
        if not has_drifted(finest.diagonal.ravel(), now):
            if has_drifted(finest.smoothed_diagonal, now, self.unfelt):
                finest.set_matrix(matrix, now)
            return
        self.levels = [_Level(matrix)]
        for _ in self.transfers:
            self._add_level()
        if self.coarsest_inverse is not None:
            self.coarsest_inverse = self._inverse(self.levels[-1].dense())

    def _lump(self, stiffness: Vector) -> None:
        """Puts the penalty on every level."""
        size = self.levels[0].block_size
        penalty = self._padded(stiffness).reshape(-1, size, 1)
        self.levels[0].set_penalty(penalty := penalty * np.eye(size) if size > 1 else penalty)
        for depth, (fine, coarse) in enumerate(pairwise(self.levels)):
            penalty = self.coarsening.coarse_penalty(depth, fine.capped(penalty))
            coarse.set_penalty(penalty)
        if self.coarsest_inverse is not None:
            self.coarsest_inverse = self._inverse(self.levels[-1].dense())

    def transposed(self) -> "Multigrid":
        """The transpose of this cycle, which is the same cycle on the transposed levels."""
        other = copy(self)
        matrices = (level.exact.matrix for level in self.levels)
        other.levels = [_Level(matrix.T.asformat(matrix.format)) for matrix in matrices]
        if self.coarsest_inverse is not None:
            other.coarsest_inverse = self.coarsest_inverse.T.copy()
        return other

    def apply(self, x: Vector, out: Vector) -> None:
        if self.order is None:
            self._cycle(0, x, out)
        else:
            self._cycle(0, self.order.padded(x), self.levels[0].x)
            np.take(self.levels[0].x, self.order.places, out=out, mode="clip")

    def _adjoint(self) -> Operator:
        return self

    def _cycle(self, depth: int, b: Vector, out: Vector) -> None:
        level = self.levels[depth]
        is_coarsest = depth == len(self.transfers)
        if is_coarsest and self.coarsest_inverse is not None:
            np.einsum("ij,j->i", self.coarsest_inverse, b, out=out)  # BLAS would wake its threads.
            return
        level.smoother.forward(b, x := level.smoothed)
        if not is_coarsest:
            restriction, prolongation = self.transfers[depth]
            level.smoother.residual(x, level.residual)
            restriction.apply(level.residual, self.levels[depth + 1].rhs)
            prolongation.add_to(x, self._correction(depth + 1))
        level.smoother.backward(b, x, out)

    def _correction(self, depth: int) -> Vector:
        fine, coarse = self.levels[depth - 1 : depth + 1]
        self._cycle(depth, coarse.rhs, coarse.x)
        is_cheap = coarse.plain.data.size < CHEAP_LEVEL * fine.plain.data.size
        if not is_cheap or depth == len(self.transfers) or isinstance(self.coarsening, Classical):
            return coarse.x
        first = coarse.x.copy()
        self._cycle(depth, coarse.rhs - coarse.times(first), coarse.x)
        return first + coarse.x
