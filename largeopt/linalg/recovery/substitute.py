"""A matrix that stands in for an operator, for the methods that cannot do without entries."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.operators import (
    DenseOperator,
    OpaqueOperator,
    Operator,
    SparseOperator,
    row_sizes,
)
from largeopt.linalg.recovery.sparse import SAMPLED_SHARE, Probed, Recovery
from largeopt.typing import SparseMatrix

FEW_ROWS = 100  # A product for each of these costs no more than a search.
MOST_READ, MOST_ENTRIES = 500, 1e7  # rows or columns, and entries, of a matrix that is not sparse
SAMPLES = 8  # of the columns. A row that all of them reach is dense.
AGREEMENT = 1e-10  # of the transposed products, relative to a column's terms


class Substitute:
    """For a series of operators whose pattern seldom changes. Dense rows are read one by one.

    A Hessian need only be close. A Jacobian enters the verdict, so it must be right to rounding.
    """

    def __init__(self, is_symmetric: bool) -> None:
        self.is_symmetric, self.recovery = is_symmetric, Recovery(is_symmetric)
        self.is_sparse = True
        self._dense: Indices = np.empty(0, np.intp)
        self._scales: Vector | None = None

    def of(self, operator: Operator, check_time: Callable[[], None]) -> Operator:
        """The operator itself, if its entries cannot be had."""
        if not isinstance(operator, OpaqueOperator):
            return operator
        (m, n), matrix = operator.shape, None
        if self.is_sparse and min(m, n) > FEW_ROWS:
            matrix = self._recovered(operator, check_time)
        if matrix is not None:
            return SparseOperator(matrix)
        if m > FEW_ROWS and (min(m, n) > MOST_READ or m * n > MOST_ENTRIES):
            return operator
        if m < n:
            rows = self._rows(operator, np.arange(m), check_time)
            return SparseOperator(rows) if n > MOST_READ else DenseOperator(rows.toarray())
        columns = np.column_stack([operator.times(unit) for unit in np.eye(n)])
        return DenseOperator((columns + columns.T) / 2 if self.is_symmetric else columns)

    def _recovered(
        self, operator: OpaqueOperator, check_time: Callable[[], None]
    ) -> SparseMatrix | None:
        probed, latest = self._probed(operator, check_time), self.recovery.latest
        if not np.isfinite(probed.image).all():
            return None
        if latest:
            is_known = np.array_equal(probed.image, latest.image)
            is_known = is_known or (
                self.recovery.refill(probed, None) and self._is_kept(latest.is_exact)
            )
            if is_known and (matrix := self._checked(operator, check_time)) is not None:
                return matrix
        elif not probed.image.any():
            return sp.csr_array(operator.shape)
        matrix = self._searched(operator, check_time)
        self.is_sparse = matrix is not None
        return matrix

    def _is_kept(self, was_exact: bool) -> bool:
        """Whether the pattern still has every entry."""
        return not was_exact or bool(self.recovery.latest and self.recovery.latest.is_exact)

    def _searched(
        self, operator: OpaqueOperator, check_time: Callable[[], None]
    ) -> SparseMatrix | None:
        if not self.is_symmetric:  # Columns in unlike units would hide one another.
            sizes = row_sizes(operator.H, np.ones(operator.shape[0]))
            self._scales = 1 / np.where(sizes > 0, sizes, sizes.max() or 1.0)
        dense = np.union1d(self._dense, _dense_rows(operator))
        for _ in range(2):  # Rows that the search could not read count as dense too.
            if dense.size > FEW_ROWS:
                return None
            if dense.size > self._dense.size:
                self._dense, self.recovery = dense, Recovery(self.is_symmetric)
            probed = self._probed(operator, check_time)
            entries = probed.entries_per_row()
            if entries == math.inf or not self.recovery.search(probed, entries, None):
                return None
            if self.is_symmetric or not self.recovery.wrong_rows.size:
                break
            dense = np.union1d(dense, self.recovery.wrong_rows)
        return self._checked(operator, check_time)

    def _probed(self, operator: OpaqueOperator, check_time: Callable[[], None]) -> Probed:
        """Without the dense rows."""
        dense = self._dense

        def product(v: Vector) -> Vector:
            if self.is_symmetric:
                v[dense] = 0.0
            image = operator.times(v)
            image[dense] = 0.0
            return image

        rest = OpaqueOperator(operator.shape, operator.name, product) if dense.size else operator
        if self.is_symmetric:
            return self.recovery.probed(rest, check_time)
        return Probed(rest, check_time, self._scales)

    def _checked(
        self, operator: OpaqueOperator, check_time: Callable[[], None]
    ) -> SparseMatrix | None:
        assert self.recovery.latest
        matrix, dense, m = self.recovery.latest.matrix.matrix, self._dense, operator.shape[0]
        if dense.size:
            places = sp.eye_array(m, format="csc")[:, dense]
            rows = places @ self._rows(operator, dense, check_time)
            if self.is_symmetric:
                rows = rows + sp.diags_array(1 - places.sum(axis=1)) @ rows.T
            matrix = sp.csr_array(matrix + rows)
        if self.is_symmetric:
            return matrix
        v = np.random.default_rng(1).uniform(1, 2, m) / (abs(matrix) @ self._scales + 1e-100)
        v[np.diff(matrix.indptr) == 0] = v.min()
        error = np.abs(operator.transposed_times(v) - v @ matrix)
        return matrix if (error <= AGREEMENT * (v @ abs(matrix))).all() else None

    def _rows(
        self, operator: Operator, chosen: Indices, check_time: Callable[[], None]
    ) -> SparseMatrix:
        product = operator.times if self.is_symmetric else operator.transposed_times
        rows = []
        for i in chosen:
            check_time()
            rows.append(sp.csr_array(product(np.eye(1, operator.shape[0], i)[0])[None]))
        return sp.vstack(rows, "csr")


def _dense_rows(operator: Operator) -> Indices:
    (m, n), rng = operator.shape, np.random.default_rng(0)
    is_dense = np.ones(m, bool)
    for _ in range(SAMPLES):
        if is_dense.any():
            few = np.zeros(n)
            few[rng.choice(n, math.ceil(SAMPLED_SHARE * n), replace=False)] = rng.uniform(1, 2)
            is_dense &= operator.times(few * rng.uniform(1, 2, n)) != 0
    return np.flatnonzero(is_dense)
