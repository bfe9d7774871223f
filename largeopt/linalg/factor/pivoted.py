"""LDLᵀ with delayed pivots, by feral: slow, but stable where a fixed order is not."""

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.factor.interface import Breakdown, Fill, Inertia, require_finite
from largeopt.linalg.memory import require_memory
from largeopt.linalg.stopwatch import Work, counts_as
from largeopt.typing import Foreign, SparseMatrix

PIVOT_THRESHOLD = 1e-6
BYTES_PER_ENTRY = 60  # with room for the delays


class Feral:
    """The pivots depend on the values, so `fill` starts as that of a fixed order and may grow.

    It counts a tiny pivot as zero. A matrix that `is_quasi_definite` has none, so it is let by.
    """

    name = "feral"

    def __init__(self, lower: SparseMatrix, fill: Fill, is_quasi_definite: bool = False) -> None:
        import feral

        require_memory(BYTES_PER_ENTRY * fill.nonzeros, "The factor")
        self.fill, self.is_quasi_definite = fill, is_quasi_definite
        pattern = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        self._matrix = feral.CscMatrix(lower.shape[0], *pattern, lower.data)
        self._solver: Foreign = feral.Solver(parallel=False, pivot_threshold=PIVOT_THRESHOLD)

    @counts_as(Work.factors)
    def refactor(self, values: Vector) -> None:
        import feral

        require_finite(values)
        try:
            status, _ = self._solver.factor(self._matrix.set_values(values))
        except feral.FeralError as error:
            raise Breakdown(str(error)) from None
        if status != feral.FactorStatus.SUCCESS or (
            self._solver.inertia.n_zero and not self.is_quasi_definite
        ):
            raise Breakdown("the matrix is singular")
        self.inertia = Inertia(self._solver.inertia.n_pos, self._solver.inertia.n_neg)
        self.fill = self.fill._replace(nonzeros=self._solver.factor_nnz)

    def solve(self, b: Vector) -> Vector:
        x: Vector = self._solver.solve(b)
        return x
