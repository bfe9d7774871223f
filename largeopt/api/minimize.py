"""`minimize`."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import HessianUpdateStrategy

from largeopt.api.bounds import as_box, from_pairs
from largeopt.api.callbacks import Watch, as_observer
from largeopt.api.constraints import (
    NAMES,
    as_block_preconditioner,
    as_constraints,
    constrained_method,
    listed,
)
from largeopt.api.functions import as_hessian, as_objective, by_jax
from largeopt.api.methods import choose_method
from largeopt.api.options import Options, as_number
from largeopt.constrained.kkt import KktProblem, Linear
from largeopt.constrained.objective import Constrained
from largeopt.constrained.stopping import KktRule
from largeopt.core.driver import run
from largeopt.core.limits import Limits
from largeopt.core.problem import Method, Problem
from largeopt.core.result import Result
from largeopt.core.stopping import StopRule, Tolerances
from largeopt.derivatives.autodiff import MOST_DENSE_COLUMNS, is_jax
from largeopt.descent.first_matrix import first_matrix
from largeopt.linalg.arrays import finite_vector
from largeopt.linalg.automatic import as_preconditioning
from largeopt.linalg.metric import MetricSpace
from largeopt.linalg.space import Space


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: Any = None,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    precond: Any = "auto",
    metric: Any = None,
    hess_sparsity: Any = None,
) -> Result:
    """Minimises a smooth function. The arguments are those of `scipy.optimize.minimize`.

    Parameters
    ----------
    fun
        `fun(x, *args)` returns f, or f and its gradient if `jac=True`. Where it has no value it may
        return NaN or infinity, or raise `EvaluationFailed`.
    x0
        The start.
    method
        A name, ours or SciPy's, or an object built from the parts in `largeopt.methods`. None picks
        "newton-cg" if `hess`, `hessp` or `hess_sparsity` is given, and "lbfgs" otherwise.
    jac
        `jac(x, *args)`, True, "jax", or "2-point" (the default), "3-point" or "cs" for differences.
    hess, hessp
        `hess(x, *args)` returns a matrix or a `LinearOperator`, or `hess` is one.
        `hessp(x, p, *args)` returns a product. With neither, gradients are differenced.
    bounds
        A `Bounds`, or a (lower, upper) pair for each entry. Nothing is evaluated outside them.
    constraints
        `LinearConstraint`s, `NonlinearConstraint`s and dicts. `method` is then "interior-point",
        the default, or "sqp", and `precond` is for the KKT matrix.
    tol
        The default for `options["gtol"]`. Without either, the stop rule is free of units.
    callback
        `callback(xk)` or `callback(intermediate_result)`. It may raise `StopIteration`.
    options
        `maxiter`, `maxfun`, `time_limit`, `gtol`, `ftol`, `xtol`, `disp`, `maxcor` and more.
    precond
        An approximate inverse Hessian: an operator, a function of x that returns one, "jacobi",
        "amg", "cholesky", "auto" or None.
    metric
        The matrix M of the inner product. The gradient stays the vector of partial derivatives.
    hess_sparsity
        The pattern of the Hessian, from which a few gradients recover its entries.

    Returns
    -------
    Result
        `outcome` says how the run ended, and `x` is the best point whatever it is.
    """
    start = [finite_vector(x0, "x0")]  # In a list, so that the driver can hold the only reference.
    size = start[0].size
    if size == 0:
        raise ValueError("x0 must have at least one entry")
    args = args if isinstance(args, tuple) else (args,)
    settings = Options(options)
    hess = None if isinstance(hess, HessianUpdateStrategy) else hess  # The method has its own.
    has_hessian = any(given is not None for given in (hess, hessp, hess_sparsity))
    limits = _limits(settings, size)
    space = Space(size) if metric is None else MetricSpace(size, metric)
    box = None if bounds is None else as_box(space, *from_pairs(bounds, size))
    if box is not None:
        start[0] = box.clipped(start[0])
    constraints = listed(constraints)
    solver: Method[Any]
    if constraints:
        solver = inner = constrained_method(method, settings)
        start[0] = start[0] if box is None else inner.first_x(start[0], box)
    else:
        method = None if str(method).lower() in NAMES else method
        solver = choose_method(method, has_hessian, box is not None, settings)
    if is_jax(jac):
        wants_matrix = bool(constraints) and hess_sparsity is None
        fun, derived, derived_p = by_jax(fun, args, hess, hessp, wants_matrix)
        if has_hessian or not constraints or size <= MOST_DENSE_COLUMNS:
            hess, hessp = derived, derived_p
        jac = True
    objective = as_objective(fun, jac, args, start[0], space, limits, box, settings)
    hessian = as_hessian(hess, hessp, hess_sparsity, args, objective)
    preconditioning = as_preconditioning(None if constraints else precond, size)
    parts = hessian, preconditioning, first_matrix(preconditioning, hessian, space), limits
    problem = Problem(space, objective, *parts)
    if constraints:
        if metric is not None:
            raise ValueError("metric cannot be used with constraints. Give a Hessian or precond")
        joined = as_constraints(constraints, start[0], box)
        linear = Linear(as_block_preconditioner(precond, joined))
        problem = KktProblem(space, Constrained(objective, joined), *parts, linear=linear)

    disp = settings.flag("disp") | (settings.number("iprint", -1, least=-math.inf) > 0)
    disp |= settings.flag("verbose")
    watch = Watch(disp, settings.flag("return_all"))
    if callback is not None:
        watch.observers.append(as_observer(callback, problem.objective.report))
    rule = partial(KktRule if constraints else StopRule, tolerances=_tolerances(settings, tol))
    settings.warn_of_unused(solver.name)

    return watch.finished(run(solver, problem, start.pop(), rule, watch.observers))


def _limits(options: Options, size: int) -> Limits:
    return Limits(
        maxiter=options.number("maxiter", max(15_000, 10 * size)),
        maxfun=options.number("maxfun", options.number("maxfev", math.inf)),
        time_limit=options.number("time_limit", math.inf),
    )


def _tolerances(options: Options, tol: float | None) -> Tolerances:
    gtol = options.optional("gtol")
    if gtol is None and tol is not None:
        gtol = as_number(tol, "tol")
    return Tolerances(gtol, options.optional("ftol"), options.optional("xtol"))
