"""Which methods solve a program, and in what order."""

import math
from contextlib import suppress
from typing import NoReturn

import numpy as np
import scipy.sparse as sp

from largeopt.core.outcome import Halt, Outcome
from largeopt.linalg.factor.interface import Fill
from largeopt.linalg.operators import Operator
from largeopt.lp.basis import Basis
from largeopt.lp.frame import Pdhg, Route, Settings, until_halted
from largeopt.lp.interior.attempts import NEARLY_SOLVED, Attempts
from largeopt.lp.model import Solution
from largeopt.lp.presolve import Reduction
from largeopt.lp.program import Program, column_names, row_names
from largeopt.lp.search import Search
from largeopt.lp.simplex.vertex import VertexSearch
from largeopt.lp.verdicts.certificates import MOST_DOUBT
from largeopt.lp.verdicts.checks import Errors
from largeopt.lp.verdicts.convexity import DOUBLE, SIX_DIGITS, is_semidefinite
from largeopt.lp.verdicts.operators import has_negative_curvature, require_consistent
from largeopt.typing import Fields

Start = Basis | Solution | None  # of the whole program, as a minimisation

# The simplex method makes about as many pivots as there are rows, each of which may read all of A.
# Up to this product of the two, it is quicker than the interior point.
SIMPLEX_WORK = 1.5e6
# The interior point's time, in the units of `Fill`: its iterations, each entry's share of one of
# them apart from the factor, and its overhead.
USUAL_ITERATIONS, TIME_PER_ENTRY, OVERHEAD = 25, 50, 2e7
TRIAL = 0.1  # The share of the factors' time that the simplex method may have first.


def solve_program(program: Program, settings: Settings, start: Start = None) -> Fields:
    """The fields of the result. Raises `ValueError` if the objective is not convex."""
    if program.Q is not None and settings.route != Route.interior:
        raise ValueError("vertex is only for LPs: the optimum of a QP need not be at one")
    search = Search(program, settings)
    return until_halted(lambda: _solve(search, start), search.fields, settings.limits)


def _solve(search: Search, start: Start) -> NoReturn:
    settings = search.settings
    with settings.ranks.together():
        _require_ordered_bounds(search)
        require_consistent(search.model)
        _require_convex(search)
        if settings.pdhg == Pdhg.always:
            _by_pdhg(search, start)
        if reason := reason_for_pdhg(search.program, settings):
            search.choice = f" PDHG was chosen, since {reason}."
            _by_pdhg(search, start)
        try:
            _by_factors(search, start)
        except MemoryError as error:
            if settings.pdhg == Pdhg.never:
                raise
            search.choice = f" PDHG was chosen, since a factor would not fit. {error}".rstrip()
        _by_pdhg(search, start, may_factor=False)


