"""Ipopt with MUMPS on its defaults, through ipyopt."""

from collections.abc import Callable
from typing import Any

import numpy as np

SUCCESSES = 0, 1  # solved, and solved to an acceptable level

# The rows and columns of a matrix's entries, and a function that gives their values.
Entries = tuple[tuple[Any, Any], Callable[..., Any]]


def solve(
    fun: Any,
    grad: Any,
    x0: Any,
    bounds: Any,
    rows: Any,
    row_bounds: Any,
    jacobian: Entries,
    hessian: Entries | None,
) -> tuple[Any, int]:
    """x and the status. `hessian` is the Lagrangian's lower triangle, from x, y and f's weight."""
    import ipyopt

    first = np.zeros(1, int), np.zeros(1, int)
    if len(row_bounds[0]) == 0:  # An idle row spares ipyopt empty arrays.
        rows, row_bounds, jacobian = lambda x: x[:1], ([-np.inf], [np.inf]), (first, lambda x: 1.0)
        if hessian is not None:
            hessian = hessian[0], lambda x, y, weight, of=hessian[1]: of(x, y[:0], weight)
    options = {"print_level": 0, "sb": "yes"}
    if hessian is None:
        hessian, options["hessian_approximation"] = (first, None), "limited-memory"
    solver = ipyopt.Problem(
        x0.size,
        *(np.array(side, float) for side in bounds),
        len(row_bounds[0]),
        *(np.array(side, float) for side in row_bounds),
        *(tuple(part.astype(int) for part in places) for places, _ in (jacobian, hessian)),
        lambda x: float(fun(x)),
        *map(_into, (grad, rows, jacobian[1], hessian[1])),
        ipopt_options=options,
    )
    x, _, status = solver.solve(x0.copy())
    return x, status


def _into(function: Any) -> Any:
    def fill(*arguments: Any) -> Any:
        arguments[-1][:] = function(*arguments[:-1])
        return arguments[-1]

    return fill
