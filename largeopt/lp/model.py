"""The checked arrays of a minimisation, as the solver passes them around."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Vector, inner
from largeopt.linalg.operators import Operator
from largeopt.linalg.spaces.ranks import ALONE, Ranks
from largeopt.lp.program import Program
from largeopt.typing import SparseMatrix


class Model(NamedTuple):
    """Only PDHG takes one whose A or Q is an operator, or whose columns are spread over ranks."""

    c: Vector
    A: SparseMatrix
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    Q: SparseMatrix | None = None
    offset: float = 0.0
    ranks: Ranks = ALONE

    @property
    def has_entries(self) -> bool:
        return bool(sp.issparse(self.A) and (self.Q is None or sp.issparse(self.Q)))

    @property
    def is_whole(self) -> bool:
        """Whether this process has every entry."""
        return self.has_entries and not self.ranks.is_shared

    def times(self, x: Vector) -> Vector:
        return self.ranks.summed(self.A @ x)

    def transposed_times(self, y: Vector) -> Vector:
        return (
            self.A.transposed_times(y) if isinstance(self.A, Operator) else np.asarray(y @ self.A)
        )

    def curvature(self, x: Vector) -> Vector:
        """Qx."""
        return np.zeros(x.size) if self.Q is None else self.Q @ x

    def objective(self, x: Vector, curvature: Vector | None = None) -> float:
        cost = self.c
        if self.Q is not None:
            cost = cost + (self.Q @ x if curvature is None else curvature) / 2
        return self.ranks.merged(inner(cost, x)) + self.offset


class Solution(NamedTuple):
    """x, and the duals of the rows and the columns: c + Qx = Aᵀy + z."""

    x: Vector
    y: Vector
    z: Vector


def as_minimisation(program: Program, ranks: Ranks = ALONE) -> Model:
    p, sign = program, 1.0 if program.sense == "min" else -1.0
    quadratic = None if p.Q is None else sign * p.Q
    if ranks.is_shared and ranks.merged(quadratic is not None, max) and quadratic is None:
        quadratic = sp.csr_array((p.c.size,) * 2)  # The ranks must take the same steps.
    bounds = p.row_lower, p.row_upper, p.lower, p.upper
    return Model(sign * p.c, p.A, *bounds, quadratic, sign * p.offset, ranks)


def largest(a: Vector) -> float:
    return float(np.abs(a).max(initial=0.0))
