"""`root`."""

import math
import weakref
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from largeopt.api.intake.callbacks import observers_of
from largeopt.api.intake.comm import ranks_of, refuse_on_ranks, require_alike
from largeopt.api.intake.functions import as_args, with_args
from largeopt.api.intake.options import Options, as_number, known_name
from largeopt.api.intake.precond import Precond
from largeopt.api.intake.runs import as_checkpointer, as_display, as_limits
from largeopt.api.intake.shapes import Shape, raveled
from largeopt.api.intake.unknowns import Unknowns
from largeopt.api.least_squares import least_squares
from largeopt.core.driver import run
from largeopt.core.outcome import Outcome
from largeopt.core.problem import AnyMethod, Problem
from largeopt.core.result import Result
from largeopt.derivatives.automatic import differentiated, is_automatic
from largeopt.derivatives.automatic.differentiated import MOST_DENSE_COLUMNS
from largeopt.derivatives.differences import DifferencedJacobian, Differences
from largeopt.derivatives.hessians import DifferencedProducts, HessianMatrix
from largeopt.descent.quasi_newton.first_matrix import first_matrix
from largeopt.linalg.arrays import Vector, as_real
from largeopt.linalg.operators import is_operator
from largeopt.linalg.precond.kinds import Unpreconditioned
from largeopt.linalg.precond.nonsymmetric import NONSYMMETRIC
from largeopt.linalg.spaces.ranks import Ranks
from largeopt.roots.anderson import Anderson
from largeopt.roots.newton import NewtonKrylov
from largeopt.roots.residual import DenseDifferences, Residual
from largeopt.roots.stopping import RootConditions, RootTolerances
from largeopt.typing import (
    Callback,
    CheckpointLike,
    Communicator,
    OperatorSource,
    OptionsLike,
    Unchecked,
    UserFunction,
)

METHODS = (
    "newton-krylov",
    "anderson",
    "hybr",
    "lm",
    "krylov",
    "broyden1",
    "broyden2",
    "linearmixing",
    "diagbroyden",
    "excitingmixing",
    "df-sane",
)
# They tune the insides of SciPy's methods, and have no effect.
_SCIPYS_OWN = (
    "band",
    "diag",
    "eps",
    "factor",
    "gtol",
    "line_search",
    "tol_norm",
    "fnorm",
    "eta_strategy",
    "sigma_0",
    "sigma_eps",
    "M",
)
_STATUS = {Outcome.converged: 1, Outcome.iteration_limit: 2, Outcome.evaluation_limit: 2}


class _Overdetermined(Exception):
    """SciPy's "lm" takes more equations than unknowns."""


