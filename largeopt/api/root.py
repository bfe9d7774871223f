"""`root`."""

import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largeopt.api.intake.callbacks import observers_of
from largeopt.api.intake.functions import as_args, with_args
from largeopt.api.intake.options import Options, as_number, known_name
from largeopt.api.intake.runs import as_keeper, as_limits, as_watch
from largeopt.api.intake.shapes import Shape, raveled
from largeopt.api.least_squares import least_squares
from largeopt.core.driver import run
from largeopt.core.outcome import Outcome
from largeopt.core.problem import Method, Problem
from largeopt.core.result import Result
from largeopt.core.saving.checkpoint import Checkpoint
from largeopt.derivatives.automatic import differentiated, is_automatic
from largeopt.derivatives.automatic.differentiated import MOST_DENSE_COLUMNS
from largeopt.derivatives.differences import Differences
from largeopt.derivatives.hessians import DifferencedProducts, HessianMatrix
from largeopt.derivatives.jacobians import DifferencedJacobian
from largeopt.descent.quasi_newton.first_matrix import first_matrix
from largeopt.linalg.arrays import Vector, as_real
from largeopt.linalg.operators import is_operator
from largeopt.linalg.precond.kinds import Unpreconditioned
from largeopt.linalg.precond.named import as_preconditioning, name_of
from largeopt.linalg.precond.nonsymmetric import NONSYMMETRIC
from largeopt.linalg.ranks import ALONE
from largeopt.linalg.space import Space
from largeopt.roots.anderson import Anderson
from largeopt.roots.newton import NewtonKrylov
from largeopt.roots.residual import DenseDifferences, Residual
from largeopt.roots.stopping import RootRule, RootTolerances

METHODS = (
    "newton-krylov", "anderson", "hybr", "lm", "krylov", "broyden1", "broyden2", "linearmixing",
    "diagbroyden", "excitingmixing", "df-sane",
)  # fmt: skip
# They tune the insides of SciPy's methods, and have no effect.
_SCIPYS_OWN = (
    "band", "diag", "eps", "factor", "gtol", "line_search", "tol_norm", "fnorm", "eta_strategy",
    "sigma_0", "sigma_eps", "M",
)  # fmt: skip
_STATUS = {Outcome.converged: 1, Outcome.iteration_limit: 2, Outcome.evaluation_limit: 2}


class _Overdetermined(Exception):
    """SciPy's "lm" takes more equations than unknowns."""


