"""Each solver on its defaults. It returns its x, and whether it claims success."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import largeopt as lo
from benchmarks import ipopt
from benchmarks.cutest.problems import Problem

Answer = tuple[Any, bool, str]


def arguments(p: Problem, exact: bool) -> dict[str, Any]:
    """For `minimize`, ours or SciPy's. Equations are apart from inequalities, as SLSQP wants."""
    constraints = []
    for is_equal in True, False:
        kind = (p.row_lower == p.row_upper) == is_equal
        if (rows := kind & p.is_linear).any():
            zero = np.zeros(p.n)
            sides = ((side - p.rows(zero))[rows] for side in (p.row_lower, p.row_upper))
            constraints.append(LinearConstraint(p.jacobian(zero)[rows], *sides))
        if (rows := kind & ~p.is_linear).any():
            constraints.append(_nonlinear(p, rows, exact))
    is_bounded = np.isfinite([p.lower, p.upper]).any()
    return {
        "fun": p.fun,
        "x0": p.x0.copy(),
        "jac": p.grad,
        "hess": p.hess if exact else None,
        "bounds": Bounds(p.lower, p.upper) if is_bounded else None,
        "constraints": constraints,
    }


def _nonlinear(p: Problem, rows: Any, exact: bool) -> NonlinearConstraint:
    def hess(x: Any, v: Any) -> Any:
        weights = np.zeros(p.m)
        weights[rows] = v
        return p.row_hessian(x, weights)

    return NonlinearConstraint(
        lambda x: p.rows(x)[rows],
        p.row_lower[rows],
        p.row_upper[rows],
        lambda x: p.jacobian(x)[rows],
        **({"hess": hess} if exact else {}),
    )


def ours(p: Problem, exact: bool, method: str | None = None) -> Answer:
    result = lo.minimize(**arguments(p, exact), method=method)
    return result.x, result.success, f"{result.method}: {result.outcome}. {result.message}"


def with_scipy(p: Problem, exact: bool, **settings: Any) -> Answer:
    """Its default choice takes no Hessian, so with one it gets the method that does."""
    given = arguments(p, exact)
    if exact:
        settings["method"] = "trust-constr" if p.m or given["bounds"] else "trust-exact"
    elif np.count_nonzero(p.row_lower == p.row_upper) > p.n:
        return p.x0, False, "SLSQP cannot take more equations than unknowns"
    result = scipy.optimize.minimize(**given, **settings)
    return result.x, bool(result.success), result.message


def with_ipopt(p: Problem, exact: bool) -> Answer:
    in_jacobian, in_hessian = tuple(np.indices((p.m, p.n)).reshape(2, -1)), np.tril_indices(p.n)

    def hessian(x: Any, y: Any, weight: float) -> Any:
        return (weight * p.hess(x) + p.row_hessian(x, y))[in_hessian]

    x, status = ipopt.solve(
        p.fun,
        p.grad,
        p.x0,
        (p.lower, p.upper),
        p.rows,
        (p.row_lower, p.row_upper),
        (in_jacobian, lambda x: p.jacobian(x).ravel()),
        (in_hessian, hessian) if exact else None,
    )
    return x, status in ipopt.SUCCESSES, f"status {status}"


SOLVERS: dict[str, Callable[[Problem, bool], Answer]] = {
    "largeopt": ours,
    "SciPy": with_scipy,
    "Ipopt": with_ipopt,
}
