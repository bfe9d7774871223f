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
    """Solves an LP or a convex QP.

    The answer is interior unless you ask for a vertex. An entry at a bound is then only near it,
    and where there are many optima `x` lies among them.

    Parameters
    ----------
    program : Program
        The model. If it is not convex (concave, for a maximum), beyond what rounding Q to six
        digits explains, `ValueError` is raised.
    method : str, optional
        "interior-point", "simplex", or "pdhg", which needs only products with A. The default is the
        interior point. But it is PDHG for an operator, for a model whose factor would not fit in
        memory, and with `checkpoint` or `comm`, and it is the simplex method for the vertex of a
        small LP. "short-step" and "long-step" are classical barrier methods, for study.
    options : dict, optional
        The keys are listed below.
    start : Result or Basis, optional
        An LP's earlier result, or its `basis`, to carry on from. The answer is then a vertex.
        Costs, bounds and entries may have changed, and rows and columns may have been added at the
        end. PDHG takes any result, a QP's too.
    progress : bool, optional
        Whether to show a live bar.
    checkpoint : Checkpoint or path, optional
        For PDHG. The same call, run again, carries on from there.
    comm : mpi4py communicator, optional
        For PDHG. Each rank's program has all the rows and some of the columns.

    Returns
    -------
    Result
        Besides the fields of every `Result`, it has these.

        - `x` is within `lower` and `upper`, and `fun` includes the offset.
        - `row_dual` and `column_dual` are the rates of change of `fun` with the bounds that hold.
          They are the y and z of c + Qx = Aᵀy + z.
        - `violation` is the most that a row misses by, relative to its size. `optimality` is the
          largest of that, the duals' error and the duality gap.
        - `basis` is a `Basis` at a vertex, and otherwise None. `crossover_nit` counts the pivots
          that led there from an interior answer.
        - `certificate` is the proof of `infeasible`, over the rows, or of `unbounded`, over the
          columns. Otherwise it is None.
        - `status` is 0 if optimal, 1 for a limit or an interruption, 2 if infeasible, 3 if
          unbounded, and 4 for numerical trouble.
        - `factorization` names the library that ran, and on which system.
        - `history` has `nit`, `phase`, `fun`, `optimality`, `primal`, `dual`, `gap`, `step` and
          `time`.

    Options
    -------
    vertex : bool
        Whether to end at a vertex, with its `basis`. A QP has none to ask for.
    tol : float
        The largest relative error in a success. By default the solver aims at 10⁻⁸, and accepts
        10⁻⁶ if rounding stops it sooner. For PDHG it is 10⁻⁶.
    maxiter, time_limit : number
        The most iterations and seconds. The clock, like Ctrl-C, is also heeded within a long
        factorisation, and one that surely would not end in time is not begun.
    presolve : bool
        Whether the model may be simplified first, as it is by default.
    disp : bool
        Print a line for each iteration, and a summary.
    keep_path, growth : bool, float
        For the barrier methods. The first adds the iterates as `path`. The second is the factor by
        which a long step raises the weight of the cost (20).

    See Also
    --------
    linprog : The same solver, with SciPy's arguments.
    ranging, conflict : How far an answer holds, and why there is none.

    Examples
    --------
    Chairs earn 3 and tables 5, and they take one and two of 12 planks. One more plank would earn
    2.5.

    >>> import largeopt as lo
    >>> program = lo.Program([3, 5], [[1, 2]], row_upper=12, upper=[6, None], sense="max")
    >>> result = lo.solve(program)
    >>> print(result.x.round(4), result.row_dual.round(4))
    [6. 3.] [2.5]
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
    """Finds the point that is deepest inside Ax ≤ b, in the sense that it maximises Σ log(b − Ax).

    Parameters
    ----------
    A : matrix
        A row for each inequality.
    b : array_like
        Their right sides.
    options : dict, optional
        As for `solve`.

    Returns
    -------
    Result
        `fun` is the barrier −Σ log(b − Ax). The outcome is `unbounded` if the region is,
        `infeasible` if it is empty, and `stalled` if it has no interior.

    Examples
    --------
    >>> import largeopt as lo
    >>> print(lo.analytic_center([[1], [-1]], [3, 1]).x.round(6))  # −1 ≤ x ≤ 3
    [1.]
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
