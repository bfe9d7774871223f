"""PDHG's search for an optimum, or for a proof that there is none."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from largeopt.core.outcome import Halt, Outcome
from largeopt.linalg.arrays import EPS, Vector, inner
from largeopt.lp.model import Solution
from largeopt.lp.pdhg.method import Halpern, Point, State
from largeopt.lp.pdhg.saving import SavedRun
from largeopt.lp.presolve import NoOptimum, Reduction, presolve
from largeopt.lp.search import Search
from largeopt.lp.verdicts.certificates import MOST_DOUBT, proof_of_infeasibility, ray
from largeopt.lp.verdicts.checks import Checker, Errors, Units

# The iterations between two checks grow with those made so far, from the first to the second.
SHORTEST_STRIDE, LONGEST_STRIDE, STRIDE_SHARE = 16, 200, 0.125
# A run has stalled if its error has not halved in so many iterations, plus ten times those before.
PATIENCE = 10_000_000
LOG_SPACING, LOG_WORK = 1.25, 3e8  # It logs when the iterations, or the entries read, grow so much.


def seek_optimum(search: Search, start: Solution | None) -> bool:
    """Whether the search now has an optimum. If not, the iterations stalled. A proof halts."""
    search.method, search.factorization = "pdhg", "none"
    saved = SavedRun(search)
    start, may_presolve = saved.start or start, saved.is_presolved or not (saved.start or start)
    model, search.nit = search.model, saved.nit or search.nit
    if may_presolve and model.has_entries and not model.ranks.is_shared and search.repays_presolve:
        # A certificate cannot be carried back through presolve, so it is sought again without.
        with suppress(NoOptimum):
            return _Run(search, presolve(model), saved).optimise(None)
    return _Run(search, None, saved).optimise(start)


class _Run:
    def __init__(self, search: Search, reduction: Reduction | None, saved: SavedRun) -> None:
        self.search, self.reduction, self.saved = search, reduction, saved
        self.model = reduction.reduced() if reduction else search.model
        self.tol, self.limits = search.settings.enough, search.settings.limits
        self.first_doubt = math.inf  # the iteration at which an inexact certificate first came

    def optimise(self, start: Solution | None) -> bool:
        search, (m, n) = self.search, self.model.A.shape
        x, y, _ = start or (np.zeros(n), np.zeros(m), None)
        if self.reduction and not n:
            search.offer(*self._solution(x, y)[:2])
            if search.error > self.tol:
                raise NoOptimum
            return True
        method, due, least = Halpern(self.model, self.limits), self.tol, math.inf
        state = self.saved.state_for(self.model) or method.start(x, y)
        with self.saved.keeping(self.model, self.reduction is not None) as keep:
            for now, image, errors in self._checks("pdhg", method, state):
                solution = partial(self._solution, image.x, image.y)
                keep(now, solution)
                if errors.worst < least:
                    least, search.unchecked = errors.worst, solution
                if errors.worst <= due:
                    search.best, search.unchecked = None, solution
                    search.check_pending()
                    if search.error <= self.tol:
                        return True
                    due = errors.worst * max(self.tol / search.error, 0.1)
                if now.point is not now.anchor and _restarts_soon(now):
                    self._try_as_certificate(method, now, image)
        return False

    def _solution(self, x: Vector, y: Vector) -> Solution:
        solution = Solution(x, y, np.zeros(0))
        if self.reduction is None:
            return solution
        return self.reduction.restore(Checker(self.model).checked(x, y).solution)

    def _x(self, point: Point) -> Vector:
        return self._solution(point.x, point.y).x

    def _checks(
        self, phase: str, method: Halpern, state: State
    ) -> Iterator[tuple[State, Point, Errors]]:
        """A state, its image and that one's errors, with the log and the limits kept."""
        search, model, first = self.search, method.model, self.search.nit - state.nit
        varying = model._replace(offset=model.offset - search.model.offset)
        checker, least, last_gain = Checker(varying, _units(method)), math.inf, state.nit
        size = model.ranks.merged(getattr(model.A, "nnz", 0) + 10 * model.c.size)
        logged = -math.inf
        while state.nit <= PATIENCE + 10 * last_gain:
            image = method.image(state.point, state.weights)
            errors = checker.checked(image.x, image.y).errors
            if errors.worst == math.inf:
                raise Halt(Outcome.numerical_error, "The iterates of PDHG are no longer finite.")
            if errors.worst < least / 2:
                least, last_gain = errors.worst, state.nit
            search.nit = first + state.nit
            is_last = errors.worst <= self.tol or search.nit >= self.limits.maxiter
            if is_last or state.nit >= min(LOG_SPACING * logged, logged + LOG_WORK / (size + 1)):
                figures = search.sign * model.objective(image.x), errors.worst, *errors
                search.log(phase, (*figures, state.nit - max(logged, 0)), partial(self._x, image))
                logged = state.nit
            yield state, image, errors
            self.limits.check_iterations(search.nit)
            if state.nit == _next_check(state.nit - 1):
                state = method.reviewed(state, image)
                if state.first_residual <= EPS * method.length(state):
                    return
            count = min(_next_check(state.nit) - state.nit, self.limits.maxiter - search.nit)
            state = method.advance(state, math.ceil(count))

    def _try_as_certificate(self, method: Halpern, state: State, image: Point) -> None:
        """If there is no optimum, the steps tend to a certificate (Applegate and others 2024)."""
        search, step = self.search, image.minus(state.point)
        checker = Checker(self.model) if self.reduction else search.checker
        is_infeasible = proof_of_infeasibility(checker, step.y) is not None
        if not (is_infeasible or ray(checker, step.x)):
            return
        if self.reduction:
            raise NoOptimum
        if is_infeasible:
            search.end_if_infeasible(image.x, step.y)
        else:
            if search.feasible is None:
                self._seek_feasibility()
            search.end_if_unbounded(step.x)
        if search.doubtful and search.doubtful.certificate.doubt <= MOST_DOUBT:
            self.first_doubt = min(self.first_doubt, search.nit)
            if search.nit >= 4 * self.first_doubt:
                search.end_with(search.doubtful)

    def _seek_feasibility(self) -> None:
        (m, n), search = self.model.A.shape, self.search
        method = Halpern(self.model._replace(c=np.zeros(n), Q=None), self.limits)
        start = method.start(np.zeros(n), np.zeros(m))
        for state, image, errors in self._checks("pdhg feasibility", method, start):
            if errors.primal <= search.settings.aim:
                search.feasible = image.x.clip(self.model.lower, self.model.upper)
                return
            if _restarts_soon(state):
                self._try_as_certificate(method, state, image)


def _stride(nit: int) -> int:
    return min(max(2 ** int(math.log2(STRIDE_SHARE * max(nit, 1))), SHORTEST_STRIDE), 256)


def _next_check(nit: int) -> int:
    """It depends on the count alone, so a run that is carried on repeats one that never stopped."""
    stride = _stride(nit)
    return (nit // stride + 1) * stride


def _restarts_soon(state: State) -> bool:
    return state.since_restart >= 0.36 * state.nit


def _units(method: Halpern) -> Units:
    """The usual sizes of the data, so that a model of small numbers is not solved by x = 0."""
    model, (columns, rows, _) = method.model, method.metric
    sides = np.abs([model.row_lower, model.row_upper])
    b = sides.max(axis=0, where=sides < np.inf, initial=0.0)
    size = math.sqrt(inner(b, b / rows) / (np.count_nonzero(b) or 1))
    total, count = method.total((inner(model.c, model.c / columns), np.count_nonzero(model.c)))
    cost = math.sqrt(total / (count or 1))
    return Units(
        np.minimum((size or np.inf) * np.sqrt(rows), 1.0),
        np.minimum((cost or np.inf) * np.sqrt(columns), 1.0),
        min(size * cost, 1.0) or 1.0,
    )
