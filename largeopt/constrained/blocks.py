"""Block-diagonal preconditioners for MINRES on a KKT matrix."""

from contextlib import suppress

import numpy as np

from largeopt.constrained.units import Units
from largeopt.linalg.arrays import Vector
from largeopt.linalg.kkt.saddle import NormalEquations, Saddle
from largeopt.linalg.operators import DiagonalOperator, OpaqueOperator, Operator, row_sizes
from largeopt.linalg.spaces.space import Space

LEAST = 1e-8  # of a diagonal entry, relative to the units


class BlockDiagonal(Operator):
    def __init__(self, top: Operator, bottom: Operator) -> None:
        size = top.shape[0] + bottom.shape[0]
        super().__init__((size, size))
        self.top, self.bottom = top, bottom

    def apply(self, x: Vector, out: Vector) -> None:
        n = self.top.shape[0]
        self.top.apply(x[:n], out[:n])
        self.bottom.apply(x[n:], out[n:])


def default_preconditioner(matrix: Saddle, units: Units) -> Operator:
    """D ≈ (H + σ)⁻¹ is diagonal. JDJᵀ + δ is factored if J is a matrix that allows it, and is
    otherwise taken as its diagonal. What is not known of a diagonal is estimated by products."""
    diagonal = matrix.hessian.diagonal()
    if diagonal is None:
        signs = np.sign(Space(matrix.n).random(0))
        diagonal = np.abs(units.x * matrix.hessian.times(units.x * signs)).mean() / units.x**2
    sizes = np.abs(diagonal) / units.curvature
    weights = 1 / (
        (np.maximum(sizes, 1e-3 * sizes.mean()) + LEAST) * units.curvature + matrix.sigma
    )
    floor = matrix.delta + LEAST**2 * units.compliance
    entries, bottom = matrix.jacobian.entries(), None
    if entries is not None:
        with suppress(MemoryError):
            if (normal := NormalEquations(entries)).factor(entries, weights, floor):
                bottom = OpaqueOperator((matrix.m, matrix.m), "the factor", normal.solve_normal)
    if bottom is None:
        squares = np.square(row_sizes(matrix.jacobian, np.sqrt(weights)))
        squares[squares == 0] = squares.mean() or 1.0
        return BlockDiagonal(DiagonalOperator(weights), DiagonalOperator(1 / (squares + floor)))
    return BlockDiagonal(DiagonalOperator(weights), bottom)
