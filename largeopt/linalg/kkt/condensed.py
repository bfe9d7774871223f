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

from largeopt.linalg.arrays import Indices, Mask, Vector
from largeopt.linalg.factor import Factorization, analyse
from largeopt.linalg.factor.interface import Fill
from largeopt.linalg.kernels.csr import Csr, as_sparse, empty_csr, only, transposed
from largeopt.linalg.kernels.jit import in_place
from largeopt.linalg.sparse.gram import add_lower_values, lower_pattern

SOLVES = 6  # with each factor
INDEFINITE_PENALTY = 2.0  # The normal equations are the more stable, and have the faster library.
SHORT_COLUMN = 10
# In the units of `Fill`: an iteration that is too quick to repay the analysis of another form.
NEGLIGIBLE_TIME, CHEAP_TIME_PER_ENTRY = 5e5, 100


class Condensed:
    """The pattern is found and ordered once. `values` then fills it for each D."""

    def __init__(self, by_row: Csr, by_column: Csr, coupling: Csr, kept: Mask) -> None:
        """`coupling` is H off its diagonal."""
        self.kept, self.rows = np.flatnonzero(kept), by_row[0].size - 1
        self._arrays, size = (by_row, by_column), self.rows + self.kept.size
        if self.kept.size:
            eliminated = only(by_row, ~kept[by_row[1]])
            self._arrays = eliminated, transposed(eliminated, kept.size)
        self._pattern = lower_pattern(*self._arrays)
        if self.kept.size:
            normal, place = self._pattern, np.where(kept, self.rows + kept.cumsum() - 1, -1)
            self._pattern = empty_csr(
                size, normal[1].size + by_row[1].size + coupling[1].size + size
            )
            _border(normal, by_row, coupling, place, self._pattern)
        self.lower = as_sparse(self._pattern, (size, size), sp.csc_array)
        self.diagonal = self.lower.indptr[:-1].astype(np.intp)  # It comes first in each column.
        self._scratch = np.zeros(size)

    @cached_property
    def factorization(self) -> Factorization:
        return analyse(self.lower, definite=not self.kept.size, interruptible=True)

    @property
    def cost(self) -> float:
        fill = self.factorization.fill
        return _time(fill) * (INDEFINITE_PENALTY if self.kept.size and not fill.is_light else 1.0)

    def values(self, weights: Vector, hessian_diagonal: Vector) -> Vector:
        """The entries for D = `weights`, without δ."""
        values: Vector = self.lower.data.copy()
        add_lower_values(*self._arrays, weights, self._pattern, self._scratch, values)
        values[self.diagonal[self.rows :]] = -hessian_diagonal[self.kept]
        return values


@in_place
def _border(normal: Csr, by_row: Csr, coupling: Csr, place: Indices, out: Csr) -> None:
    """Adds A_K and −Q_K, which never change. `place` is where each column goes, if it is kept."""
    (starts, rows, values), count = out, 0
    for i in range(normal[0].size - 1):
        for k in range(normal[0][i], normal[0][i + 1]):
            rows[count], values[count], count = normal[1][k], 0.0, count + 1
        for k in range(by_row[0][i], by_row[0][i + 1]):
            if place[by_row[1][k]] >= 0:
                rows[count], values[count], count = place[by_row[1][k]], by_row[2][k], count + 1
        starts[i + 1] = count
    for j in range(place.size):
        if place[j] >= 0:
            rows[count], values[count], count = place[j], 0.0, count + 1
            for k in range(coupling[0][j], coupling[0][j + 1]):
                if place[coupling[1][k]] > place[j]:
                    rows[count], values[count] = place[coupling[1][k]], -coupling[2][k]
                    count += 1
            starts[place[j] + 1] = count


def cheapest_form(by_row: Csr, by_column: Csr, coupling: Csr, coupled: Mask) -> Condensed:
    """Chooses the columns to keep, by the predicted cost of the factor. `coupled` ones must be."""
    lengths = np.where(coupled, 0, np.diff(by_column[0])).astype(np.float64)
    longest = lengths.max(initial=0)
    cheap = NEGLIGIBLE_TIME + CHEAP_TIME_PER_ENTRY * by_row[1].size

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
        form = Condensed(by_row, by_column, coupling, kept)
        if form.cost < (best.cost if best else np.inf):
            best = form
    assert best is not None
    return best


def _time(fill: Fill) -> float:
    return fill.factor_time + SOLVES * fill.solve_time
