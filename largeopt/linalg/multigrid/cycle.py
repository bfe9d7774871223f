"""The hierarchy of Galerkin matrices, and the cycle on it."""

from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from largeopt.linalg.arrays import Indices, Matrix, Vector
from largeopt.linalg.composite.held import Penalised, diagonal_places, plain_part
from largeopt.linalg.kernels import bsr
from largeopt.linalg.multigrid.aggregation import Aggregation
from largeopt.linalg.multigrid.blocks import (
    BlockOperator,
    RoundedOperator,
    multiplications,
    product,
    with_values,
)
from largeopt.linalg.multigrid.classical import Classical
from largeopt.linalg.multigrid.nodes import NodalOrder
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
RESISTANCE = 4.0  # The largest penalty that a coarse level feels, in diagonals of the finer one.


class Unsuitable(Exception):
    """Multigrid cannot precondition matrices of this pattern."""


class Indefinite(Exception):
    """The matrix is not positive semidefinite."""


class Coarsening(Protocol):
    """It is asked for one level after another."""

    name: str
    coarsest_size: int

    def coarsen(self, matrix: SparseMatrix) -> tuple[SparseMatrix, SparseMatrix] | None:
        """The restriction and the prolongation, or None if there is nothing to coarsen."""

    def coarse_penalty(self, depth: int, penalty: Matrix) -> Matrix:
        """What stands for a block diagonal matrix on the next level, as another such."""


class _Level:
    """One matrix of the hierarchy, with its smoother and work vectors."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self.plain, self.block_size = matrix, bsr.block_shape(matrix)[0]
        self.x: Vector
        self.rhs, self.x, self.smoothed, self.residual = np.empty((4, matrix.shape[0]))
        self.inverses, self.units = np.empty(self.block_size * matrix.shape[0]), np.ones(1)
        if self.block_size > 1:
            self.units = np.sqrt(self.diagonal.mean(axis=0) + 1e-300)
        self.set_matrix(matrix)

    @cached_property
    def diagonal(self) -> Matrix:
        """A row for each node."""
        return np.asarray(np.abs(self.plain.diagonal()).reshape(-1, self.block_size))

    @cached_property
    def _diagonal_places(self) -> Indices:
        return diagonal_places(self.plain)

    def set_matrix(self, matrix: SparseMatrix) -> None:
        self.exact, self.operator = BlockOperator(matrix), RoundedOperator(matrix)
        own = self.exact
        bsr.pivot_blocks.over(own.blocks, own.arrays, self.units, self.inverses)
        if bsr.invert_blocks.over(own.blocks, own.arrays[3], self.inverses):
            raise Indefinite

    def set_penalty(self, penalty: Matrix) -> None:
        values, places = self.plain.data.copy(), self._diagonal_places
        values[places] += penalty[self.plain.indices[places]].reshape(-1, *values.shape[1:])
        self.set_matrix(with_values(self.plain, values))

    def capped(self, penalty: Matrix) -> Matrix:
        """Smoothing deals with a large penalty, so the coarser levels need not."""
        yielding = RESISTANCE * self.diagonal + 1e-300
        shares = np.sqrt(yielding / (yielding + np.einsum("kii->ki", penalty)))
        return np.asarray(shares[:, :, None] * penalty * shares[:, None, :])


class Multigrid(Operator):
    """One cycle, with a Gauss–Seidel sweep on either side of each coarse correction. It is
    symmetric and positive definite if the matrix is.

    With `near_null` vectors it coarsens by aggregation, and otherwise classically. It works in the
    `order`, if there is one.
    """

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
        self._is_penalised = False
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
        restriction, prolongation = transfers
        coarse = self._product(restriction, self._product(fine, prolongation))
        coarse.sort_indices()
        self.transfers.append((RoundedOperator(restriction), RoundedOperator(prolongation)))
        self.levels.append(_Level(self._stabilised(coarse)))
        return True

    def _product(self, left: SparseMatrix, right: SparseMatrix) -> SparseMatrix:
        if multiplications(left, right) > LARGEST_PRODUCT * self.levels[0].plain.indices.size:
            raise Unsuitable
        return product(left, right)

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
        """Smooths with a newer matrix and keeps the coarse levels. The cycle stays definite."""
        self.levels[0].set_matrix(self._blocked(matrix.matrix))
        if isinstance(matrix, Penalised) or self._is_penalised:
            self._is_penalised = isinstance(matrix, Penalised)
            self._lump(
                matrix.stiffness if isinstance(matrix, Penalised) else np.zeros(self.shape[0])
            )

    def _lump(self, stiffness: Vector) -> None:
        """Puts the penalty on the coarse levels."""
        size = self.levels[0].block_size
        penalty = self._padded(stiffness).reshape(-1, size, 1) * np.eye(size)
        for depth, (fine, coarse) in enumerate(pairwise(self.levels)):
            penalty = self.coarsening.coarse_penalty(depth, fine.capped(penalty))
            coarse.set_penalty(penalty)
        if self.coarsest_inverse is not None:
            self.coarsest_inverse = self._inverse(self.levels[-1].operator.matrix.toarray())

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
        blocks, entries, x = level.operator.blocks, level.operator.arrays, level.smoothed
        bsr.forward_sweep.over(blocks, entries, level.inverses, b, x, level.residual)
        if not is_coarsest:
            restriction, prolongation = self.transfers[depth]
            bsr.finish_residual.over(blocks, entries, x, level.residual)
            restriction.apply(level.residual, self.levels[depth + 1].rhs)
            prolongation.add_to(x, self._correction(depth + 1))
        bsr.backward_sweep.over(blocks, entries, level.inverses, b, x, level.residual, out)

    def _correction(self, depth: int) -> Vector:
        fine, coarse = self.levels[depth - 1 : depth + 1]
        self._cycle(depth, coarse.rhs, coarse.x)
        is_cheap = coarse.plain.data.size < CHEAP_LEVEL * fine.plain.data.size
        if not is_cheap or depth == len(self.transfers) or isinstance(self.coarsening, Classical):
            return coarse.x
        first = coarse.x.copy()
        self._cycle(depth, coarse.rhs - coarse.exact.times(first), coarse.x)
        return first + coarse.x
