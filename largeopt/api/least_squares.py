"""`least_squares`."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from largeopt.api.intake.bounds import from_sides
from largeopt.api.intake.callbacks import observers_of
from largeopt.api.intake.comm import ranks_of, refuse_on_ranks, require_alike
from largeopt.api.intake.complex_fit import shape_of
from largeopt.api.intake.fit import Derivatives, Fit, as_error_indices, as_prior
from largeopt.api.intake.losses import as_loss
from largeopt.api.intake.options import Options, as_number, known_name
from largeopt.api.intake.penalty import Setup, as_penalty, check_beside_penalty
from largeopt.api.intake.precond import Precond
from largeopt.api.intake.runs import as_checkpointer, as_limits
from largeopt.api.intake.shapes import Shape
from largeopt.api.intake.unknowns import as_x_scale
from largeopt.core.display import Display
from largeopt.core.driver import run
from largeopt.core.history import Printer
from largeopt.core.outcome import Outcome
from largeopt.core.problem import AnyMethod, Problem
from largeopt.core.result import Result
from largeopt.core.stopping.conditions import Tolerances
from largeopt.core.warn import warn
from largeopt.descent.descent import Descent
from largeopt.descent.quasi_newton.first_matrix import first_matrix
from largeopt.linalg.arrays import Vector
from largeopt.linalg.composite.complex_parts import is_complex
from largeopt.linalg.operators import DiagonalOperator
from largeopt.linalg.precond.kinds import Preconditioning, Unpreconditioned
from largeopt.linalg.precond.normal import AutomaticNormal
from largeopt.linalg.precond.recovering import Recovering
from largeopt.linalg.spaces.ranks import Ranks
from largeopt.lsq.gauss_newton import GaussNewton
from largeopt.lsq.levenberg import LevenbergMarquardt
from largeopt.lsq.objective import SumOfSquares
from largeopt.lsq.stopping import FitConditions
from largeopt.nonsmooth.norms import Separable
from largeopt.nonsmooth.penalties import Penalty
from largeopt.typing import (
    BoundsLike,
    Callback,
    CheckpointLike,
    Communicator,
    LossLike,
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
    loss: LossLike = "linear",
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
    penalty: Penalty | None = None,
    noise: float | None = None,
    noise_level: float | None = None,
    prior: OperatorLike | None = None,
    posterior: bool = False,
    standard_errors: bool | ArrayLike = False,
    options: OptionsLike = None,
    checkpoint: CheckpointLike = None,
    comm: Communicator | None = None,
    progress: bool = False,
) -> Result:
    """Fits a model by minimising the cost ½ Σ ρ(rᵢ(x)²), where r are the residuals.

    The arguments before `precond` are those of `scipy.optimize.least_squares`.

    Parameters
    ----------
    fun : callable
        `fun(x, *args, **kwargs)` returns r, which may be complex. Where it has no value it may
        return NaN or infinity, or raise `EvaluationFailed`.
    x0 : array_like
        The start, of any shape. Your functions and the result see that shape. If it is complex, so
        are the unknowns, which then cannot have bounds.
    jac : callable, matrix, LinearOperator or str, optional
        The Jacobian J: a constant, or a function that returns one. "jax" or "torch" derives it.
        "2-point", "3-point" and "cs" take differences, as for `minimize`. A complex J has dr =
        J·dx, or dr = Re(J·dx) if r is real.
    bounds : Bounds or (lower, upper), optional
        Nothing is evaluated outside them.
    method : str, optional
        "lm", the default, is Levenberg and Marquardt's method, and also serves "trf" and "dogbox".
        "gauss-newton" takes undamped steps with a line search. It is as quick near a solution, and
        less sure from afar.
    ftol, xtol, gtol : float, optional
        SciPy's tests, which are off by default. `gtol` replaces our stop rule, and the others add
        to it.
    x_scale : array_like or "jac", optional
        The typical size of each unknown. By default it comes from the Jacobian's columns. Those of
        an operator are not known, so give it then if the unknowns differ in size.
    loss : str or callable, optional
        ρ. "linear" is a plain sum of squares. "soft_l1", "huber", "cauchy" and "arctan" give
        outliers less weight, and a function is as in SciPy.
    f_scale : float, optional
        The size of residual beyond which the loss takes weight away.
    diff_step : array_like, optional
        The relative step of differences. By default each column's is tuned to the function.
    tr_solver, tr_options, workers : optional
        These have no effect. `precond` chooses how a step is solved for.
    jac_sparsity : matrix, optional
        The pattern of J, with which one difference serves many columns. Stored zeros count as
        entries.
    max_nfev : int, optional
        The most calls of `fun`. Like `nfev`, it leaves out those for differences.
    verbose : {0, 1, 2}, optional
        1 prints the report, and 2 also prints a line for each iteration.
    args : tuple, optional
        Further arguments of `fun` and `jac`.
    kwargs : dict, optional
        Their further keywords.
    callback, checkpoint, progress : optional
        As for `minimize`.
    precond : str, operator, callable or None, optional
        An approximate inverse of JᵀJ, in any form that `minimize` takes.
    metric : matrix or LinearOperator, optional
        The M of the inner product x·My in which steps are damped.
    penalty : L1 or TotalVariation, optional
        A term with kinks that is added to the cost.
    noise : float, optional
        δ, the norm of the noise in r. The penalty gets the weight at which ‖r‖ = τδ.
    noise_level : float, optional
        The same δ. Without a penalty, the fit stops at the first iterate with ‖r‖ ≤ τδ.
    prior : operator, matrix or array_like, optional
        A `matern_prior`, a square root L of a covariance, or standard deviations. It adds ½‖L⁻¹(x −
        x0)‖² to the cost, so each residual should be divided by its noise.
    posterior : bool, optional
        Whether the result should have a `Posterior`, for variances and samples.
    standard_errors : bool or indices, optional
        Whether the result should have them, or for which unknowns. Past 3,000 unknowns each costs a
        solve.
    options : dict, optional
        `maxiter` (10,000), `time_limit`, and `tau`, which is τ: 1.1, or 1 with a penalty.
    comm : mpi4py communicator, optional
        Each rank holds a slice of x, and any number of the residuals. Its `jac` returns their rows,
        with a column for every unknown, or a PETSc matrix.

    Returns
    -------
    Result
        Besides the fields of every `Result`, it has these.

        - `cost`, `fun` (which is r), `jac`, `grad` and `active_mask` are as in SciPy, and
          `bound_multipliers` as for `minimize`.
        - `status` is 1 for our stop rule or `gtol`; 2, 3 or 4 for `ftol`, `xtol` or both; 5 for
          `noise_level`; 0 for a limit; −2 for an interruption; and −1 for any other failure.
        - `error` is the distance from the best fit. `standard_errors` is the statistical error of
          that fit: the roots of the diagonal of s²(JᵀJ)⁻¹, with s² = 2·cost/(m − rank). An unknown
          that the data do not determine gets ∞, and one on a bound NaN. With a prior they are the
          posterior's.
        - With a penalty, `cost` includes the `penalty`, `weight` is its last weight, and
          `subproblems` says what solved the steps.
        - With a prior, `cost` includes the `prior_cost`. If the fit worked in v, where x = x0 + Lv,
          then `control` is v, and `jac` and `grad` are by v.

    Examples
    --------
    >>> import largeopt as lo
    >>> import numpy as np
    >>> t, seen = np.arange(5.0), np.array([3.0, 1.85, 1.08, 0.69, 0.40])
    >>> fit = lo.least_squares(lambda x: x[0] * np.exp(-x[1] * t) - seen, [1, 1])
    >>> print(fit.x.round(1))
    [3.  0.5]
    """
    with ranks_of(comm) as ranks:
        alike = {"jac": jac, "method": method, "loss": loss, "f_scale": f_scale, "metric": metric}
        alike |= {"ftol": ftol, "xtol": xtol, "gtol": gtol, "max_nfev": max_nfev}
        alike |= {"precond": precond, "noise_level": noise_level}
        require_alike(ranks, options, checkpoint, **alike, x_scale=isinstance(x_scale, str | None))
        _require_distributable(ranks, x0, jac, penalty, prior, posterior, standard_errors)
        shape, settings = shape_of(x0), Options(options)
        sides = from_sides(shape.sides((None, None) if bounds is None else bounds), shape.size)
        # What was given of the arguments that speak of x itself.
        on_x = {
            "bounds": bool(np.isfinite(sides[0]).any() or np.isfinite(sides[1]).any()),
            "penalty": penalty is not None,
            "x_scale": not isinstance(x_scale, str | None),
            "metric": metric is not None,
            "precond": not isinstance(precond, str | None),
            "jac_sparsity": jac_sparsity is not None,
            "diff_step": diff_step is not None,
        }
        fit = Fit(
            shape, as_prior(prior, shape, x0, on_x), Derivatives(jac, jac_sparsity, diff_step)
        )
        unknowns = fit.unknowns(x0, sides, metric, ranks)
        maxfun = math.inf if max_nfev is None else as_number(max_nfev, "max_nfev", least=1)
        limits = as_limits(settings, ranks, 10_000, maxfun, "max_nfev")
        objective = fit.objective(fun, args, kwargs, as_loss(loss, f_scale), unknowns, limits)

        asked = {"gtol": gtol, "ftol": ftol, "xtol": xtol}
        gtol, ftol, xtol = (None if v is None else as_number(v, k) for k, v in asked.items())
        tolerances = Tolerances(gtol, ftol, xtol)
        discrepancy = _discrepancy(
            noise, noise_level, settings, penalty is not None, prior is not None
        )
        added = as_penalty(penalty, shape, discrepancy)
        scales = _scales(x_scale, shape, metric, discrepancy is not None)
        objective.take_x_scale(None if x_scale is None else scales)
        choice = Precond.of(shape.function(precond), unknowns.space.size, ranks=ranks)
        setup = _setup(fit, objective, method, choice, scales, tolerances, discrepancy)
        wanted = as_error_indices(standard_errors, shape, prior is not None)
        if added:
            refused = {"posterior": bool(posterior), "standard_errors": wanted is not None}
            check_beside_penalty(
                refused, {key: on_x[key] for key in ("x_scale", "metric", "precond")}
            )
            setup, objective.is_linear = added.added_to(setup, tolerances), fit.is_linear
            objective.picks_columns = isinstance(added.norm, Separable)
        if verbose not in (0, 1, 2):
            raise ValueError(f"verbose must be 0, 1 or 2, got {verbose!r}")
        solver, problem, rule, describe = setup
        observers = observers_of(callback, ranks, describe, shape, fit.position)
        checkpointer = as_checkpointer(checkpoint, "least_squares", solver, problem, unknowns.start)
        _check_unused(tr_solver, workers)
        settings.warn_of_unused(solver.name)

        verbose, progress = (verbose, progress) if ranks.rank == 0 else (0, False)
        printer = Printer() if verbose == 2 else None
        with Display(printer, progress, limits, tolerances.gtol, verbose > 0) as display:
            result = run(solver, problem, unknowns.start, rule, [display, *observers], checkpointer)
            del result["nhev"]
            display.finish(result)
        if not result.success:
            result.status = (
                0 if result.outcome in _LIMITS else -1 - (result.outcome == "interrupted")
            )
        result.update({"penalty": 0.0} if penalty is not None and not added else {})
        return fit.finished(result, bool(posterior), wanted)


def _require_distributable(
    ranks: Ranks,
    x0: object,
    jac: object,
    penalty: object,
    prior: object,
    posterior: bool,
    errors: object,
) -> None:
    if ranks.is_shared and isinstance(jac, str | None):
        raise ValueError(f"jac={jac!r} cannot be distributed. With comm, pass the rank's rows")
    given = {"penalty": penalty is not None, "prior": prior is not None, "posterior": posterior}
    given |= {"standard_errors": errors is not False, "a complex x0": is_complex(x0)}
    refuse_on_ranks(ranks, given)


def _discrepancy(
    noise: object, level: object, options: Options, has_penalty: bool, has_prior: bool
) -> float | None:
    """τδ."""
    tau = options.number("tau", 1.0 if has_penalty else TAU, least=1)
    if noise is None and level is None:
        return None
    if noise is not None and not has_penalty:
        raise ValueError("noise chooses the weight of a penalty. To stop early, pass noise_level")
    if has_prior or (noise is not None and level is not None):
        raise ValueError("give only one of prior, noise and noise_level")
    return tau * (as_number(level, "noise_level") if noise is None else as_number(noise, "noise"))


def _setup(
    fit: Fit,
    objective: SumOfSquares,
    method: object,
    precond: Precond,
    scales: Vector | None,
    tolerances: Tolerances,
    discrepancy: float | None,
) -> Setup:
    regularising = discrepancy is not None
    solver = _method(method, scales, regularising, tolerances)
    if fit.prior and precond.name == "auto":
        preconditioning: Preconditioning = AutomaticNormal(fit.prior.preconditioning())
    else:
        preconditioning = _preconditioning(precond, scales, regularising and solver.name != "lm")
    first = first_matrix(Unpreconditioned(), objective, objective.scales)
    limits = objective.calls.limits
    problem = Problem(objective.space, objective, objective, preconditioning, first, limits)
    rule = partial(
        FitConditions,
        tolerances=tolerances,
        discrepancy=discrepancy,
        is_gtol_a_cosine=str(method).lower() == "lm",
    )
    return Setup(solver, problem, rule, fit.described)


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
    is_uneven = precond.is_shared or (scales is not None and np.ptp(scales))
    plain = Precond.of(
        DiagonalOperator(scales**2) if scales is not None and is_uneven else None, precond.size
    ).built()
    if truncated:
        return plain
    return (
        precond.built() if precond.is_shared else Recovering(lambda: AutomaticNormal(plain), False)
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


def _check_unused(tr_solver: object, workers: object) -> None:
    if tr_solver not in (None, "exact", "lsmr"):
        raise ValueError(f'tr_solver must be None, "exact" or "lsmr", got {tr_solver!r}')
    if workers not in (None, 1, map):
        message = "workers is ignored: differences are taken one after another."
        warn(message)
