"""Smoothed aggregation (Vaněk, Mandel and Brezina 1996), from pyamg's aggregates and local fits."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Matrix, inner
from largeopt.linalg.kernels import bsr
from largeopt.linalg.kernels.threads import span
from largeopt.linalg.multigrid.blocks import BlockOperator, block_diagonal, product
from largeopt.linalg.sparse.matrices import row_indices
from largeopt.typing import SparseMatrix

STRENGTH = 0.02  # A coupling is strong from this fraction of the geometric mean of its diagonals.
POWER_STEPS = 8
DAMPING = 1.4  # Theory has 4/3, but for the spectral radius, which the power method falls short of.


class Aggregation:
    """P = (I − ωD⁻¹A)T, where T reproduces the near-null vectors on each aggregate of nodes."""

    name = "smoothed aggregation"
    coarsest_size = 200

    def __init__(self, near_null: Matrix) -> None:
        self.near_null = near_null
        self.tentatives: list[Any] = []

    def coarsen(self, matrix: SparseMatrix) -> tuple[SparseMatrix, SparseMatrix] | None:
        from pyamg.aggregation import fit_candidates, standard_aggregation

        matrix = matrix.tobsr(bsr.block_shape(matrix), copy=False)
        aggregates, roots = standard_aggregation(_strong_couplings(matrix))
        if not 0 < roots.size * self.near_null.shape[1] < matrix.shape[0]:
            return None
        tentative, self.near_null = fit_candidates(aggregates, self.near_null)
        self.tentatives.append(tentative)
        jacobi = _inverse_diagonal(matrix)
        jacobi.data *= DAMPING / _spectral_radius(jacobi, matrix)
        prolongation = tentative - product(jacobi, product(matrix, tentative))
        if self.near_null.shape[1] == matrix.blocksize[0] == 1:
            prolongation = prolongation.tocsr()
        return prolongation.T.asformat(prolongation.format), prolongation

    def coarse_penalty(self, depth: int, penalty: Matrix) -> Matrix:
        """TᵀKT, which is block diagonal since aggregates do not overlap."""
        tentative = self.tentatives[depth]
        rows = tentative.data
        shares = rows.transpose(0, 2, 1) @ penalty[row_indices(tentative)] @ rows
        size = tentative.blocksize[1]
        coarse = np.zeros((tentative.shape[1] // size, size, size))
        np.add.at(coarse, tentative.indices, shares)
        return coarse


def _strong_couplings(matrix: SparseMatrix) -> SparseMatrix:
    rows, columns = row_indices(matrix), matrix.indices
    squares = np.einsum("kij,kij->k", matrix.data, matrix.data)
    own = np.sqrt(np.bincount(rows, squares * (rows == columns), matrix.indptr.size - 1))
    is_strong = squares > STRENGTH**2 * own[rows] * own[columns]
    graph = sp.csr_array((is_strong, columns.copy(), matrix.indptr.copy()), (own.size, own.size))
    graph.eliminate_zeros()
    return graph


def _inverse_diagonal(matrix: SparseMatrix) -> SparseMatrix:
    arrays, nodes, size = bsr.bsr_arrays(matrix), matrix.indptr.size - 1, matrix.blocksize[0]
    whole, blocks = (span(nodes),), np.empty(nodes * size * size)
    bsr.pivot_blocks.over(whole, arrays, np.ones(size), blocks)
    bsr.invert_blocks.over(whole, arrays[3], blocks)
    return block_diagonal(blocks.reshape(nodes, size, size))


def _spectral_radius(jacobi: SparseMatrix, matrix: SparseMatrix) -> float:
    """Of D⁻¹A, by the power method and a Rayleigh quotient."""
    inverse, operator = BlockOperator(jacobi), BlockOperator(matrix)
    residual = np.random.default_rng(0).uniform(-1, 1, matrix.shape[0])
    for _ in range(POWER_STEPS):
        before = residual
        residual = operator.times(x := inverse.times(before))
    return inner(residual, x) / inner(before, x)
