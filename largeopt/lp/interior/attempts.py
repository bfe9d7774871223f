"""The interior point's search for an optimum, or for a proof that there is none."""

import math
from collections.abc import Iterator

import numpy as np

from largeopt.lp.interior.path import Attempt, Foresight, Iterate, follow_path
from largeopt.lp.interior.start import Scales
from largeopt.lp.model import Model
from largeopt.lp.search import Search
from largeopt.lp.verdicts import auxiliary

LAST_TRIES = 3  # iterations that may fail to improve on an answer that is good enough
NEARLY_SOLVED = 1e-4
EXHAUSTED = 1e-13  # An auxiliary LP solved this well has no more to give.


class Attempts:
    def __init__(self, search: Search, foresee: Foresight) -> None:
        self.search, self.foresee = search, foresee
        self.nearest: Iterate | None = None  # to an optimum, by its error in the scaled model

    def optima(self) -> Iterator[Iterate | None]:
        """Each is an optimum of the scaled model, and has been offered to the search. None marks
        the end of an attempt. A proof that there is no optimum halts."""
        search, presolve = self.search, self.search.settings.presolve
        attempts = [
            Attempt(search.repays_presolve),
            Attempt(presolve, 1e-12, 1e6),
            Attempt(presolve, reach=Scales(1e10, 1e3)),
            Attempt(False, 1e-8, 1e2),
            Attempt(presolve, reach=Scales(1e8, 1e8)),
        ]
        diagnosed = False
        for attempt in attempts:
            if optimum := self._optimise(attempt):
                yield optimum
            if not diagnosed and (search.error > NEARLY_SOLVED or attempt is attempts[-1]):
                self._diagnose()
                diagnosed = True
            yield None

    def _iterates(self, phase: str, model: Model, attempt: Attempt) -> Iterator[Iterate]:
        """The path, with the log and the limits kept."""
        search, limits = self.search, self.search.settings.limits
        sign = search.sign if model is search.model else 1.0
        for count, iterate in enumerate(follow_path(model, attempt, limits, self.foresee)):
            search.nit += count > 0
            if model is search.model or search.factorization == "none":
                search.factorization = iterate.factorization
            now = iterate.progress
            errors = now.error, now.primal, now.dual, now.gap
            search.log(phase, (sign * now.objective, *errors, iterate.step), iterate.x)
            yield iterate
            limits.check_iterations(search.nit)

    def _optimise(self, attempt: Attempt) -> Iterate | None:
        search, aim, enough = self.search, self.search.settings.aim, self.search.settings.enough
        least, tries, acceptable = math.inf, 0, False
        best: Iterate | None = None
        inside: Iterate | None = None  # the first that looked feasible
        for iterate in self._iterates("optimum", search.model, attempt):
            error = iterate.progress.error
            if error < least:
                least, best, search.unchecked = error, iterate, iterate.solution
            before = search.error
            if error <= 10 * aim or (error <= enough and error > least):
                search.check_pending()
                acceptable = search.error <= enough
            tries += acceptable and not search.error < before / 2
            if acceptable and ((search.error <= 10 * aim and error <= aim) or tries >= LAST_TRIES):
                break
            if iterate.progress.diverging:
                self._try_as_certificate(iterate, inside)
                inside = None
            elif iterate.progress.primal <= aim and inside is None:
                inside = iterate
        search.check_pending()
        if self.nearest is None or least < self.nearest.progress.error:
            self.nearest = best
        if least > enough:
            return None
        if solution := iterate.polished():
            search.offer(solution.x, solution.y)
        return best

    def _try_as_certificate(self, iterate: Iterate, inside: Iterate | None) -> None:
        """Iterates that run away do so along a certificate."""
        if inside is not None:
            self.search.offer(*inside.solution()[:2])
        x, y, _ = iterate.solution()
        self.search.end_if_infeasible(x, y)
        self.search.end_if_unbounded(x)

    def _diagnose(self) -> None:
        attempts = [Attempt(self.search.settings.presolve), Attempt(False, 1e-12, 1e2)]
        for attempt in attempts:
            if self.search.feasible is None:
                self._seek_feasibility(attempt)
        for attempt in attempts:
            if self.search.feasible is not None:
                self._seek_ray(attempt)

    def _seek_feasibility(self, attempt: Attempt) -> None:
        search, n = self.search, self.search.model.c.size
        for iterate in self._iterates(
            "feasibility", auxiliary.least_violation(search.model), attempt
        ):
            if min(iterate.progress.primal, iterate.progress.dual) < NEARLY_SOLVED:
                x, y, _ = iterate.solution()
                if iterate.progress.error < NEARLY_SOLVED:
                    search.end_if_infeasible(x[:n], y)
                search.offer(x[:n], np.zeros_like(y))
            if search.feasible is not None or iterate.progress.error < EXHAUSTED:
                return

    def _seek_ray(self, attempt: Attempt) -> None:
        for iterate in self._iterates("ray", auxiliary.steepest_ray(self.search.model), attempt):
            if iterate.progress.primal < NEARLY_SOLVED:
                self.search.end_if_unbounded(iterate.x())
            if iterate.progress.error < EXHAUSTED:
                return
