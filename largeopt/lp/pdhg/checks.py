"""The iterations of PDHG, in strides that each end with a check."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from largeopt.core.outcome import Halt, Outcome
from largeopt.linalg.arrays import Vector
from largeopt.lp.pdhg.iteration import Point
from largeopt.lp.pdhg.method import Halpern, State
from largeopt.lp.search import Search
from largeopt.lp.verdicts.checks import Checker, Errors, Norms

# A stride is a power of two between these, and about the share STRIDE_SHARE of the run so far.
SHORTEST_STRIDE, LONGEST_STRIDE, STRIDE_SHARE = 16, 256, 0.125
# A run has stalled when its error has not halved in nine tenths of it, and so many iterations more.
PATIENCE, PATIENCE_AT_ROUNDING = 3_000_000, 1000
LOG_SPACING, LOG_WORK = 1.25, 3e8  # It logs when the iterations, or the entries read, grow so much.


class Check(NamedTuple):
    state: State
    image: Point  # of the state's point. Unlike that one, it is within its bounds.
    errors: Errors
    is_restarting: bool


class Monitor:
    """Runs a method, and keeps the search's log, count and limits."""

    def __init__(
        self, search: Search, phase: str, method: Halpern, x_of: Callable[[Point], Vector]
    ) -> None:
        self.search, self.phase, self.method, self.x_of = search, phase, method, x_of
        self.tol, self.limits, model = search.settings.enough, search.settings.limits, method.model
        # Neither small numbers nor a large constant in the objective may make a test easy.
        varying = model._replace(offset=model.offset - search.model.offset)
        self._checker = Checker(varying, _norms(method))
        self._work = 1 + model.ranks.merged(getattr(model.A, "nnz", 0) + 10 * model.c.size)
        self._logged = -math.inf

    def errors(self, point: Point) -> Errors:
        return self._checker.checked(point.x, point.y).errors

    def checks(self, state: State) -> Iterator[Check]:
        """They end when the run has stalled."""
        method, least, last_gain, patience = self.method, math.inf, state.nit, PATIENCE
        while state.nit <= patience + 10 * last_gain:
            errors = self.errors(image := method.image(state))
            if errors.worst == math.inf:
                raise Halt(Outcome.numerical_error, "The iterates of PDHG are no longer finite.")
            if errors.worst < least / 2:
                least, last_gain = errors.worst, state.nit
            self.log(image, errors)
            is_due = state.nit == _next_check(state.nit - 1)
            reviewed = method.reviewed(state, image, errors) if is_due else state
            yield Check(state, image, errors, is_restarting := reviewed.anchor is not state.anchor)
            if is_restarting:
                patience = PATIENCE_AT_ROUNDING if method.is_at_rounding(reviewed) else PATIENCE
            state = self.advance(method, reviewed)

    def advance(self, method: Halpern, state: State) -> State:
        self.limits.check_iterations(self.search.nit)
        allowed = self.limits.maxiter - self.search.nit
        count = math.ceil(min(_next_check(state.nit) - state.nit, allowed))
        state = method.advance(state, count)
        self.search.nit += count
        return state

    def log(self, point: Point, errors: Errors) -> None:
        """Now and then, and whenever the run may be about to end."""
        nit, last = self.search.nit, self._logged
        due = min(LOG_SPACING * last, last + LOG_WORK / self._work, self.limits.maxiter)
        if nit >= due or errors.worst <= self.tol:
            fun, self._logged = self.search.sign * self.method.model.objective(point.x), nit
            figures = fun, errors.worst, *errors, nit - last if last >= 0 else 0
            self.search.log(self.phase, figures, partial(self.x_of, point))


def _next_check(nit: int) -> int:
    """It depends on the count alone, so a run that is carried on repeats one that never stopped."""
    stride = 1 << int(math.log2(min(max(STRIDE_SHARE * nit, SHORTEST_STRIDE), LONGEST_STRIDE)))
    return (nit // stride + 1) * stride


def _norms(method: Halpern) -> Norms:
    columns, rows, _ = method.iteration.metric.without_q()
    entries = math.sqrt(method.iteration.products.space.dimension * rows.size or 1)
    return Norms(
        1 / np.sqrt(rows) / (method.bound_norm or np.inf),
        1 / np.sqrt(columns) / (method.cost_norm or np.inf),
        min(method.bound_norm * method.cost_norm / entries, 1.0) or 1.0,
    )
