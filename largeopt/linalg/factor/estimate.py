"""A rough size of the factor of a mesh's matrix, for a tenth of the cost of ordering it."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from largeopt.linalg.factor.interface import Fill
from largeopt.typing import SparseMatrix

# Fitted to finite elements and differences in two and three dimensions.
FLOPS_PER_CUBE = 10.0  # of the separator's size
LEAST_FILL = 4.0  # in nonzeros of the matrix
NONZEROS_PER_SQUARE = 6.0


def estimated_fill(matrix: SparseMatrix) -> Fill:
    """Nested dissection spends most of its time on the first separator. The front of a
    breadth-first search that has got half way is about as large as that (George and Liu 1978)."""
    n, start = matrix.shape[0], int(np.diff(matrix.indptr).argmax())
    far_end = breadth_first_order(matrix, start, return_predecessors=False)[-1]
    order, parents = breadth_first_order(matrix, far_end)
    rank = np.full(n, -1)
    rank[order] = np.arange(order.size)
    half = order.size // 2
    if half == 0:
        return Fill(n, matrix.nnz, matrix.nnz)
    parent_ranks = rank[parents[order[1:]]]  # They never fall.
    front = matrix[order[parent_ranks[half - 1] : half]].tocoo()
    separator = np.unique(front.row[rank[front.col] >= half]).size
    # A long body is a chain of pieces, each as long as the front takes to reach its full width.
    widths = np.arange(1, order.size) - parent_ranks
    pieces = max(n / 2 / (1 + np.argmax(widths >= 0.9 * widths[half - 1])), 1.0)
    nonzeros = LEAST_FILL * matrix.nnz + NONZEROS_PER_SQUARE * pieces * separator**2
    return Fill(n, float(nonzeros), float(FLOPS_PER_CUBE * pieces * separator**3))