def root(
    fun: UserFunction,
    x0: ArrayLike,
    args: object = (),
    method: str | None = None,
    jac: Unchecked = None,
    tol: float | None = None,
    callback: Callback | None = None,
    options: OptionsLike = None,
    *,
    precond: OperatorSource = "auto",
    near_null: ArrayLike | None = None,
    checkpoint: CheckpointLike = None,
    comm: Communicator | None = None,
    progress: bool = False,
) -> Result:
    """Solves the nonlinear equations F(x) = 0.

    The arguments before `precond` are those of `scipy.optimize.root`. A run has converged when its
    estimated error is small, and the residual has fallen far or x has hardly moved. A minimum of
    ‖F‖ that is no root ends as `stalled`.

    Parameters
    ----------
    fun : callable
        `fun(x, *args)` returns F, with as many values as x, or F and its Jacobian if `jac=True`.
        Where it has no value it may return NaN or infinity, or raise `EvaluationFailed`.
    x0 : array_like
        The start, of any shape. Your functions and the result see that shape.
    args : tuple, optional
        Further arguments of `fun` and `jac`.
    method : str, optional
        "newton-krylov", the default, or "anderson", which is for a fixed point and needs no
        Jacobian. SciPy's other names mean the first.
    jac : callable, matrix, LinearOperator, bool or str, optional
        The Jacobian: a constant, or `jac(x, *args)` that returns one. An operator needs no
        `rmatvec`. True says that `fun` returns it too, and "jax" or "torch" derives it. By default
        F is differenced, and a sparse Jacobian's entries are recovered from a few differences.
    tol : float, optional
        The default of the option `xtol`.
    callback : callable, optional
        `callback(x, f)` or `callback(intermediate_result)`. It may raise `StopIteration`.
    options : dict, optional
        The keys are listed below.
    precond : str, operator, callable or None, optional
        An approximate inverse of the Jacobian, which need not be symmetric, or a function of x that
        returns one. "auto" chooses among "jacobi", "amg" and "lu".
    near_null, checkpoint, progress : optional
        As for `minimize`.
    comm : mpi4py communicator, optional
        Each rank holds a slice of x and the same slice of F. Its `jac` returns its own rows, with a
        column for every unknown, or a PETSc matrix.

    Returns
    -------
    Result
        `fun` is F(x), `residual` is its norm, and `optimality` is its largest entry. `nfev` counts
        the calls for differences too, and `ncg` counts the steps of GMRES. `status` is 1 for a
        success, 2 for a limit on iterations or evaluations, and otherwise 5.

    Options
    -------
    xtol, xatol : float
        The error allowed in x, relative to its scale (by default 10⁻⁶) and absolute.
    fatol, ftol : float
        The largest residual allowed, absolute and relative to the first. They replace the default
        rule, and add to an `xtol` that you give.
    maxiter, maxfev, time_limit : number
        The most iterations (500, or 10,000 for Anderson), calls of `fun`, and seconds.
    col_deriv : bool
        Whether `jac` gives the transpose.
    jac_options : dict
        `inner_M` is another name for `precond`. For Anderson, `M` is the number of past steps that
        it mixes (20), and `alpha` is the β of x ← x + βF(x), which is otherwise found for you.
    disp : bool
        Print a line for each iteration, and the report.

    Examples
    --------
    >>> import largeopt as lo
    >>> result = lo.root(lambda x: [x[0] ** 2 + x[1] ** 2 - 25, x[0] - x[1] - 1], [5.0, 1.0])
    >>> print(result.outcome, result.x.round(6))
    converged [4. 3.]
    """
    with ranks_of(comm) as ranks:
        alike = {"method": method, "jac": jac, "tol": tol, "precond": precond}
        require_alike(ranks, options, checkpoint, **alike, near_null=near_null is None)
        shape, settings = Shape(x0), Options(options)
        unknowns = Unknowns(x0, shape, ranks=ranks)
        start = unknowns.start
        name = "newton-krylov" if method is None else known_name(method, METHODS)
        if name == "lm" and settings.raw("maxiter") == 0:  # SciPy's word for its default
            del settings.given["maxiter"]
        is_transposed, may_be_tall = settings.flag("col_deriv"), name == "lm" and comm is None
        refuse_on_ranks(ranks, {"col_deriv": is_transposed, "an automatic jac": is_automatic(jac)})
        functions = _Functions(fun, jac, as_args(args), shape, is_transposed, may_be_tall, ranks)
        inner = Options(settings.raw("jac_options"))
        choice = Precond.of(shape.function(precond), start.size, near_null, ranks)
        if choice.name == "auto" and (given := inner.raw("inner_M")) is not None:
            choice = Precond.of(shape.function(given), start.size, near_null, ranks)
        solver = _method(name, inner, choice)
        problem = _problem(functions, unknowns, solver, choice, settings)
        rule = partial(RootConditions, asked=_tolerances(settings, tol, name))
        observers = observers_of(
            callback,
            ranks,
            problem.objective.report,
            shape,
            second=lambda result: shape.fields(result, "fun")["fun"],
        )
        checkpointer = as_checkpointer(checkpoint, "root", solver, problem, start)
        disp = settings.flag("disp")
        settings.picked(*_SCIPYS_OWN)
        settings.warn_of_unused(name)
        try:
            with as_display(problem, disp, progress, None) as display:
                result = run(solver, problem, start, rule, [display, *observers], checkpointer)
                result.update(njev=result.pop("nhev"), status=_STATUS.get(result.outcome, 5))
                result.is_differenced = not functions.jacobian and name != "anderson"
                display.finish(result)
        except _Overdetermined:
            result = least_squares(
                functions.values,
                start,
                functions.jacobian or "2-point",
                xtol=tol,
                options=settings.picked("maxiter", "time_limit"),
                checkpoint=checkpoint,
                progress=progress,
                callback=callback and (lambda x, fit: callback(shape.shown(x), fit.fun)),
            )
        return shape.fields(result, "x", "error", "fun")


