"""`minimize`."""

import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from numpy.typing import ArrayLike
from scipy.optimize import HessianUpdateStrategy

from largeopt.api.intake.bounds import as_box, from_pairs
from largeopt.api.intake.callbacks import Iterates, observers_of
from largeopt.api.intake.comm import ranks_of, require_alike, require_distributable
from largeopt.api.intake.constraints import (
    as_block_preconditioner,
    as_constraints,
)
from largeopt.api.intake.functions import Arguments, as_args, as_hessian, as_objective, by_library
from largeopt.api.intake.methods import HessianKind, choose_method, constrained_method
from largeopt.api.intake.options import Options
from largeopt.api.intake.runs import as_keeper, as_limits, as_watch
from largeopt.api.intake.scipy_dialects import dialect_of, fields_of, tolerances_of, translate
from largeopt.api.intake.shapes import Shape
from largeopt.constrained.constraints import Constraints
from largeopt.constrained.curvature import MOST_REFITTED
from largeopt.constrained.interior import InteriorPoint
from largeopt.constrained.kkt import Factors, KktProblem
from largeopt.constrained.objective import Constrained
from largeopt.constrained.stopping import KktRule
from largeopt.core.driver import run
from largeopt.core.problem import FEW, Method, Problem
from largeopt.core.result import Result
from largeopt.core.saving.checkpoint import Checkpoint
from largeopt.core.settling import GradientRule
from largeopt.derivatives.automatic import is_automatic
from largeopt.derivatives.automatic.differentiated import MOST_DENSE_COLUMNS
from largeopt.descent.quasi_newton.first_matrix import first_matrix
from largeopt.linalg.arrays import Vector
from largeopt.linalg.box import Box
from largeopt.linalg.metric import as_space
from largeopt.linalg.precond.named import as_preconditioning, name_of
from largeopt.linalg.space import Space

_LIKE_X = "x", "jac", "grad", "lagrangian_grad", "bound_multipliers", "allvecs"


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
    near_null: ArrayLike | None = None,
    checkpoint: Checkpoint | str | os.PathLike[str] | None = None,
    comm: Any = None,
    progress: bool = False,
) -> Result:
    """Minimises a smooth function. The arguments are those of `scipy.optimize.minimize`.

    Parameters
    ----------
    fun
        `fun(x, *args)` returns f, or f and its gradient if `jac=True`. Where it has no value it may
        return NaN or infinity, or raise `EvaluationFailed`.
    x0
        The start, of any shape. The functions and the result see that shape.
    method
        A name, ours or SciPy's, or an object built from the parts in `largeopt.methods`. None picks
        "newton-cg" if `hess`, `hessp` or `hess_sparsity` is given, and "lbfgs" otherwise. With
        automatic derivatives that turns to "newton-cg" if it is slow and the Hessian is sparse.
    jac
        `jac(x, *args)`, True, "jax" or "torch". Or "2-point" (the default), "3-point" or "cs", for
        differences.
    hess, hessp
        `hess(x, *args)` returns a matrix or a `LinearOperator`, or `hess` is one.
        `hessp(x, p, *args)` returns a product. With neither, gradients are differenced.
    bounds
        A `Bounds`, or a (lower, upper) pair for each entry. Nothing is evaluated outside them.
    constraints
        `LinearConstraint`s, `NonlinearConstraint`s and dicts. `method` is then "interior-point"
        or "sqp", and `precond` is for the KKT matrix. None picks the first, though a small problem
        without Hessians starts with the second.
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
    near_null
        Columns that the Hessian nearly annihilates, such as `rigid_body_modes`, for multigrid.
    checkpoint
        A `Checkpoint`, or its path. The same call, run again, carries on from the file.
    comm
        An mpi4py communicator. Each rank holds a slice of x, and its `fun` returns the global
        value and its slice of the gradient.
    progress
        Whether to show a live bar.

    Returns
    -------
    Result
        `outcome` says how the run ended, and `x` is the best point whatever it is.
    """
    with ranks_of(comm) as ranks:
        require_alike(
            ranks, options, checkpoint, method=method, jac=jac, hess=hess, hessp=hessp, tol=tol,
            precond=precond, metric=metric,
        )  # fmt: skip
        shape = Shape(x0)
        start = [shape.start(x0)]  # In a list, so that the driver holds the only reference.
        space, settings = as_space(start[0].size, metric, ranks), Options(options)
        dialect = dialect_of(method)
        if space.dimension == 0:
            raise ValueError("x0 must have at least one entry")
        translate(settings, dialect)
        box = _box(space, shape.pairs(bounds))
        hess = None if isinstance(hess, HessianUpdateStrategy) else hess  # The method has its own.
        given = _Given(fun, jac, hess, hessp, hess_sparsity, as_args(args)).flattened(shape)
        precond = shape.function(precond)
        start[0] = start[0] if box is None else box.clipped(start[0])
        joined = as_constraints(shape.constraints(constraints), start[0], box)
        if joined and metric is not None:
            raise ValueError("metric cannot be used with constraints. Give a Hessian or precond")
        if near_null is not None and (joined or ranks.is_shared):
            raise ValueError("near_null cannot be used with constraints or comm")
        is_plain = metric is None and name_of(precond) in ("auto", "none")
        if joined:
            is_small = is_plain and space.dimension <= MOST_REFITTED
            is_exact = given.has_exact_hessian and joined.have_hessians
            solver: Method[Any] = constrained_method(method, settings, is_small and not is_exact)
        else:
            is_small = is_plain and space.dimension <= FEW
            hessian = given.hessian_kind(precond, metric)
            solver = choose_method(method, hessian, box is not None, settings, is_small)
        if box is not None and isinstance(solver, InteriorPoint):
            start[0] = solver.first_x(start[0], box)
        if ranks.is_shared:
            require_distributable(solver, jac, precond, hess_sparsity)
        problem = _problem(given, start[0], space, box, joined, precond, near_null, settings)

        tolerances = tolerances_of(settings, tol, dialect, space.dimension, bool(box or joined))
        rule = partial(KktRule if joined else GradientRule, tolerances=tolerances)
        iterates, disp = Iterates(settings.flag("return_all")), _is_verbose(settings)
        observers = observers_of(
            callback, ranks, problem.objective.report, shape, gets_state=dialect == "trust-constr",
            complete=partial(fields_of, dialect, constraints=joined),
        )  # fmt: skip
        keeper = as_keeper(checkpoint, "minimize", solver, problem, start[0])
        settings.warn_of_unused(method if dialect else solver.name)
        with as_watch(problem, disp, progress, tolerances.gtol) as watch:
            result = run(solver, problem, start.pop(), rule, [watch, iterates, *observers], keeper)
            watch.finish(result)
        result.update(fields_of(dialect, result, joined))
        return shape.fields(iterates.added_to(result), *_LIKE_X)