def root(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    precond: Any = "auto",
    near_null: ArrayLike | None = None,
    checkpoint: Checkpoint | str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Result:
    """Solves F(x) = 0. The arguments are those of `scipy.optimize.root`.

    Parameters
    ----------
    fun
        `fun(x, *args)` returns F, with as many values as x, or F and its Jacobian if `jac=True`.
        Where it has no value it may return NaN or infinity, or raise `EvaluationFailed`.
    x0
        The start, of any shape. The functions and the result see that shape.
    method
        "newton-krylov", the default, or "anderson", for a fixed point. SciPy's other names mean
        the first.
    jac
        A function that returns a dense or sparse matrix or a `LinearOperator`, or a constant one.
        Or True, "jax" or "torch". Without it, F is differenced.
    tol
        The error allowed in each unknown, relative to its size.
    callback
        `callback(x, f)` or `callback(intermediate_result)`. It may raise `StopIteration`.
    options
        `maxiter`, `maxfev`, `time_limit`, `xtol`, `xatol`, `ftol`, `fatol`, `disp`, `col_deriv`,
        and `jac_options`, of which `inner_M`, and Anderson's `M` and `alpha`, have an effect.
    precond
        An approximate inverse Jacobian: an operator, a function of x that returns one, "jacobi",
        "amg", "lu", "auto" or None.
    near_null, checkpoint, progress
        As for `minimize`.

    Returns
    -------
    Result
        `outcome` says how the run ended. `fun` is F(x), and `optimality` its largest entry.
    """
    shape, settings = Shape(x0), Options(options)
    start, name = (
        shape.start(x0),
        "newton-krylov" if method is None else known_name(method, METHODS),
    )
    if start.size == 0:
        raise ValueError("x0 must have at least one entry")
    if name == "lm" and settings.raw("maxiter") == 0:  # SciPy's word for its default
        del settings.given["maxiter"]
    functions = _Functions(fun, jac, as_args(args), shape, settings.flag("col_deriv"), name == "lm")
    inner = Options(settings.raw("jac_options"))
    if name_of(precond) == "auto" and inner.raw("inner_M") is not None:
        precond = inner.raw("inner_M")
    solver = _method(name, inner, precond)
    problem = _problem(functions, start, solver, shape.function(precond), near_null, settings)
    rule = partial(RootRule, asked=_tolerances(settings, tol, name))
    observers = observers_of(
        callback, ALONE, problem.objective.report, shape,
        second=lambda result: shape.fields(result, "fun")["fun"],
    )  # fmt: skip
    keeper, disp = as_keeper(checkpoint, "root", solver, problem, start), settings.flag("disp")
    settings.picked(*_SCIPYS_OWN)
    settings.warn_of_unused(name)
    try:
        with as_watch(problem, disp, progress, None) as watch:
            result = run(solver, problem, start, rule, [watch, *observers], keeper)
            result.update(njev=result.pop("nhev"), status=_STATUS.get(result.outcome, 5))
            watch.finish(result)
    except _Overdetermined:
        result = least_squares(
            functions.values, start, functions.jacobian or "2-point", xtol=tol,
            options=settings.picked("maxiter", "time_limit"), checkpoint=checkpoint,
            progress=progress,
            callback=callback and (lambda x, fit: callback(shape.shown(x), fit.fun)),
        )  # fmt: skip
    return shape.fields(result, "x", "fun")


class _Functions:
    """F and its Jacobian, if there is one, as functions of a vector."""

    def __init__(
        self, fun: Any, jac: Any, args: tuple[Any, ...], shape: Shape, is_transposed: bool,
        may_be_tall: bool,
    ) -> None:  # fmt: skip
        self.shape, self.is_transposed, self.may_be_tall = shape, is_transposed, may_be_tall
        self._fun, self._last = shape.function(with_args(fun, "fun", args)), (np.empty(0), None)
        self._source: Callable[[Vector], Any] | None = None
        self._returns_both = isinstance(jac, bool | np.bool_) and bool(jac)
        if is_automatic(jac):
            derived = differentiated(jac, self._fun, "fun")
            self._fun, self._source = derived.values, derived.jacobian
        elif self._returns_both:
            self._source = self._from_fun
        elif isinstance(jac, str):
            raise ValueError(
                f'jac must be a function, a matrix, True, "jax" or "torch"; got {jac!r}'
            )
        elif not isinstance(jac, bool | np.bool_ | None):
            is_constant = is_operator(jac)
            self._source = (
                (lambda _: jac) if is_constant else shape.function(with_args(jac, "jac", args))
            )
        self.jacobian = self._source and self._jacobian

    def values(self, x: Vector) -> Any:
        at, answer = x.copy() if self._returns_both else x, self._fun(x)
        if self._returns_both:
            if not (isinstance(answer, tuple | list) and len(answer) == 2):
                raise TypeError("with jac=True, fun must return a pair: F and its Jacobian")
            answer, self._last = answer[0], (at, answer[1])
        answer = raveled(as_real(answer, "the value of fun"))
        is_tall, self.may_be_tall = self.may_be_tall and answer.size > x.size, False
        if is_tall:
            raise _Overdetermined
        return answer

    def _from_fun(self, x: Vector) -> Any:
        if not np.array_equal(x, self._last[0]):
            self.values(x)
        return self._last[1]

    def _jacobian(self, x: Vector) -> Any:
        assert self._source
        matrix = self.shape.matrix(self._source(x))
        matrix = np.asarray(matrix) if isinstance(matrix, list | tuple) else matrix
        return matrix.T if self.is_transposed else matrix


def _method(name: str, inner: Options, precond: Any) -> Method[Any]:
    if name != "anderson":
        return NewtonKrylov()
    if name_of(precond) not in ("auto", "none"):
        raise ValueError('"anderson" takes no precond. Apply it to the value of fun yourself')
    return Anderson(
        max(int(inner.number("M", Anderson.depth)), 1), inner.optional("alpha", -math.inf)
    )


def _problem(
    functions: _Functions, x0: Vector, solver: Method[Any], precond: Any, near_null: Any,
    options: Options,
) -> Problem:  # fmt: skip
    space, maxfev = Space(x0.size), options.number("maxfev", 0) or math.inf
    usual = 10_000 if isinstance(solver, Anderson) else 500
    limits = as_limits(options, ALONE, options.number("nit", usual), maxfev, "maxfev")
    residual = Residual(functions.values, space, limits)
    jacobian: DifferencedProducts | HessianMatrix | DenseDifferences = DifferencedProducts(residual)
    if functions.jacobian:
        jacobian = HessianMatrix(functions.jacobian, "jac(x)")
    elif x0.size <= MOST_DENSE_COLUMNS and isinstance(solver, NewtonKrylov):
        jacobian = DenseDifferences(residual, DifferencedJacobian(Differences(), None, x0, None))
    residual.jacobian = jacobian
    preconditioning = as_preconditioning(precond, x0.size, near_null, False, named=NONSYMMETRIC)
    first = first_matrix(Unpreconditioned(), jacobian, space)
    return Problem(space, residual, jacobian, preconditioning, first, limits)


def _tolerances(options: Options, tol: float | None, name: str) -> RootTolerances:
    """Infinity turns a test off, as in SciPy. The `ftol` of its "lm" is not on the residual."""
    asked = {key: options.optional(key) for key in ("xtol", "xatol", "ftol", "fatol")}
    if asked["xtol"] is None and tol is not None:
        asked["xtol"] = as_number(tol, "tol")
    if name == "lm":
        asked["ftol"] = None
    xtol, xatol, ftol, fatol = (None if value == math.inf else value for value in asked.values())
    return RootTolerances(xtol, xatol, ftol, fatol, is_either_enough=name == "df-sane")
