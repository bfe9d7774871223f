"""`solve` and `analytic_center`."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from largeopt.api.intake.basis import as_point, as_start
from largeopt.api.intake.comm import ranks_of, require_alike
from largeopt.api.intake.options import Options, known_name
from largeopt.api.intake.runs import as_checkpoint, as_limits
from largeopt.core.display import Display
from largeopt.core.result import Result
from largeopt.linalg.arrays import checksum, finite_vector
from largeopt.linalg.operators import Operator
from largeopt.linalg.spaces.ranks import ALONE, Ranks
from largeopt.linalg.sparse.matrices import as_csr
from largeopt.lp.barrier.solver import Barrier, solve_by_barrier
from largeopt.lp.basis import Basis
from largeopt.lp.frame import AIM, ENOUGH, Observer, Pdhg, Route, Settings
from largeopt.lp.program import Program, checked
from largeopt.lp.reports.log import Printer
from largeopt.lp.solver import reason_for_pdhg, solve_program
from largeopt.typing import CheckpointLike, Communicator, OptionsLike, Unchecked

# How each method comes to a vertex, if one is wanted.
ROUTES = {
    "interior-point": Route.crossover,
    "highs": Route.quickest,
    "highs-ipm": Route.crossover,
    "highs-ds": Route.quickest,
    "simplex": Route.simplex,
    "revised simplex": Route.simplex,
    "pdhg": Route.crossover,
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
    checkpoint: CheckpointLike = None,
    comm: Communicator | None = None,
) -> Result:
    """Solves an LP or a convex QP, by an interior point, the simplex method or PDHG.

    Parameters
    ----------
    program
        A `Program`, perhaps from `read_mps`. If it is not convex, `ValueError` is raised.
    method
        None, "interior-point", "simplex" or the matrix-free "pdhg". For an LP of inequalities,
        also "short-step" or "long-step". None runs PDHG where no other method can.
    options
        `vertex`, `tol`, `maxiter`, `time_limit`, `presolve` and `disp`. The barrier methods also
        take `keep_path`, and the long step `growth`.
    start
        An LP's earlier result, or its `basis`, to carry on from. Costs and bounds may have changed,
        and rows and columns may have been added at the end. PDHG takes any result, a QP's too.
    progress
        Whether to show a live bar.
    checkpoint
        For PDHG, a `Checkpoint` or a path. The same call, run again, carries on from there.
    comm
        For PDHG, an mpi4py communicator. Each rank's program has all rows and some of the columns.

    Returns
    -------
    Result
        `fun` includes the offset, and c + Qx = Aᵀ`row_dual` + `column_dual`. If `outcome` is
        `infeasible` or `unbounded`, `certificate` proves it. Where there are many optima, `x` is
        among them, unless `vertex`, "simplex" or `start` asks for a vertex and its `basis`.
    """
    with ranks_of(comm) as ranks:
        call = Call(method, Options(options), start, progress, checkpoint, ranks)
        return run(checked(program), call)


class Call(NamedTuple):
    """The arguments that `solve` and `linprog` share."""

    method: Unchecked
    options: Options
    start: Unchecked = None
    progress: bool = False
    checkpoint: Unchecked = None
    ranks: Ranks = ALONE
    callbacks: Sequence[Observer] = ()


def run(program: Program, call: Call, prefers_vertex: bool = False) -> Result:
    name = known_name("highs" if call.method is None else call.method, (*ROUTES, *BARRIERS))
    _require_alike(program, call)
    pdhg = {"pdhg": Pdhg.always, "highs": Pdhg.if_needed}.get(name, Pdhg.never)
    settings = Settings(pdhg=pdhg, checkpoint=as_checkpoint(call.checkpoint), ranks=call.ranks)
    if (reason := reason_for_pdhg(program, settings)) and pdhg == Pdhg.never:
        raise TypeError(f'method must be "pdhg" or None, since {reason}; got "{name}"')
    is_pdhg = bool(reason) or pdhg == Pdhg.always
    start = (as_point if is_pdhg else as_start)(call.start, program)
    is_usual = prefers_vertex or (call.start is not None and not is_pdhg)
    route = Route.interior
    if name in ROUTES:
        is_usual &= name not in ("interior-point", "pdhg")
        route = _route(program, ROUTES[name], call.options, is_usual, bool(call.callbacks))
    if start is not None and route == Route.interior and not is_pdhg:
        message = "start is ignored: only PDHG and the search for a vertex can carry on from one"
        warnings.warn(message, OptimizeWarning, 3)
        start = None
    barrier = _barrier(name, call.options) if name in BARRIERS else None
    return _solved(program, barrier, replace(settings, route=route), call._replace(start=start))


def _require_alike(program: Program, call: Call) -> None:
    if call.ranks.is_shared:
        require_alike(
            call.ranks,
            call.options.given,
            call.checkpoint,
            method=call.method,
            start=call.start is None,
            sense=program.sense,
            offset=program.offset,
            **{"the rows' bounds": checksum(program.row_lower, program.row_upper)},
            **{key: isinstance(getattr(program, key), Operator) for key in ("A", "Q")},
        )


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
    result = _solved(program, Barrier("analytic-center"), Settings(), Call(None, Options(options)))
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


def _solved(program: Program, barrier: Barrier | None, settings: Settings, call: Call) -> Result:
    options, speaks = call.options, call.ranks.rank == 0
    limits = as_limits(options, call.ranks, math.inf, math.inf)
    disp, presolve = options.flag("disp") and speaks, options.flag("presolve", True)
    aim, enough = _tolerances(options)
    options.known.update(_WITHOUT_EFFECT)
    is_pdhg = settings.pdhg == Pdhg.always or reason_for_pdhg(program, settings)
    name = "pdhg" if is_pdhg else "simplex" if settings.route == Route.simplex else "interior-point"
    options.warn_of_unused(barrier.name if barrier else name)

    printer: Unchecked = (print if barrier else Printer()) if disp else None
    goal = enough if is_pdhg else aim
    with Display(printer, call.progress and speaks, limits, goal, disp) as display:
        settings = replace(
            settings,
            aim=aim,
            enough=enough,
            presolve=presolve,
            limits=limits,
            observers=[display, *call.callbacks],
            shows_each_pivot=bool(call.callbacks),
        )
        result = Result(
            solve_by_barrier(program, barrier, settings)
            if barrier
            else solve_program(program, settings, call.start)
        )
        display.finish(result)
    return result


def _tolerances(options: Options) -> tuple[float, float]:
    """What to aim for, and what is enough. SciPy's keys cover one error each, and only tighten."""
    enough = options.optional("tol", least=1e-16, most=1e-2)
    strictest = min(options.number(key, math.inf, least=1e-16) for key in _SCIPY_TOLERANCES)
    return min(enough or AIM, strictest), min(enough or ENOUGH, strictest)
