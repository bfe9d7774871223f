"""Inverses of symmetric matrices, dense or sparse, that are definite or are made so."""

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from largeopt.linalg.arrays import EPS, Matrix, Vector
from largeopt.linalg.composite.held import DiagonalPenalty
from largeopt.linalg.operators import DenseOperator, LowRank, Operator, SparseOperator
from largeopt.linalg.precond.cholesky import Cholesky
from largeopt.typing import SparseMatrix

MOST_DENSE = 5000  # unknowns. The matrix then takes 200 MB.


def require_small(size: int, what: str, instead: str) -> None:
    if size > MOST_DENSE:
        raise ValueError(
            f"{what} a dense matrix, so it takes at most {MOST_DENSE:,} unknowns, not {size:,}. "
            f"Use {instead}"
        )


def densified(matrix: Operator) -> Matrix:
    """Symmetric, from one product for each column if need be."""
    if isinstance(matrix, DenseOperator):
        return matrix.matrix
    if isinstance(matrix, LowRank):
        return np.asarray(matrix.rows.T * matrix.signs @ matrix.rows + matrix.base_entries())
    columns = np.array([matrix.times(unit) for unit in np.eye(matrix.shape[0])])
    return np.asarray(columns / 2 + columns.T / 2)


class DenseInverse(Operator):
    """(LLᵀ)⁻¹ on the entries that `order` picks, by indices or by a mask. The rest are zero."""

    def __init__(self, lower: Matrix, order: Any = None) -> None:
        size = len(lower if order is None else order)
        super().__init__((size, size))
        self.lower, self.order = lower, slice(None) if order is None else order

    def apply(self, x: Vector, out: Vector) -> None:
        out[:] = 0.0
        out[self.order] = scipy.linalg.lapack.dpotrs(self.lower, x[self.order], lower=True)[0]

    def _adjoint(self) -> Operator:
        return self


class Factorer:
    """Factors H + τM for one H and τ after another, keeping the analysis of a sparse pattern."""

    def __init__(self) -> None:
        self._sparse: Cholesky | None = None

    def inverse(self, matrix: Operator, shift: float, metric: Operator | None) -> Operator | None:
        """None unless the sum is positive definite. It is good until the next call."""
        if isinstance(matrix, SparseOperator):
            total = _sparse_sum(matrix, shift, metric)
            self._sparse = (self._sparse or Cholesky(total)).fitting(total)
            return self._sparse if self._sparse.try_exactly(total) else None
        dense = densified(matrix) + shift * (
            np.eye(matrix.shape[0]) if metric is None else densified(metric)
        )
        lower, failed = scipy.linalg.lapack.dpotrf(dense, lower=True)
        return None if failed else DenseInverse(lower)


def _sparse_sum(matrix: SparseOperator, shift: float, metric: Operator | None) -> SparseMatrix:
    if metric is None:
        return DiagonalPenalty(matrix).entries_with(np.full(matrix.shape[0], shift))
    if (entries := metric.entries()) is None:
        raise ValueError("metric must be a matrix, since its entries are added to the Hessian's")
    parts = sp.coo_array(matrix.matrix), sp.coo_array(shift * entries)
    places = tuple(map(np.concatenate, zip(*(part.coords for part in parts), strict=True)))
    return sp.csr_array((np.append(parts[0].data, parts[1].data), places), matrix.shape)


def modified_cholesky(matrix: Matrix) -> DenseInverse:
    """Of H + E, for a diagonal E ≥ 0 that is chosen column by column to keep the factor bounded
    (Gill, Murray and Wright 1981, section 4.4.2.2). E is zero if H is safely definite."""
    n, pivots = len(matrix), matrix.diagonal().copy()
    gamma, xi = np.abs(pivots).max(), np.abs(matrix - np.diag(pivots)).max()
    beta_squared = max(gamma, xi / math.sqrt(max(n * n - 1, 1)))
    lower, order = np.zeros((n, n)), np.arange(n)
    for j in range(n):
        k = j + int(np.abs(pivots[j:]).argmax())
        for rows in (order, pivots, lower):
            rows[[j, k]] = rows[[k, j]]
        column = matrix[order[j], order[j + 1 :]] - lower[j + 1 :, :j] @ lower[j, :j]
        theta = np.abs(column).max(initial=0.0)
        root = math.sqrt(max(abs(pivots[j]), theta / beta_squared * theta, EPS * (gamma + xi)))
        lower[j, j], lower[j + 1 :, j] = root, column / root
        pivots[j + 1 :] -= lower[j + 1 :, j] ** 2
    return DenseInverse(np.asfortranarray(lower), order)