def reason_for_pdhg(program: Program, settings: Settings) -> str:
    """Why no other method will do, if that is so."""
    reasons = {
        "A is an operator": isinstance(program.A, Operator),
        "Q is an operator": isinstance(program.Q, Operator),
        "comm was given": settings.ranks.is_shared,
        "a checkpoint was given": settings.checkpoint is not None,
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def _by_pdhg(search: Search, start: Start, may_factor: bool = True) -> NoReturn:
    from largeopt.lp.pdhg.run import seek_optimum

    if not seek_optimum(search, start if isinstance(start, Solution) else None):
        _give_up(search, 0.0)
    if search.settings.route != Route.interior:
        if may_factor and search.best and search.model.is_whole:
            _cross_over(search, search.best.solution, None, math.inf)
        search.remarks += " x is not a vertex."
    search.end_optimal()


def _by_factors(search: Search, start: Start) -> NoReturn:
    route, matrix = search.settings.route, search.model.A
    trials = _SimplexTrials(search, start)
    if route == Route.simplex:
        trials.allow(math.inf)
        search.remarks += " The simplex method failed, so the interior point took over."
    elif start is not None:
        trials.allow(trials.interior_time)
    elif route == Route.quickest and matrix.shape[0] * matrix.nnz <= SIMPLEX_WORK:
        trials.allow(math.inf)

    attempts = Attempts(search, trials.foresee)
    for optimum in attempts.optima():
        if optimum is None:
            trials.after_failure()
        elif search.error <= search.settings.enough:
            if route != Route.interior:
                trouble = _cross_over(search, optimum.reduced(), optimum.reduction, math.inf)
                search.remarks += (
                    f" Crossover {trouble}, so x is the interior answer and not a vertex."
                )
            search.end_optimal()
        elif search.model.Q is None:
            # A vertex has exact zeros, so it may pass where the user's units magnify every error.
            _cross_over(search, optimum.reduced(), optimum.reduction, trials.interior_time)
    if search.model.Q is None:
        _by_simplex(search, attempts.nearest and attempts.nearest.solution(), math.inf)
    _give_up(search, attempts.nearest.progress.error if attempts.nearest else math.inf)


class _SimplexTrials:
    """Nothing tells beforehand how many pivots a model needs. So where the simplex method may be
    the quicker, it gets a share of the time that the interior point is predicted to take."""

    def __init__(self, search: Search, start: Start) -> None:
        self.search, self.start, self.allowed = search, start, 0.0
        self.is_welcome = start is not None or search.settings.route == Route.quickest
        entries = search.model.A.nnz + 2 * sum(search.model.A.shape)
        self.least_time = self.interior_time = (
            OVERHEAD + USUAL_ITERATIONS * TIME_PER_ENTRY * entries
        )

    def allow(self, work: float) -> None:
        if work > 2 * self.allowed:
            self.allowed = work
            _by_simplex(self.search, self.start, work)

    def foresee(self, fill: Fill) -> None:
        factors = USUAL_ITERATIONS * fill.factor_time
        self.interior_time = self.least_time + factors
        share = factors * (TRIAL if self.start is None else 0.5)
        if self.is_welcome and share > self.least_time:
            self.allow(share)

    def after_failure(self) -> None:
        if self.is_welcome:
            self.allow(10 * self.interior_time)


def _by_simplex(search: Search, start: Start, most_work: float) -> None:
    search.method, vertex = "simplex", VertexSearch(search, "simplex", most_work)
    factorization, search.factorization = search.factorization, "none"
    if start is None:
        vertex.from_nothing()
    elif isinstance(start, Basis):
        vertex.from_basis(start)
    else:
        vertex.from_point(start)
    search.check_pending()
    search.method, search.factorization = "interior-point", factorization


def _cross_over(
    search: Search, point: Solution, reduction: Reduction | None, most_work: float
) -> str:
    """Halts at a vertex, or says why not."""
    try:
        VertexSearch(search, "crossover", most_work).from_point(point, reduction)
    except MemoryError:
        return "ran out of memory"
    except Halt as halt:
        if halt.outcome != Outcome.time_limit:
            raise
        return "ran out of time"
    return "failed"


def _give_up(search: Search, scaled_error: float) -> NoReturn:
    search.check_pending()
    if search.doubtful and search.doubtful.certificate.doubt <= MOST_DOUBT:
        search.end_with(search.doubtful)
    error = max(search.error, scaled_error)
    raise Halt(
        Outcome.stalled if error < NEARLY_SOLVED else Outcome.numerical_error,
        f"The errors, as given or once scaled, would not fall below {error:.1e}, and nothing "
        "proves that there is no optimum. The model may be nearly infeasible or badly scaled: "
        "check its largest and smallest numbers.",
    )


def _require_ordered_bounds(search: Search) -> None:
    p, (m, n), crossings = search.program, search.program.A.shape, []
    for kind, names, lower, upper in (
        ("row", row_names, p.row_lower, p.row_upper),
        ("column", column_names, p.lower, p.upper),
    ):
        for k in np.flatnonzero(lower > upper)[:1]:
            message = (
                f"The model is infeasible: {kind} {k} ({names(p)[k]}) has the lower bound "
                f"{lower[k]:g}, which is above its upper bound {upper[k]:g}."
            )
            crossings.append((float((lower[k] - upper[k]) / (1 + abs(upper[k]))), message))
    for excess, message in search.model.ranks.merged(crossings):
        origin = search.checker.checked(np.zeros(n), np.zeros(m))
        search.best = origin._replace(errors=Errors(excess, 0.0, 0.0))
        raise Halt(Outcome.infeasible, message)


def _require_convex(search: Search) -> None:
    if search.model.Q is not None and not _is_convex(search):
        kind = "positive" if search.sign > 0 else "negative"
        raise ValueError(
            f"The program is not convex: to {search.program.sense}imise, Q must be {kind} "
            "semidefinite, and it is not."
        )


def _is_convex(search: Search) -> bool:
    model, free = search.model, search.model.lower < search.model.upper
    if isinstance(model.Q, sp.sparray) and not model.ranks.is_shared:
        quadratic = model.Q if free.all() else model.Q[free][:, free]
        with suppress(MemoryError):
            if is_semidefinite(quadratic, DOUBLE):
                return True
            search.remarks += " Q is convex only to six digits, so a distant point may be better."
            return is_semidefinite(quadratic, SIX_DIGITS)
    search.remarks += " Q was not factored, so a slight lack of convexity may have gone unseen."
    return not has_negative_curvature(model, free)
