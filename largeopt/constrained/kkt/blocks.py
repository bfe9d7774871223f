"""Block-diagonal preconditioners for MINRES on a KKT matrix."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from largeopt.constrained.units import Units
from largeopt.linalg.arrays import Vector
from largeopt.linalg.kkt.saddle import NormalEquations, Saddle
from largeopt.linalg.kkt.schur import MatchedSchur
from largeopt.linalg.kkt.state_equation import StateEquation
from largeopt.linalg.operators import (
    DiagonalOperator,
    OpaqueOperator,
    Operator,
    SparseOperator,
    row_sizes,
)
from largeopt.linalg.precond.kept import KeptMultigrid
from largeopt.linalg.spaces.space import Space
from largeopt.typing import SparseMatrix

LEAST = 1e-8  # of a diagonal entry, relative to the units
FAINT, FLAT = 1e-12, 1e-3  # A curvature below the first share of the mean is raised to the second.


class BlockDiagonal(Operator):
    def __init__(self, top: Operator, bottom: Operator) -> None:
        size = top.shape[0] + bottom.shape[0]
        super().__init__((size, size))
        self.top, self.bottom = top, bottom

    def apply(self, x: Vector, out: Vector) -> None:
        n = self.top.shape[0]
        self.top.apply(x[:n], out[:n])
        self.bottom.apply(x[n:], out[n:])


def block_preconditioner(matrix: Saddle, units: Units, state: StateEquation | None) -> Operator:
    """Its blocks are about (H + σ)⁻¹ and (J D⁻¹ Jᵀ + δ)⁻¹, where D is the diagonal of H + σ.

    The second is by multigrid if the state equation is known, and raises what that does. Otherwise
    it is a factor if J is a matrix that allows one, and else a diagonal.
    """
    diagonal, entries = _diagonal(matrix, units), matrix.jacobian.entries()
    top, floor = _top(matrix, diagonal), matrix.delta + LEAST**2 * units.compliance
    if entries is not None and state is not None:
        return BlockDiagonal(
            top, MatchedSchur(entries, state, 1 / _lumped(matrix, diagonal), floor)
        )
    if entries is not None:
        with suppress(MemoryError):
            if (normal := NormalEquations(entries)).factor(entries, 1 / diagonal, floor):
                bottom = OpaqueOperator((matrix.m, matrix.m), "the factor", normal.solve_normal)
                return BlockDiagonal(top, bottom)
    squares = np.square(row_sizes(matrix.jacobian, diagonal**-0.5))
    squares[squares == 0] = squares.mean() or 1.0
    return BlockDiagonal(top, DiagonalOperator(1 / (squares + floor)))


def _diagonal(matrix: Saddle, units: Units) -> Vector:
    """Made positive. What is not known of it is estimated by a product."""
    hessian = matrix.hessian
    diagonal = hessian.diagonal()
    if diagonal is None:
        signs = np.sign(Space(matrix.n).random(0))
        diagonal = np.abs(units.x * hessian.times(units.x * signs)).mean() / units.x**2
    sizes = np.abs(diagonal) / units.curvature
    least = FLAT * sizes.mean() * (sizes < FAINT * sizes.mean()) + LEAST * (sizes == 0)
    return np.asarray((sizes + least) * units.curvature + matrix.sigma)


def _top(matrix: Saddle, diagonal: Vector) -> Operator:
    """A cycle serves for a mass matrix, and for a cost on the control's gradient."""
    if isinstance(matrix.hessian, SparseOperator) and _is_coupled(entries := matrix.hessian.matrix):
        whole = entries + sp.diags_array(diagonal - entries.diagonal())
        return KeptMultigrid().build(SparseOperator(sp.csr_array(whole)))
    return DiagonalOperator(1 / diagonal)


def _is_coupled(entries: SparseMatrix) -> bool:
    return bool(np.count_nonzero(entries.data) > np.count_nonzero(entries.diagonal()))


def _lumped(matrix: Saddle, diagonal: Vector) -> Vector:
    """A mass matrix acts on a smooth vector as its row sums do."""
    if not isinstance(matrix.hessian, SparseOperator):
        return diagonal
    others = matrix.hessian.times(np.ones(matrix.n)) - matrix.hessian.diagonal()
    return np.asarray(diagonal + others.clip(0, 3 * diagonal))
