"""Preconditioners that are dear to set up, and so are kept while the matrix changes."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.composite.held import plain_part
from largeopt.linalg.factor.interface import Fill
from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.solve import Krylov, Stop, System
from largeopt.linalg.multigrid.cycle import Multigrid, Unsuitable
from largeopt.linalg.multigrid.nodes import NodalOrder, nodal_order
from largeopt.linalg.multigrid.rotations import rotations
from largeopt.linalg.multigrid.smoother import Indefinite
from largeopt.linalg.multigrid.traits import Traits, traits_of
from largeopt.linalg.operators import Operator, SparseOperator
from largeopt.linalg.precond import forecast
from largeopt.linalg.precond.cholesky import Cholesky
from largeopt.linalg.precond.forecast import MultigridCost, Pace
from largeopt.linalg.precond.kinds import ASKED_FOR, jacobi, sparse_form
from largeopt.linalg.stopwatch import Work, counts_as
from largeopt.typing import SparseMatrix

FIRST_STAGE = 8  # cycles
SLOW_MODES, CYCLES_FOR_A_MODE = 3, 15
# Slow modes about halve the cycles, which repays finding them if there would be this many.
CYCLES_THAT_REPAY_MODES = 140
SLOW_AGGREGATION, SLOW_CLASSICAL = 6, 18  # cycles for a decade
FEW_FACTORIZATIONS = 2
FEWEST_STALE_STEPS = 4  # A factor that costs fewer steps than this is always renewed.
EXACT_DECADES = 6
CALL_TIME = 1e5  # of the Python around a factorisation, in the units of `Fill`


class KeptMultigrid:
    """Multigrid whose coarse levels are kept until their age has cost as much as new ones would.

    Without near-null vectors it looks for a body's rigid motions. If it has none and is slow, it
    finds the modes that it is slow on (Brezina and others 2004).
    """

    name, reason = "amg", ASKED_FOR

    def __init__(self, near_null: Matrix | None = None, kind: type[Multigrid] = Multigrid) -> None:
        self.near_null, self.kind = near_null, kind
        self.cycle: Multigrid | None = None
        self.suits = True
        self.pace = Pace()  # of hierarchies on their own matrices
        self._traits: Traits | None = None
        self._order: NodalOrder | None = None
        self._may_rotate = self._may_find_modes = near_null is None and kind is Multigrid
        self._pace_without_modes: Pace | None = None  # while they are on trial
        self._built_for = self._smoothing_with = 0  # fingerprints
        self._pace_when_new, self._wasted_cycles = Pace(), 0.0

    @counts_as(Work.setup)
    def traits(self, matrix: SparseOperator) -> Traits:
        self._traits = self._traits or traits_of(self.kind.signed(plain_part(matrix).matrix))
        return self._traits

    def cost(self, matrix: SparseOperator) -> MultigridCost:
        return forecast.multigrid_cost(self.traits(matrix), self.near_null is not None)

    def solve(self, krylov: Krylov, x: Vector) -> None:
        self.run(krylov)
        self.name = "amg" if self.cycle else "jacobi"
        self.reason = self.cycle.description if self.cycle else self.why_not
        if krylov.wants_more:
            krylov.run(jacobi(krylov.known))

    @property
    def why_not(self) -> str:
        return "the matrix is not definite" if self.suits else "multigrid would fill in"

    def build(self, matrix: Operator) -> Operator:
        try:
            self.name = "amg"
            return self._set_up(sparse_form(matrix, "amg"))
        except (Unsuitable, Indefinite):
            self.name = "jacobi"
            return jacobi(matrix)

    def run(self, krylov: Krylov, is_outdone: Callable[[], bool] = lambda: False) -> None:
        """Leaves `cycle` as None if multigrid cannot serve."""
        matrix = sparse_form(krylov.known, "amg")
        try:
            if self.cycle and self._built_for != matrix.fingerprint:
                self._run_aged(krylov, self.cycle, matrix)
            while self.suits and krylov.wants_more and not is_outdone():
                self._reconsider_modes(krylov, matrix)
                is_new = self._built_for == self._smoothing_with == matrix.fingerprint
                cycle = self.cycle if self.cycle and is_new else self._set_up(matrix)
                budget = max(self.pace.steps // 2, FIRST_STAGE)
                self._run_stage(krylov, cycle, budget)
                if krylov.stop == Stop.BAD_PRECONDITIONER:
                    raise Indefinite
        except Indefinite:
            self.cycle = None
        except Unsuitable:
            self.suits = False

    def _run_aged(self, krylov: Krylov, cycle: Multigrid, matrix: SparseOperator) -> None:
        cost = self.cost(matrix)
        if (allowed := cost.setup / cost.cycle - self._wasted_cycles) <= 0:
            return
        if self._smoothing_with != matrix.fingerprint:
            self._smoothing_with = matrix.fingerprint
            cycle.follow(matrix)
            krylov.interrupt()
        when_new = min(self._pace_when_new.steps_per_decade, self._pace_when_new.steps)
        expected, progress = krylov.steps + 1.0, krylov.progress
        while krylov.wants_more and krylov.steps - expected < allowed:
            krylov.run(cycle, FIRST_STAGE)
            expected += when_new * max(krylov.progress - progress, 0.0)
            progress = max(progress, krylov.progress)
            if krylov.stop == Stop.BAD_PRECONDITIONER:
                break
        self._wasted_cycles += max(krylov.steps - expected, 0)

    def _run_stage(self, krylov: Krylov, cycle: Multigrid, budget: int) -> None:
        steps, progress = krylov.steps, krylov.progress
        krylov.run(cycle, budget)
        if krylov.stop in (Stop.NEGATIVE_CURVATURE, Stop.BOUNDARY):
            return  # The residual says nothing of the cycle then.
        for pace in (self.pace, self._pace_when_new):
            pace.note(krylov.steps - steps, krylov.progress - progress)

    @counts_as(Work.setup)
    def _set_up(self, matrix: SparseOperator) -> Multigrid:
        self.cycle = None  # Free the old one first.
        plain = plain_part(matrix).matrix
        self._order = self._order or nodal_order(plain, self.traits(matrix).nodes)
        vectors = self._guessed_near_null(matrix) if self.near_null is None else self.near_null
        self.cycle = self.kind(matrix, vectors, self._order)
        self._built_for = self._smoothing_with = matrix.fingerprint
        self._pace_when_new, self._wasted_cycles = Pace(), 0.0
        return self.cycle

    def _guessed_near_null(self, matrix: SparseOperator) -> Matrix | None:
        traits, order = self.traits(matrix), self._order
        if not traits.suits_aggregation:
            return None
        translations, turns = traits.nodes.translations(), None
        if order and self._may_rotate and traits.nodes.size in (2, 3):
            turns = rotations(order.blocked(plain_part(matrix).matrix))
            self._may_rotate = turns is not None
        if order is None or turns is None:
            return translations
        self._may_find_modes = False
        return np.column_stack([translations, turns[order.places]])

    def _reconsider_modes(self, krylov: Krylov, matrix: SparseOperator) -> None:
        pace, traits, before = self.pace, self.traits(matrix), self._pace_without_modes
        if before and pace.steps >= before.steps / 2:
            self._pace_without_modes = None
            if pace.steps_per_decade > before.steps_per_decade:
                self.near_null, self.cycle, self.pace = None, None, before
        slow = SLOW_AGGREGATION if traits.suits_aggregation else SLOW_CLASSICAL
        to_come = min(pace.steps_per_decade * krylov.decades_to_go, 2 * pace.steps)
        repays = pace.steps_per_decade > slow and to_come >= CYCLES_THAT_REPAY_MODES
        if repays and self._may_find_modes and self.cycle:
            modes = [_slow_mode(krylov, matrix, self.cycle, seed) for seed in range(SLOW_MODES)]
            self.near_null = np.column_stack([traits.nodes.translations(), *modes])
            self._may_find_modes, self._pace_without_modes = False, pace
            self.cycle, self.pace = None, Pace()


def _slow_mode(krylov: Krylov, matrix: Operator, cycle: Multigrid, seed: int) -> Vector:
    """What is left of a random error after some cycles."""
    space, check_time = krylov.system.space, krylov.system.check_time
    error = space.random(seed) * np.sqrt(jacobi(matrix).weights)
    system = System(
        space, matrix, matrix.times(error), 0.0, CYCLES_FOR_A_MODE, check_time=check_time
    )
    cg = ConjugateGradients(system)
    cg.run(cycle)
    error -= cg.x
    return error / (space.largest(error) or 1.0)


class Factor(Protocol):
    """An operator. Making one only analyses the pattern."""

    name: ClassVar[str]
    fill: Fill

    def __init__(self, matrix: SparseMatrix, factorizations: int) -> None: ...

    def refactored(self, matrix: SparseMatrix) -> Self | None:
        """The factor of this matrix, or None if it has none."""


class KeptFactor:
    """A factor that is kept until the steps on it have cost as much as a new one would."""

    reason = ASKED_FOR

    def __init__(self, kind: type[Factor] = Cholesky, analysed: Factor | None = None) -> None:
        self.kind, self.name = kind, kind.name
        self.factor: Any = analysed
        self._steps_left, self._built_for = 0.0, 0

    def solve(self, krylov: Krylov, x: Vector) -> None:
        matrix = krylov.known
        if isinstance(matrix, SparseOperator) and matrix.fingerprint == self._built_for:
            self._run_fresh(krylov, self.factor)
        elif self._steps_left >= FEWEST_STALE_STEPS:
            self._run_aged(krylov)
        if krylov.wants_more:
            krylov.interrupt()  # The same object is about to hold another factor.
            self._run_fresh(krylov, self.build(matrix))

    def _run_fresh(self, krylov: Krylov, inverse: Operator) -> None:
        """An exact factor leaves no soft part for a second step to find."""
        krylov.run(inverse, 1)
        is_exact = self._built_for and krylov.decades >= EXACT_DECADES
        if is_exact and krylov.wants_more and krylov.residual_norm <= krylov.system.tolerance:
            krylov.stop = Stop.CONVERGED
        krylov.run(inverse)

    def _run_aged(self, krylov: Krylov) -> None:
        """It gives up as soon as its pace shows that it would not finish."""
        pace = Pace()
        while krylov.wants_more and self._steps_left >= 1:
            steps = krylov.steps
            pace.run(krylov, self.factor, min(FEWEST_STALE_STEPS, self._steps_left))
            self._steps_left -= krylov.steps - steps
            is_slow = pace.steps_per_decade * krylov.decades_to_go > 2 * self._steps_left
            if is_slow or krylov.stop == Stop.BAD_PRECONDITIONER:
                return

    def build(self, matrix: Operator) -> Operator:
        sparse = sparse_form(matrix, self.name)
        self._steps_left, self._built_for = 0.0, 0
        analysed = self.factor or self.kind(sparse.matrix, FEW_FACTORIZATIONS)
        self.factor = factor = analysed.refactored(sparse.matrix)
        if factor is None:
            return jacobi(matrix)
        step_time = 2 * factor.fill.solve_time + forecast.step_time(sparse.matrix)
        self._steps_left = (CALL_TIME + factor.fill.factor_time) / step_time
        self._built_for = sparse.fingerprint
        assert isinstance(factor, Operator)
        return factor
