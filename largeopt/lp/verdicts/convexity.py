"""The test that a quadratic objective is convex."""

import scipy.sparse as sp

from largeopt.linalg.factor import analyse, factor_if_definite
from largeopt.typing import SparseMatrix

# Rounded entries can push a zero eigenvalue down by this share of a row's size.
SIX_DIGITS, DOUBLE = 2e-6, 1e-12


def is_semidefinite(matrix: SparseMatrix, rounding: float) -> bool:
    diagonal, sizes = matrix.diagonal(), abs(matrix).sum(axis=1)
    if (2 * diagonal >= sizes).all():
        return True
    used = sizes > 0
    if (diagonal[used] <= 0).any():
        return False
    scales = sp.diags_array(diagonal[used] ** -0.5)
    unit = scales @ matrix[used][:, used] @ scales
    lower = sp.tril(unit + sp.diags_array(rounding * abs(unit).sum(axis=1)), format="csc")
    lower.sort_indices()
    return factor_if_definite(analyse(lower, definite=True, interruptible=True), lower.data)
