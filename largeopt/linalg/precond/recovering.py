"""Preconditioning for operators: their entries are recovered, and then treated as any others."""

import math
from collections.abc import Callable

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.krylov.solve import Krylov
from largeopt.linalg.operators import LowRank, OpaqueOperator, Operator
from largeopt.linalg.precond.forecast import HORIZON, QUICK, Pace
from largeopt.linalg.precond.kinds import FromEntries, Preconditioning, on_free
from largeopt.linalg.precond.nystrom import Nystrom, nystrom
from largeopt.linalg.recovery.low_rank import SPARE_COLUMNS
from largeopt.linalg.recovery.sparse import Probed, Recovery, expected_products

SMALLEST = 500  # unknowns
STAGE = 8  # steps without a preconditioner, between looks at their pace
# A search for a sparse matrix may cost this many times the steps so far. An FFT only looks sparse.
CREDIT, CREDIT_IN_DOUBT = 6.0, 0.04
# An operator that is not sparse is looked at after this many steps, and whenever they have tripled.
FIRST_GUESS = 60
STEPS_FOR_A_COLUMN, MOST_COLUMNS = 15, 64  # in the search for a part of low rank
STEPS_FOR_A_LANCZOS_STEP, FEWEST_LANCZOS_STEPS = 20, 10
AGED = 0.1  # A matrix is refilled at once if one row in a hundred has changed by this share.


