"""The KKT matrix with its cheap columns eliminated.

For H dx − Aᵀdy = f and A dx + δ dy = g, each column on which H is diagonal can be eliminated by
dx = D(f + Aᵀdy), with D = 1/H. If the columns K are kept, that leaves

    [ A D Aᵀ + δI    A_K ] [ dy   ]   [ g − A D f ]
    [ A_Kᵀ          −H_K ] [ dx_K ] = [ −f_K      ]      where D is zero on K.

Keeping none gives the normal equations, and keeping all the augmented system. Keeping the dense
ones stops them from filling the matrix.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Mask, Vector
from largeopt.linalg.factor import Factorization, analyse
from largeopt.linalg.factor.interface import Fill
from largeopt.linalg.kernels.csr import csr_arrays
from largeopt.linalg.sparse.gram import add_lower_values, lower_pattern
from largeopt.typing import SparseMatrix

SOLVES = 6  # with each factor
INDEFINITE_PENALTY = 2.0  # The normal equations are the more stable, and have the faster library.
SHORT_COLUMN = 10
# In the units of `Fill`: an iteration that is too quick to repay the analysis of another form.
NEGLIGIBLE_TIME, CHEAP_TIME_PER_ENTRY = 5e5, 100


class Condensed:
    """The pattern is found and ordered once. `values` then fills it for each D."""

    def __init__(
        self,
        by_row: SparseMatrix,
        by_column: SparseMatrix,
        quadratic: SparseMatrix | None,
        kept: Mask,
    ) -> None:
        self.kept, self.rows = np.flatnonzero(kept), by_row.shape[0]
        if self.kept.size:
            border, by_column = by_column[:, self.kept], by_column @ sp.diags_array(1.0 * ~kept)
            by_column.eliminate_zeros()
            by_row = by_column.tocsr()
            by_column = by_row.tocsc()
        self._arrays = csr_arrays(by_row), csr_arrays(by_column)
        lower = lower_pattern(*self._arrays)
        if self.kept.size:
            lower = self._bordered(lower, border, quadratic)
        self._pattern = csr_arrays(lower)
        self.diagonal = lower.indptr[:-1].astype(np.intp)  # It comes first in each column.
        self.lower = lower
        self._scratch = np.zeros(lower.shape[0])

    @cached_property
    def factorization(self) -> Factorization:
        return analyse(self.lower, definite=not self.kept.size, interruptible=True)

    @property
    def cost(self) -> float:
        fill = self.factorization.fill
        return _time(fill) * (INDEFINITE_PENALTY if self.kept.size and not fill.is_light else 1.0)

    def _bordered(
        self, normal: SparseMatrix, border: SparseMatrix, quadratic: SparseMatrix | None
    ) -> SparseMatrix:
        """Adds A_K and −Q_K, which never change."""
        m, size = self.rows, self.rows + self.kept.size
        corner, blocks = np.arange(m, size), [normal.tocoo(), border.tocoo()]
        entries = [
            (blocks[0].data, blocks[0].row, blocks[0].col),
            (blocks[1].data, m + blocks[1].col, blocks[1].row),
            (np.zeros(corner.size), corner, corner),
        ]
        if quadratic is not None:
            block = sp.tril(quadratic[self.kept][:, self.kept], -1)
            entries.append((-block.data, m + block.row, m + block.col))
        values, i, j = (np.concatenate(part) for part in zip(*entries, strict=True))
        return sp.csc_array((values, (i.astype(np.int32), j.astype(np.int32))), shape=(size, size))

    def values(self, weights: Vector, hessian_diagonal: Vector) -> Vector:
        """The entries for D = `weights`, without δ."""
        values = self._pattern[2].copy()
        add_lower_values(*self._arrays, weights, self._pattern, self._scratch, values)
        values[self.diagonal[self.rows :]] = -hessian_diagonal[self.kept]
        return values


def cheapest_form(
    by_row: SparseMatrix, by_column: SparseMatrix, quadratic: SparseMatrix | None, coupled: Mask
) -> Condensed:
    """Chooses the columns to keep, by the predicted cost of the factor. `coupled` ones must be."""
    lengths = np.where(coupled, 0, np.diff(by_column.indptr)).astype(np.float64)
    longest = lengths.max(initial=0)
    cheap = NEGLIGIBLE_TIME + CHEAP_TIME_PER_ENTRY * by_row.nnz

    def least_cost(limit: float) -> float:
        """An eliminated column makes a dense block of its rows."""
        eliminated = lengths[lengths <= limit]
        block = eliminated.max(initial=0)
        return _time(Fill(0, block**2 / 2, block**3 / 3)) + float(np.square(eliminated).sum())

    # The longest column to eliminate: any, all but the dense ones, or hardly any.
    limits = [longest]
    if longest > SHORT_COLUMN:
        typical = np.median(lengths[lengths > 1])
        moderate = min(max(4 * typical, SHORT_COLUMN), 10 * SHORT_COLUMN)
        limits.insert(int(least_cost(longest) < cheap / 2), moderate)
        if typical > SHORT_COLUMN:
            limits.append(2.0)
    best: Condensed | None = None
    tried = set()
    for limit in limits:
        kept = coupled | (lengths > limit)
        if kept.sum() in tried or (best and least_cost(limit) > best.cost):
            continue
        if best and best.cost < cheap and limit < longest:
            break
        tried.add(kept.sum())
        form = Condensed(by_row, by_column, quadratic, kept)
        if form.cost < (best.cost if best else np.inf):
            best = form
    assert best is not None
    return best


def _time(fill: Fill) -> float:
    return fill.factor_time + SOLVES * fill.solve_time
