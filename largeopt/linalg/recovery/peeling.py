"""Finds the entries of a sparse operator whose pattern is not known.

Each round throws the columns at random into groups. The product with a group gives each row a
cell: the sum of its entries in that group. Further products weight each column by the digits of its
number. In a cell with one entry their ratios spell its column, and the entry is then taken out of
the other rounds' cells, which leaves more of them with one. This is the peeling of an invertible
Bloom table (Goodrich and Mitzenmacher 2011). A symmetric matrix gives each mirror entry too.

Symmetry does not help an entry that has shared every cell with the diagonal one, since its mirror
has too. So each row has one more cell, which holds all its entries but the diagonal: that of
A·diag(e) − diag(e)·A, for random marks e.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, Matrix, Vector
from largeopt.linalg.kernels.jit import inlined, jit
from largeopt.linalg.operators import Operator
from largeopt.linalg.sparse.matrices import row_indices
from largeopt.typing import SparseMatrix

SIGNIFICANT = 4.0  # standard deviations of a cell
READABLE = 4 * SIGNIFICANT  # A digit needs this many for each of its possible values.
FAINTEST_WANTED = 1e-3  # entry, relative to its row. Noisy products get the digits that this takes.
SMALLEST_BASE = 8
LOAD, MIRRORED_LOAD = 1.8, 3.0  # unknown entries in a cell
ROUNDS = 3  # at that load read nearly all. Each further one should close half of the open rows.
STUCK, FEW_ROWS, FEW_GROUPS = 0.65, 20, 8
TOLERANCE_GROWTH = 8.0  # in a round that is stuck
# An entry is left to the mirror row if that is this much more accurate.
MORE_ACCURATE = 30.0
# Errors compound as entries are taken out of cells. So the cells with the least are read first, and
# the variance that a cell may have, in its row's own, grows by these factors.
GROWTH_IN_A_SWEEP, GROWTH_IN_A_ROUND = 4.0, 8.0
MOST_GROWING_ROUNDS = 12


class Alphabet(NamedTuple):
    """How column numbers are spelt."""

    base: int
    digits: int
    precision: float  # of a product, relative to the size of its row

    @classmethod
    def of(cls, columns: int, precision: float) -> "Alphabet":
        widest = max(FAINTEST_WANTED / (READABLE * precision), SMALLEST_BASE)
        digits = math.ceil(math.log(columns + 1) / math.log(widest))
        return cls(math.ceil((columns + 1) ** (1 / digits)), digits, precision)

    @property
    def faintest(self) -> float:
        """The smallest entry that can be read, relative to its row."""
        return READABLE * self.base * self.precision

    def products(self, entries_per_row: float, rows: int) -> float:
        """About what a matrix takes. The last entries go by halves, a round for each halving."""
        return (self.digits + 1) * (entries_per_row + math.log2(rows))


class _Entries(NamedTuple):
    rows: Indices
    columns: Indices
    values: Vector
    variances: Vector

    def where(self, chosen: Any) -> "_Entries":
        return _Entries(*(each[chosen] for each in self))


def _joined(parts: list[_Entries]) -> _Entries:
    return _Entries(*map(np.concatenate, zip(*parts, strict=True)))


def _blank(count: int) -> _Entries:
    return _Entries(*np.empty((2, count), np.int32), *np.empty((2, count)))


class _Table(NamedTuple):
    """The cells of the rows that still have unknown entries."""

    sums: Any  # by row, cell and digit
    variances: Matrix  # by row and cell. A cell that has been read has an infinite one.
    cells_of: Any  # by column and round
    codes: Matrix  # by column: its weight, and that times each digit
    places: Indices  # of each row in the table, or −1
    marks: Vector  # They weight the first cell. Without that cell there are none.


class Peeling:
    """`noise` is a first guess at a product's error in each row, and `scales` are the sizes of the
    unknowns."""

    def __init__(
        self, operator: Operator, scales: Vector, noise: Vector, alphabet: Alphabet, mirrors: bool
    ) -> None:
        self.operator, self.noise = operator, noise
        self.alphabet, self.mirrors = alphabet, mirrors
        self.products, self._rng = 0, np.random.default_rng(0)
        (m, n), (base, digits, _) = operator.shape, alphabet
        # Random fractions of a digit tell one entry from a mixture.
        spelt = np.arange(n)[:, None] // base ** np.arange(digits)[::-1] % base
        codes = np.ones((n, digits + 1))
        codes[:, 1:] = (spelt + self._rng.uniform(0.25, 0.75, spelt.shape)) / base
        codes *= (scales * self._rng.uniform(0.5, 1.0, n))[:, None]  # or a stencil would cancel
        self.open_rows = np.arange(m, dtype=np.int32)
        self._table = _Table(
            np.empty((m, 0, digits + 1)),
            np.empty((m, 0)),
            np.empty((n, 0), np.int32),
            codes,
            self.open_rows.copy(),
            np.empty(0),
        )
        self._probes = np.ascontiguousarray(codes.T)
        self._totals = self._sums(np.ones(n, bool))
        self._found, self._in_open_rows = [_blank(0)], _blank(0)
        self._rounds = 0

    def run(self, entries_per_row: float, most_products: float) -> None:
        """Rows that are too full to be worth their products are left open."""
        load, size = MIRRORED_LOAD if self.mirrors else LOAD, self.alphabet.digits + 1
        groups = first = math.ceil(entries_per_row / load) + 1
        faintest = self.alphabet.faintest
        while self.open_rows.size and self.products + size * groups <= most_products:
            if groups > (2 if size * groups > self.open_rows.size else 6) * max(first, FEW_GROUPS):
                return
            rows, unknown = self.open_rows.size, self._round(groups)
            wanted = min(unknown / max(self.open_rows.size, 1) / load, 2 * groups)
            # Entries that are too faint to count still spoil the cells that they fall in.
            is_stuck = self._rounds > ROUNDS and self.open_rows.size > max(STUCK * rows, FEW_ROWS)
            if is_stuck and faintest < FAINTEST_WANTED / TOLERANCE_GROWTH:
                faintest *= TOLERANCE_GROWTH
                self.noise[self.open_rows] *= TOLERANCE_GROWTH
                self._table.variances[:] *= TOLERANCE_GROWTH**2
            groups = max(math.ceil(wanted), groups + 1 if is_stuck else max(groups // 2, 2))

    def matrix(self) -> SparseMatrix:
        rows, columns, values, _ = _joined(self._found)
        return sp.csr_array((values, (rows, columns)), shape=self.operator.shape)

    def significant(self, matrix: SparseMatrix) -> SparseMatrix:
        """The pattern of the entries that stand well above the noise. One that was misread is
        either cancelled later, or found to be zero when the pattern is filled."""
        sizes = np.abs(matrix.data) * self._table.codes[matrix.indices, 0]
        is_kept = sizes > SIGNIFICANT * self.alphabet.base * self.noise[row_indices(matrix)]
        pattern = sp.csr_array((is_kept, matrix.indices, matrix.indptr), matrix.shape, copy=True)
        pattern.eliminate_zeros()
        return pattern

    def _round(self, groups: int) -> float:
        """Returns an estimate of the entries that are still unknown."""
        self._add_cells(groups)
        self._rounds += 1
        rows, empty = self.open_rows.size, 1 - self._occupied()[:, -groups:].mean()
        unknown = rows * math.log(empty) / math.log(1 - 1 / groups) if empty else math.inf
        found = self._peel()
        self._close_rows()
        if not found:
            self._table.variances[:] *= 4  # These rows may be noisier than they seemed.
        return unknown - found

    def _sums(self, weights: Any) -> Matrix:
        self.products += len(self._probes)
        images = (self.operator.times(probe * weights) for probe in self._probes)
        return np.column_stack([image[self.open_rows] for image in images])

    def _add_cells(self, groups: int) -> None:
        old, rows = self._table, self.open_rows
        group = self._rng.integers(groups, size=(len(old.codes), 1), dtype=np.int32)
        sums = np.empty((rows.size, groups, old.codes.shape[1]))
        for each in range(groups - 1):
            sums[:, each] = self._sums(group[:, 0] == each)
        sums[:, -1] = self._totals[rows] - np.einsum("rcd->rd", sums[:, :-1])
        if not self._rounds:  # The first cells show the rows' sizes better.
            sizes = np.einsum("rcd->r", np.abs(sums))
            self.noise = np.maximum(self.noise, self.alphabet.precision * sizes)
            old = self._with_marked_cells(old) if self.mirrors else old
        variances = np.outer(np.square(self.noise[rows]), [1.0] * (groups - 1) + [groups])
        new = old._replace(sums=sums, variances=variances, cells_of=group, marks=np.empty(0))
        _remove_all(new, self._in_open_rows)
        self._table = old._replace(
            sums=np.hstack([old.sums, sums]),
            variances=np.hstack([old.variances, variances]),
            cells_of=np.hstack([old.cells_of, group + old.sums.shape[1]]),
        )

    def _with_marked_cells(self, blank: _Table) -> _Table:
        marks = self._rng.uniform(-1, 1, len(blank.codes))
        return blank._replace(
            sums=(self._sums(marks) - marks[:, None] * self._totals)[:, None],
            variances=np.square(self.noise)[:, None],
            cells_of=np.zeros((marks.size, 1), np.int32),
            marks=marks,
        )

    def _peel(self) -> int:
        table, found = self._table, _blank(self._table.variances.size)
        most = GROWTH_IN_A_ROUND ** min(self._rounds + 1, MOST_GROWING_ROUNDS)
        count = _peel(
            table, self.open_rows, self.alphabet.base, self.noise, most, self.mirrors, found
        )
        parts = [found := found.where(slice(count))]
        if self.mirrors:
            mirrored = found._replace(rows=found.columns, columns=found.rows)
            parts.append(mirrored.where(found.rows != found.columns))
        self._found.append(found := _joined(parts))
        self._in_open_rows = _joined([self._in_open_rows, found])
        return found.rows.size

    def _occupied(self) -> Any:
        occupied = np.empty(self._table.variances.shape, bool)
        _mark_occupied(self._table, self.alphabet.base, occupied)
        return occupied

    def _close_rows(self) -> None:
        table, is_open = self._table, self._occupied().any(axis=1)
        table.places[self.open_rows] = np.where(is_open, np.cumsum(is_open) - 1, -1)
        self._table = table._replace(sums=table.sums[is_open], variances=table.variances[is_open])
        self.open_rows = self.open_rows[is_open]
        self._in_open_rows = self._in_open_rows.where(table.places[self._in_open_rows.rows] >= 0)


@jit
def _mark_occupied(table: _Table, base: int, occupied: Any) -> None:
    sums, variances = table.sums, table.variances
    for place in range(len(sums)):
        for cell in range(sums.shape[1]):
            largest = 0.0
            for digit in range(sums.shape[2]):
                largest = max(largest, abs(sums[place, cell, digit]))
            occupied[place, cell] = largest > READABLE * base * math.sqrt(variances[place, cell])


@jit
def _peel(
    table: _Table,
    rows: Indices,
    base: int,
    noise: Vector,
    most: float,
    mirrors: bool,
    found: _Entries,
) -> int:
    """Reads cells until none has one entry. Returns how many it has put in `found`."""
    sums, variances, cells_of, codes, places, marks = table
    found_rows, found_columns, found_values, found_variances = found
    tried = np.zeros_like(variances)  # A cell whose variance is the same has not changed.
    count, before, allowed = 0, -1, max(most / GROWTH_IN_A_ROUND**2, 1.0)
    while count > before or allowed < most:
        before, allowed = count, min(GROWTH_IN_A_SWEEP * allowed, most)
        for place, i in enumerate(rows):
            for cell in range(sums.shape[1]):
                variance = variances[place, cell]
                if variance > allowed * noise[i] ** 2 or variance == tried[place, cell]:
                    continue
                tried[place, cell] = variance
                j = _single_column(sums[place, cell], math.sqrt(variance), codes, base)
                if j < 0 or not _has(cells_of[j], cell):
                    continue
                is_mirrored = mirrors and j != i and places[j] >= 0
                if is_mirrored and noise[i] * codes[i, 0] > MORE_ACCURATE * noise[j] * codes[j, 0]:
                    continue
                weight = codes[j, 0] * _share(marks, cell, i, j)
                if variance > allowed * (noise[i] * _share(marks, cell, i, j)) ** 2:
                    tried[place, cell] = 0.0
                    continue
                value, variance = sums[place, cell, 0] / weight, variance / weight**2
                found_rows[count], found_columns[count] = i, j
                found_values[count], found_variances[count] = value, variance
                count += 1
                _remove(table, i, j, value, variance)
                variances[place, cell] = math.inf
                if is_mirrored:
                    _remove(table, j, i, value, variance)
    return count


@inlined
def _single_column(sums: Vector, deviation: float, codes: Matrix, base: int) -> int:
    """Of a cell's one entry, or −1."""
    value, j = sums[0], 0
    if not abs(value) > READABLE * base * deviation:
        return -1
    for digit in range(1, sums.size):
        j = base * j + int(min(max(base * sums[digit] / value, 0.0), base - 1.0))
    j, misfit = min(j, len(codes) - 1), 0.0
    for digit in range(1, sums.size):
        misfit = max(misfit, abs(sums[digit] - value * codes[j, digit] / codes[j, 0]))
    return j if misfit <= SIGNIFICANT * deviation else -1


@inlined
def _has(cells: Indices, cell: int) -> bool:
    count = 0
    for each in range(cells.size):
        count += cells[each] == cell
    return count > 0


@inlined
def _share(marks: Vector, cell: int, i: int, j: int) -> float:
    return marks[j] - marks[i] if cell == 0 and marks.size else 1.0


@inlined
def _remove(table: _Table, i: int, j: int, value: float, variance: float) -> None:
    sums, variances, cells_of, codes, places, marks = table
    for each in range(cells_of.shape[1]):
        cell = cells_of[j, each]
        share = _share(marks, cell, i, j)
        variances[places[i], cell] += variance * (share * codes[j, 0]) ** 2
        for digit in range(codes.shape[1]):
            sums[places[i], cell, digit] -= share * value * codes[j, digit]


@jit
def _remove_all(table: _Table, entries: _Entries) -> None:
    rows, columns, values, variances = entries
    for k in range(rows.size):
        _remove(table, rows[k], columns[k], values[k], variances[k])
