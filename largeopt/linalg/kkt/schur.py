"""Multigrid for the Schur complement of a control problem, by matching.

With J = [K B] and the diagonal D = H + σ, it is S = K Dy⁻¹ Kᵀ + E, where E = B Du⁻¹ Bᵀ + δ. For
L = K + √(Dy E), the matrix L Dy⁻¹ Lᵀ has both of those terms. So it stays close to S however small
the control's cost is (Pearson and Wathen 2012), and sees the barrier (Pearson and Gondzio 2017).
"""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Vector, inner
from largeopt.linalg.kkt.state_equation import StateEquation
from largeopt.linalg.multigrid.convective import ConvectiveMultigrid
from largeopt.linalg.multigrid.cycle import Multigrid, Unsuitable
from largeopt.linalg.operators import Operator, SparseOperator
from largeopt.linalg.precond.kept import KeptMultigrid
from largeopt.linalg.sparse.gram import dense_rows
from largeopt.linalg.sparse.matrices import canonical
from largeopt.typing import SparseMatrix

# L is inverted twice over, which squares what an inexact inverse gets wrong (Braess and Peisker
# 1986). So cycles are repeated until they leave this share of a smooth error.
LEFT, MOST_CYCLES = 0.05, 8
SYMMETRIC = 1e-10


class MatchedSchur(Operator):
    """About S⁻¹, for `weights` = D⁻¹. Rows outside the state equation get their diagonal.

    Raises what `Multigrid` does.
    """

    def __init__(
        self, jacobian: SparseMatrix, state: StateEquation, weights: Vector, delta: Vector
    ) -> None:
        super().__init__((delta.size, delta.size))
        self.rows, squares = state.rows, jacobian.power(2)
        self.others = 1 / (squares @ weights + delta)
        equations, of_controls = jacobian[state.rows], weights.copy()
        of_controls[state.columns] = 0.0
        by_controls = (squares @ of_controls + delta)[state.rows]
        # The row sums are right for smooth vectors, on which E outweighs the other term.
        of_controls[dense_rows(equations.T.tocsr())] = 0.0
        signs = np.where(equations[:, state.columns].diagonal() < 0, -1.0, 1.0)
        equations = sp.diags_array(signs) @ equations
        lumped = equations @ (of_controls * equations.sum(axis=0))
        self.signs, self.middle = signs, 1 / weights[state.columns]
        shift = np.sqrt(self.middle) * np.sqrt(np.maximum(by_controls, lumped))
        matrix = canonical(sp.csr_array(equations[:, state.columns] + sp.diags_array(shift)))
        self.inverse, self.transposed_inverse = _inverses(matrix)

    def apply(self, x: Vector, out: Vector) -> None:
        np.multiply(self.others, x, out=out)
        half = self.middle * self.inverse.times(self.signs * x[self.rows])
        out[self.rows] = self.signs * self.transposed_inverse.times(half)


class _Cycles(Operator):
    """Richardson's iteration from zero."""

    def __init__(self, matrix: Operator, cycle: Operator, count: int) -> None:
        super().__init__(matrix.shape)
        self.matrix, self.cycle, self.count = matrix, cycle, count

    def apply(self, x: Vector, out: Vector) -> None:
        self.cycle.apply(x, out)
        for _ in range(self.count - 1):
            out += self.cycle.times(x - self.matrix.times(out))


def _inverses(entries: SparseMatrix) -> tuple[_Cycles, _Cycles]:
    """Of the matrix and of its transpose. Each is exactly the other's transpose."""
    matrix, v = SparseOperator(entries), np.random.default_rng(0).random(entries.shape[0])
    is_symmetric = (np.abs(entries @ v - v @ entries) <= SYMMETRIC * entries.diagonal()).all()
    cycle = KeptMultigrid(kind=Multigrid if is_symmetric else ConvectiveMultigrid).build(matrix)
    if not isinstance(cycle, Multigrid):
        raise Unsuitable
    inverse = _Cycles(matrix, cycle, _count(matrix, cycle, v))
    if is_symmetric:
        return inverse, inverse
    return inverse, _Cycles(SparseOperator(entries.T.tocsr()), cycle.transposed(), inverse.count)


def _count(matrix: SparseOperator, cycle: Operator, v: Vector) -> int:
    error = cycle.times(v * matrix.diagonal())
    first = inner(error, error)
    for count in range(1, MOST_CYCLES + 1):
        error -= cycle.times(matrix.times(error))
        if inner(error, error) <= LEFT**2 * first:
            return count
    if not inner(error, error) < first:
        raise Unsuitable
    return MOST_CYCLES
