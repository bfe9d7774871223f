"""Scales for the rows and the columns. They are powers of two, so that scaling rounds nothing."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from largeopt.linalg.arrays import Mask, Vector, inner
from largeopt.linalg.kernels.csr import Csr, csr_arrays, empty_csr, transposed
from largeopt.linalg.kernels.jit import in_place
from largeopt.linalg.sparse.matrices import row_indices
from largeopt.lp.model import Model
from largeopt.typing import SparseMatrix

WILD = 8.0  # bits. Entries that deviate by more are taken to be in ill-matched units.
GEOMETRIC_PASSES = 4
SPREAD = 1e-4  # An entry this far below the largest must not drag its line with it.
STIFFEST = 10  # Nor may tiny entries blow up a column's curvature, beside the median.


def equilibration(model: Model) -> tuple[Vector, Vector]:
    """Geometric means bring the entries together, and then the largest of each line goes to 1."""
    m, n = model.A.shape
    rows, columns = _curtis_reid(model.A) if is_wild(model) else (np.ones(m), np.ones(n))
    by_row = csr_arrays(model.A)
    by_column = transposed(by_row, n)
    curvature = np.zeros(0) if model.Q is None else np.sqrt(model.Q.diagonal())
    curved = np.flatnonzero(curvature > 0)
    for spread in [SPREAD] * GEOMETRIC_PASSES + [1.0]:
        _rescale(by_row, columns, spread, rows)
        _rescale(by_column, rows, spread, columns)
        if curved.size:
            stiffness = curvature * columns
            columns /= np.maximum(stiffness / (STIFFEST * quantile(stiffness[curved], 0.5)), 1.0)
    return power_of_two(rows), power_of_two(columns)


def is_wild(model: Model) -> bool:
    """In a QP, Q has a say in the units too."""
    if model.Q is not None:
        return False
    sizes = np.abs(model.A.data)
    if not sizes.size or sizes.max() <= 4**WILD * sizes.min():
        return False
    bits = np.log2(sizes, out=sizes)
    return bool(inner(bits, bits) / bits.size - (bits.sum() / bits.size) ** 2 > WILD**2)


def _curtis_reid(matrix: SparseMatrix) -> tuple[Vector, Vector]:
    """The scales that make the logarithms of the entries least in the sense of least squares
    (Curtis and Reid 1972). Whatever units the matrix came in, they give the same one."""
    (m, n), rows, logarithms = matrix.shape, row_indices(matrix), np.log2(np.abs(matrix.data))
    ends = np.column_stack([rows, m + matrix.indices]).ravel()
    incidence = sp.csr_array(
        (np.ones(ends.size), ends, np.arange(0, ends.size + 1, 2)), (rows.size, m + n)
    )
    weights = np.maximum(np.bincount(ends, minlength=m + n), 1) ** -0.5
    exponents = (
        weights * lsqr(incidence * weights, -logarithms, atol=1e-4, btol=1e-4, iter_lim=200)[0]
    )
    return np.exp2(exponents[:m]), np.exp2(exponents[m:])


def power_of_two(sizes: Vector) -> Vector:
    return np.exp2(np.rint(np.log2(sizes)))


@in_place
def _rescale(lines: Csr, across: Vector, spread: float, scales: Vector) -> None:
    starts, places, values = lines
    for i in range(scales.size):
        least, most = np.inf, 0.0
        for k in range(starts[i], starts[i + 1]):
            size = abs(values[k]) * across[places[k]]
            least, most = size if size < least else least, size if size > most else most
        if most > 0:
            least = least if least > spread * most else spread * most
            scales[i] = 1 / (np.sqrt(least) * np.sqrt(most))


def quantile(values: Vector, share: float) -> float:
    """One of the values, which it reorders."""
    values.partition(k := int(share * (values.size - 1)))
    return float(values[k])


def scaled_with_slacks(matrix: SparseMatrix, rows: Vector, columns: Vector, has_slack: Mask) -> Csr:
    """Each row that has a slack gets a new column, with the entry −1."""
    scaled = empty_csr(rows.size, matrix.nnz + int(np.count_nonzero(has_slack)))
    _scale(csr_arrays(matrix), rows, columns, has_slack, scaled)
    return scaled


@in_place
def _scale(matrix: Csr, rows: Vector, columns: Vector, has_slack: Mask, out: Csr) -> None:
    (starts, places, values), count, slack = matrix, 0, columns.size
    for i in range(rows.size):
        for k in range(starts[i], starts[i + 1]):
            out[1][count], out[2][count] = places[k], rows[i] * values[k] * columns[places[k]]
            count += 1
        if has_slack[i]:
            out[1][count], out[2][count], count, slack = slack, -1.0, count + 1, slack + 1
        out[0][i + 1] = count
