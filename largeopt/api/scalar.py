"""`minimize_scalar`."""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from largeopt.api.intake.bounds import as_box, from_pairs
from largeopt.api.intake.callbacks import Iterates
from largeopt.api.intake.functions import as_args, with_args
from largeopt.api.intake.options import Options, as_number, known_name
from largeopt.api.intake.runs import as_display, as_limits
from largeopt.api.minimize import minimize
from largeopt.core.driver import run
from largeopt.core.outcome import Outcome
from largeopt.core.problem import Problem
from largeopt.core.result import Result
from largeopt.derivatives.hessians import DifferencedProducts
from largeopt.descent.quasi_newton.first_matrix import first_matrix
from largeopt.descent.scalar import GOLDEN, BracketConditions, Sectioning, ValuesOnly
from largeopt.linalg.arrays import EPS, finite_vector
from largeopt.linalg.precond.kinds import Unpreconditioned
from largeopt.linalg.spaces.ranks import ALONE
from largeopt.linalg.spaces.space import Space
from largeopt.typing import BoundsLike, OptionsLike, Unchecked, UserFunction

METHODS = "brent", "bounded", "golden", "secant", "newton"
# In one dimension the BFGS update is the secant slope.
_WITH_SLOPES = {"secant": "bfgs", "newton": "newton"}
NEAR_ZERO = 1e-11  # the absolute tolerance, relative to the first interval if that is short


def minimize_scalar(
    fun: UserFunction,
    bracket: ArrayLike | None = None,
    bounds: BoundsLike = None,
    args: object = (),
    method: str | None = None,
    tol: float | None = None,
    options: OptionsLike = None,
    *,
    jac: UserFunction | None = None,
    hess: UserFunction | None = None,
) -> Result:
    """Minimises a function of one number.

    The arguments before `jac` are those of `scipy.optimize.minimize_scalar`.

    Parameters
    ----------
    fun : callable
        `fun(x, *args)` returns f.
    bracket : sequence, optional
        Two points from which to go downhill, by default (0, 1), or three of which the middle one is
        the lowest.
    bounds : (lower, upper), optional
        Nothing is evaluated outside them.
    args : tuple, optional
        Further arguments of the functions.
    method : str, optional
        "brent", the default, fits parabolas and also serves "bounded". "golden" shrinks a bracket
        by 0.618 with each value. Both use values alone, which cannot place a minimum better than
        about the root of their rounding error. "secant" and "newton" run `minimize` from the
        bracket's second point, and have its stop rule.
    tol : float, optional
        The tolerance on x, which is relative unless the method is "bounded".
    options : dict, optional
        `maxiter`, `maxfun`, `time_limit`, `disp` and `return_all` are as for `minimize`. A bracket
        ends at a width of about `xtol * abs(x) + xatol`. Their defaults are 1.5·10⁻⁸ and 10⁻¹¹, and
        the second shrinks with a first interval under 1.
    jac, hess : callable, optional
        f′ and f″, which are otherwise differenced. With no `method`, they pick "secant" or
        "newton".

    Returns
    -------
    Result
        `x` is a number. For the methods that use values alone, `optimality` is the bracket's width.

    Examples
    --------
    >>> import largeopt as lo
    >>> result = lo.minimize_scalar(lambda x: (x - 2) ** 2 + 1, bounds=(0, 5))
    >>> print(round(result.x, 6), round(result.fun, 6))
    2.0 1.0
    """
    args = as_args(args)
    if method is None:
        method = "newton" if hess else "secant" if jac else "brent" if bounds is None else "bounded"
    name = known_name(method, METHODS)
    if name == "bounded" and bounds is None:
        raise ValueError('method "bounded" needs bounds')
    sides = from_pairs((None, None) if bounds is None else bounds, 1)
    as_box(Space(1), *sides)
    lower, upper = (side.item() for side in sides)
    points, given = _points(bracket, lower, upper), dict(Options(options).given)
    if tol is not None:
        given.setdefault("xatol" if name == "bounded" else "xtol", as_number(tol, "tol"))

    def of_a_vector(function: Unchecked, label: str) -> Unchecked:
        bound = None if function is None else with_args(function, label, args)
        return bound and (lambda x: bound(x[0]))

    value = of_a_vector(fun, "fun")
    if name in _WITH_SLOPES:
        result = minimize(
            value,
            points[1],
            method=_WITH_SLOPES[name],
            bounds=(lower, upper),
            options=given,
            jac=of_a_vector(jac, "jac"),
            hess=of_a_vector(hess, "hess"),
        )
        result.update(method=name, jac=result.jac[0])
        result.pop("hess_inv", None)
    else:
        result = _by_values(value, name, points, (lower, upper), Options(given))
    result.update(x=result.x[0], error=result.error[0], fun=np.float64(result.fun))
    if "allvecs" in result:
        result.allvecs = np.ravel(result.allvecs)
    return result


def _points(bracket: ArrayLike | None, lower: float, upper: float) -> list[float]:
    """The second is the start."""
    if bracket is None:
        if math.isfinite(upper - lower):
            return [lower + GOLDEN * (upper - lower)] * 2
        edge, inward = (upper, -1) if upper < math.inf else (lower if lower > -math.inf else 0.0, 1)
        return [edge, edge + inward * max(abs(edge), 1.0)]
    points: list[float] = finite_vector(bracket, "bracket").tolist()
    is_ordered = points in (sorted(points), sorted(points, reverse=True))
    if not (len(points) in (2, 3) and len(set(points)) == len(points) and is_ordered):
        raise ValueError(f"bracket must be two or three distinct points in order, got {points}")
    if not lower <= min(points) <= max(points) <= upper:
        raise ValueError(f"bracket must lie within the bounds, got {points}")
    return points


def _by_values(
    fun: Unchecked, name: str, points: list[float], bounds: tuple[float, float], options: Options
) -> Result:
    span = np.ptp(points) or bounds[1] - bounds[0]
    relative = options.number("xtol", math.sqrt(EPS))
    absolute = options.number("xatol", NEAR_ZERO * min(float(span), 1.0), least=1e-300)
    method = Sectioning(name, tuple(points), bounds, relative, absolute, name != "golden")
    limits = as_limits(options, ALONE, 5000, options.number("maxfun", math.inf))
    space, plain = Space(1), Unpreconditioned()
    objective = ValuesOnly(fun, None, space, limits)
    hessian = DifferencedProducts(objective)
    problem = Problem(
        space, objective, hessian, plain, first_matrix(plain, hessian, objective.scales), limits
    )
    iterates, disp = Iterates(options.flag("return_all")), options.flag("disp")
    options.warn_of_unused(name)
    rule = partial(BracketConditions, method=method)
    with as_display(problem, disp, False, None) as display:
        for x in _starts(points, bounds):
            result = run(method, problem, np.array([x]), rule, [display, iterates])
            if result.history.size or result.outcome != Outcome.evaluation_failed:
                break
        else:
            result.message = (
                "The function fails at every first guess. Give a bracket where it is defined."
            )
        result.error = np.array([result.optimality])
        display.finish(result)
    return iterates.added_to(result)


def _starts(points: list[float], bounds: tuple[float, float]) -> list[float]:
    """The usual start, and others for a function that fails there."""
    low, high = bounds if math.isfinite(bounds[1] - bounds[0]) else (min(points), max(points))
    others = (low + share * (high - low) for share in (1 - GOLDEN, 0.1, 0.9))
    return list(dict.fromkeys([points[1], *points, *others]))
