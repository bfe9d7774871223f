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
    """A `method=` for `scipy.optimize.minimize`, and so for `basinhopping`.

    `method` is as for our `minimize`, and `keywords` are the arguments that it adds, such as
    `precond`. Those may also stand among SciPy's `options`.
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
