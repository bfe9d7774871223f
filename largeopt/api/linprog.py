"""`linprog`."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from largeopt.api.intake.bounds import from_pairs
from largeopt.api.intake.options import Options
from largeopt.api.solve import run
from largeopt.core.result import Result
from largeopt.linalg.arrays import INFINITE, Vector, as_bounds, as_real, finite_vector
from largeopt.linalg.sparse.matrices import finite_csr
from largeopt.lp.basis import Basis
from largeopt.lp.frame import Observer
from largeopt.lp.program import Program
from largeopt.lp.reports.log import Record
from largeopt.typing import BoundsLike, MatrixLike, OptionsLike, Unchecked

_DISCRETE = {1: "integer", 2: "semi-continuous", 3: "semi-integer"}


def linprog(
    c: ArrayLike,
    A_ub: MatrixLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: MatrixLike | None = None,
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
) -> Result:
    """Minimises c·x subject to A_ub x ≤ b_ub, A_eq x = b_eq and the bounds.

    The arguments, the fields, the `status` codes and the signs of the marginals are those of
    `scipy.optimize.linprog`. So is the kind of answer: a vertex, unless `method` is
    "interior-point" or `options` has `vertex` false. The other methods, `options`, `start` and
    `progress` are as for `solve`.
    `integrality` is refused unless `relax` asks for the continuous relaxation.
    `row_dual` and a `certificate` of infeasibility cover the rows of A_ub and then those of A_eq.
    """
    cost = finite_vector(as_real(c, "c").squeeze(), "c")
    if cost.size == 0:
        raise ValueError("c must have at least one entry")
    below, ceilings = _rows(A_ub, b_ub, "ub", cost.size)
    equal, values = _rows(A_eq, b_eq, "eq", cost.size)
    unset = bounds is None or (
        isinstance(bounds, list | tuple | np.ndarray)
        and (not len(bounds) or (isinstance(bounds[0], list) and not bounds[0]))
    )
    lower, upper = from_pairs((0, None) if unset else bounds, cost.size, INFINITE)
    if integrality is not None and np.size(integrality):
        _relax(integrality, relax, lower, upper)
    if x0 is not None:
        warnings.warn(
            "x0 is ignored. To carry on from a result, pass it as start", OptimizeWarning, 2
        )
    floors, split = np.append(np.full_like(ceilings, -np.inf), values), ceilings.size
    parts = [part for part in (below, equal) if part is not None]
    matrix = sp.vstack(parts, format="csr") if len(parts) == 2 else next(iter(parts), None)
    program = Program(cost, matrix, floors, np.append(ceilings, values), lower, upper)

    if isinstance(start, Result) and "ineqlin" in start:
        start = _with_rows_added(start, split)
    observers = [] if callback is None else [_as_observer(callback, program, split)]
    result = run(program, method, Options(options), start, progress, observers, prefers_vertex=True)
    x, y, z = result.x, result.row_dual, result.column_dual
    result.update(_residuals(program, split, x, result.get("basis")))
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
    rows = None if matrix is None else finite_csr(matrix, left, n)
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
    program: Program, split: int, x: Vector, basis: Basis | None = None
) -> dict[str, Vector]:
    residuals = program.row_upper - program.A @ x
    if basis is not None:
        residuals[basis.rows != "basic"] = 0.0
    return {"slack": residuals[:split], "con": residuals[split:]}


def _as_observer(callback: Unchecked, program: Program, split: int) -> Observer:
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {type(callback).__name__}")

    def observer(record: Record, point: Callable[[], Vector]) -> None:
        if record.phase in ("optimum", "simplex"):
            x = point()
            running = {"success": False, "status": 0, "message": "", "phase": 1, "complete": False}
            residuals = _residuals(program, split, x)
            callback(OptimizeResult(x=x, fun=record.fun, nit=record.nit, **running, **residuals))

    return observer
