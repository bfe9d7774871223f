"""Solves with H + KᵀWK + a diagonal, by CG with a factor of as much of that as is known."""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import AnyMatrix, Vector
from largeopt.linalg.composite.normal import Normal
from largeopt.linalg.direct.definite import DenseInverse, Factorer, densified
from largeopt.linalg.factor.estimate import estimated_fill
from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.solve import Krylov, Stop, System
from largeopt.linalg.memory import fits_in_memory
from largeopt.linalg.operators import (
    DenseOperator,
    DiagonalOperator,
    OpaqueOperator,
    Operator,
    SparseOperator,
)
from largeopt.linalg.spaces.space import Space
from largeopt.nonsmooth.norms import Coupled
from largeopt.nonsmooth.subproblem import Subproblem
from largeopt.typing import SparseMatrix

MOST_DENSE = 1500  # unknowns, up to which an operator's entries are taken column by column
MOST_FORMING = 100  # multiplications in JᵀJ, for each entry of a sparse J
FORCING, MOST_STEPS = 0.03, 1000
SHIFT = 1e-14  # It lets a matrix through that is singular by rounding.
DENSE_TIME, FORMING_TIME, BYTES_PER_ENTRY = 0.02, 10.0, 20  # in the units of `Fill`


class Indefinite(Exception):
    """The model has no minimum that Newton's method could find."""


class NewtonSystem:
    def __init__(self, subproblem: Subproblem) -> None:
        self.subproblem, self.space = subproblem, Space(subproblem.start.x.size)
        self.factorer, self.products = Factorer(), 0

    @cached_property
    def hessian(self) -> Operator:
        hessian = self.subproblem.hessian
        matrix = hessian.jacobian if isinstance(hessian, Normal) else hessian
        if hasattr(matrix, "matrix") or self.space.size > MOST_DENSE:
            return hessian
        self.products += self.space.size
        return DenseOperator(densified(hessian))

    @cached_property
    def _entries(self) -> AnyMatrix | None:
        """Of H, unless they are too dear."""
        if not isinstance(hessian := self.hessian, Normal):
            return getattr(hessian, "matrix", None)
        rows: SparseMatrix = getattr(hessian.jacobian, "matrix", None)
        is_sparse = sp.issparse(rows) and _forming(rows) <= MOST_FORMING * rows.nnz
        return hessian.formed if is_sparse or self.space.size <= MOST_DENSE else None

    @property
    def has_entries(self) -> bool:
        return self._entries is not None and self._operator is not None

    @cached_property
    def _known(self) -> AnyMatrix:
        """Or else its diagonal."""
        diagonal = sp.diags_array(self.subproblem.curvatures, format="csr")
        return diagonal if self._entries is None else self._entries

    @cached_property
    def _operator(self) -> SparseMatrix | None:
        """The entries of K."""
        operator = self.subproblem.norm.operator
        if (entries := operator.entries()) is None and self.space.size <= MOST_DENSE:
            return sp.csr_array(np.transpose([operator.times(e) for e in np.eye(self.space.size)]))
        return entries

    @cached_property
    def rates(self) -> Vector:
        """For each group, the σ at which it is as stiff as its unknowns are."""
        norm, softness = self.subproblem.norm, 1 / self.subproblem.curvatures
        if self._operator is None:
            assert isinstance(norm, Coupled)
            return np.full(norm.weights.size, 1 / (norm.norm_squared * softness.mean()))
        yielding = (self._operator.power(2) @ softness).reshape(norm.width, -1).max(axis=0)
        return np.asarray(1 / np.where(yielding > 0, yielding, 1.0))

    def factor_time(self) -> float:
        """It is infinite if the factor would not fit."""
        size, operator = self.space.size, self._operator
        if operator is None:
            return 0.0
        if not sp.issparse(self._known) or _forming(operator) > size**2:
            return float(DENSE_TIME * size**3 + FORMING_TIME * _forming(operator))
        width, count = self.subproblem.norm.width, self.subproblem.norm.weights.size
        groups = sp.hstack([sp.eye_array(count)] * width) @ abs(operator)
        fill = estimated_fill(sp.csr_array(abs(self._known) + groups.T @ groups))
        return fill.factor_time if fits_in_memory(BYTES_PER_ENTRY * fill.nonzeros) else math.inf

    def solve(self, blocks: SparseMatrix, diagonal: Vector, rhs: Vector) -> Vector:
        space = self.space
        operator = self.subproblem.norm.operator
        units = self.subproblem.gauge.units
        target = FORCING * space.residual_norm(rhs / units)

        def product(p: Vector) -> Vector:
            bending = operator.transposed_times(blocks @ operator.times(p))
            return np.asarray(self.hessian.times(p) + bending + diagonal * p)

        def enough(solve: Krylov) -> bool:
            return space.residual_norm(solve.residual / units) <= target

        matrix = OpaqueOperator((space.size, space.size), "the Hessian", product)
        cg = ConjugateGradients(
            System(
                space,
                matrix,
                rhs,
                0.0,
                MOST_STEPS,
                check_time=self.subproblem.check_time,
                enough=enough,
            )
        )
        cg.run(self._preconditioner(blocks, diagonal))
        self.products += cg.steps
        if cg.stop in (Stop.NEGATIVE_CURVATURE, Stop.NOT_FINITE):
            raise Indefinite
        return cg.x

    def _preconditioner(self, blocks: SparseMatrix, diagonal: Vector) -> Operator:
        if (operator := self._operator) is None:
            return DiagonalOperator(1 / (self.subproblem.curvatures + diagonal))
        whole = self._known + (operator.T @ (blocks @ operator) + sp.diags_array(diagonal))
        shift = SHIFT * np.abs(whole.diagonal())
        if sp.issparse(whole):
            matrix = SparseOperator(sp.csr_array(whole))
            if (inverse := self.factorer.inverse(matrix, 1.0, DiagonalOperator(shift))) is not None:
                return inverse
        else:
            with suppress(np.linalg.LinAlgError):  # SciPy's BLAS would fight NumPy's for the cores.
                return DenseInverse(np.linalg.cholesky(whole + np.diag(shift), upper=True).T)
        raise Indefinite


def _forming(rows: SparseMatrix) -> float:
    counts = np.diff(rows.indptr) if rows.format == "csr" else np.bincount(rows.indices)
    return float(np.square(counts, dtype=float).sum())
