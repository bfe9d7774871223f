"""A problem in Ipopt's form, with Ipopt's options and statuses, solved by `minimize`."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeWarning

from largeopt.api.minimize import minimize
from largeopt.core.outcome import Outcome
from largeopt.core.result import Result
from largeopt.linalg.arrays import Vector
from largeopt.typing import Callback, Fields, SparseMatrix, Unchecked

INFINITE = 1e19  # Ipopt takes a bound of this size for none.

STATUSES = {
    Outcome.converged: (0, "Solve_Succeeded"),
    Outcome.infeasible: (2, "Infeasible_Problem_Detected"),
    Outcome.stalled: (3, "Search_Direction_Becomes_Too_Small"),
    Outcome.unbounded: (4, "Diverging_Iterates"),
    Outcome.interrupted: (5, "User_Requested_Stop"),
    Outcome.iteration_limit: (-1, "Maximum_Iterations_Exceeded"),
    Outcome.evaluation_limit: (-1, "Maximum_Iterations_Exceeded"),
    Outcome.numerical_error: (-3, "Error_In_Step_Computation"),
    Outcome.bad_derivative: (-3, "Error_In_Step_Computation"),
    Outcome.time_limit: (-4, "Maximum_CpuTime_Exceeded"),
    Outcome.evaluation_failed: (-13, "Invalid_Number_Detected"),
}
_RENAMED = {
    "max_iter": "maxiter",
    "maxiter": "maxiter",
    "max_cpu_time": "time_limit",
    "max_wall_time": "time_limit",
}
_ALWAYS_SO = {"mu_strategy": "adaptive", "sb": "yes", "nlp_scaling_method": "user-scaling"}
MOST_DENSE = 100  # rows or columns
PRINTS_FROM = 5  # the `print_level` at which Ipopt shows its iterations
LOOSE = 1e-7  # The default rule is about as strict as any smaller `tol`, and is free of units.


class Settings(NamedTuple):
    options: Fields  # of `minimize`
    tol: float | None
    uses_hessian: bool
    sign: float = 1.0  # of `obj_scaling_factor`. A negative one maximises.

    @classmethod
    def of(cls, given: Mapping[Unchecked, Unchecked]) -> "Settings":
        """It warns of those that have no meaning here."""
        left = {_text(key): _text(value) for key, value in given.items()}
        options = {ours: left.pop(key) for key, ours in _RENAMED.items() if key in left}
        level = left.pop("print_level", left.pop("disp", 0))
        options["disp"] = level is True or level >= PRINTS_FROM
        tol, kind = left.pop("tol", None), left.pop("hessian_approximation", "exact")
        sign = float(np.copysign(1.0, left.pop("obj_scaling_factor", 1.0)))
        left.pop("warm_start_init_point", None)  # Multipliers that are given are always used.
        if unknown := [key for key, value in left.items() if _ALWAYS_SO.get(key) != value]:
            message = f"These options of Ipopt have no meaning here: {', '.join(unknown)}."
            warnings.warn(message, OptimizeWarning, stacklevel=4)
        return cls(options, tol if tol and tol > LOOSE else None, kind != "limited-memory", sign)


def _text(value: Unchecked) -> Unchecked:
    return value.decode() if isinstance(value, bytes) else value


class IpoptForm(NamedTuple):
    """`hessian(x, y, weight)` is that of weight·f + y·g, whole."""

    fun: Callable[[Vector], Unchecked]
    gradient: Callable[[Vector], Unchecked]
    rows: Callable[[Vector], Unchecked]
    jacobian: Callable[[Vector], SparseMatrix]
    hessian: Callable[[Vector, Vector, float], SparseMatrix] | None
    bounds: tuple[Vector, Vector]
    row_bounds: tuple[Vector, Vector]

    def solved(
        self,
        x0: Vector,
        duals: tuple[Vector, Vector],
        settings: Settings,
        callback: Callback | None = None,
        x_scale: Vector | None = None,
    ) -> tuple[Result, Vector, Vector, Vector]:
        """The result, g, and the duals of g and of x. Those are positive at an upper bound.
        The result is that of minimising `sign`·f."""
        hessian, m = self.hessian if settings.uses_hessian else None, self.row_bounds[0].size
        sign = settings.sign
        own = None if hessian is None else lambda x: hessian(x, np.zeros(m), sign)
        constraints = []
        if m:
            curvature = None if hessian is None else lambda x, y: hessian(x, y, 0.0)
            sides = map(unbounded, self.row_bounds)
            constraints = [NonlinearConstraint(self.rows, *sides, self.jacobian, curvature)]
        is_warm = duals[0].any() or duals[1].any()
        result = minimize(
            lambda x: sign * self.fun(x),
            x0,
            jac=lambda x: sign * self.gradient(x),
            hess=own,
            bounds=Bounds(*map(unbounded, self.bounds)),
            constraints=constraints,
            tol=settings.tol,
            callback=callback,
            options=settings.options,
            x_scale=x_scale,
            start={"multipliers": [-duals[0]], "bound_multipliers": -duals[1]} if is_warm else None,
        )
        return result, *values_and_duals(result, m)


def values_and_duals(result: Result, m: int) -> tuple[Vector, Vector, Vector]:
    """Duals that a failure has left unknown are zero, so that they can start the next solve."""
    g, y = (next(iter(result.get(key, [])), np.full(m, np.nan))[:m] for key in ("constr", "v"))
    return g, np.nan_to_num(y), np.nan_to_num(-result.get("bound_multipliers", 0 * result.x))


def unbounded(side: Vector) -> Vector:
    return np.where(np.abs(side) >= INFINITE, np.copysign(np.inf, side), side)


class Pattern:
    """Makes matrices from their values in the order of these places. Repeated places add up. With
    `mirrors`, they are one triangle of a symmetric matrix."""

    def __init__(
        self, places: Unchecked, shape: tuple[int, int], name: str, mirrors: bool = False
    ) -> None:
        i, j = (np.asarray(part, np.int64).ravel() for part in places)
        self.shape, self.name, self.count, self.source = shape, name, i.size, np.arange(i.size)
        if i.size != j.size or ((i < 0) | (j < 0) | (i >= shape[0]) | (j >= shape[1])).any():
            raise ValueError(f"the structure of {name} must be rows and columns within {shape}")
        if mirrors:
            off = np.flatnonzero(i != j)
            i, j, self.source = (
                np.append(i, j[off]),
                np.append(j, i[off]),
                np.append(self.source, off),
            )
        keys, self.slots = np.unique(i * shape[1] + j, return_inverse=True)
        self.blank = sp.csr_array((np.ones(keys.size), np.divmod(keys, shape[1])), shape)

    def matrix(self, values: Unchecked) -> Unchecked:
        """A small one is dense, which is the quicker."""
        values, blank = np.asarray(values, float).ravel(), self.blank
        if values.size != self.count:
            raise ValueError(f"{self.name} must return {self.count} values, got {values.size}")
        data = np.bincount(self.slots, values[self.source], blank.nnz).astype(float, copy=False)
        matrix = sp.csr_array((data, blank.indices, blank.indptr), self.shape)
        return matrix.toarray() if max(self.shape) <= MOST_DENSE else matrix
