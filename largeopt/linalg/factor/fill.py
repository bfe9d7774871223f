"""The size of a Cholesky factor, from the pattern alone. scikit-sparse does not report it."""

import numpy as np

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.factor.interface import Fill
from largeopt.linalg.kernels.csr import Csr, csr_arrays, transposed
from largeopt.linalg.kernels.jit import jit
from largeopt.typing import SparseMatrix

# Counting takes time in proportion to the count. Past this, no machine has the memory anyway.
MOST_COUNTED = 2e10


def predicted_fill(lower: SparseMatrix, order: Indices) -> Fill:
    """For a CSC lower triangle, eliminated in this order."""
    order = np.array(order, np.int64)
    rank = np.empty_like(order)
    rank[order] = np.arange(order.size)
    counts, work = np.ones(order.size), np.full((2, order.size), -1, np.int64)
    by_column = csr_arrays(lower)
    _count(by_column, transposed(by_column, order.size), order, rank, work, counts)
    return Fill(order.size, float(counts.sum()), float(np.square(counts).sum()))


@jit
def _count(
    by_column: Csr, by_row: Csr, order: Indices, rank: Indices, work: Indices, counts: Vector
) -> None:
    """Row i of the factor is the union of the paths up the elimination tree from its entries."""
    parent, seen_by, total = work[0], work[1], 0.0
    for i in range(order.size):
        seen_by[i] = i
        for starts, neighbours, _ in (by_column, by_row):
            for entry in range(starts[order[i]], starts[order[i] + 1]):
                j = rank[neighbours[entry]]
                while j < i and seen_by[j] != i:
                    seen_by[j] = i
                    counts[j] += 1
                    total += 1
                    if parent[j] < 0:
                        parent[j] = i
                    j = parent[j]
        if total > MOST_COUNTED:
            return
