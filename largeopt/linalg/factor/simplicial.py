"""LDLᵀ one column at a time, by QDLDL. With little fill it is many times as fast as rslab."""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Vector
from largeopt.linalg.factor.interface import Breakdown, Fill, Inertia, signs_of
from largeopt.linalg.memory import require_memory
from largeopt.linalg.stopwatch import Work, counts_as
from largeopt.typing import Foreign, SparseMatrix

BYTES_PER_ENTRY = 24


class Qdldl:
    name = "qdldl"

    def __init__(self, lower: SparseMatrix, fill: Fill | None = None) -> None:
        places = np.arange(1.0, lower.nnz + 1), lower.indices, lower.indptr
        self._upper = sp.csr_matrix(places, lower.shape).tocsc()
        self._source = self._upper.data.astype(np.intp) - 1
        self._solver: Foreign = None
        self._last: int | None = None  # the row that is eliminated last
        self._last_inverse = 0.0  # of its pivot
        self.fill = fill or self._fill_by_trial(lower)

    def _fill_by_trial(self, lower: SparseMatrix) -> Fill:
        """Of the identity, stored with this pattern."""
        n, self.fill = lower.shape[0], Fill(lower.shape[0], lower.nnz, 0.0)
        self.refactor(1.0 * (lower.indices == np.repeat(np.arange(n), np.diff(lower.indptr))))
        counts = np.diff(self._solver.factors()[0].indptr) + 1.0
        return Fill(n, float(counts.sum()), float(counts @ counts))

    @counts_as(Work.factors)
    def refactor(self, values: Vector) -> None:
        import qdldl

        np.take(values, self._source, out=self._upper.data, mode="clip")
        try:
            if self._solver is None:
                require_memory(BYTES_PER_ENTRY * self.fill.nonzeros, "The factor")
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise Breakdown(str(error)) from None
        self._require_pivots(values)

    def _require_pivots(self, values: Vector) -> None:
        """`update` stops at a zero pivot and reports nothing. Reading the pivots copies the whole
        factor, so one solve first shows whether the last of them has been renewed."""
        if self._last is None:
            self._last = int(self._solver.factors()[2][-1])
        column = self.solve(np.eye(1, self.fill.columns, self._last)[0])
        before, self._last_inverse = self._last_inverse, column[self._last]
        if self._last_inverse == before or not np.isfinite(column.sum() + values.sum()):
            signs_of(self._solver.factors()[1])

    @property
    def inertia(self) -> Inertia:
        return signs_of(self._solver.factors()[1])

    def solve(self, b: Vector) -> Vector:
        x: Vector = self._solver.solve(b)
        return x
