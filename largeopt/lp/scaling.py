"""Scales for the rows and the columns. They are powers of two, so that scaling rounds nothing."""

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.kernels.csr import Csr, csr_arrays, transposed
from largeopt.linalg.kernels.jit import jit
from largeopt.lp.model import Model

GEOMETRIC_PASSES = 4
SPREAD = 1e-4  # An entry this far below the largest must not drag its line with it.
STIFFEST = 10  # Nor may tiny entries blow up a column's curvature, beside the median.


def equilibration(model: Model) -> tuple[Vector, Vector]:
    """Geometric means bring the entries together, and then the largest of each line goes to 1."""
    m, n = model.A.shape
    rows, columns = np.ones(m), np.ones(n)
    by_row = csr_arrays(model.A)
    by_column = transposed(by_row, n)
    curvature = None if model.Q is None or not model.Q.nnz else model.Q.diagonal()
    for spread in [SPREAD] * GEOMETRIC_PASSES + [1.0]:
        _rescale(by_row, columns, spread, rows)
        _rescale(by_column, rows, spread, columns)
        if curvature is not None and (curved := curvature > 0).any():
            stiffness = np.sqrt(curvature) * columns
            columns /= np.maximum(stiffness / (STIFFEST * np.median(stiffness[curved])), 1.0)
    return power_of_two(rows), power_of_two(columns)


def power_of_two(sizes: Vector) -> Vector:
    return np.exp2(np.rint(np.log2(sizes)))


@jit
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
