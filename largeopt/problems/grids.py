"""Uniform grids on the unit square or cube. The unknowns are the interior nodes."""

from functools import reduce

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Vector
from largeopt.typing import SparseMatrix


def interior(side: int) -> Vector:
    """The coordinates of the interior nodes along one axis."""
    return np.linspace(0.0, 1.0, side + 2)[1:-1]


def laplacian(side: int, dim: int) -> SparseMatrix:
    """−h²Δ by central differences, with zero on the boundary."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side), format="csr")
    return reduce(lambda grid, _: sp.kronsum(grid, line, format="csr"), range(dim - 1), line)
