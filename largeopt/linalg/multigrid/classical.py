"""Ruge–Stüben coarsening with direct interpolation.

pyamg's compiled routines choose the coarse nodes. They are not a public interface, so pyamg's
version is bounded, and a test holds the whole to its public functions. They keep the GIL, so the
work on each row runs on our threads instead.
"""

from typing import Any

import numpy as np

from largeopt.linalg.arrays import Indices, Matrix, Vector
from largeopt.linalg.kernels.csr import Csr, allocated, as_sparse, csr_arrays, empty_csr
from largeopt.linalg.kernels.threads import Kernel, Span, in_order_kernel, row_blocks
from largeopt.linalg.multigrid.blocks import BlockOperator
from largeopt.typing import SparseMatrix

STRENGTH = 0.25  # A coupling is strong from this fraction of the most negative one in its row.

_ZERO, _ONE = np.uint64(0), np.uint64(1)


class Classical:
    """For scalar diffusion, whose slowest errors are nearly constant along strong couplings."""

    name = "classical multigrid"
    coarsest_size = 60

    def __init__(self) -> None:
        self.restrictions: list[BlockOperator] = []

    def coarsen(self, matrix: SparseMatrix) -> tuple[SparseMatrix, SparseMatrix] | None:
        if (prolongation := interpolation(matrix)) is None:
            return None
        self.restrictions.append(BlockOperator(prolongation.T.tocsr()))
        return self.restrictions[-1].matrix, prolongation

    def coarse_penalty(self, depth: int, penalty: Matrix) -> Matrix:
        """The row sums of PᵀKP."""
        return np.abs(self.restrictions[depth].times(penalty.ravel()))[:, None, None]


def interpolation(matrix: SparseMatrix) -> SparseMatrix | None:
    """The prolongation from a coarser level, or None if there is nothing to coarsen."""
    from pyamg import amg_core

    n, arrays = matrix.shape[0], csr_arrays(matrix)
    spans, thresholds = row_blocks(n, matrix.nnz), np.empty(n)

    def by_rows(kernel: Kernel[..., None], *inputs: Any, has_values: bool = True) -> Csr:
        kernel.over(spans, arrays, thresholds, *inputs, counts := empty_csr(n, 0), False)
        kernel.over(spans, arrays, thresholds, *inputs, out := allocated(counts, has_values), True)
        return out

    _thresholds.over(spans, arrays, thresholds)
    starts, columns, _ = by_rows(_strong_couplings, has_values=False)
    strong = as_sparse((starts, columns, np.ones(columns.size, bool)), (n, n))
    graph, reverse = (strong.indptr, strong.indices), strong.tocsc()
    is_coarse, bias = np.empty(n, np.int32), np.zeros(n, np.int32)
    amg_core.rs_cf_splitting(n, *graph, reverse.indptr, reverse.indices, bias, is_coarse)
    # Without the second pass, rough coefficients take ten times the iterations.
    amg_core.rs_cf_splitting_pass2(n, *graph, is_coarse)
    numbers = is_coarse.cumsum(dtype=np.int32)
    if (coarse_size := int(numbers[-1])) in (0, n):
        return None
    return as_sparse(by_rows(_weights, numbers * is_coarse - 1), (n, coarse_size))


@in_order_kernel
def _thresholds(span: Span, matrix: Csr, out: Vector) -> None:
    """A strong entry is at most its row's, and zero means that the row has none."""
    starts, columns, values = matrix
    for i in range(*span):
        least = 0.0
        for k in range(starts[i], starts[i + _ONE]):
            least = min(least, values[k] if columns[k] != i else 0.0)
        out[i] = STRENGTH * least


@in_order_kernel
def _strong_couplings(span: Span, matrix: Csr, thresholds: Vector, out: Csr, fills: bool) -> None:
    """Counts them, or fills them in. A sweep solves a row that has none, as on a boundary, so
    couplings to it do not count."""
    starts, columns, values = matrix
    for i in range(*span):
        at = np.uint64(out[0][i]) if fills else _ZERO
        for k in range(starts[i], starts[i + _ONE]):
            j = columns[k]
            if values[k] <= thresholds[i] < 0 and j != i and thresholds[j] < 0:
                if fills:
                    out[1][at] = j
                at += _ONE
        if not fills:
            out[0][i + _ONE] = at


@in_order_kernel
def _weights(
    span: Span, matrix: Csr, thresholds: Vector, numbers: Indices, out: Csr, fills: bool
) -> None:
    """A fine node has the number −1. Its strong coarse neighbours stand for all that pull on it."""
    starts, columns, values = matrix
    for i in range(*span):
        at = first = np.uint64(out[0][i]) if fills else _ZERO
        pivot = pull = coarse_pull = 0.0
        for k in range(starts[i], starts[i + _ONE] if numbers[i] < 0 else starts[i]):
            j, value = columns[k], values[k]
            if j == i or value > 0:
                pivot += value
                continue
            pull += value
            if value <= thresholds[i] < 0 and numbers[j] >= 0 and thresholds[j] < 0:
                if fills:
                    out[1][at], out[2][at] = numbers[j], value
                at, coarse_pull = at + _ONE, coarse_pull + value
        if not fills:
            out[0][i + _ONE] = at if numbers[i] < 0 else _ONE
        elif numbers[i] >= 0:
            out[1][at], out[2][at] = numbers[i], 1.0
        else:
            for k in range(first, at):
                out[2][k] *= -pull / coarse_pull / pivot
