"""Ruge–Stüben coarsening with direct interpolation, by pyamg's compiled routines.

pyamg's Python wrappers around them copy each matrix several times, which doubles the set-up. These
routines neither change their input nor draw random numbers.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.operators import SparseOperator

STRENGTH = 0.25  # A coupling is strong from this fraction of the most negative one in its row.


def interpolation(matrix: SparseOperator) -> Any | None:
    """The prolongation from a coarser level, or None if there is nothing to coarsen."""
    from pyamg import amg_core

    n = matrix.shape[0]
    a = matrix.arrays[0].view(np.int32), matrix.arrays[1].view(np.int32), matrix.arrays[2]

    starts, columns, values = (np.empty_like(array) for array in a)
    amg_core.classical_strength_of_connection_min(n, STRENGTH, *a, starts, columns, values)
    strong = sp.csr_array((values, columns, starts), shape=(n, n))
    np.minimum(strong.data, 0.0, out=strong.data)  # The diagonal is the only positive entry.
    strong.eliminate_zeros()
    graph, reverse = (strong.indptr, strong.indices), strong.tocsc()

    is_coarse, bias = np.empty(n, np.int32), np.zeros(n, np.int32)
    amg_core.rs_cf_splitting(n, *graph, reverse.indptr, reverse.indices, bias, is_coarse)
    # Without the second pass, rough coefficients take ten times the iterations.
    amg_core.rs_cf_splitting_pass2(n, *graph, is_coarse)
    coarse_size = int(is_coarse.sum())
    if coarse_size in (0, n):
        return None

    starts = np.empty(n + 1, np.int32)
    amg_core.rs_direct_interpolation_pass1(n, *graph, is_coarse, starts)
    columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    amg_core.rs_direct_interpolation_pass2(
        n, *a, *graph, strong.data, is_coarse, starts, columns, values
    )
    return sp.csr_array((values, columns, starts), shape=(n, coarse_size))
