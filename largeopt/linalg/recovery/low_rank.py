"""The part of low rank in a symmetric operator that is otherwise sparse.

A few of its columns are those of that part, but for a few entries each. These stand out, since the
rest of the rows lie in a small subspace. The cleaned columns C then give the part as C W⁺ Cᵀ, where
W holds C's rows of the same numbers.
"""

import numpy as np

from largeopt.linalg.arrays import Matrix
from largeopt.linalg.operators import LowRank, Operator

SAMPLED_ROWS = 4000
TRIMS, KEPT_SHARE = 3, 0.8
NEGLIGIBLE = 1e-11  # singular value
SPARE_COLUMNS = 4  # beyond the rank, by which a stray entry is told from the others
MOST_CORRECTIONS = 100


def low_rank_part(operator: Operator, count: int) -> LowRank | None:
    """From `count` products. None if its rank is too high for them."""
    n, rng = operator.shape[0], np.random.default_rng(0)
    chosen = rng.choice(n, count, replace=False)
    columns = np.column_stack([operator.times(np.eye(1, n, j)[0]) for j in chosen])
    if not np.isfinite(columns).all():
        return None
    basis = _row_space(columns[rng.permutation(n)[:SAMPLED_ROWS]])
    if not 0 < len(basis) <= count - SPARE_COLUMNS:
        return None
    _remove_stray_entries(columns, np.eye(count) - basis.T @ basis)
    reduced = columns @ basis.T
    values, vectors = np.linalg.eigh(basis @ reduced[chosen])
    return LowRank(0.0, (reduced @ vectors).T, 1 / values) if values.all() else None


def _row_space(rows: Matrix) -> Matrix:
    """Of most rows. Those with a stray entry have high sensitivity, and are dropped."""
    rows = rows[rows.any(axis=1)]
    rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    for _ in range(TRIMS + 1):
        left, values, right = np.linalg.svd(rows, full_matrices=False)
        rank = np.count_nonzero(values > NEGLIGIBLE * values.max(initial=0.0))
        sensitivity = np.square(left[:, :rank]).sum(axis=1)
        rows = rows[np.argsort(sensitivity)[: int(KEPT_SHARE * len(rows))]]
    return np.asarray(right[:rank])


def _remove_stray_entries(rows: Matrix, complement: Matrix) -> None:
    """By matching pursuit, with the projector onto the `complement` of the row space."""
    suspects, shares = np.arange(len(rows)), complement.diagonal() + NEGLIGIBLE
    for _ in range(MOST_CORRECTIONS):
        misfit = rows[suspects] @ complement
        is_off = np.abs(misfit).max(axis=1) > NEGLIGIBLE / 100 * np.abs(rows[suspects]).max(axis=1)
        suspects, misfit = suspects[is_off][:SAMPLED_ROWS], misfit[is_off][:SAMPLED_ROWS]
        worst = np.argmax(np.square(misfit) / shares, axis=1)
        rows[suspects, worst] -= misfit[np.arange(worst.size), worst] / shares[worst]