class Recovering:
    """It spends products on an operator in proportion to the steps that it has already cost.

    `for_entries` makes the preconditioning that gets the recovered matrices. If it `substitutes`,
    a matrix that was recovered exactly also takes the operator's place in the solve.
    """

    def __init__(
        self,
        for_entries: Callable[[], Preconditioning],
        is_symmetric: bool = True,
        substitutes: bool = True,
    ) -> None:
        self.for_entries, self.substitutes = for_entries, substitutes
        self.inner, self.recovery = for_entries(), Recovery(is_symmetric)
        self.name, self.reason = self.inner.name, self.inner.reason
        self._plain, self._fresh = Pace(), Pace()
        self._steps = self._searches = 0
        self._due, self._excess = float(STAGE), 0.0
        self._entries_per_row, self._credit = math.inf, CREDIT_IN_DOUBT
        self._nystrom: Nystrom | None = None

    def solve(self, krylov: Krylov, x: Vector) -> None:
        hidden, space = krylov.known.hidden_part(), krylov.system.space
        if hidden is None or space.size < SMALLEST or space.ranks.is_shared:
            self.inner.solve(krylov, x)
        elif krylov.wants_more:
            probed = self.recovery.probed(hidden, krylov.system.check_time)
            if self.recovery.latest is None:
                self._solve_until_recovered(krylov, x, probed)
            elif hidden.recovered is None:
                self._solve_until_refilled(krylov, x, probed)
            if krylov.wants_more and self.recovery.latest:
                self._solve_with_entries(krylov, x, hidden, self._fresh)
            self._steps += krylov.steps
        self._describe(hidden is not None)

    def _describe(self, is_operator: bool) -> None:
        self.name, self.reason = self.inner.name, self.inner.reason
        if latest := self.recovery.latest:
            part = "sparse part" if latest.low_rank else "entries"
            self.reason += f"; the operator's {part} came from products"
        elif self._nystrom:
            self.name, rank = "nystrom", len(self._nystrom.rows)
            self.reason = f"the operator is not sparse, and {rank} directions hold its large part"
        elif is_operator and self.name == "none":
            is_dense = self._due > STAGE and (
                self._entries_per_row == math.inf or self._credit < CREDIT
            )
            self.reason = "the operator is not sparse" if is_dense else "probing would not pay"
            if self._searches:
                self.reason = "the operator's entries could not be recovered"

    def _solve_with_entries(
        self,
        krylov: Krylov,
        x: Vector,
        hidden: OpaqueOperator,
        pace: Pace,
        budget: float = math.inf,
    ) -> None:
        latest, steps, progress = self.recovery.latest, krylov.steps, krylov.progress
        assert latest
        krylov.known = krylov.system.matrix.with_part(latest.matrix)
        if self.substitutes and latest.is_exact and hidden.recovered is latest.matrix:
            krylov.matrix = krylov.known
        krylov.interrupt()
        with krylov.limited_to(budget):
            self.inner.solve(krylov, x)
        pace.note(krylov.steps - steps, krylov.progress - progress)

    def _solve_until_refilled(self, krylov: Krylov, x: Vector, probed: Probed) -> None:
        """The last matrix serves until its age has cost as many products as a new one would."""
        recovery, latest = self.recovery, self.recovery.latest
        assert latest
        if np.array_equal(probed.image, latest.image):
            probed.operator.recovered = latest.matrix
            return
        cost, expected = (
            recovery.coloring.count,
            self._fresh.steps_per_decade * krylov.decades_to_go,
        )
        saves_products = self.substitutes and latest.is_exact and expected >= cost
        is_due = saves_products or self._excess >= cost or krylov.system.free is not None
        if not (is_due or np.mean(latest.errors(probed) > AGED) > 0.01):
            self._solve_with_entries(krylov, x, probed.operator, Pace(), expected + cost)
            self._excess += max(krylov.steps - expected - 1, 0)
        if krylov.wants_more and self._steps + krylov.steps >= self._due:
            self._excess = 0.0
            low_rank = probed.low_rank_like(latest.low_rank)
            if not recovery.refill(probed, low_rank):
                self._search_again(krylov, probed, low_rank)

    def _search_again(self, krylov: Krylov, probed: Probed, low_rank: LowRank | None) -> None:
        """The pattern has grown. If it keeps on growing, the old matrix serves for ever longer."""
        self._entries_per_row = entries = probed.entries_per_row(low_rank)
        if not (entries < math.inf and self._search(probed, low_rank)):
            self._due = 2.0 * (self._steps + krylov.steps)
        elif self._searches > 3:
            self._due = self._steps + expected_products(probed.operator, entries) / CREDIT

    def _search(self, probed: Probed, low_rank: LowRank | None) -> bool:
        self._searches += 1
        if not self.recovery.search(probed, self._entries_per_row, low_rank):
            self._entries_per_row = math.inf
            return False
        self.inner, self._nystrom, self._due = self.for_entries(), None, 0.0
        return True

    def _solve_until_recovered(self, krylov: Krylov, x: Vector, probed: Probed) -> None:
        if self._nystrom and not self._nystrom.suits(krylov.matrix):
            self._nystrom, self._due = None, min(self._due, self._steps + FIRST_GUESS)
        with krylov.limited_to(1):  # The first step settles which preconditioner goes on.
            if self._nystrom:
                krylov.run(on_free(self._nystrom, krylov))
            else:
                self.inner.solve(krylov, x)
        while krylov.wants_more and not self.recovery.latest:
            left, steps = self._due - self._steps - krylov.steps, krylov.steps
            budget = math.ceil(left) if left > 0 else STAGE
            self._plain.run(krylov, krylov.preconditioner, budget)
            if (
                krylov.steps == steps
            ):  # The plain preconditioner has failed, and is to deal with it.
                self.inner.solve(krylov, x)
                return
            is_due = krylov.wants_more and self._steps + krylov.steps >= self._due
            if is_due and max(self._plain.steps_per_decade, krylov.steps / HORIZON) > QUICK:
                self._look(krylov, probed, self._steps + krylov.steps)

    def _look(self, krylov: Krylov, probed: Probed, spent: int) -> None:
        if self._entries_per_row == math.inf:
            self._entries_per_row = probed.entries_per_row()
            self._credit = CREDIT if probed.is_local else CREDIT_IN_DOUBT
        cost = expected_products(probed.operator, self._entries_per_row) * 4**self._searches
        repays = cost <= max(self._plain.steps_per_decade * HORIZON, spent) / 2
        if repays and cost <= self._credit * spent:
            self._search(probed, None)
        elif cost < math.inf and self._credit == CREDIT:
            self._due = max(cost / CREDIT, spent + STAGE * (not repays))
        else:
            self._due = max(3 * spent, FIRST_GUESS)
            if spent >= FIRST_GUESS:
                self._look_past_density(krylov, probed, spent)

    def _look_past_density(self, krylov: Krylov, probed: Probed, spent: int) -> None:
        columns = min(spent // STEPS_FOR_A_COLUMN, MOST_COLUMNS)
        may_split = self.recovery.is_symmetric and columns >= 2 * SPARE_COLUMNS
        if may_split and (low_rank := probed.low_rank_part(columns)):
            self._entries_per_row = probed.entries_per_row(low_rank)
            if self._entries_per_row < math.inf and self._search(probed, low_rank):
                return
        if krylov.is_symmetric and self.inner.name == "none" and not self._nystrom:
            trial = max(spent // STEPS_FOR_A_LANCZOS_STEP, FEWEST_LANCZOS_STEPS)
            to_come = self._plain.steps_per_decade * krylov.decades_to_go
            self._nystrom = nystrom(
                krylov, trial, float(np.clip(to_come, krylov.steps, 3 * krylov.steps))
            )
            if self._nystrom:
                krylov.run(on_free(self._nystrom, krylov), 1)


class RecoveringAtOnce(Recovering):
    """For a preconditioner that was asked for by name, and cannot do without the entries."""

    def _solve_until_recovered(self, krylov: Krylov, x: Vector, probed: Probed) -> None:
        self._entries_per_row = probed.entries_per_row()
        if not (self._entries_per_row < math.inf and self._search(probed, None)):
            self.inner.solve(krylov, x)  # It says what is missing.

    def build(self, matrix: Operator) -> Operator:
        assert isinstance(self.inner, FromEntries)
        built, self.name = self.inner.build(matrix), self.inner.name
        return built
