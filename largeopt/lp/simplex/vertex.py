"""The search for an optimal vertex: from nothing, from a basis, or from a point."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from largeopt.core.outcome import Halt, Outcome
from largeopt.lp.basis import Basis
from largeopt.lp.model import Solution
from largeopt.lp.presolve import NoOptimum, Reduction, presolve
from largeopt.lp.search import Search
from largeopt.lp.simplex.crossover import cross_over
from largeopt.lp.simplex.method import Event, Infeasible, Optimal, Pivoted, Simplex
from largeopt.lp.simplex.state import BasicSolution
from largeopt.lp.verdicts.checks import Candidate

PATIENCE = 20  # pivots for each row and column
MOST_REJECTIONS = 1  # of a basis that the simplex method has called optimal
LAST_PIVOTS = 200  # to improve on one that is good enough


class VertexSearch:
    """Each way in halts with a vertex or a proof, or else returns, having found neither.

    The `phase` is "simplex", or "crossover" after the interior point has found an optimum. The
    pivots of a crossover are not iterations, and it proves nothing against that optimum.
    """

    def __init__(self, search: Search, phase: str, most_work: float = math.inf) -> None:
        self.search, self.phase, self.work_left = search, phase, most_work
        self.limits, self.pivots_left = (
            search.settings.limits,
            1000 + PATIENCE * sum(search.model.A.shape),
        )
        self.vertex: tuple[Candidate, Basis] | None = None

    def from_nothing(self) -> None:
        reduction = None
        if self.search.repays_presolve:
            with suppress(NoOptimum):
                reduction = _if_smaller(presolve(self.search.model))
        state = BasicSolution(reduction.reduced() if reduction else self.search.model)
        state.start_from(None)
        self._finish_reduced(state, reduction)

    def from_basis(self, basis: Basis) -> None:
        state = BasicSolution(self.search.model)
        state.start_from(basis)
        self._finish(state)

    def from_point(self, point: Solution, reduction: Reduction | None = None) -> None:
        """The point is one of the reduced model, if there is a reduction."""
        reduction = reduction and _if_smaller(reduction)
        state = BasicSolution(reduction.reduced() if reduction else self.search.model)
        cross_over(state, point, self.limits)
        self.search.crossover_nit += state.pivots
        self._finish_reduced(state, reduction)

    def _finish_reduced(self, state: BasicSolution, reduction: Reduction | None) -> None:
        """Solves the reduced model. Pushes then mend what its basis misses of the whole one's
        optimum, such as a bound that was a row."""
        if reduction is None:
            return self._finish(state)
        verdict = next(self._verdicts(state, reduction), None)
        if min(self.pivots_left, self.work_left) <= 0:
            return None
        whole = BasicSolution(self.search.model)
        point = reduction.restore(state.solution())
        is_basic = reduction.restore_basis(state.variables.is_basic, point.x)
        cross_over(whole, point, self.limits, is_basic)
        if not isinstance(verdict, Optimal):
            whole.put_on_bounds()
        self.search.crossover_nit += whole.pivots * (self.phase == "crossover")
        return self._finish(whole)

    def _finish(self, state: BasicSolution) -> None:
        try:
            self._judge(state)
        except Halt as halt:
            if self.vertex is None or halt.outcome == Outcome.interrupted:
                raise
        if self.vertex:
            (self.search.best, self.search.basis), self.search.unchecked = self.vertex, None
            self.search.end_optimal()

    def _judge(self, state: BasicSolution) -> None:
        search, settings, rejections = self.search, self.search.settings, 0
        for verdict in self._verdicts(state, None):
            x, y, z = state.solution()
            if isinstance(verdict, Optimal):
                candidate = search.checker.checked(x, y)
                candidate.solution.z[z == 0] = 0.0  # It would be rounding.
                error = candidate.errors.worst
                if max(error, *verdict) <= settings.enough:
                    self.vertex = candidate, state.basis()
                    self.pivots_left = min(self.pivots_left, LAST_PIVOTS)
                if error <= settings.aim or (rejections := rejections + 1) > MOST_REJECTIONS:
                    break
            elif self.phase == "crossover":
                break
            elif isinstance(verdict, Infeasible):
                search.end_if_infeasible(x, verdict.y)
            elif not isinstance(verdict, Pivoted):
                search.offer(x, y)
                search.end_if_unbounded(verdict.ray)

    def _verdicts(self, state: BasicSolution, reduction: Reduction | None) -> Iterator[Event]:
        """With the log and the limits kept."""
        search, counted, worked = self.search, state.pivots, state.work

        def solution() -> Solution:
            return reduction.restore(state.solution()) if reduction else state.solution()

        method = Simplex(state, self.limits)
        for event in method.events():
            pivots, counted = state.pivots - counted, state.pivots
            self.pivots_left -= pivots
            self.work_left, worked = self.work_left - (state.work - worked), state.work
            if self.phase == "crossover":
                search.crossover_nit += pivots
            else:
                search.nit, search.unchecked = search.nit + pivots, solution
            if isinstance(event, Pivoted | Optimal):
                figures = search.sign * state.objective(), max(event), *event, 0.0, pivots
                search.log(self.phase, figures, lambda: solution().x)
            if not isinstance(event, Pivoted):
                yield event
            if min(self.pivots_left, self.work_left) <= 0:
                return
            if self.phase == "simplex":
                self.limits.check_iterations(search.nit)
            self.limits.check_time()
            method.stride = self._stride()

    def _stride(self) -> int:
        most: float = self.pivots_left
        if self.phase == "simplex":
            watched = self.search.settings.shows_each_pivot
            most = min(most, 1 if watched else self.limits.maxiter - self.search.nit)
        return math.ceil(min(most, np.iinfo(np.int32).max))


def _if_smaller(reduction: Reduction) -> Reduction | None:
    return reduction if reduction.has_shrunk else None
