"""cyipopt's interface, on our solver: `import largeopt.ipopt as cyipopt`."""

from collections.abc import Mapping
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from largeopt.api.minimize import minimize
from largeopt.bridges.ipopt_form import (
    STATUSES,
    IpoptForm,
    Pattern,
    Settings,
    unbounded,
    values_and_duals,
)
from largeopt.core.point import EvaluationFailed
from largeopt.core.result import Result
from largeopt.linalg.arrays import Vector, as_vector
from largeopt.typing import (
    BoundsLike,
    Callback,
    ConstraintsLike,
    Fields,
    GradientLike,
    OptionsLike,
    Unchecked,
    UserFunction,
)

__all__ = ["CyIpoptEvaluationError", "Problem", "minimize_ipopt"]

CyIpoptEvaluationError = EvaluationFailed


class Problem:
    """cyipopt's `Problem`: minimise objective(x), with lb ≤ x ≤ ub and cl ≤ constraints(x) ≤ cu.

    Parameters
    ----------
    n, m : int
        The numbers of unknowns and of constraints.
    problem_obj : object, optional
        It has the methods `objective` and `gradient`, and if m > 0 `constraints` and `jacobian`. It
        may have `jacobianstructure`, `hessian`, `hessianstructure` and `intermediate`. A subclass
        may have them in its place. `intermediate` gets the iteration, the objective and the two
        infeasibilities, and its other arguments are zero.
    lb, ub, cl, cu : array_like, optional
        The bounds on x and on the constraints.

    Examples
    --------
    >>> import largeopt.ipopt as cyipopt
    >>> class Bowl:
    ...     def objective(self, x):
    ...         return x @ x
    ...
    ...     def gradient(self, x):
    ...         return 2 * x
    >>> problem = cyipopt.Problem(2, 0, Bowl(), lb=[1, 2])
    >>> problem.add_option("max_iter", 50)
    >>> x, info = problem.solve([5, 5])
    >>> print(info["status"], x.round(5))
    0 [1. 2.]
    """

    def __init__(
        self,
        n: int,
        m: int,
        problem_obj: object = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
        cl: ArrayLike | None = None,
        cu: ArrayLike | None = None,
    ) -> None:
        self.__model, self.__shape = self if problem_obj is None else problem_obj, (m, n)
        for name in ("objective", "gradient", "constraints", "jacobian")[: 4 if m else 2]:
            if not callable(getattr(self.__model, name, None)):
                raise ValueError(f"the problem needs a method {name}")
        if m and cl is None and cu is None:
            raise ValueError("with constraints, give cl or cu")
        self.__bounds = _side(lb, "lb", n, -np.inf), _side(ub, "ub", n, np.inf)
        self.__row_bounds = _side(cl, "cl", m, -np.inf), _side(cu, "cu", m, np.inf)
        self.__options: Fields = {}
        self.__sign = 1.0
        self.__now: Result | None = None
        self.__x_scale: Vector | None = None

    def add_option(self, keyword: str | bytes, val: object) -> None:
        """Sets one of Ipopt's options. One that has no meaning here warns, and has no effect.

        Parameters
        ----------
        keyword : str
            Its name.
        val : object
            Its value.
        """
        self.__options[keyword.decode() if isinstance(keyword, bytes) else keyword] = val

    def set_problem_scaling(
        self,
        obj_scaling: float = 1.0,
        x_scaling: ArrayLike | None = None,
        g_scaling: ArrayLike | None = None,
    ) -> None:
        """Says in what units the problem is best solved.

        Parameters
        ----------
        obj_scaling : float, optional
            Only its sign counts. A negative one maximises.
        x_scaling : array_like, optional
            The factor that brings each unknown to a size of about 1.
        g_scaling : array_like, optional
            It has no effect, since the rows are scaled anyway.
        """
        self.__sign = -1.0 if obj_scaling < 0 else 1.0
        if x_scaling is not None:
            self.__x_scale = 1 / as_vector(x_scaling, "x_scaling", self.__shape[1])

    def close(self) -> None:
        """There is nothing to free."""

    addOption, setProblemScaling = add_option, set_problem_scaling

    def solve(
        self, x: ArrayLike, lagrange: ArrayLike = (), zl: ArrayLike = (), zu: ArrayLike = ()
    ) -> tuple[Vector, Fields]:
        """Solves the problem.

        Parameters
        ----------
        x : array_like
            The start.
        lagrange, zl, zu : array_like, optional
            The multipliers of the constraints and of the lower and upper bounds, for a warm start.

        Returns
        -------
        tuple
            x, and cyipopt's `info`, with Ipopt's `status` and signs. It also has our own `result`.
        """
        m, n = self.__shape
        duals = (
            _side(lagrange, "lagrange", m, 0.0),
            _side(zu, "zu", n, 0.0) - _side(zl, "zl", n, 0.0),
        )
        settings = Settings.of(self.__options)
        settings = settings._replace(sign=settings.sign * self.__sign)
        watcher = self.__watch if hasattr(self.__model, "intermediate") else None
        result, g, y, z = self.__form(settings).solved(
            as_vector(x, "x", n), duals, settings, watcher, self.__x_scale
        )
        return result.x, _info(result, g, y, z) | {"obj_val": settings.sign * result.fun}

    def get_current_iterate(self, scaled: bool = False) -> Fields | None:
        """Gives the present point, inside `intermediate`.

        Parameters
        ----------
        scaled : bool, optional
            It has no effect.

        Returns
        -------
        dict or None
            It has cyipopt's keys. Outside `intermediate` it is None.
        """
        if (now := self.__now) is None:
            return None
        return _iterate(now.x, *values_and_duals(now, self.__shape[0]))

    def get_current_violations(self, scaled: bool = False) -> Fields | None:
        """Gives the present errors in the optimality conditions, inside `intermediate`.

        Parameters
        ----------
        scaled : bool, optional
            It has no effect.

        Returns
        -------
        dict or None
            It has cyipopt's keys. Outside `intermediate` it is None.
        """
        if (now := self.__now) is None:
            return None
        g, y, z = values_and_duals(now, self.__shape[0])
        (lb, ub), (cl, cu), x = self.__bounds, self.__row_bounds, now.x
        return {
            "x_L_violation": np.maximum(lb - x, 0.0),
            "x_U_violation": np.maximum(x - ub, 0.0),
            "compl_x_L": np.where(z < 0, lb - x, 0.0) * z,
            "compl_x_U": np.where(z > 0, ub - x, 0.0) * z,
            "grad_lag_x": now.get("lagrangian_grad", now.jac + z),
            "g_violation": np.abs(g - np.clip(g, cl, cu)),
            "compl_g": np.nan_to_num(np.where(y > 0, cu, cl) - g, neginf=0.0, posinf=0.0) * y,
        }

    def __watch(self, intermediate_result: Result) -> None:
        """What belongs to the inside of Ipopt's algorithm is given as zero."""
        model: Unchecked = self.__model
        self.__now = now = intermediate_result
        errors = now.get("violation", 0.0), now.optimality
        try:
            if model.intermediate(0, now.nit, now.fun, *errors, *[0.0] * 5, 0) in (False, 0):
                raise StopIteration
        finally:
            self.__now = None

    def __form(self, settings: Settings) -> IpoptForm:
        model: Unchecked = self.__model
        (m, n), hessian = self.__shape, None
        places: Unchecked = (
            getattr(model, "jacobianstructure", lambda: np.indices((m, n)))() if m else ([], [])
        )
        in_jacobian = Pattern(places, (m, n), "jacobian")
        if settings.uses_hessian and hasattr(model, "hessian"):
            places = getattr(model, "hessianstructure", lambda: np.tril_indices(n))()
            in_hessian = Pattern(places, (n, n), "hessian", mirrors=True)

            def hessian(x: Vector, y: Vector, weight: float) -> Unchecked:
                return in_hessian.matrix(model.hessian(x, y, weight))

        return IpoptForm(
            model.objective,
            lambda x: np.ravel(model.gradient(x)),
            lambda x: np.ravel(model.constraints(x)),
            lambda x: in_jacobian.matrix(model.jacobian(x)),
            hessian,
            self.__bounds,
            self.__row_bounds,
        )


