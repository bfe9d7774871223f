"""Our methods as the `method=` of `scipy.optimize.minimize`."""

from collections.abc import Callable
from functools import partial

from largeopt.api.minimize import minimize
from largeopt.core.result import Result
from largeopt.typing import MethodLike, Unchecked

_OURS = (
    "precond",
    "metric",
    "x_scale",
    "hess_sparsity",
    "near_null",
    "state",
    "start",
    "checkpoint",
    "comm",
    "progress",
)


def scipy_method(method: MethodLike = None, **keywords: Unchecked) -> Callable[..., Result]:
    """Makes a `method` for `scipy.optimize.minimize`, and so for `basinhopping`.

    SciPy turns a `jac` that is text, such as "jax", into None before we see it.

    Parameters
    ----------
    method : str or object, optional
        As for `minimize`.
    **keywords
        The arguments that our `minimize` adds, such as `precond`. They may also stand among SciPy's
        `options`.

    Returns
    -------
    callable
        Pass it as `method`.

    Examples
    --------
    >>> import largeopt as lo
    >>> import scipy.optimize
    >>> result = scipy.optimize.minimize(lo.rosen, [-1.2, 1], method=lo.scipy_method())
    >>> print(result.outcome)
    converged
    """
    if key := next((key for key in keywords if key not in _OURS), None):
        raise TypeError(f"scipy_method takes {', '.join(_OURS)}; pass {key} to SciPy's minimize")
    return partial(_solved, method, **keywords)


def _solved(
    method: Unchecked, fun: Unchecked, x0: Unchecked, /, args: object = (), **given: Unchecked
) -> Result:
    """SciPy hands over its arguments and its options all alike."""
    keys = "jac", "hess", "hessp", "bounds", "constraints", "callback", "tol", *_OURS
    arguments = {key: given.pop(key) for key in keys if key in given}
    # For jac=True SciPy wraps the function in a cache, which would only cost a copy of each x.
    if (
        getattr(arguments.get("jac"), "__self__", None) is fun
        and type(fun).__name__ == "MemoizeJac"
    ):
        fun, arguments["jac"] = vars(fun)["fun"], True
    return minimize(fun, x0, args, method, options=given, **arguments)
