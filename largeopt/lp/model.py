"""The checked arrays of a minimisation, as the solver passes them around."""

from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Vector, inner
from largeopt.lp.program import Program
from largeopt.typing import SparseMatrix


class Model(NamedTuple):
    c: Vector
    A: SparseMatrix
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    Q: SparseMatrix | None = None
    offset: float = 0.0

    def curvature(self, x: Vector) -> Vector:
        """Qx."""
        return np.zeros(x.size) if self.Q is None else self.Q @ x

    def objective(self, x: Vector, curvature: Vector | None = None) -> float:
        if self.Q is None:
            return inner(self.c, x) + self.offset
        return inner(self.c + (self.Q @ x if curvature is None else curvature) / 2, x) + self.offset


class Solution(NamedTuple):
    """x, and the duals of the rows and the columns: c + Qx = Aᵀy + z."""

    x: Vector
    y: Vector
    z: Vector


def as_minimisation(program: Program) -> Model:
    p, sign = program, 1.0 if program.sense == "min" else -1.0
    quadratic = None if p.Q is None else sign * p.Q
    return Model(
        sign * p.c, p.A, p.row_lower, p.row_upper, p.lower, p.upper, quadratic, sign * p.offset
    )


def largest(a: Vector) -> float:
    return float(np.abs(a).max(initial=0.0))