def _side(values: ArrayLike | None, name: str, size: int, absent: float) -> Vector:
    if values is None or not np.size(values):
        return np.full(size, absent)
    return as_vector([absent if v is None else v for v in np.ravel(values)], name, size)


def _iterate(x: Vector, g: Vector, y: Vector, z: Vector) -> Fields:
    return {"x": x, "g": g, "mult_g": y, "mult_x_L": (-z).clip(0), "mult_x_U": z.clip(0)}


def _info(result: Result, g: Vector, y: Vector, z: Vector) -> Fields:
    return _iterate(result.x, g, y, z) | {
        "obj_val": result.fun,
        "status": STATUSES[result.outcome][0],
        "status_msg": result.message.encode(),
        "result": result,
    }


def minimize_ipopt(
    fun: UserFunction,
    x0: ArrayLike,
    args: object = (),
    kwargs: OptionsLike = None,
    method: str | None = None,
    jac: GradientLike = None,
    hess: UserFunction | None = None,
    hessp: UserFunction | None = None,
    bounds: BoundsLike = None,
    constraints: ConstraintsLike = (),
    tol: float | None = None,
    callback: Callback | None = None,
    options: OptionsLike = None,
) -> Result:
    """cyipopt's `minimize_ipopt`, which is `largeopt.minimize` with Ipopt's options and status.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, tol, callback
        As for `largeopt.minimize`.
    kwargs : dict, optional
        Further keywords of the functions.
    method : str, optional
        One of the methods of `largeopt.minimize`. The options are then that method's.
    options : dict, optional
        Ipopt's options.

    Returns
    -------
    Result
        `status` is Ipopt's, and `info` is cyipopt's.

    Examples
    --------
    >>> import largeopt.ipopt as cyipopt
    >>> disc = {"type": "ineq", "fun": lambda x: 2 - x @ x}
    >>> result = cyipopt.minimize_ipopt(sum, [1, 0], constraints=disc, options={"max_iter": 50})
    >>> print(result.status, result.x.round(4))
    0 [-1. -1.]
    """
    settings = Settings(dict(options or {}), tol, True)
    if method is None:
        settings = Settings.of({"tol": tol, **settings.options})
    if settings.sign < 0:
        raise ValueError("a negative obj_scaling_factor needs Problem. Or else minimise -fun")
    fun, jac, hess, hessp = (_with_keywords(each, kwargs) for each in (fun, jac, hess, hessp))
    hess, hessp = (hess, hessp) if settings.uses_hessian else (None, None)
    is_one = isinstance(constraints, Mapping) or hasattr(constraints, "lb")
    given: Unchecked = [constraints] if is_one else constraints or []
    parts = [_constraint(each) if isinstance(each, Mapping) else each for each in given if each]
    found = minimize(
        fun,
        x0,
        args,
        method,
        jac,
        hess,
        hessp,
        _box(bounds),
        parts,
        settings.tol,
        callback,
        settings.options,
    )
    g, y = (np.concatenate([[], *found.get(key, [])[: len(parts)]]) for key in ("constr", "v"))
    info = _info(found, g, y, -found.get("bound_multipliers", 0 * found.x))
    x = found.x if np.ndim(x0) else found.x[0]
    return Result(found, x=x, status=info["status"], info=info)


def _with_keywords(function: Unchecked, keywords: OptionsLike) -> Unchecked:
    return partial(function, **keywords) if keywords and callable(function) else function


def _box(bounds: Unchecked) -> Bounds | None:
    if bounds is None:
        return None
    lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else zip(*bounds, strict=True)
    sides = (
        _side(lower, "bounds", np.size(lower), -np.inf),
        _side(upper, "bounds", np.size(upper), np.inf),
    )
    return Bounds(*map(unbounded, sides))


def _constraint(given: Mapping[str, Unchecked]) -> Fields:
    """cyipopt's dict may have `kwargs`, and `jac=True` if `fun` returns the Jacobian too."""
    own = {key: _with_keywords(value, given.get("kwargs")) for key, value in given.items()}
    own.pop("kwargs", None)
    if own.get("jac") is True:
        both, args = own["fun"], own.get("args", ())
        at = lru_cache(1)(lambda x: both(np.frombuffer(x).copy(), *args))
        own |= {"fun": lambda x, *_: at(x.tobytes())[0], "jac": lambda x, *_: at(x.tobytes())[1]}
    return own
