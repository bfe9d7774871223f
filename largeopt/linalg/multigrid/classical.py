"""Ruge–Stüben coarsening with direct interpolation, by pyamg's compiled routines.

pyamg's Python wrappers around them copy each matrix several times, which doubles the set-up. These
routines neither change their input nor draw random numbers. They are not a public interface, so
pyamg's version is bounded, and a test holds them to the wrappers.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Matrix
from largeopt.linalg.kernels.csr import csr_arrays
from largeopt.typing import SparseMatrix

STRENGTH = 0.25  # A coupling is strong from this fraction of the most negative one in its row.


class Classical:
    """For scalar diffusion, whose slowest errors are nearly constant along strong couplings."""

    name = "classical multigrid"
    coarsest_size = 60

    def __init__(self) -> None:
        self.restrictions: list[Any] = []

    def coarsen(self, matrix: SparseMatrix) -> tuple[SparseMatrix, SparseMatrix] | None:
        if (prolongation := interpolation(matrix)) is None:
            return None
        self.restrictions.append(prolongation.T.tocsr())
        return self.restrictions[-1], prolongation

    def coarse_penalty(self, depth: int, penalty: Matrix) -> Matrix:
        """The row sums of PᵀKP."""
        return np.asarray(np.abs(self.restrictions[depth] @ penalty.ravel())[:, None, None])


def interpolation(matrix: SparseMatrix) -> SparseMatrix | None:
    """The prolongation from a coarser level, or None if there is nothing to coarsen."""
    from pyamg import amg_core

    n, arrays = matrix.shape[0], csr_arrays(matrix)
    a = arrays[0].view(np.int32), arrays[1].view(np.int32), arrays[2]

    starts, columns, values = (np.empty_like(array) for array in a)
    amg_core.classical_strength_of_connection_min(n, STRENGTH, *a, starts, columns, values)
    strong = sp.csr_array((values, columns, starts), shape=(n, n))
    np.minimum(strong.data, 0.0, out=strong.data)  # The diagonal is the only positive entry.
    if (is_fixed := np.diff(starts) == 1).any():  # A sweep solves such a row, as on a boundary.
        strong.data[is_fixed[strong.indices]] = 0.0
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
