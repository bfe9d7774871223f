"""`precond="auto"` for a matrix whose entries are known."""

import math
from enum import Enum, auto

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.composite.held import Penalised
from largeopt.linalg.factor.estimate import estimated_fill
from largeopt.linalg.factor.interface import Fill
from largeopt.linalg.krylov.solve import Krylov, Stop
from largeopt.linalg.memory import fits_in_memory
from largeopt.linalg.operators import DenseOperator, SparseOperator
from largeopt.linalg.precond import forecast
from largeopt.linalg.precond.cholesky import Cholesky
from largeopt.linalg.precond.forecast import ANALYSIS, HORIZON, QUICK, Pace
from largeopt.linalg.precond.kept import (
    CALL_TIME,
    FEW_FACTORIZATIONS,
    Factor,
    KeptFactor,
    KeptMultigrid,
)
from largeopt.linalg.precond.kinds import Unpreconditioned, jacobi, sparse_form

SMALLEST_FOR_MULTIGRID = 500
FIRST_JACOBI_STAGE = 4
NARROW_BAND = 8  # flops for each nonzero, with which a factor costs less than a hierarchy
PATIENCE = 300  # steps on a small or dense matrix, before a factor is weighed
RACE = 40  # slow cycles, after which Jacobi's preconditioner is given as much work
SURE = 1.3  # With no more doubt than this, multigrid is not weighed against a factor.
ESTIMATE_ERROR = 1.5  # An estimated fill is not analysed if it is this much too dear.
DESPERATE = 15 * ANALYSIS  # Past this cost it is, as the estimate is poor off meshes.
# The factorisations that a run is taken to need.
IF_CHANGING, WITH_BOUNDS = 3, 6
BYTES_PER_ENTRY = 14  # of a factor


class Stage(Enum):
    JACOBI, MULTIGRID, FACTOR = auto(), auto(), auto()


