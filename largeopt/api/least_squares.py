"""`least_squares`."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from largeopt.api.intake.bounds import from_sides
from largeopt.api.intake.callbacks import observers_of
from largeopt.api.intake.functions import as_jacobian, as_pattern, unpacked, with_args
from largeopt.api.intake.options import Options, as_number, known_name
from largeopt.api.intake.precond import Precond
from largeopt.api.intake.runs import CheckpointLike, as_checkpointer, as_limits
from largeopt.api.intake.shapes import Shape, raveled
from largeopt.api.intake.unknowns import Unknowns, as_x_scale
from largeopt.core.display import Display
from largeopt.core.driver import run
from largeopt.core.history import Printer
from largeopt.core.outcome import Outcome
from largeopt.core.problem import AnyMethod, Problem
from largeopt.core.result import Result
from largeopt.core.stopping.conditions import Tolerances
from largeopt.derivatives.automatic import differentiated, is_automatic
from largeopt.descent.descent import Descent
from largeopt.descent.quasi_newton.first_matrix import first_matrix
from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.operators import DiagonalOperator
from largeopt.linalg.precond.kinds import Preconditioning, Unpreconditioned
from largeopt.linalg.precond.normal import AutomaticNormal
from largeopt.linalg.precond.recovering import Recovering
from largeopt.linalg.spaces.ranks import ALONE
from largeopt.lsq.gauss_newton import GaussNewton
from largeopt.lsq.levenberg import LevenbergMarquardt
from largeopt.lsq.losses import LOSSES, Loss
from largeopt.lsq.objective import SumOfSquares
from largeopt.lsq.stopping import FitConditions
from largeopt.lsq.uncertainty import MOST_ERRORS, errors_of
from largeopt.typing import (
    BoundsLike,
    Callback,
    Fields,
    MatrixLike,
    OperatorLike,
    OperatorSource,
    OptionsLike,
    Unchecked,
    UserFunction,
)

METHODS = "lm", "gauss-newton", "trf", "dogbox"
TAU = 1.1
_LIMITS = Outcome.iteration_limit, Outcome.evaluation_limit, Outcome.time_limit


def least_squares(
    fun: UserFunction,
    x0: ArrayLike,
    jac: OperatorSource = "2-point",
    bounds: BoundsLike = (-np.inf, np.inf),
    method: str | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    x_scale: ArrayLike | str | None = None,
    loss: str | Callable[[Vector], Unchecked] = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: OptionsLike = None,
    jac_sparsity: MatrixLike | None = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: object = (),
    kwargs: Mapping[str, Unchecked] | None = None,
    callback: Callback | None = None,
    workers: Unchecked = None,
    *,
    precond: OperatorSource = "auto",
    metric: OperatorLike | None = None,
    noise_level: float | None = None,
    standard_errors: bool | ArrayLike = False,
    options: OptionsLike = None,
    checkpoint: CheckpointLike = None,
    progress: bool = False,
) -> Result:
    """Minimises ½ Σ ρ(rᵢ(x)²). The arguments are those of `scipy.optimize.least_squares`.

    Parameters
    ----------
    fun
        `fun(x, *args, **kwargs)` returns the residuals r. Where it has none it may return NaN or
        infinity, or raise `EvaluationFailed`.
    x0
        The start, of any shape. The functions and the result see that shape.
    jac
        A function that returns a dense or sparse matrix or a `LinearOperator`, or a constant one.
        Or "jax" or "torch". Or "2-point", "3-point" or "cs": differences, which `jac_sparsity`
        makes cheap.
    bounds
        A `Bounds`, or (lower bounds, upper bounds). Nothing is evaluated outside them.
    method
        "lm", the default, which also serves "trf" and "dogbox"; or "gauss-newton".
    ftol, xtol, gtol
        SciPy's tests. Without `gtol` the stop rule is free of units.
    x_scale
        The typical size of each unknown. By default it is taken from the Jacobian.
    tr_solver, tr_options, workers
        These have no effect. `precond` chooses how a step is solved for.
    precond
        An approximate inverse of JᵀJ, in any form that `minimize` takes.
    metric
        The matrix M of the inner product in which steps are damped.
    noise_level
        δ, the norm of the noise in r. The fit stops at the first iterate with ‖r‖ ≤ τδ.
    standard_errors
        True, or the indices of the unknowns whose `standard_errors` the result should have.
    options
        `maxiter`, `time_limit`, and `tau` (1.1).
    checkpoint, progress
        As for `minimize`.

    Returns
    -------
    Result
        `outcome` says how the run ended, and `x` is the best point whatever it is.
    """
    shape = Shape(x0)
    unknowns, settings = Unknowns(x0, shape, metric), Options(options)
    if bounds is not None:
        unknowns.bound(*from_sides(shape.sides(bounds), shape.size))
    start, space, box, size = unknowns.start, unknowns.space, unknowns.box, shape.size
    fun, jac = shape.function(fun, raveled), shape.function(jac, shape.matrix)
    maxfun = math.inf if max_nfev is None else as_number(max_nfev, "max_nfev", least=1)
    limits = as_limits(settings, ALONE, 10_000, maxfun, "max_nfev")
    bind = partial(with_args, args=unpacked(args), kwargs=kwargs)
    residuals = bind(fun, "fun")
    if is_automatic(jac):
        derived = differentiated(
            jac, residuals, "fun", as_pattern(jac_sparsity, "jac_sparsity"), box
        )
        residuals, jac, bind = derived.values, derived.jacobian, partial(with_args, args=())
    jacobian = as_jacobian(jac, jac_sparsity, shape.flat(diff_step), bind, start, box)
    objective = SumOfSquares(residuals, jacobian, _loss(loss, f_scale), space, limits, box)

    tau, regularising = settings.number("tau", TAU, least=1), noise_level is not None
    discrepancy = tau * as_number(noise_level, "noise_level") if regularising else None
    asked = {"gtol": gtol, "ftol": ftol, "xtol": xtol}
    gtol, ftol, xtol = (None if v is None else as_number(v, k) for k, v in asked.items())
    tolerances = Tolerances(gtol, ftol, xtol)
    scales = _scales(x_scale, shape, metric, regularising)
    objective.take_x_scale(None if x_scale is None else scales)
    solver = _method(method, scales, regularising, tolerances)
    choice = Precond.of(shape.function(precond), size)
    preconditioning = _preconditioning(choice, scales, regularising and solver.name != "lm")
    first = first_matrix(Unpreconditioned(), objective, objective.scales)
    problem = Problem(space, objective, objective, preconditioning, first, limits)
    wanted = _error_indices(standard_errors, size)
    if verbose not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, got {verbose!r}")
    observers = observers_of(callback, ALONE, _described, shape)
    checkpointer = as_checkpointer(checkpoint, "least_squares", solver, problem, start)
    _check_unused(tr_solver, workers)
    settings.warn_of_unused(solver.name)

    rule = partial(
        FitConditions,
        tolerances=tolerances,
        discrepancy=discrepancy,
        is_gtol_a_cosine=str(method).lower() == "lm",
    )
    with Display(
        Printer() if verbose == 2 else None, progress, limits, gtol, verbose > 0
    ) as display:
        result = run(solver, problem, start, rule, [display, *observers], checkpointer)
        del result["nhev"]
        display.finish(result)
    if not result.success:
        result.status = 0 if result.outcome in _LIMITS else -1 - (result.outcome == "interrupted")
    if wanted is not None:
        result.standard_errors = errors_of(result, wanted, jacobian)
    return shape.fields(
        result, "x", "error", "grad", "active_mask", "bound_multipliers", "standard_errors"
    )


def _method(
    method: object, scales: Vector | None, regularising: bool, asked: Tolerances
) -> AnyMethod:
    if method is not None and known_name(method, METHODS) == "gauss-newton":
        return Descent(GaussNewton(regularising, asked))
    return LevenbergMarquardt(scales=scales, regularising=regularising, asked=asked)


def _preconditioning(precond: Precond, scales: Vector | None, truncated: bool) -> Preconditioning:
    """A `truncated` CG regularises only if it works in the user's own norm."""
    if precond.name != "auto":
        return precond.built(is_symmetric=False)
    uneven = DiagonalOperator(scales**2) if scales is not None and np.ptp(scales) else None
    plain = Precond.of(uneven, precond.size).built()
    return plain if truncated else Recovering(lambda: AutomaticNormal(plain), False)


