"""Recovers operators of one pattern, and checks each recovery by a random product."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import EPS, Indices, Mask, Vector, inner
from largeopt.linalg.composite.held import diagonal_places
from largeopt.linalg.memory import fits_in_memory
from largeopt.linalg.operators import LowRank, OpaqueOperator, Operator, SparseOperator
from largeopt.linalg.recovery.low_rank import SPARE_COLUMNS, low_rank_part
from largeopt.linalg.recovery.peeling import Alphabet, Peeling
from largeopt.linalg.sparse.coloring import (
    Coloring,
    ColumnColoring,
    SubstitutionColoring,
    SymmetricColoring,
)
from largeopt.linalg.sparse.jacobian import SparseJacobian
from largeopt.linalg.sparse.matrices import canonical
from largeopt.linalg.stopwatch import Work, counts_as
from largeopt.typing import SparseMatrix

FULLEST_ROW = 400  # entries, on average
SAMPLED_SHARE = 1 / 200  # of the columns, in the product that counts the entries
UNSURE, MANY_ZEROS = 0.05, 0.15  # shares of the rows in that product
ROUNDING = 1e-14  # Below this share of a product's largest entry lies the noise of an FFT.
EXACT, TOO_NOISY = 1e-12, 1e-3  # precisions of a product
NOISE_MARGIN = 2.0
OVERRUN = 3.0  # of the products that a search was expected to take
LONGER = 15  # entries, by which the longest rows may exceed the mean
LARGEST_ERROR = 0.03  # in a row that counts as right
WRONG_ROWS = 40  # A Krylov method makes up for this many in about as many steps.
NOISY_SHARE = 0.01  # of the rows may be wrong after a search, which can do no better
UNEVEN = 1e3  # ratio of the sizes of unknowns
BYTES_PER_ENTRY = 100  # during a search


class Probed:
    """An operator, with its product with the random vector by which recoveries are checked."""

    def __init__(
        self, operator: OpaqueOperator, check_time: Callable[[], None], scales: Vector | None = None
    ) -> None:
        self.operator, self.check_time = operator, check_time
        self.is_local = False  # Whether the zeros of its products are exact, unlike an FFT's.
        self.rescale(operator.scales if scales is None else scales)

    def rescale(self, scales: Vector | None) -> None:
        self.scales = np.ones(self.operator.shape[1]) if scales is None else scales
        self.vector, self._image = self.random(0), np.empty(0)

    def random(self, seed: int) -> Vector:
        return np.random.default_rng(seed).uniform(-1, 1, self.scales.size) * self.scales

    @property
    def image(self) -> Vector:
        if not self._image.size:
            self._image = self.operator.times(self.vector)
        return self._image

    def without(self, part: LowRank | None) -> "_Remainder":
        return _Remainder(self, part)

    def low_rank_part(self, columns: int) -> LowRank | None:
        return low_rank_part(self.without(None), columns)

    def low_rank_like(self, earlier: LowRank | None) -> LowRank | None:
        return earlier and self.low_rank_part(2 * (len(earlier.rows) + SPARE_COLUMNS))

    def entries_per_row(self, low_rank: LowRank | None = None) -> float:
        """From the rows that a few columns reach. Infinity if it is not sparse."""
        n, reached = self.scales.size, self._reached(low_rank, 1)
        if UNSURE < (share := reached.mean()) < 1:  # Those rows may be dense, and the rest sparse.
            share = max(share, self._reached(low_rank, 2)[reached].mean())
        entries = -math.log(1 - share) * n / math.ceil(SAMPLED_SHARE * n) if share < 1 else math.inf
        is_sparse = entries <= min(FULLEST_ROW, n / 10)
        fits = is_sparse and fits_in_memory(BYTES_PER_ENTRY * entries * reached.size)
        return max(entries, 1.0) if fits else math.inf

    def _reached(self, low_rank: LowRank | None, seed: int) -> Mask:
        n = self.scales.size
        few = np.zeros(n)
        few[np.random.default_rng(seed).choice(n, math.ceil(SAMPLED_SHARE * n), replace=False)] = 1
        sizes = np.abs(self.without(low_rank).times(few * self.random(seed)))
        self.is_local = low_rank is None and bool(np.mean(sizes == 0) > MANY_ZEROS)
        noise = 0.0 if self.is_local else ROUNDING if low_rank is None else math.sqrt(ROUNDING)
        return np.asarray(~(sizes <= noise * sizes.max()))


class _Remainder(Operator):
    def __init__(self, whole: Probed, part: LowRank | None) -> None:
        super().__init__(whole.operator.shape)
        self.whole, self.part = whole, part

    def apply(self, x: Vector, out: Vector) -> None:
        self.whole.check_time()
        self.whole.operator.apply(x, out)
        if self.part is not None:
            out -= self.part.times(x)


class Recovered(NamedTuple):
    matrix: SparseOperator
    low_rank: LowRank | None  # the rest of the operator
    image: Vector  # of the checking vector, under the operator that it came from
    is_exact: bool = False  # It may stand in for that operator.

    def errors(self, probed: Probed) -> Vector:
        """For each row, from 0 to 1."""
        image = probed.image
        error = image - self.matrix.times(probed.vector)
        if self.low_rank is not None:
            error -= self.low_rank.times(probed.vector)
        sizes = abs(self.matrix.matrix) @ probed.scales + np.abs(image)
        return np.asarray(np.abs(error) / (sizes + np.abs(error) + 1e-300))


def expected_products(operator: Operator, entries_per_row: float) -> float:
    """Of a search, if products are exact."""
    return Alphabet.of(operator.shape[1], EPS).products(entries_per_row, operator.shape[0])


class Recovery:
    """It searches for the pattern, and after that refills it by colouring."""

    def __init__(self, is_symmetric: bool) -> None:
        self.is_symmetric = is_symmetric
        self.latest: Recovered | None = None
        self._precision = self._tolerance = 0.0
        self._mirrors, self._most_wrong = False, WRONG_ROWS
        self.wrong_rows: Indices = np.empty(0, int)  # rows, at the last check
        self._coloring: Coloring | None = None
        self._probed: Probed | None = None
        self._scales: Vector | None = None  # of the unknowns, if the entries have shown them

    def probed(self, operator: OpaqueOperator, check_time: Callable[[], None]) -> Probed:
        if self._probed is None or self._probed.operator is not operator:
            self._probed = Probed(operator, check_time, self._scales)
        return self._probed

    @property
    @counts_as(Work.setup)
    def coloring(self) -> Coloring:
        if self._coloring is None:
            assert self.latest
            self._coloring = self._colored(self.latest.matrix.matrix)
        return self._coloring

    def _colored(self, pattern: SparseMatrix) -> Coloring:
        if self._mirrors:
            return SubstitutionColoring(pattern)
        return SymmetricColoring(pattern) if self.is_symmetric else ColumnColoring(pattern)

    @counts_as(Work.setup)
    def search(self, probed: Probed, entries_per_row: float, low_rank: LowRank | None) -> bool:
        """Returns whether it found the operator. The pattern keeps what it had before."""
        if not self._search(probed, entries_per_row, low_rank):
            return False
        assert self.latest
        matrix, balanced = self.latest.matrix.matrix, self._balanced(probed)
        if (uneven := balanced / probed.scales).max() > UNEVEN * uneven.min():
            # Among unknowns of unlike units, entries that matter may have been too faint to see.
            probed.rescale(balanced)
            self._scales = balanced
            if not self._accept(probed, matrix, low_rank):
                self._search(probed, entries_per_row, low_rank)
        return True

    def _balanced(self, probed: Probed) -> Vector:
        """Weights with which errors do not pass from large rows to their mirrors in small ones."""
        if not (self._mirrors and self.latest):
            return probed.scales
        pivots = np.abs(self.latest.matrix.diagonal())
        return np.asarray(1 / np.sqrt(np.where(pivots > 0, pivots, pivots.max() or 1.0)))

    def _search(self, probed: Probed, entries_per_row: float, low_rank: LowRank | None) -> bool:
        operator, (m, n) = probed.without(low_rank), probed.operator.shape
        noise = self._measure_noise(probed)
        if not self._precision <= TOO_NOISY:
            return False
        alphabet = Alphabet.of(n, self._precision)
        self._tolerance = min(1e3 * alphabet.faintest, LARGEST_ERROR)
        peeling = Peeling(operator, probed.scales, noise, alphabet, self._mirrors)
        peeling.run(entries_per_row, OVERRUN * alphabet.products(entries_per_row + LONGER, m))
        if peeling.open_rows.size > m / 4:
            return False
        found, unread = peeling.matrix(), peeling.open_rows
        is_whole = self._precision <= EXACT and not (self.latest or peeling.open_rows.size)
        if is_whole and self._mirrors == self.is_symmetric:
            if (pattern := peeling.significant(found)).nnz < found.nnz:
                found = canonical(found.multiply(pattern + pattern.T if self._mirrors else pattern))
            is_accepted = self._accept_mended(probed, found, low_rank, NOISY_SHARE)
            if self.is_symmetric or m != n or not self.wrong_rows.size:
                return is_accepted
            unread = self.wrong_rows
        for _ in range(1 if self._precision <= EXACT else 2):  # Noise leaves false entries.
            coloring = self._colored(self._widened(peeling.significant(found), unread))
            if coloring.count > OVERRUN * peeling.products:
                return False
            self._coloring = coloring
            found = self._filled(probed, low_rank)
        return self._accept(probed, found, low_rank, NOISY_SHARE)

    def _widened(self, found: SparseMatrix, unread: Indices) -> SparseMatrix:
        """A row that could not be read gets its diagonal, and the pattern of its column."""
        pattern = found.astype(float)
        if (n := found.shape[0]) == found.shape[1]:
            rows = sp.csr_array((np.ones(unread.size), (unread, unread)), (n, n))
            pattern += sp.eye_array(n) + (pattern @ rows).T
        if self.latest:
            old = self.latest.matrix.matrix
            pattern += sp.csr_array((np.ones(old.nnz), old.indices, old.indptr), old.shape)
        return pattern.tocsr()

    def refill(self, probed: Probed, low_rank: LowRank | None) -> bool:
        """Returns whether the pattern still holds, but for a few entries that it can add."""
        self._accept_mended(probed, self._filled(probed, low_rank), low_rank)
        return probed.operator.recovered is not None

    def _accept_mended(
        self,
        probed: Probed,
        matrix: SparseMatrix,
        low_rank: LowRank | None,
        wrong_share: float = 0.0,
    ) -> bool:
        """A few wrong rows are read again, since one is enough to make a matrix indefinite."""
        is_accepted = self._accept(probed, matrix, low_rank, wrong_share)
        if not (self._mirrors and low_rank is None and 0 < self.wrong_rows.size <= WRONG_ROWS):
            return is_accepted
        matrix, self._coloring = _with_columns(matrix, probed.without(None), self.wrong_rows), None
        return self._accept(probed, matrix, None, wrong_share) or is_accepted

    def _filled(self, probed: Probed, low_rank: LowRank | None) -> SparseMatrix:
        operator, weights = probed.without(low_rank), self._balanced(probed)
        matrix = self.coloring.matrix(operator.times, weights)
        if self.is_symmetric and not self._mirrors:
            # Entries that noise has hidden go to the diagonal, or the matrix may not be definite.
            missed = operator.times(weights) - matrix @ weights
            matrix.data[diagonal_places(matrix)] += missed / weights
        return matrix

    def _measure_noise(self, probed: Probed) -> Vector:
        """In each row, by how far the products are from linear."""
        operator, u, v = probed.operator, probed.vector, probed.random(2)
        images = probed.image, operator.times(v), operator.times(u + v)
        errors, sizes = np.abs(images[0] + images[1] - images[2]), np.abs(images).sum(axis=0)
        if not (np.isfinite(sizes).all() and sizes.any()):
            self._precision = math.inf
            return errors
        usual = np.quantile(errors[sizes > 0] / sizes[sizes > 0], 0.9)
        self._precision = NOISE_MARGIN * max(float(usual), EPS)
        self._mirrors = self.is_symmetric and self._precision <= EXACT and operator.scales is None
        if self._mirrors:
            asymmetry = abs(inner(u, images[1]) - inner(v, images[0]))
            self._mirrors = asymmetry <= 100 * EXACT * math.sqrt(inner(sizes, sizes))
        return np.asarray(np.maximum(self._precision * sizes, errors))

    def _accept(
        self,
        probed: Probed,
        matrix: SparseMatrix,
        low_rank: LowRank | None,
        wrong_share: float = 0.0,
    ) -> bool:
        if not (np.isfinite(matrix.data).all() and np.isfinite(probed.image).all()):
            return False
        layout = getattr(self.latest and self.latest.matrix, "layout", None)
        sparse = SparseOperator(matrix) if self.is_symmetric else SparseJacobian(matrix, layout)
        recovered = Recovered(sparse, low_rank, probed.image)
        errors = recovered.errors(probed)
        self.wrong_rows = np.flatnonzero(errors > self._tolerance)
        wrong = self.wrong_rows.size
        if wrong > max(self._most_wrong, wrong_share * errors.size):
            return False
        if wrong_share:
            self._most_wrong = WRONG_ROWS + 2 * wrong
        is_exact = not wrong and low_rank is None and np.mean(errors <= EXACT) >= 0.9
        self.latest = recovered._replace(is_exact=bool(is_exact))
        probed.operator.recovered = sparse
        return True


def _with_columns(matrix: SparseMatrix, operator: Operator, chosen: Indices) -> SparseMatrix:
    """With these rows and columns read anew from the symmetric operator, a product for each."""
    n = matrix.shape[0]
    units = sp.csr_array((np.ones(chosen.size), (np.arange(chosen.size), chosen)), (chosen.size, n))
    rows = sp.vstack([sp.csr_array(operator.times(np.eye(1, n, j)[0])[None]) for j in chosen])
    rows, others = units.T @ rows, sp.diags_array(1 - units.sum(axis=0))
    return canonical((others @ matrix @ others + rows + others @ rows.T).tocsr())
