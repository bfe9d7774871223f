"""The test that a quadratic objective is convex."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf

from largeopt.linalg.factor import analyse, factor_if_definite
from largeopt.linalg.kernels.csr import as_sparse, csr_arrays, only, rows_of
from largeopt.linalg.sparse.matrices import canonical
from largeopt.typing import SparseMatrix

# Rounded entries can push a zero eigenvalue down by this share of a row's size.
SIX_DIGITS, DOUBLE = 2e-6, 1e-12
LARGEST_DENSE = 120


def is_semidefinite(matrix: SparseMatrix, rounding: float) -> bool:
    whole, diagonal = csr_arrays(canonical(matrix)), matrix.diagonal()
    i, (_, j, values), n = rows_of(whole), whole, diagonal.size
    sizes = np.bincount(i, np.abs(values), n)
    if (2 * diagonal >= sizes).all():
        return True
    is_used = sizes > 0
    if (diagonal[is_used] <= 0).any():
        return False
    unit = values / np.sqrt(diagonal[i]) / np.sqrt(diagonal[j])
    unit[i == j] += rounding * np.bincount(i, np.abs(unit), n)[is_used]
    # By symmetry, the upper triangle's rows are the lower one's columns.
    starts, j, unit = only((whole[0], j, unit), j >= i)
    places = (is_used.cumsum() - 1).astype(j.dtype)[j]
    starts, size = starts[np.append(True, is_used)], int(is_used.sum())
    lower = as_sparse((starts, places, unit), (size, size), sp.csc_array)
    if size <= LARGEST_DENSE:
        return bool(dpotrf(lower.toarray(), lower=True, overwrite_a=True)[1] == 0)
    return factor_if_definite(analyse(lower, definite=True, interruptible=True), lower.data)
