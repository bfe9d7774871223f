"""Preconditioners for a sequence of related systems, such as those of Newton's method.

Each takes a solve that has just been set up and runs it to its end, so it can watch how CG is going
and change its mind. Work is counted in steps and never timed, so that runs repeat exactly.
"""

import math
import warnings
from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.held import Restricted
from largeopt.linalg.krylov.cg import ConjugateGradients, Stop
from largeopt.linalg.multigrid.cycle import Indefinite, Multigrid, Unsuitable
from largeopt.linalg.operators import DiagonalOperator, Operator, SparseOperator
from largeopt.linalg.precond.cholesky import Cholesky

SETUP_IN_CYCLES = 20  # of multigrid, measured on 2-D and 3-D grids
FEWEST_STALE_STEPS = 8  # A factor that costs fewer CG steps than this is always renewed.


class Preconditioning(Protocol):
    name: str  # of the preconditioner that finished the last solve

    def solve(self, cg: ConjugateGradients, x: Vector) -> None:
        """Runs `cg`, whose matrix belongs to the point `x`."""


@runtime_checkable
class FromEntries(Preconditioning, Protocol):
    def build(self, matrix: Operator) -> Operator:
        """The preconditioner of one matrix, for use outside CG."""


def jacobi(matrix: Operator) -> DiagonalOperator:
    """1/|diagonal|, which is positive definite whatever the matrix."""
    diagonal = matrix.diagonal()
    if diagonal is None:
        raise _entries_needed("jacobi")
    pivots = np.abs(diagonal)
    if not (pivots.min() > 1e-300 and pivots.max() < math.inf):
        usable = (pivots > 1e-300) & (pivots < math.inf)
        pivots[~usable] = pivots[usable].mean() if usable.any() else 1.0
    return DiagonalOperator(1 / pivots)


def sparse_form(matrix: Operator, name: str) -> SparseOperator:
    if isinstance(matrix, SparseOperator):
        return matrix
    if (entries := matrix.entries()) is None:
        raise _entries_needed(name)
    return SparseOperator(entries)


def _entries_needed(name: str) -> ValueError:
    return ValueError(
        f'precond="{name}" needs the entries of the matrix, but only its products are known. '
        "Pass a sparse matrix (to minimize: as hess, or its pattern as hess_sparsity), "
        "or pass an operator as precond."
    )


def _on_free(whole: Operator | None, cg: ConjugateGradients) -> Operator | None:
    """A preconditioner that knows nothing of the bounds must not move what they hold."""
    free = cg.quadratic.free
    if free is None:
        return whole
    return DiagonalOperator(free.astype(float)) if whole is None else Restricted(whole, free)


class Unpreconditioned:
    """CG in the inner product of the space."""

    name = "none"

    def solve(self, cg: ConjugateGradients, x: Vector) -> None:
        riesz = cg.quadratic.space.riesz
        self.name = "none" if riesz is None else "metric"
        cg.run(_on_free(riesz, cg))


class Jacobi:
    name = "jacobi"

    def solve(self, cg: ConjugateGradients, x: Vector) -> None:
        cg.run(jacobi(cg.quadratic.matrix))

    def build(self, matrix: Operator) -> Operator:
        return jacobi(matrix)


class UserSupplied:
    name = "user"

    def __init__(self, at: Callable[[Vector], Operator]) -> None:
        self.at = at

    def solve(self, cg: ConjugateGradients, x: Vector) -> None:
        cg.run(_on_free(self.at(x), cg))
        if cg.stop == Stop.BAD_PRECONDITIONER:
            warn_not_definite()
            cg.run(_on_free(cg.quadratic.space.riesz, cg))


def warn_not_definite() -> None:
    message = "precond is not positive definite, so a step was taken without it"
    warnings.warn(message, RuntimeWarning, stacklevel=2)


class KeptMultigrid:
    """Multigrid whose coarse levels are kept until their age has cost as much as new ones would."""

    name = "amg"

    def __init__(self) -> None:
        self.cycle: Multigrid | None = None
        self.suits = True
        self.steps_per_decade = 0.0  # when the hierarchy was new
        self.wasted_steps = 0.0

    def solve(self, cg: ConjugateGradients, x: Vector) -> None:
        self.run(cg)
        self.name = "amg" if self.cycle else "jacobi"
        if cg.wants_more:
            cg.run(self.cycle or jacobi(cg.quadratic.matrix))

    def build(self, matrix: Operator) -> Operator:
        try:
            self.name = "amg"
            return Multigrid(sparse_form(matrix, "amg"))
        except (Unsuitable, Indefinite):
            self.name = "jacobi"
            return jacobi(matrix)

    def run(self, cg: ConjugateGradients, budget: float = math.inf) -> None:
        """Leaves `cycle` as None if multigrid cannot serve. `budget` limits a new hierarchy."""
        matrix = sparse_form(cg.quadratic.matrix, "amg")
        try:
            if self.cycle and self.wasted_steps < SETUP_IN_CYCLES:
                self._run_kept(cg, self.cycle, matrix)
            if cg.wants_more and self.suits:
                self._run_new(cg, matrix, budget)
        except Indefinite:
            self.cycle = None
        except Unsuitable:
            self.suits = False

    def _run_kept(self, cg: ConjugateGradients, cycle: Multigrid, matrix: SparseOperator) -> None:
        cycle.follow(matrix)
        wanted = math.log10(cg.first_norm / max(cg.quadratic.tolerance, 1e-16 * cg.first_norm))
        expected = math.ceil(self.steps_per_decade * wanted) + 1
        cg.run(cycle, expected + SETUP_IN_CYCLES - self.wasted_steps)
        self.wasted_steps += max(cg.steps - expected, 0)

    def _run_new(self, cg: ConjugateGradients, matrix: SparseOperator, budget: float) -> None:
        self.cycle = None  # Free the old one first.
        self.cycle, self.wasted_steps = Multigrid(matrix), 0.0
        steps, decades = cg.steps, cg.decades
        cg.run(self.cycle, budget)
        self.steps_per_decade = (cg.steps - steps) / max(cg.decades - decades, 1.0)
        if cg.stop == Stop.BAD_PRECONDITIONER:
            raise Indefinite


class KeptCholesky:
    """A factor that is kept until the CG steps on it have cost as much as a new one would."""

    name = "cholesky"

    def __init__(self, analysed: Cholesky | None = None) -> None:
        self.factor, self.steps_left = analysed, 0.0

    def solve(self, cg: ConjugateGradients, x: Vector) -> None:
        matrix = cg.quadratic.matrix
        if self.steps_left >= FEWEST_STALE_STEPS:
            steps = cg.steps
            cg.run(self.factor, self.steps_left)
            self.steps_left -= cg.steps - steps
        if cg.wants_more:
            cg.preconditioner = None  # The same object now holds another factor.
            cg.run(self.build(matrix))

    def build(self, matrix: Operator) -> Operator:
        entries = sparse_form(matrix, self.name).matrix
        factor = (self.factor or Cholesky(entries)).refactored(entries)
        self.factor, self.steps_left = factor, 0.0
        if factor is None:
            return jacobi(matrix)
        self.steps_left = factor.factor_time / (factor.solve_time + entries.nnz)
        return factor
