"""Which methods solve a program, and in what order."""

import math
from typing import NoReturn

import numpy as np

from largeopt.core.outcome import Halt, Outcome
from largeopt.lp.basis import Basis
from largeopt.lp.frame import Route, Settings, until_halted
from largeopt.lp.interior.attempts import NEARLY_SOLVED, Attempts
from largeopt.lp.interior.path import Iterate
from largeopt.lp.model import Solution
from largeopt.lp.program import Program, column_names, row_names
from largeopt.lp.search import Search
from largeopt.lp.simplex.vertex import VertexSearch
from largeopt.lp.verdicts.certificates import MOST_DOUBT
from largeopt.lp.verdicts.checks import Errors
from largeopt.lp.verdicts.convexity import DOUBLE, SIX_DIGITS, is_semidefinite
from largeopt.typing import Fields

Start = Basis | Solution | None  # of the whole program, as a minimisation

# The simplex method makes about as many pivots as there are rows, each of which may read all of A.
# Up to this product of the two, it is quicker than the interior point.
SIMPLEX_WORK = 1.5e6
# The pivots after which it is given up, for each row and column: as a rule, and from a start.
PATIENCE, SHORT_PATIENCE = 20, 0.25


def solve_program(program: Program, settings: Settings, start: Start = None) -> Fields:
    """The fields of the result. Raises `ValueError` if the objective is not convex."""
    if program.Q is not None and settings.route != Route.interior:
        raise ValueError("vertex is only for LPs: the optimum of a QP need not be at one")
    search = Search(program, settings)
    return until_halted(lambda: _solve(search, start), search.fields, settings.limits)


def _solve(search: Search, start: Start) -> NoReturn:
    _require_ordered_bounds(search)
    _require_convex(search)
    route, (m, n) = search.settings.route, search.model.A.shape
    patience, short_patience = (1000 + share * (m + n) for share in (PATIENCE, SHORT_PATIENCE))
    if start is not None and route != Route.simplex:
        _by_simplex(search, start, short_patience)
    elif route == Route.simplex:
        _by_simplex(search, start, patience)
        search.remarks += " The simplex method failed, so the interior point took over."
    elif route == Route.quickest and m * search.model.A.nnz <= SIMPLEX_WORK:
        _by_simplex(search, None, patience)

    search.method, attempts = "interior-point", Attempts(search)
    for optimum in attempts.candidates():
        has_passed = search.error <= search.settings.enough
        # A vertex has exact zeros, so it may pass where the user's units magnify every error.
        if search.model.Q is None and (route != Route.interior or not has_passed):
            trouble = _cross_over(search, optimum, patience if has_passed else short_patience)
            search.remarks += has_passed * (
                f" Crossover {trouble}, so x is the interior answer and not a vertex."
            )
        if has_passed:
            search.end_optimal()
    if search.model.Q is None:
        _by_simplex(search, attempts.nearest and attempts.nearest.solution(), patience)
        search.method = "interior-point"
    _give_up(search, attempts.nearest)


def _by_simplex(search: Search, start: Start, patience: float) -> None:
    search.method, vertex = "simplex", VertexSearch(search, "simplex", patience)
    if start is None:
        vertex.from_nothing()
    elif isinstance(start, Basis):
        vertex.from_basis(start)
    else:
        vertex.from_point(start)
    search.check_pending()


def _cross_over(search: Search, optimum: Iterate, patience: float) -> str:
    """Halts at a vertex, or says why not."""
    try:
        VertexSearch(search, "crossover", patience).from_point(optimum.reduced(), optimum.reduction)
    except MemoryError:
        return "ran out of memory"
    except Halt as halt:
        if halt.outcome != Outcome.time_limit:
            raise
        return "ran out of time"
    return "failed"


def _give_up(search: Search, nearest: Iterate | None) -> NoReturn:
    if search.doubtful and search.doubtful.certificate.doubt <= MOST_DOUBT:
        search.end_with(search.doubtful)
    error = max(search.error, nearest.progress.error if nearest else math.inf)
    raise Halt(
        Outcome.stalled if error < NEARLY_SOLVED else Outcome.numerical_error,
        f"The errors, as given or once scaled, would not fall below {error:.1e}, and nothing "
        "proves that there is no optimum. The model may be nearly infeasible or badly scaled: "
        "check its largest and smallest numbers.",
    )


def _require_ordered_bounds(search: Search) -> None:
    p = search.program
    for kind, names, lower, upper in (
        ("row", row_names, p.row_lower, p.row_upper),
        ("column", column_names, p.lower, p.upper),
    ):
        for k in np.flatnonzero(lower > upper)[:1]:
            m, n = p.A.shape
            excess = Errors(float((lower[k] - upper[k]) / (1 + abs(upper[k]))), 0.0, 0.0)
            search.best = search.checker.checked(np.zeros(n), np.zeros(m))._replace(errors=excess)
            raise Halt(
                Outcome.infeasible,
                f"The model is infeasible: {kind} {k} ({names(p)[k]}) has the lower bound "
                f"{lower[k]:g}, which is above its upper bound {upper[k]:g}.",
            )


def _require_convex(search: Search) -> None:
    model = search.model
    if model.Q is None:
        return
    free = model.lower < model.upper
    quadratic = model.Q if free.all() else model.Q[free][:, free]
    if is_semidefinite(quadratic, DOUBLE):
        return
    search.remarks += " Q is convex only to six digits, so a distant point may be better."
    if not is_semidefinite(quadratic, SIX_DIGITS):
        kind = "positive" if search.sign > 0 else "negative"
        raise ValueError(
            f"The program is not convex: to {search.program.sense}imise, Q must be {kind} "
            "semidefinite, and it is not."
        )
