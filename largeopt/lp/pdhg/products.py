"""A as PDHG uses it: by rows and by columns, or else by products alone."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Vector
from largeopt.linalg.kernels.csr import Csr, csr_arrays, transposed
from largeopt.linalg.kernels.threads import FEWEST_THREADED_NONZEROS, Span, blocks
from largeopt.linalg.operators import OpaqueOperator
from largeopt.linalg.spaces.space import Space
from largeopt.lp.model import Model
from largeopt.lp.pdhg.kernels import NO_ENTRIES, multiply

LINE = 3  # The vectors' share of a row or a column takes as long as so many entries do.
SUM = 3  # and an entry of a block's own Ax as long as so many
MOST_BLOCKS = 16


class Products:
    def __init__(self, model: Model) -> None:
        (m, n), self.model, self.has_entries = model.A.shape, model, sp.issparse(model.A)
        self.space = Space(n, model.ranks)
        self.by_row = csr_arrays(model.A) if self.has_entries else NO_ENTRIES
        self.by_column = transposed(self.by_row, n) if self.has_entries else NO_ENTRIES
        self.row_blocks = _equal_work(self.by_row) if self.has_entries else blocks(m)
        self.column_blocks = _equal_work(self.by_column) if self.has_entries else blocks(n)
        # With few rows, each block of columns sums its own share of Ax, so A is read only once.
        sums = len(self.column_blocks) * m
        self.sums_by_column = self.has_entries and 0 < SUM * sums <= model.A.nnz

    def times(self, x: Vector, is_spare: bool = False) -> Vector:
        if isinstance(operator := self.model.A, OpaqueOperator):
            own = operator.uncopied_times(x if is_spare else self.space.copy(x))
            return self.model.ranks.summed(own.copy())
        multiply.over(self.row_blocks, self.by_row, x, out := np.empty(self.model.A.shape[0]))
        return self.model.ranks.summed(out)

    def transposed_times(self, y: Vector) -> Vector:
        if isinstance(operator := self.model.A, OpaqueOperator):
            return self.space.copy(operator.uncopied_transposed_times(y.copy()))
        multiply.over(self.column_blocks, self.by_column, y, out := self.space.empty())
        return out


def _equal_work(lines: Csr) -> tuple[Span, ...]:
    """The lines of an LP differ too much in length for blocks of equal size."""
    size = lines[0].size - 1
    work = lines[0] + float(LINE) * np.arange(size + 1)
    count = min(2 * int(work[-1] // FEWEST_THREADED_NONZEROS), MOST_BLOCKS) or 1
    cuts = work.searchsorted(work[-1] * np.arange(count) / count)
    return tuple(pairwise(map(np.uint64, [*cuts, size])))
