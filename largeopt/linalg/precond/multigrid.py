"""Algebraic multigrid: pyamg coarsens, and the V-cycle runs on our threaded kernels."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.held import Springs, Sprung
from largeopt.linalg.kernels import csr
from largeopt.linalg.kernels.threads import span
from largeopt.linalg.operators import Operator, SparseOperator
from largeopt.linalg.precond.coarsening import interpolation

COARSEST_SIZE = 60
MOST_LEVELS = 30
# On graphs that are not meshes the coarse levels fill in. These bound, in nonzeros of the matrix,
# the multiplications in one product and the size of the whole hierarchy.
LARGEST_PRODUCT = 40
LARGEST_HIERARCHY = 8
NULL_EIGENVALUE = 1e-11
RESISTANCE = 4.0  # The stiffest spring that a coarse level feels, in diagonals of the finer one.


class Unsuitable(Exception):
    """Multigrid cannot precondition matrices of this pattern."""


class Indefinite(Exception):
    """The matrix is not positive semidefinite."""


class _Level:
    """One matrix of the hierarchy, with its smoother and work vectors."""

    def __init__(self, matrix: SparseOperator) -> None:
        self.weights, self.rhs, self.x, self.smoothed = np.empty((4, matrix.shape[0]))
        self.plain = matrix
        self.set_matrix(matrix)

    @cached_property
    def springs(self) -> Springs:
        return Springs(self.plain)

    def set_matrix(self, matrix: SparseOperator) -> None:
        self.matrix = matrix
        if csr.sweep_weights(matrix.rows, matrix.arrays, self.weights):
            raise Indefinite


class Multigrid(Operator):
    """One V(1,1) cycle with Gauss–Seidel smoothing: a symmetric positive definite operator."""

    def __init__(self, matrix: SparseOperator) -> None:
        super().__init__(matrix.shape)
        if matrix.arrays[1].dtype != np.uint32:  # pyamg has 32-bit indices only.
            raise Unsuitable
        self.levels = [_Level(matrix.plain if isinstance(matrix, Sprung) else matrix)]
        self.transfers: list[tuple[SparseOperator, SparseOperator]] = []
        self.coarsest_inverse: Matrix | None = None
        while len(self.levels) < MOST_LEVELS and self._coarsen():
            if self.complexity > LARGEST_HIERARCHY:
                raise Unsuitable
        self._sprung = False
        if isinstance(matrix, Sprung):
            self.follow(matrix)

    def _coarsen(self) -> bool:
        """Adds a Galerkin level. If there is none to add, smoothing has to do the rest."""
        fine = self.levels[-1].matrix
        if fine.shape[0] <= COARSEST_SIZE:
            self.coarsest_inverse = _pseudo_inverse(fine.matrix.toarray())
            return False
        if (prolongation := interpolation(fine)) is None:
            return False
        restriction = prolongation.T.tocsr()
        coarse = self._product(restriction, self._product(fine.matrix, prolongation))
        self.transfers.append((SparseOperator(restriction), SparseOperator(prolongation)))
        self.levels.append(_Level(SparseOperator(coarse)))
        return True

    def _product(self, left: Any, right: Any) -> Any:
        work = csr.product_work(span(left.shape[0]), csr.csr_arrays(left), csr.csr_arrays(right))
        if work > LARGEST_PRODUCT * self.levels[0].matrix.matrix.nnz:
            raise Unsuitable
        return left @ right

    @property
    def complexity(self) -> float:
        """The nonzeros of all levels, in those of the first."""
        nonzeros = [level.matrix.matrix.nnz for level in self.levels]
        return float(sum(nonzeros) / nonzeros[0])

    def follow(self, matrix: SparseOperator) -> None:
        """Smooths with a newer matrix and keeps the coarse levels. The cycle stays definite."""
        self.levels[0].set_matrix(matrix)
        if isinstance(matrix, Sprung) or self._sprung:
            self._sprung = isinstance(matrix, Sprung)
            self._lump(matrix.stiffness if isinstance(matrix, Sprung) else np.zeros(self.shape[0]))

    def _lump(self, stiffness: Vector) -> None:
        """Puts springs on the coarse levels. Smoothing deals with a stiff one, so it is capped."""
        for (fine, coarse), (restriction, _) in zip(
            pairwise(self.levels), self.transfers, strict=True
        ):
            yielding = fine.springs.diagonal * RESISTANCE
            stiffness = np.abs(restriction.times(stiffness * yielding / (stiffness + yielding)))
            coarse.set_matrix(coarse.springs.added(stiffness))
        if self.coarsest_inverse is not None:
            self.coarsest_inverse = _pseudo_inverse(self.levels[-1].matrix.matrix.toarray())

    def apply(self, x: Vector, out: Vector) -> None:
        self._cycle(0, x, out)

    def _adjoint(self) -> Operator:
        return self

    def _cycle(self, depth: int, b: Vector, out: Vector) -> None:
        level = self.levels[depth]
        is_coarsest = depth == len(self.transfers)
        if is_coarsest and self.coarsest_inverse is not None:
            np.einsum("ij,j->i", self.coarsest_inverse, b, out=out)  # BLAS would wake its threads.
            return
        rows, entries, x = level.matrix.rows, level.matrix.arrays, level.smoothed
        csr.forward_sweep(rows, entries, level.weights, b, x)
        if not is_coarsest:
            coarse = self.levels[depth + 1]
            restriction, prolongation = self.transfers[depth]
            csr.multiply_add(rows, b, -1.0, entries, x, out)
            restriction.apply(out, coarse.rhs)
            self._cycle(depth + 1, coarse.rhs, coarse.x)
            csr.multiply_add(rows, x, 1.0, prolongation.arrays, coarse.x, x)
        csr.backward_sweep(rows, entries, level.weights, b, x, out)


def _pseudo_inverse(matrix: Matrix) -> Matrix:
    """The inverse, with null vectors (as of a Neumann problem) given the largest eigenvalue."""
    if not np.isfinite(matrix).all():
        raise Indefinite
    scale = 1 / np.sqrt(matrix.diagonal())
    values, vectors = np.linalg.eigh(scale[:, None] * matrix * scale)
    if values[0] < -1e3 * NULL_EIGENVALUE * values[-1]:
        raise Indefinite
    values[values < NULL_EIGENVALUE * values[-1]] = values[-1]
    vectors *= scale[:, None]
    inverse: Matrix = (vectors / values) @ vectors.T
    return inverse
