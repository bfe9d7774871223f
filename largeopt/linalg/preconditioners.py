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
from largeopt.linalg.cg import ConjugateGradients, Stop
from largeopt.linalg.matrices import as_csr
from largeopt.linalg.multigrid import Indefinite, Multigrid, Unsuitable
from largeopt.linalg.operators import (
    DenseOperator,
    DiagonalOperator,
    Operator,
    SparseOperator,
    as_operator,
    is_operator,
)

# Costs measured on 2-D and 3-D grids.
SETUP_IN_JACOBI_STEPS = 150
SETUP_IN_CYCLES = 20
CYCLE_IN_JACOBI_STEPS = 3.5  # for each unit of the hierarchy's complexity

SMALLEST_FOR_MULTIGRID = 500
FIRST_JACOBI_STAGE = 4
# Jacobi keeps the job while it takes fewer steps than this to gain a decade.
JACOBI_STEPS_PER_DECADE = 15
# A new hierarchy that needs more cycles than this for one solve must race Jacobi.
TRIAL_CYCLES = 50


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


def _sparse(matrix: Operator) -> SparseOperator:
    if isinstance(matrix, DenseOperator):
        return SparseOperator(as_csr(matrix.matrix, "the matrix"))
    if not isinstance(matrix, SparseOperator):
        raise _entries_needed("amg")
    return matrix


def _entries_needed(name: str) -> ValueError:
    return ValueError(
        f'precond="{name}" needs the entries of the matrix, but only its products are known. '
        "Pass a sparse matrix (to minimize: as hess, or its pattern as hess_sparsity), "
        "or pass an operator as precond."
    )


class Unpreconditioned:
    """CG in the inner product of the space."""

    name = "none"

    def solve(self, cg: ConjugateGradients, x: Vector) -> None:
        riesz = cg.quadratic.space.riesz
        self.name = "none" if riesz is None else "metric"
        cg.run(riesz)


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
        cg.run(self.at(x))
        if cg.stop == Stop.BAD_PRECONDITIONER:
            warn_not_definite()
            cg.run(cg.quadratic.space.riesz)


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
            return Multigrid(_sparse(matrix))
        except (Unsuitable, Indefinite):
            self.name = "jacobi"
            return jacobi(matrix)

    def run(self, cg: ConjugateGradients, budget: float = math.inf) -> None:
        """Leaves `cycle` as None if multigrid cannot serve. `budget` limits a new hierarchy."""
        matrix = _sparse(cg.quadratic.matrix)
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


class Automatic:
    """Jacobi while it is quick, then multigrid if the matrix allows it and it proves better."""

    name = "none"

    def __init__(self) -> None:
        self.multigrid = KeptMultigrid()
        self.won_race = False
        # Jacobi steps still to take before an indefinite matrix is offered to multigrid again.
        self.postponed = 0

    def solve(self, cg: ConjugateGradients, x: Vector) -> None:
        matrix = cg.quadratic.matrix
        if not isinstance(matrix, SparseOperator | DenseOperator):
            plain = Unpreconditioned()
            plain.solve(cg, x)
            self.name = plain.name
            return
        diagonal = None
        if self.multigrid.cycle is None:
            diagonal = jacobi(matrix)
            self._run_jacobi(cg, diagonal)
        if cg.wants_more:
            self._run_multigrid(cg)
        self.name = "amg" if self.multigrid.cycle else "jacobi"
        if cg.wants_more:
            cg.run(self.multigrid.cycle or diagonal or jacobi(matrix))

    def _run_jacobi(self, cg: ConjugateGradients, diagonal: Operator) -> None:
        """Runs in stages of doubling length, until one of them is slow."""
        matrix = cg.quadratic.matrix
        large = isinstance(matrix, SparseOperator) and matrix.shape[0] >= SMALLEST_FOR_MULTIGRID
        if not (large and self.multigrid.suits):
            cg.run(diagonal)
            return
        stage = max(self.postponed, FIRST_JACOBI_STAGE)
        while cg.stop == Stop.UNFINISHED and cg.wants_more:
            decades = cg.decades
            cg.run(diagonal, stage)
            if stage > JACOBI_STEPS_PER_DECADE * (cg.decades - decades):
                break
            stage = cg.steps
        self.postponed = max(self.postponed - cg.steps, 0)

    def _run_multigrid(self, cg: ConjugateGradients) -> None:
        if not isinstance(cg.quadratic.matrix, SparseOperator):
            self.multigrid.cycle = None
            return
        self.multigrid.run(cg, math.inf if self.won_race else TRIAL_CYCLES)
        cycle = self.multigrid.cycle
        if cycle is None:
            self.postponed = SETUP_IN_JACOBI_STEPS
        elif cg.wants_more:
            self._race(cg, cycle)

    def _race(self, cg: ConjugateGradients, cycle: Multigrid) -> None:
        """Gives Jacobi the same work from the start, and keeps whichever lowered the model more."""
        rival = ConjugateGradients(cg.quadratic)
        work = TRIAL_CYCLES * CYCLE_IN_JACOBI_STEPS * cycle.complexity
        rival.run(jacobi(cg.quadratic.matrix), work)
        self.won_race = rival.stop != Stop.CONVERGED and cg.decrease >= rival.decrease
        if self.won_race:
            cg.steps += rival.steps
        else:
            self.multigrid.suits, self.multigrid.cycle = False, None
            cg.take_over(rival)


_NAMED: dict[str, Callable[[], Preconditioning]] = {
    "auto": Automatic,
    "jacobi": Jacobi,
    "amg": KeptMultigrid,
}


def as_preconditioning(precond: object, size: int) -> Preconditioning:
    """The intake for `precond`: a name, None, an operator, or a function of x that returns one."""
    if precond is None:
        return Unpreconditioned()
    if isinstance(precond, str):
        if precond.lower() not in _NAMED:
            names = ", ".join(f'"{name}"' for name in _NAMED)
            raise ValueError(
                f"precond must be {names}, None, an operator, or a function of x that returns an "
                f"operator; got {precond!r}"
            )
        return _NAMED[precond.lower()]()
    if callable(precond) and not is_operator(precond):
        return UserSupplied(lambda x: as_operator(precond(x.copy()), "precond(x)", (size, size)))
    operator = as_operator(precond, "precond", (size, size))
    return UserSupplied(lambda _: operator)