class Automatic:
    """Takes Jacobi's preconditioner, multigrid or a factor, whichever is forecast to cost least.

    Forecasts come from the matrix before anything is set up. The one in use is measured as it
    goes, and gives way only if it proves dearer than a rival's forecast.
    """

    name, reason = "none", ""

    def __init__(
        self, multigrid: KeptMultigrid | None = None, factor: type[Factor] | None = Cholesky
    ) -> None:
        self.multigrid, self.factor_kind = multigrid or KeptMultigrid(), factor
        self._stage = Stage.JACOBI
        self._jacobi = Pace()
        self._factor: KeptFactor | None = None
        self._estimate: Fill | None = None
        self._matrices: set[int] = set()  # the fingerprints of the first two
        self._multigrid_failed = self._has_raced = False
        self._multigrid_due = 0.0  # the steps of Jacobi after which it is offered a matrix again
        self._indefinite = 0  # the fingerprint of the last one that it failed on

    def solve(self, krylov: Krylov, x: Vector) -> None:
        if not isinstance(krylov.known, SparseOperator | DenseOperator):
            (plain := Unpreconditioned()).solve(krylov, x)
            self.name, self.reason = plain.name, plain.reason
            return
        if self.name == "none":
            self._choose(Stage.JACOBI, "jacobi", "it gains a digit in a few steps")
        if self._stage != Stage.JACOBI and len(self._matrices) < 2:
            self._note_change(krylov)
        stage = None
        while krylov.wants_more and stage != self._stage:
            match stage := self._stage:
                case Stage.JACOBI:
                    self._by_jacobi(krylov)
                case Stage.MULTIGRID:
                    self._by_multigrid(krylov)
                case Stage.FACTOR:
                    self._by_factor(krylov, x)

    def _choose(self, stage: Stage, name: str, reason: str) -> None:
        self._stage, self.name, self.reason = stage, name, reason

    def _note_change(self, krylov: Krylov) -> None:
        """A factor that was chosen for one matrix may be too dear for many."""
        matrix = krylov.known
        if isinstance(matrix, SparseOperator) and matrix.fingerprint not in self._matrices:
            self._matrices.add(matrix.fingerprint)
            if self._stage == Stage.FACTOR and self._may_coarsen(matrix):
                self._choose_rival(matrix, math.inf)

    def _by_jacobi(self, krylov: Krylov) -> None:
        matrix, pace = krylov.known, self._jacobi
        diagonal, first = jacobi(matrix), krylov.steps
        while krylov.wants_more and self._stage == Stage.JACOBI:
            pace.run(krylov, diagonal, max((krylov.steps - first) // 2, FIRST_JACOBI_STAGE))
            if krylov.stop == Stop.BAD_PRECONDITIONER:
                return
            if krylov.wants_more and pace.steps_per_decade > QUICK:
                self._reconsider_jacobi(krylov)

    def _reconsider_jacobi(self, krylov: Krylov) -> None:
        matrix = krylov.known
        if isinstance(matrix, SparseOperator):
            is_first_look = not self._matrices
            self._matrices.add(matrix.fingerprint)
            if self.factor_kind and is_first_look and _is_narrow(matrix):
                self._take_factor("the band is narrow")
                return
            if self._may_coarsen(matrix):
                pace = self._jacobi  # A run that has been long is likely to go on as long again.
                self._choose_rival(matrix, max(pace.steps_per_decade * HORIZON, pace.steps))
                return
        # A slow start says little where the steps are bounded by the size, so this goes by cost.
        spent = krylov.steps
        if spent >= PATIENCE and self._factor_cost(sparse_form(matrix, "auto"), spent) <= spent:
            self._take_factor("Jacobi's steps had cost as much")

    def _may_coarsen(self, matrix: SparseOperator) -> bool:
        return (
            matrix.shape[0] >= SMALLEST_FOR_MULTIGRID
            and not self._multigrid_failed
            and self._jacobi.steps >= self._multigrid_due
            and not (self._indefinite and self._indefinite == matrix.fingerprint)
            and not (self._stage == Stage.FACTOR and _is_narrow(matrix))
        )

    def _choose_rival(self, matrix: SparseOperator, present: float) -> None:
        """Takes multigrid or a factor, if either is forecast to cost less than `present`."""
        cost, doubt = self.multigrid.cost(matrix), forecast.doubt(self.multigrid.traits(matrix))
        at_worst = cost.total(doubt) + cost.setup * (self._factorizations(matrix) > 1) / 2
        to_beat = min(at_worst, present)
        is_sure = doubt <= SURE and self.multigrid.traits(matrix).nodes.size == 1
        factor = math.inf if is_sure else self._factor_cost(matrix, to_beat)
        if factor < to_beat:
            self._take_factor(f"forecast at {factor / at_worst:.2g} of the cost of multigrid")
        elif cost.total() < present:
            self._factor = None
            why = "the matrix is like a Laplacian" if is_sure else "a factor would cost more"
            self._choose(Stage.MULTIGRID, "amg", why)

    def _by_multigrid(self, krylov: Krylov) -> None:
        multigrid, matrix = self.multigrid, sparse_form(krylov.known, "auto")
        multigrid.run(krylov, lambda: self._is_outdone(krylov, matrix))
        if self._stage != Stage.MULTIGRID:
            multigrid.cycle, self._multigrid_failed = None, True
        elif multigrid.cycle:
            self.reason = f"{multigrid.cycle.description}, as {self.reason.rpartition(', as ')[2]}"
        else:
            self._multigrid_failed, self._indefinite = not multigrid.suits, matrix.fingerprint
            self._multigrid_due = self._jacobi.steps + multigrid.cost(matrix).setup
            self._choose(Stage.JACOBI, "jacobi", multigrid.why_not)

    def _is_outdone(self, krylov: Krylov, matrix: SparseOperator) -> bool:
        """The residual often rises at first, so a rival must wait until a share of its own cost
        has been spent."""
        pace, cycle = self.multigrid.pace, self.multigrid.cost(matrix).cycle
        to_beat = cycle * min(pace.steps_per_decade * HORIZON, 2 * pace.steps)
        if self._stage == Stage.MULTIGRID and pace.steps_per_decade * cycle > 2 * QUICK:
            if self._factor_cost(matrix, to_beat) < min(to_beat, self._multigrid_cost(matrix)):
                self._take_factor(f"multigrid was slow in its first {pace.steps} cycles")
            elif not self._has_raced and min(pace.steps / RACE, pace.steps_per_decade / QUICK) > 1:
                self._has_raced, self._jacobi = True, Pace()
                self._jacobi.run(krylov, jacobi(matrix), cycle * pace.steps)
                if self._jacobi.steps_per_decade < cycle * pace.steps_per_decade:
                    self._choose(Stage.JACOBI, "jacobi", "multigrid did no better")
        return self._stage != Stage.MULTIGRID

    def _multigrid_cost(self, matrix: SparseOperator) -> float:
        return self.multigrid.cost(matrix).cycle * self.multigrid.pace.steps_per_decade * HORIZON

    def _factorizations(self, matrix: SparseOperator) -> int:
        if isinstance(matrix, Penalised):
            return WITH_BOUNDS
        return IF_CHANGING if len(self._matrices) > 1 else 1

    def _factor_cost(self, matrix: SparseOperator, to_beat: float) -> float:
        """The pattern is analysed only if an estimate leaves the factor a chance."""
        entries, count = matrix.matrix, self._factorizations(matrix)
        if self.factor_kind is None or (self._factor is None and to_beat < ANALYSIS):
            return math.inf
        if self._factor is None:
            self._estimate = self._estimate or estimated_fill(entries)
            cost = forecast.factor_cost(self._estimate, entries, count) / ESTIMATE_ERROR
            if to_beat < min(ANALYSIS + cost, DESPERATE):
                return math.inf
            self._factor = KeptFactor(
                self.factor_kind, self.factor_kind(entries, FEW_FACTORIZATIONS)
            )
        fill = self._factor.factor.fill if self._factor.factor else self._estimate
        if fill is None or not fits_in_memory(BYTES_PER_ENTRY * fill.nonzeros):
            return math.inf
        return forecast.factor_cost(fill, entries, count) + CALL_TIME / forecast.step_time(entries)

    def _take_factor(self, reason: str) -> None:
        assert self.factor_kind
        self._factor = self._factor or KeptFactor(self.factor_kind)
        self._choose(Stage.FACTOR, self._factor.name, reason)

    def _by_factor(self, krylov: Krylov, x: Vector) -> None:
        assert self._factor
        try:
            self._factor.solve(krylov, x)
        except MemoryError:
            self._factor = self.factor_kind = None
            self._multigrid_failed = not self.multigrid.suits
            self._choose(Stage.JACOBI, "jacobi", "a factor would not fit in memory")


def _is_narrow(matrix: SparseOperator) -> bool:
    entries = matrix.matrix
    filled = np.flatnonzero(np.diff(entries.indptr))
    firsts = np.minimum.reduceat(entries.indices, entries.indptr[filled])
    return bool(np.square(filled - firsts, dtype=float).sum() <= NARROW_BAND * entries.nnz)
