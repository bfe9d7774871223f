"""`precond="auto"`, and the intake for `precond`."""

from collections.abc import Callable

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.krylov.cg import ConjugateGradients, Stop
from largeopt.linalg.multigrid.cycle import Multigrid
from largeopt.linalg.operators import (
    DenseOperator,
    Operator,
    SparseOperator,
    as_operator,
    is_operator,
)
from largeopt.linalg.precond.cholesky import Cholesky
from largeopt.linalg.precond.kinds import (
    Jacobi,
    KeptCholesky,
    KeptMultigrid,
    Preconditioning,
    Unpreconditioned,
    UserSupplied,
    jacobi,
    sparse_form,
)

# Costs measured on 2-D and 3-D grids.
SETUP_IN_JACOBI_STEPS = 150
CYCLE_IN_JACOBI_STEPS = 3.5  # for each unit of the hierarchy's complexity
ANALYSIS_IN_JACOBI_STEPS = 300

SMALLEST_FOR_MULTIGRID = 500
FIRST_JACOBI_STAGE = 4
# Jacobi keeps the job while it takes fewer steps than this to gain a decade.
JACOBI_STEPS_PER_DECADE = 15
# A new hierarchy that needs more cycles than this for one solve must face its rivals.
TRIAL_CYCLES = 50
NARROW_BAND = (
    8  # With this many flops for each nonzero, a banded factor costs less than a hierarchy.
)


class Automatic:
    """Jacobi while it is quick, then multigrid, and a factor once they have cost as much."""

    name = "none"

    def __init__(self) -> None:
        self.multigrid = KeptMultigrid()
        self.won_race = False
        # Jacobi steps still to take before an indefinite matrix is offered to multigrid again.
        self.postponed = 0
        self.analysed: Cholesky | None = None
        self.cholesky: KeptCholesky | None = None
        self.may_factor = True

    def solve(self, cg: ConjugateGradients, x: Vector) -> None:
        matrix = cg.quadratic.matrix
        if not isinstance(matrix, SparseOperator | DenseOperator):
            plain = Unpreconditioned()
            plain.solve(cg, x)
            self.name = plain.name
            return
        if self.cholesky is None:
            self._iterate(cg, matrix)
        if self.cholesky is not None:
            try:
                self.cholesky.solve(cg, x)
            except MemoryError:
                self.cholesky, self.may_factor = None, False
                self._iterate(cg, matrix)
        self.name = "cholesky" if self.cholesky else "amg" if self.multigrid.cycle else "jacobi"

    def _iterate(self, cg: ConjugateGradients, matrix: Operator) -> None:
        """Runs `cg` to its end, unless it finds that a factor would be cheaper."""
        diagonal = None
        if self.multigrid.cycle is None:
            diagonal = jacobi(matrix)
            self._run_jacobi(cg, diagonal)
        if cg.wants_more and isinstance(matrix, SparseOperator):
            if self.may_factor and self.multigrid.cycle is None and _is_narrow(matrix):
                self.cholesky = KeptCholesky()
            elif matrix.shape[0] >= SMALLEST_FOR_MULTIGRID:
                self._run_multigrid(cg)
        if cg.wants_more and self.cholesky is None:
            self._run_until_dear(cg, self.multigrid.cycle or diagonal or jacobi(matrix))

    def _run_until_dear(self, cg: ConjugateGradients, preconditioner: Operator) -> None:
        cost = 1.0
        if isinstance(preconditioner, Multigrid):
            cost = CYCLE_IN_JACOBI_STEPS * preconditioner.complexity
        if self.may_factor:
            cg.run(preconditioner, max(ANALYSIS_IN_JACOBI_STEPS / cost - cg.steps, 0))
        if self.may_factor and cg.wants_more:
            cg.run(preconditioner, max(self._factor_cost(cg) / cost - cg.steps, 0))
            if cg.wants_more:
                self.cholesky, self.multigrid.cycle = KeptCholesky(self.analysed), None
                return
        cg.run(preconditioner)

    def _factor_cost(self, cg: ConjugateGradients) -> float:
        """In Jacobi steps."""
        entries = sparse_form(cg.quadratic.matrix, "cholesky").matrix
        self.analysed = self.analysed or Cholesky(entries)
        return float(self.analysed.factor_time / (entries.nnz + 5 * entries.shape[0]))

    def _run_jacobi(self, cg: ConjugateGradients, diagonal: Operator) -> None:
        """Runs in stages of doubling length, until one of them is slow."""
        stage = max(self.postponed, FIRST_JACOBI_STAGE)
        while cg.stop == Stop.UNFINISHED and cg.wants_more:
            decades = cg.decades
            cg.run(diagonal, stage)
            if stage > JACOBI_STEPS_PER_DECADE * (cg.decades - decades):
                break
            stage = cg.steps
        self.postponed = max(self.postponed - cg.steps, 0)

    def _run_multigrid(self, cg: ConjugateGradients) -> None:
        self.multigrid.run(cg, TRIAL_CYCLES)
        cycle = self.multigrid.cycle
        if cycle is None:
            self.postponed = SETUP_IN_JACOBI_STEPS
        elif cg.wants_more and not self.won_race:
            self._race(cg, cycle)

    def _race(self, cg: ConjugateGradients, cycle: Multigrid) -> None:
        """Gives Jacobi the same work from the start, and keeps whichever lowered the model more."""
        work = TRIAL_CYCLES * CYCLE_IN_JACOBI_STEPS * cycle.complexity
        if self.may_factor and self._factor_cost(cg) < 2 * work:  # cheaper than the race itself
            self.cholesky, self.multigrid.cycle = KeptCholesky(self.analysed), None
            return
        rival = ConjugateGradients(cg.quadratic)
        rival.run(jacobi(cg.quadratic.matrix), work)
        self.won_race = rival.stop != Stop.CONVERGED and cg.decrease >= rival.decrease
        if self.won_race:
            cg.steps += rival.steps
        else:
            self.multigrid.suits, self.multigrid.cycle = False, None
            cg.take_over(rival)


def _is_narrow(matrix: SparseOperator) -> bool:
    entries = matrix.matrix
    filled = np.flatnonzero(np.diff(entries.indptr))
    firsts = np.minimum.reduceat(entries.indices, entries.indptr[filled])
    return bool(np.square(filled - firsts, dtype=float).sum() <= NARROW_BAND * entries.nnz)


_NAMED: dict[str, Callable[[], Preconditioning]] = {
    "auto": Automatic,
    "jacobi": Jacobi,
    "amg": KeptMultigrid,
    "cholesky": KeptCholesky,
}


def name_of(precond: object) -> str:
    """In lower case. None is "none", and an operator or a function is "user"."""
    return str(precond).lower() if isinstance(precond, str | None) else "user"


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
