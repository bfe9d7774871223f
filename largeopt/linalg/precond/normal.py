"""`precond="auto"` for the normal equations of least squares."""

import math

import numpy as np
import scipy.linalg

from largeopt.linalg.arrays import EPS, Matrix, Vector
from largeopt.linalg.composite.normal import Damped
from largeopt.linalg.direct.definite import DenseInverse
from largeopt.linalg.krylov.solve import Krylov
from largeopt.linalg.operators import (
    DenseOperator,
    DiagonalOperator,
    LowRank,
    Operator,
    SparseOperator,
)
from largeopt.linalg.precond.cholesky import Cholesky
from largeopt.linalg.precond.kept import CALL_TIME, KeptFactor
from largeopt.linalg.precond.kinds import (
    Preconditioning,
    Unpreconditioned,
    jacobi,
    sparse_form,
)
from largeopt.linalg.sparse.gram import dense_rows
from largeopt.linalg.stopwatch import Work, counts_as

MOST_FOR_SVD = 150  # columns
# Measured times, in the units of `Fill`.
PRODUCT_TIME, STEP_TIME = 1.5, 3e4  # of a CG step: for each nonzero of J, and fixed
FORMING_TIME, ANALYSIS_TIME = 1.5, 10  # for each multiplication in JᵀJ
DENSE_SPEED = 50  # A product of dense matrices outruns a product with a vector by this much.
JACOBI = "jacobi", "a factor would cost more"
FACTOR = "cholesky", "Jacobi's steps had cost as much"


class AutomaticNormal:
    """An SVD if J is small and dense. Otherwise Jacobi, and a factor once that has cost as much."""

    name, reason = "none", ""

    def __init__(self, for_operators: Preconditioning | None = None) -> None:
        self.for_operators = for_operators or Unpreconditioned()
        self.analysed: Cholesky | None = None
        self.cholesky: KeptFactor | None = None
        self.may_factor = True

    def solve(self, krylov: Krylov, x: Vector) -> None:
        matrix = krylov.known
        assert isinstance(matrix, Damped)
        jacobian = matrix.normal.jacobian
        if not krylov.wants_more:
            return
        if isinstance(jacobian, DenseOperator) and x.size <= MOST_FOR_SVD:
            self.name, self.reason = "svd", "the Jacobian is small and dense"
            krylov.run(_pseudo_inverse(matrix), 1)
        elif matrix.diagonal() is None:
            self.for_operators.solve(krylov, x)
            self.name, self.reason = self.for_operators.name, ""
        elif isinstance(jacobian, SparseOperator):
            self._solve_sparse(krylov, x, jacobian)
        else:
            self._solve_dense(krylov, matrix)

    def _solve_dense(self, krylov: Krylov, matrix: Damped) -> None:
        if self.name != "cholesky":
            self.name, self.reason = JACOBI
            krylov.run(jacobi(matrix), 5 + matrix.shape[0] / DENSE_SPEED)
        if krylov.wants_more:
            self.name, self.reason = FACTOR
            krylov.run(_dense_inverse(matrix))

    def _solve_sparse(self, krylov: Krylov, x: Vector, jacobian: SparseOperator) -> None:
        try:
            if self.cholesky is None and self.may_factor:
                self._iterate_until_dear(krylov, jacobian)
            if self.cholesky is not None:
                self.cholesky.solve(krylov, x)
        except MemoryError:
            self.analysed, self.cholesky, self.may_factor = None, None, False
        self.name, self.reason = FACTOR if self.cholesky else JACOBI
        if krylov.wants_more and self.cholesky is None:
            krylov.run(jacobi(krylov.known))

    def _iterate_until_dear(self, krylov: Krylov, jacobian: SparseOperator) -> None:
        matrix, entries = krylov.known, jacobian.matrix
        diagonal = jacobi(matrix)
        step_time = STEP_TIME + PRODUCT_TIME * (entries.nnz + 10 * matrix.shape[0])
        products = np.square(np.diff(entries.indptr)[~dense_rows(entries)], dtype=float).sum()
        if self.analysed is None:
            krylov.run(diagonal, (ANALYSIS_TIME * products + 2e3 * matrix.shape[0]) / step_time)
            if not krylov.wants_more:
                return
            self.analysed = Cholesky(sparse_form(matrix, "cholesky").matrix)
        factor_time = FORMING_TIME * products + CALL_TIME + self.analysed.fill.factor_time
        krylov.run(diagonal, max(factor_time / step_time - krylov.steps, 0))
        if krylov.wants_more:
            self.cholesky = KeptFactor(Cholesky, self.analysed)


@counts_as(Work.factors)
def _pseudo_inverse(matrix: Damped) -> Operator:
    """From the SVD of √W·J stacked on √(λB), which does not square the condition number."""
    free = slice(None) if matrix.free is None else matrix.free
    damper = math.sqrt(matrix.damping) * _root(matrix.damper)
    stacked = np.vstack([matrix.normal.root, damper])[:, free]
    lengths = np.linalg.norm(stacked, axis=0)
    lengths[lengths == 0] = 1.0
    _, values, vectors = np.linalg.svd(stacked / lengths, full_matrices=False)
    seen = values > 10 * EPS * math.sqrt(len(stacked)) * values[0]
    factor = np.zeros((seen.sum(), matrix.shape[0]))
    factor[:, free] = vectors[seen] / values[seen, None] / lengths
    return LowRank(0.0, factor, np.ones(len(factor)))


def _root(damper: Operator) -> Matrix:
    if isinstance(damper, DiagonalOperator):
        return np.diag(np.sqrt(damper.weights))
    return np.asarray(np.linalg.cholesky(damper @ np.eye(damper.shape[0])).T)


@counts_as(Work.factors)
def _dense_inverse(matrix: Damped) -> DenseInverse:
    """By Cholesky's method, with the diagonal raised just enough to survive rounding."""
    entries = matrix.normal.formed + matrix.damper_entries()
    if matrix.free is not None:
        entries = entries[np.ix_(matrix.free, matrix.free)]
    pivots = entries.diagonal()
    raised = pivots * (1 + 10 * EPS * pivots.size)
    np.fill_diagonal(entries, np.where(pivots > 0, raised, 1.0))
    lower, _ = scipy.linalg.cho_factor(entries.T, lower=True, overwrite_a=True, check_finite=False)
    return DenseInverse(lower, matrix.free)
