"""`ranging` and `conflict`."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from largeopt.api.intake.basis import checked_basis
from largeopt.api.intake.options import as_number
from largeopt.core.limits import Limits
from largeopt.core.result import Result
from largeopt.linalg.arrays import Matrix
from largeopt.lp.basis import Basis
from largeopt.lp.conflict import Conflict, find_conflict
from largeopt.lp.frame import ENOUGH
from largeopt.lp.model import as_minimisation
from largeopt.lp.program import Program, with_entries
from largeopt.lp.simplex.ranges import ranges
from largeopt.lp.simplex.state import BasicSolution


class Ranges(NamedTuple):
    """For each entry of the program's vector of the same name, the least and the most it can be."""

    c: Matrix
    row_lower: Matrix
    row_upper: Matrix
    lower: Matrix
    upper: Matrix


def ranging(program: Program, result: Result | Basis) -> Ranges:
    """Finds how far each cost and bound of an LP can move, one at a time, with the same basis.

    Within the range of a cost, `x` stays optimal. Within that of a bound, the duals do. A
    degenerate vertex has several bases, so `x` may stay optimal beyond the ranges of one. This
    takes a solve with the basis for every row and column.

    Parameters
    ----------
    program : Program
        The LP.
    result : Result or Basis
        Its solution at a vertex, or the basis of that.

    Returns
    -------
    Ranges
        It has `c`, `row_lower`, `row_upper`, `lower` and `upper`. Each has the least and the most
        for every entry of the program's vector of that name. The two sides of an equation or a
        fixed column move together. A bound that does not hold may move as far as the present value.

    Examples
    --------
    The plan holds as long as a table earns between 0 and 6.

    >>> import largeopt as lo
    >>> program = lo.Program([3, 5], [[1, 2]], row_upper=12, upper=[6, None], sense="max")
    >>> result = lo.solve(program, options={"vertex": True})
    >>> print(lo.ranging(program, result).c[1])
    [0. 6.]
    """
    program = with_entries(program, "ranging")
    if program.Q is not None:
        raise ValueError("ranging is only for LPs, and this program has a Q")
    basis = result.get("basis") if isinstance(result, Mapping) else result
    if not isinstance(basis, Basis):
        raise ValueError(
            'result has no basis. It needs an optimum that was found with options={"vertex": True}'
        )
    basis, (m, n) = checked_basis(basis, "the basis"), program.A.shape
    if (basis.rows.size, basis.columns.size) != (m, n):
        raise ValueError(
            f"result has {basis.rows.size} rows and {basis.columns.size} columns, but the program "
            f"has {m} and {n}"
        )
    with np.errstate(all="ignore"):
        state = BasicSolution(as_minimisation(program))
        state.start_from(basis)
        if not max(state.recompute()) <= ENOUGH:
            raise ValueError("result is not optimal for this program. If that changed, solve again")
        costs, lowers, uppers = (part + 0.0 for part in ranges(state))
    costs = costs[:n] if program.sense == "min" else 0.0 - costs[:n, ::-1]
    return Ranges(costs, lowers[n:], uppers[n:], lowers[:n], uppers[:n])


def conflict(program: Program, *, time_limit: float | None = None) -> Conflict:
    """Says why an LP or a QP is infeasible, by rows and bounds that cannot all hold.

    Without any one of them, the rest can. A model may have several conflicts, so mend one and ask
    again. This one is not always the smallest. It forgives less than `solve`, and may find a
    conflict in a model that can be met to within `tol`.

    Parameters
    ----------
    program : Program
        The model. Its objective plays no part.
    time_limit : float, optional
        The most seconds.

    Returns
    -------
    Conflict
        A tuple that prints by name, and is empty if the program is feasible. Each member has a
        `kind` ("row" or "column"), its `number` among those, a `name`, a `side` ("lower" or
        "upper") and the `bound`.

    Raises
    ------
    TimeoutError
        At the time limit.
    ArithmeticError
        If rounding hides the answer.

    Examples
    --------
    >>> import largeopt as lo
    >>> program = lo.Program([1], [[1]], row_lower=3, upper=2, row_names=["need"])
    >>> print(lo.conflict(program))
    These cannot all hold, though without any one of them the rest can:
      row need >= 3
      column C0 <= 2
    """
    seconds = math.inf if time_limit is None else as_number(time_limit, "time_limit")
    return find_conflict(with_entries(program, "conflict"), Limits(time_limit=seconds))
