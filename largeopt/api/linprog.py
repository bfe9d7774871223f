"""`linprog`."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from largeopt.api.intake.bounds import from_pairs
from largeopt.api.intake.comm import ranks_of
from largeopt.api.intake.options import Options
from largeopt.api.solve import Call, run
from largeopt.core.result import Result
from largeopt.linalg.arrays import INFINITE, Vector, as_bounds, as_real, finite_vector
from largeopt.linalg.operators import OpaqueOperator, as_operator
from largeopt.linalg.spaces.ranks import Ranks
from largeopt.lp.basis import Basis
from largeopt.lp.frame import Observer
from largeopt.lp.program import Program, matrix_or_operator
from largeopt.lp.reports.log import Record
from largeopt.typing import (
    BoundsLike,
    CheckpointLike,
    Communicator,
    OperatorLike,
    OptionsLike,
    Unchecked,
)

_DISCRETE = {1: "integer", 2: "semi-continuous", 3: "semi-integer"}


def linprog(
    c: ArrayLike,
    A_ub: OperatorLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: OperatorLike | None = None,
    b_eq: ArrayLike | None = None,
    bounds: BoundsLike = (0, None),
    method: str | None = "highs",
    callback: Callable[[OptimizeResult], Unchecked] | None = None,
    options: OptionsLike = None,
    x0: ArrayLike | None = None,
    integrality: ArrayLike | None = None,
    *,
    relax: bool = False,
    start: Result | Basis | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
    comm: Communicator | None = None,
) -> Result:
    """Minimises c·x subject to A_ub x ≤ b_ub, A_eq x = b_eq and bounds.

    The arguments before `relax` are those of `scipy.optimize.linprog`. As there, the answer is a
    vertex.

    Parameters
    ----------
    c : array_like
        The costs.
    A_ub, A_eq : matrix or LinearOperator, optional
        The rows of the inequalities and of the equations. With an operator PDHG runs, and gives no
        vertex.
    b_ub, b_eq : array_like, optional
        Their right sides.
    bounds : sequence, optional
        A (lower, upper) pair for each entry, or one for all. By default x ≥ 0.
    method : str, optional
        "highs" and "highs-ds" run our simplex method if the model is small, and otherwise our
        interior point and then a crossover to a vertex. "highs-ipm" always runs those two.
        "simplex" and "revised simplex" run the simplex method alone, and "interior-point" gives an
        interior answer. The other methods of `solve` work too.
    callback : callable, optional
        It gets a result after each iteration.
    options : dict, optional
        Those of `solve`, except that `vertex` is true by default. HiGHS's three tolerances can
        tighten `tol`, but not loosen it.
    x0 : array_like, optional
        It is ignored, with a warning. Pass `start` in its place.
    integrality : array_like, optional
        Integer entries are refused, unless `relax` is true.
    relax : bool, optional
        Whether to solve an integer model's continuous relaxation.
    start : Result or Basis, optional
        As for `solve`. Given a whole result, rows may have been added at the end of both `A_ub` and
        `A_eq`.
    progress, checkpoint, comm : optional
        As for `solve`.

    Returns
    -------
    Result
        It has SciPy's fields, `status` codes and signs of marginals, and the fields from `solve`.
        `x` and `fun` are never None, so test `success`. `row_dual` and a `certificate` of
        infeasibility cover the rows of `A_ub` and then those of `A_eq`.

    Examples
    --------
    >>> import largeopt as lo
    >>> result = lo.linprog([-1, -2], A_ub=[[1, 1], [1, 3]], b_ub=[4, 6])
    >>> print(result.x.round(9), result.ineqlin.marginals.round(9))
    [3. 1.] [-0.5 -0.5]
    """
    with ranks_of(comm) as ranks:
        cost = finite_vector(as_real(c, "c").squeeze(), "c")
        if cost.size == 0 and not ranks.is_shared:
            raise ValueError("c must have at least one entry")
        below, ceilings = _rows(A_ub, b_ub, "ub", cost.size)
        equal, values = _rows(A_eq, b_eq, "eq", cost.size)
        lower, upper = _bounds(bounds, cost.size)
        if integrality is not None and np.size(integrality):
            _relax(integrality, relax, lower, upper)
        if x0 is not None:
            message = "x0 is ignored. To carry on from a result, pass it as start"
            warnings.warn(message, OptimizeWarning, 2)
        floors, split = np.append(np.full_like(ceilings, -np.inf), values), ceilings.size
        matrix = _stacked(below, equal)
        program = Program(cost, matrix, floors, np.append(ceilings, values), lower, upper)

        if isinstance(start, Result) and "ineqlin" in start:
            start = _with_rows_added(start, split)
        residuals = partial(_residuals, program, split, ranks)
        observers = [] if callback is None else [_as_observer(callback, residuals)]
        call = Call(method, Options(options), start, progress, checkpoint, ranks, observers)
        result = run(program, call, prefers_vertex=True)
        result.update(residuals(result.x, result.get("basis")))
    x, y, z = result.x, result.row_dual, result.column_dual
    result.setdefault("crossover_nit", 0)
    result.update(mip_node_count=0, mip_dual_bound=0.0, mip_gap=0.0)
    for key, residual, marginals in (
        ("ineqlin", result.slack, y[:split]),
        ("eqlin", result.con, y[split:]),
        ("lower", x - lower, np.where(lower > -np.inf, np.maximum(z, 0.0), 0.0)),
        ("upper", upper - x, np.where(upper < np.inf, np.minimum(z, 0.0), 0.0)),
    ):
        result[key] = OptimizeResult(residual=residual, marginals=marginals)
    return result


def _rows(matrix: Unchecked, rhs: ArrayLike | None, kind: str, n: int) -> tuple[Unchecked, Vector]:
    left, right = f"A_{kind}", f"b_{kind}"
    rows = None if matrix is None else matrix_or_operator(matrix, left, n)
    count = 0 if rows is None else rows.shape[0]
    values = as_real([] if rhs is None else rhs, right)
    if values.size != count:
        raise ValueError(
            f"{right} must have one entry for each of the {count} rows of {left}, "
            f"got {'None' if rhs is None else f'shape {values.shape}'}"
        )
    if kind == "eq":
        return rows, finite_vector(values.squeeze(), right)
    return rows, as_bounds(np.atleast_1d(values.squeeze()), right, values.size, np.inf)


def _stacked(above: Unchecked, below: Unchecked) -> Unchecked:
    if above is None or below is None:
        return below if above is None else above
    if sp.issparse(above) and sp.issparse(below):
        return sp.vstack([above, below], format="csr")
    top, bottom, split = as_operator(above, "A_ub"), as_operator(below, "A_eq"), above.shape[0]
    return OpaqueOperator(
        (split + below.shape[0], above.shape[1]),
        "A",
        lambda x: np.append(top.times(x), bottom.times(x)),
        lambda y: top.transposed_times(y[:split]) + bottom.transposed_times(y[split:]),
    )


def _bounds(bounds: Unchecked, n: int) -> tuple[Vector, Vector]:
    unset = bounds is None or (
        isinstance(bounds, list | tuple | np.ndarray)
        and (not len(bounds) or (isinstance(bounds[0], list) and not bounds[0]))
    )
    return from_pairs((0, None) if unset else bounds, n, INFINITE)


def _relax(integrality: ArrayLike, allowed: bool, lower: Vector, upper: Vector) -> None:
    kinds = as_real(integrality, "integrality").ravel()
    if kinds.size not in (1, lower.size) or not np.isin(kinds, (0, *_DISCRETE)).all():
        raise ValueError(
            f"integrality must be 0, 1, 2 or 3, for all or each of {lower.size} columns"
        )
    if kinds.any() and not allowed:
        j = int(kinds.nonzero()[0][0])
        raise ValueError(
            f"integrality makes x[{j}] {_DISCRETE[int(kinds[j])]}, and only continuous models can "
            "be solved. Use scipy.optimize.milp, or pass relax=True for the relaxation"
        )
    may_vanish = np.broadcast_to(kinds >= 2, lower.shape)
    np.minimum(lower, 0.0, out=lower, where=may_vanish)
    np.maximum(upper, 0.0, out=upper, where=may_vanish)


def _with_rows_added(start: Result, split: int) -> Result:
    """Those at the end of A_ub come before all of A_eq."""
    at, basis = np.full(max(split - start.slack.size, 0), start.slack.size), start.get("basis")
    basis = basis and basis._replace(rows=np.insert(basis.rows, at, "basic"))
    return Result(start, basis=basis, row_dual=np.insert(start.row_dual, at, 0.0))


def _residuals(
    program: Program, split: int, ranks: Ranks, x: Vector, basis: Basis | None = None
) -> dict[str, Vector]:
    residuals = program.row_upper - ranks.summed(program.A @ x)
    if basis is not None:
        residuals[basis.rows != "basic"] = 0.0
    return {"slack": residuals[:split], "con": residuals[split:]}


def _as_observer(callback: Unchecked, residuals: Callable[[Vector], dict[str, Vector]]) -> Observer:
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {type(callback).__name__}")

    def observer(record: Record, point: Callable[[], Vector]) -> None:
        if record.phase in ("optimum", "simplex", "pdhg"):
            x = point()
            running = {"success": False, "status": 0, "message": "", "phase": 1, "complete": False}
            callback(OptimizeResult(x=x, fun=record.fun, nit=record.nit, **running, **residuals(x)))

    return observer