def _loss(loss: Unchecked, f_scale: float) -> Loss | None:
    if not (callable(loss) or (isinstance(loss, str) and loss in ("linear", *LOSSES))):
        names = ", ".join(f'"{name}"' for name in ("linear", *LOSSES))
        raise ValueError(f"loss must be a function or one of {names}; got {loss!r}")
    if loss == "linear":
        return None
    return Loss(
        loss if callable(loss) else LOSSES[loss], as_number(f_scale, "f_scale", 1e-150, 1e150)
    )


def _scales(x_scale: object, shape: Shape, metric: object, regularising: bool) -> Vector | None:
    """Scaling by the Jacobian would magnify the noise in the unknowns that the data hardly see."""
    if x_scale is None:
        return np.ones(shape.size) if regularising else None
    if isinstance(x_scale, str):
        if x_scale != "jac":
            raise ValueError(f'x_scale must be "jac" or positive numbers, got {x_scale!r}')
        if metric is None:
            return None
    return as_x_scale(x_scale, shape, metric)


def _error_indices(wanted: Unchecked, size: int) -> Indices | None:
    if isinstance(wanted, bool | np.bool_ | None):
        if wanted and size > MOST_ERRORS:
            raise ValueError(
                f"past {MOST_ERRORS:,} unknowns each standard error costs a solve. Pass the "
                "indices of those that you want as standard_errors"
            )
        return np.arange(size) if wanted else None
    try:
        return np.atleast_1d(np.arange(size)[wanted if np.ndim(wanted) == 0 else list(wanted)])
    except IndexError as error:
        raise ValueError(f"standard_errors must be True or indices into x: {error}") from None


def _described(point: Unchecked) -> Fields:
    return {"fun": point.details.residuals.values.copy(), "cost": point.f, "grad": point.g.copy()}


def _check_unused(tr_solver: object, workers: object) -> None:
    if tr_solver not in (None, "exact", "lsmr"):
        raise ValueError(f'tr_solver must be None, "exact" or "lsmr", got {tr_solver!r}')
    if workers not in (None, 1, map):
        message = "workers is ignored: differences are taken one after another."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