class _Given(NamedTuple):
    """The objective and its derivatives, as the user passed them."""

    fun: Any
    jac: Any
    hess: Any
    hessp: Any
    sparsity: Any
    args: Arguments

    @property
    def has_hessian(self) -> bool:
        return any(each is not None for each in (self.hess, self.hessp, self.sparsity))

    @property
    def has_exact_hessian(self) -> bool:
        is_differenced = isinstance(self.hess, str) and self.hessp is self.sparsity is None
        return is_automatic(self.jac) or (self.has_hessian and not is_differenced)

    def hessian_kind(self, precond: Any, metric: Any) -> HessianKind:
        """A preconditioner of the user's own serves L-BFGS. One that is named needs a Hessian."""
        if self.has_hessian:
            return "given"
        if not is_automatic(self.jac) or name_of(precond) in ("user", "none"):
            return "none"
        if name_of(precond) != "auto":
            return "given"
        return "automatic" if metric is None else "none"

    def flattened(self, shape: Shape) -> "_Given":
        return self._replace(
            fun=shape.function(self.fun, shape.with_flat_gradient),
            jac=shape.function(self.jac, shape.flat),
            hess=shape.function(self.hess, shape.matrix),
            hessp=shape.function(self.hessp, shape.flat, vectors=2),
        )

    def derived(self, size: int, box: Box | None, is_constrained: bool) -> "_Given":
        """With automatic derivatives, if they were asked for."""
        if not is_automatic(self.jac):
            return self
        wants_matrix = is_constrained and self.sparsity is None
        fun, hess, hessp = by_library(
            self.jac, self.fun, self.args, self.hess, self.hessp, box, wants_matrix
        )
        if is_constrained and not self.has_hessian and size > MOST_DENSE_COLUMNS:
            hess = hessp = None
        return self._replace(fun=fun, jac=True, hess=hess, hessp=hessp)


def _box(space: Space, bounds: Any) -> Box | None:
    if space.total(bounds is None, min):
        return None
    return as_box(space, *from_pairs((None, None) if bounds is None else bounds, space.size))


def _problem(
    given: _Given, x0: Vector, space: Space, box: Box | None, constraints: Constraints | None,
    precond: Any, near_null: Any, options: Options,
) -> Problem:  # fmt: skip
    maxfun = options.number("maxfun", options.number("maxfev", math.inf))
    limits = as_limits(options, space.ranks, max(15_000, 10 * space.dimension), maxfun)
    fun, jac, hess, hessp, sparsity, args = given.derived(space.size, box, bool(constraints))
    objective = as_objective(fun, jac, args, x0, space, limits, box, options)
    hessian = as_hessian(hess, hessp, sparsity, args, objective)
    preconditioning = as_preconditioning(None if constraints else precond, space.size, near_null)
    parts = hessian, preconditioning, first_matrix(preconditioning, hessian, space), limits
    if not constraints:
        return Problem(space, objective, *parts)
    linear = Factors(as_block_preconditioner(precond, constraints))
    return KktProblem(space, Constrained(objective, constraints), *parts, linear=linear)


def _is_verbose(options: Options) -> bool:
    """`iprint` counts only where `disp` is not given."""
    iprint = options.number("iprint", 0, least=-math.inf)
    disp = options.raw("disp")
    return options.flag("verbose") or bool((iprint if disp is None else disp) > 0)
