"""The iterations of PDHG, in strides that each end with a check."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from largeopt.core.outcome import Halt, Outcome
from largeopt.linalg.arrays import EPS, Vector
from largeopt.lp.pdhg.method import Halpern, Point, State
from largeopt.lp.search import Search
from largeopt.lp.verdicts.checks import Checker, Errors, Units

# A stride is a power of two between these, and about the share STRIDE_SHARE of the run so far.
SHORTEST_STRIDE, LONGEST_STRIDE, STRIDE_SHARE = 16, 256, 0.125
# A run has stalled when its error has not halved in nine tenths of it, and so many iterations more.
PATIENCE, PATIENCE_AT_ROUNDING = 3_000_000, 1000
ROUNDING = 100 * EPS  # of a step, relative to its point
LOG_SPACING, LOG_WORK = 1.25, 3e8  # It logs when the iterations, or the entries read, grow so much.


class Check(NamedTuple):
    state: State
    image: Point  # of the state's point. Unlike that one, it is within its bounds.
    errors: Errors
    is_restarting: bool


def checks(
    search: Search, phase: str, method: Halpern, state: State, x_of: Callable[[Point], Vector]
) -> Iterator[Check]:
    """With the log and the limits kept. They end when the run has stalled."""
    model, limits, earlier = method.model, search.settings.limits, search.nit - state.nit
    checker = Checker(model._replace(offset=model.offset - search.model.offset), _units(method))
    work = 1 + model.ranks.merged(getattr(model.A, "nnz", 0) + 10 * model.c.size)
    least, last_gain, patience, logged = math.inf, state.nit, PATIENCE, -math.inf
    while state.nit <= patience + 10 * last_gain:
        search.nit, image = earlier + state.nit, method.image(state.point, state.weights)
        errors = checker.checked(image.x, image.y).errors
        if errors.worst == math.inf:
            raise Halt(Outcome.numerical_error, "The iterates of PDHG are no longer finite.")
        if errors.worst < least / 2:
            least, last_gain = errors.worst, state.nit
        may_end = errors.worst <= search.settings.enough or search.nit >= limits.maxiter
        if may_end or state.nit >= min(LOG_SPACING * logged, logged + LOG_WORK / work):
            figures = search.sign * model.objective(image.x), errors.worst, *errors
            steps, logged = state.nit - logged if logged >= 0 else 0, state.nit
            search.log(phase, (*figures, steps), partial(x_of, image))

        is_due = state.nit == _next_check(state.nit - 1)
        reviewed = method.reviewed(state, image) if is_due else state
        yield Check(state, image, errors, reviewed.anchor is not state.anchor)
        limits.check_iterations(search.nit)
        if reviewed.anchor is not state.anchor:
            is_rounding = reviewed.first_residual <= ROUNDING * method.length(reviewed)
            patience = PATIENCE_AT_ROUNDING if is_rounding else PATIENCE
        count = min(_next_check(state.nit) - state.nit, limits.maxiter - earlier - state.nit)
        state = method.advance(reviewed, math.ceil(count))


def _next_check(nit: int) -> int:
    """It depends on the count alone, so a run that is carried on repeats one that never stopped."""
    stride = 1 << int(math.log2(min(max(STRIDE_SHARE * nit, SHORTEST_STRIDE), LONGEST_STRIDE)))
    return (nit // stride + 1) * stride


def _units(method: Halpern) -> Units:
    """The usual sizes of the data, so that a model of small numbers is not solved by x = 0."""
    size, cost = (norm / math.sqrt(count or 1) for norm, count in method.data_norms)
    return Units(
        np.minimum((size or np.inf) * np.sqrt(method.metric.rows), 1.0),
        np.minimum((cost or np.inf) * np.sqrt(method.metric.columns), 1.0),
        min(size * cost, 1.0) or 1.0,
    )
