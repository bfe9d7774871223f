"""`solve` and `analytic_center`."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from largeopt.api.intake.basis import as_start
from largeopt.api.intake.options import Options, known_name
from largeopt.core.display import Display
from largeopt.core.limits import Limits
from largeopt.core.result import Result
from largeopt.linalg.arrays import finite_vector
from largeopt.linalg.sparse.matrices import as_csr
from largeopt.lp.barrier.solver import Barrier, solve_by_barrier
from largeopt.lp.basis import Basis
from largeopt.lp.frame import AIM, ENOUGH, Observer, Route, Settings
from largeopt.lp.program import Program, checked
from largeopt.lp.reports.log import Printer
from largeopt.lp.solver import Start, solve_program
from largeopt.typing import OptionsLike, Unchecked

# How each of SciPy's names comes to a vertex, if one is wanted.
ROUTES = {
    "interior-point": Route.crossover,
    "highs": Route.quickest,
    "highs-ipm": Route.crossover,
    "highs-ds": Route.quickest,
    "simplex": Route.simplex,
    "revised simplex": Route.simplex,
}
BARRIERS = "short-step", "long-step"
_SCIPY_TOLERANCES = (
    "primal_feasibility_tolerance",
    "dual_feasibility_tolerance",
    "ipm_optimality_tolerance",
)
# They tune the inside of SciPy's algorithms, and leave the answer alone.
_WITHOUT_EFFECT = (
    *("simplex_dual_edge_weight_strategy", "mip_rel_gap", "mip_max_nodes", "sparse", "autoscale"),
    *("rr", "rr_method", "bland", "maxupdate", "mast", "pivot", "alpha0", "beta", "lstsq"),
    *("sym_pos", "cholesky", "pc", "ip", "permc_spec"),
)


def solve(
    program: Program,
    method: str | None = None,
    options: OptionsLike = None,
    *,
    start: Result | Basis | None = None,
    progress: bool = False,
) -> Result:
    """Solves an LP or a convex QP, by a primal-dual interior point or the simplex method.

    Parameters
    ----------
    program
        A `Program`, perhaps from `read_mps`. If it is not convex, `ValueError` is raised.
    method
        None, "interior-point" or "simplex". For an LP of inequalities, also "short-step" or
        "long-step".
    options
        `vertex`, `tol`, `maxiter`, `time_limit`, `presolve` and `disp`. The barrier methods also
        take `keep_path`, and the long step `growth`.
    start
        An LP's earlier result, or its `basis`, to carry on from. Costs and bounds may have changed,
        and rows and columns may have been added at the end.
    progress
        Whether to show a live bar.

    Returns
    -------
    Result
        `fun` includes the offset, and c + Qx = Aᵀ`row_dual` + `column_dual`. If `outcome` is
        `infeasible` or `unbounded`, `certificate` proves it. Where there are many optima, `x` is
        among them, unless `vertex`, "simplex" or `start` asks for a vertex and its `basis`.
    """
    return run(checked(program), method, Options(options), start, progress)


def run(
    program: Program,
    method: object,
    options: Options,
    start: Unchecked,
    progress: bool,
    callbacks: Sequence[Observer] = (),
    prefers_vertex: bool = False,
) -> Result:
    name = known_name("highs" if method is None else method, (*ROUTES, *BARRIERS))
    is_usual = (prefers_vertex or start is not None) and name != "interior-point"
    route, start = Route.interior, as_start(start, program)
    if name in ROUTES:
        route = _route(program, ROUTES[name], options, is_usual, bool(callbacks))
    if start is not None and route == Route.interior:
        message = "start is ignored: only the search for an LP's vertex can carry on from one"
        warnings.warn(message, OptimizeWarning, 3)
        start = None
    way = _barrier(name, options) if name in BARRIERS else route
    return _solved(program, way, options, start, progress, callbacks)


def _route(
    program: Program, route: Route, options: Options, is_usual: bool, is_watched: bool
) -> Route:
    if not options.flag("vertex", program.Q is None and (is_usual or route == Route.simplex)):
        return Route.interior
    # Whoever limits or watches the iterations expects a few dozen, and not a pivot for each row.
    is_counted = is_watched or options.raw("maxiter") is not None
    return Route.crossover if route == Route.quickest and is_counted else route


def analytic_center(A: Unchecked, b: ArrayLike, *, options: OptionsLike = None) -> Result:
    """The x that maximises Σ log(b − Ax), found by Newton's method from a start of its own.

    `fun` is the barrier −Σ log(b − Ax). The outcome is `unbounded` if the region is, `infeasible`
    if it is empty, and `stalled` if it has no interior. `options` are as for `solve`.
    """
    matrix = as_csr(A, "A")
    ceilings = finite_vector(b, "b", matrix.shape[0])
    program = Program(np.zeros(matrix.shape[1]), matrix, None, ceilings, None)
    result = _solved(program, Barrier("analytic-center"), Options(options))
    slack = ceilings - matrix @ result.x
    result.update(fun=-np.log(slack).sum() if (slack > 0).all() else math.inf, slack=slack)
    result.optimality = result.history.optimality[-1] if result.history.size else math.nan
    for key in ("row_dual", "column_dual", "gap"):
        del result[key]
    return result


def _barrier(name: str, options: Options) -> Barrier:
    growth = Barrier.growth
    if name == "long-step":
        growth = options.number("growth", growth, least=1.001, most=1e6)
    return Barrier(name, growth, options.flag("keep_path"))


def _solved(
    program: Program,
    way: Barrier | Route,
    options: Options,
    start: Start = None,
    progress: bool = False,
    callbacks: Sequence[Observer] = (),
) -> Result:
    barrier, route = (way, Route.interior) if isinstance(way, Barrier) else (None, way)
    limits = Limits(
        maxiter=options.number("maxiter", math.inf),
        time_limit=options.number("time_limit", math.inf),
    )
    disp, presolve, (aim, enough) = (
        options.flag("disp"),
        options.flag("presolve", True),
        _tolerances(options),
    )
    options.known.update(_WITHOUT_EFFECT)
    name = "simplex" if route == Route.simplex else "interior-point"
    options.warn_of_unused(barrier.name if barrier else name, stacklevel=5)

    printer: Unchecked = print if barrier else Printer()
    with Display(printer if disp else None, progress, limits, aim, disp) as display:
        settings = Settings(
            aim, enough, presolve, limits, [display, *callbacks], route, bool(callbacks)
        )
        result = Result(
            solve_by_barrier(program, barrier, settings)
            if barrier
            else solve_program(program, settings, start)
        )
        display.finish(result)
    return result


def _tolerances(options: Options) -> tuple[float, float]:
    """What to aim for, and what is enough. SciPy's keys cover one error each, and only tighten."""
    enough = options.optional("tol", least=1e-16, most=1e-2)
    strictest = min(options.number(key, math.inf, least=1e-16) for key in _SCIPY_TOLERANCES)
    return min(enough or AIM, strictest), min(enough or ENOUGH, strictest)