class _Functions:
    """F and its Jacobian, if there is one, as functions of a vector."""

    def __init__(
        self,
        fun: Unchecked,
        jac: Unchecked,
        args: tuple[Unchecked, ...],
        shape: Shape,
        is_transposed: bool,
        may_be_tall: bool,
        ranks: Ranks,
    ) -> None:
        self.ranks = ranks
        self.shape, self.is_transposed, self.may_be_tall = shape, is_transposed, may_be_tall
        self._fun, self._last = shape.function(with_args(fun, "fun", args)), (np.empty(0), None)
        self._source: Callable[[Vector], Unchecked] | None = None
        self._returns_both = isinstance(jac, bool | np.bool_) and bool(jac)
        if is_automatic(jac):
            derived = differentiated(jac, self._fun, "fun")
            self._fun, self._source = derived.values, derived.jacobian
        elif isinstance(jac, str):
            raise ValueError(
                f'jac must be a function, a matrix, True, "jax" or "torch"; got {jac!r}'
            )
        elif not isinstance(jac, bool | np.bool_ | None):
            is_constant = is_operator(jac)
            self._source = (
                (lambda _: jac) if is_constant else shape.function(with_args(jac, "jac", args))
            )

    @property
    def jacobian(self) -> Callable[[Vector], Unchecked] | None:
        return self._jacobian if self._source or self._returns_both else None

    def values(self, x: Vector) -> Unchecked:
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

    def _from_fun(self, x: Vector) -> Unchecked:
        if self.ranks.merged(not np.array_equal(x, self._last[0]), max):
            self.values(x)
        return self._last[1]

    def _jacobian(self, x: Vector) -> Unchecked:
        matrix = self.shape.matrix((self._source or self._from_fun)(x))
        matrix = np.asarray(matrix) if isinstance(matrix, list | tuple) else matrix
        return matrix.T if self.is_transposed else matrix


def _method(name: str, inner: Options, precond: Precond) -> AnyMethod:
    if name != "anderson":
        return NewtonKrylov()
    if precond.name not in ("auto", "none"):
        raise ValueError('"anderson" takes no precond. Apply it to the value of fun yourself')
    return Anderson(
        max(int(inner.number("M", Anderson.depth)), 1), inner.optional("alpha", -math.inf)
    )


def _problem(
    functions: _Functions,
    unknowns: Unknowns,
    solver: AnyMethod,
    precond: Precond,
    options: Options,
) -> Problem:
    x0, space, maxfev = unknowns.start, unknowns.space, options.number("maxfev", 0) or math.inf
    usual = 10_000 if isinstance(solver, Anderson) else 500
    limits = as_limits(options, space.ranks, options.number("nit", usual), maxfev, "maxfev")
    residual = Residual(functions.values, space, limits)
    jacobian: DifferencedProducts | HessianMatrix | DenseDifferences = DifferencedProducts(residual)
    is_small = x0.size <= MOST_DENSE_COLUMNS and not space.ranks.is_shared
    if functions.jacobian:
        jacobian = HessianMatrix(functions.jacobian, "jac(x)", space)
    elif is_small and isinstance(solver, NewtonKrylov):
        jacobian = DenseDifferences(residual, DifferencedJacobian(Differences(), None, x0, None))
    residual.jacobian = weakref.proxy(jacobian)  # which holds the residual in its turn
    preconditioning = precond.built(is_symmetric=False, named=NONSYMMETRIC)
    first = first_matrix(Unpreconditioned(), jacobian, residual.scales)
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
