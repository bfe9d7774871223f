"""PDHG's search for an optimum, or for a proof that there is none."""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.lp.model import Solution
from largeopt.lp.pdhg import polish
from largeopt.lp.pdhg.checks import Check, Monitor
from largeopt.lp.pdhg.iteration import Iteration, Point
from largeopt.lp.pdhg.method import Halpern
from largeopt.lp.pdhg.saving import SavedRun
from largeopt.lp.presolve import NoOptimum, Reduction, presolve
from largeopt.lp.search import Search
from largeopt.lp.verdicts.certificates import MOST_DOUBT, proof_of_infeasibility, ray
from largeopt.lp.verdicts.checks import Checker, Errors

DOUBT_STANDS = 4  # An inexact certificate is accepted once the run is so many times as long.


def seek_optimum(search: Search, start: Solution | None) -> bool:
    """Whether the search now has an optimum. If not, the iterations stalled. A proof halts."""
    search.method, search.factorization = "pdhg", "none"
    saved, model = SavedRun(search), search.model
    start, search.nit = saved.start or start, saved.nit or search.nit
    if saved.is_presolved or (search.settings.presolve and model.is_whole and not start):
        # A certificate cannot be carried back through presolve, so it is sought again without.
        with suppress(NoOptimum):
            reduction = presolve(model)
            if not saved.is_presolved or saved.state_for(reduction.reduced()):
                return _Run(search, reduction).optimise(None, saved)
    return _Run(search, None).optimise(start, saved)


class _Run:
    def __init__(self, search: Search, reduction: Reduction | None) -> None:
        self.search, self.reduction, self.tol = search, reduction, search.settings.enough
        self.model = reduction.reduced() if reduction else search.model
        self.checker = Checker(self.model) if reduction else search.checker
        self.origin = Point(
            np.zeros(self.model.c.size), np.zeros(self.model.A.shape[0]), np.zeros(0)
        )
        self.method = Halpern(Iteration(self.model, search.settings.limits))
        self.least, self.due = math.inf, self.tol  # the errors that are best, and worth a postsolve
        self.first_doubt = math.inf  # the iteration at which an inexact certificate first came
        self.has_sought_feasibility = False

    def optimise(self, start: Solution | None, saved: SavedRun) -> bool:
        first = saved.state_for(self.model) or self.method.start(*(start or self.origin)[:2])
        monitor = Monitor(self.search, "pdhg", self.method, self._x)
        with saved.keeping(self.model, self.reduction is not None) as keep:
            for check in monitor.checks(first):
                keep(check.state, partial(self._solution, check.image))
                if self._is_optimal(check.image, check.errors):
                    return True
                if polish.is_due(check, self.tol):
                    point, errors = polish.polished(monitor, check)
                    if self._is_optimal(point, errors):
                        monitor.log(point, errors)
                        return True
                self._try_as_certificate(check)
        if self.reduction and self.least <= self.tol:  # Its optimum is none of the whole model's.
            raise NoOptimum
        return False

    def _is_optimal(self, point: Point, errors: Errors) -> bool:
        """On the user's model. The search is left with the best point."""
        search, solution = self.search, partial(self._solution, point)
        if errors.worst < self.least:
            self.least, search.unchecked = errors.worst, solution
        if errors.worst > self.due:
            return False
        search.best, search.unchecked = None, solution
        search.check_pending()
        self.due = errors.worst * max(self.tol / (search.error or self.tol), 0.1)
        return search.error <= self.tol

    def _solution(self, point: Point) -> Solution:
        if self.reduction is None:
            return Solution(point.x, point.y, np.zeros(0))
        return self.reduction.restore(self.checker.checked(point.x, point.y).solution)

    def _x(self, point: Point) -> Vector:
        return self._solution(point).x

    def _try_as_certificate(self, check: Check) -> None:
        """If there is no optimum, the steps tend to a certificate (Applegate and others 2024)."""
        if not check.is_restarting:
            return
        search, step = self.search, check.image.minus(check.state.point)
        is_infeasible = proof_of_infeasibility(self.checker, step.y) is not None
        if not (is_infeasible or ray(self.checker, step.x)):
            return
        if self.reduction:
            raise NoOptimum
        if is_infeasible:
            search.end_if_infeasible(check.image.x, step.y)
        else:
            if search.feasible is None:
                self._seek_feasibility()
            search.end_if_unbounded(step.x)
        if search.doubtful and search.doubtful.certificate.doubt <= MOST_DOUBT:
            self.first_doubt = min(self.first_doubt, search.nit)
            if search.nit >= DOUBT_STANDS * self.first_doubt:
                search.end_with(search.doubtful)

    def _seek_feasibility(self) -> None:
        """A ray proves nothing unless there is a point for it to start from."""
        if self.has_sought_feasibility:
            return
        self.has_sought_feasibility, search = True, self.search
        method = self.method.on(polish.primal_feasibility(self.model))
        first = method.start(self.origin.x, self.origin.y)
        for check in Monitor(search, "pdhg feasibility", method, self._x).checks(first):
            if check.errors.primal <= search.settings.aim:
                search.feasible = check.image.x.clip(self.model.lower, self.model.upper)
                return
            self._try_as_certificate(check)
