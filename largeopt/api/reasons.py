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
    """How far each cost and each bound of an LP can move, one at a time, before the basis changes.

    Within the range of a cost, `x` stays optimal. Within that of a bound, the duals do. The two
    sides of an equation or of a fixed column move together.

    Parameters
    ----------
    program
        The LP.
    result
        Its solution at a vertex, as from `solve(program, options={"vertex": True})`, or the basis.

    Returns
    -------
    Ranges
        The arrays `c`, `row_lower`, `row_upper`, `lower` and `upper`, each with two columns.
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
    """Why an LP or a QP is infeasible: rows and bounds that cannot all hold, with none to spare.

    Parameters
    ----------
    program
        Its objective plays no part.
    time_limit
        The seconds after which `TimeoutError` is raised.

    Returns
    -------
    Conflict
        A tuple that prints by name, and is empty if the program is feasible. Each member has a
        `kind` ("row" or "column"), `number`, `name`, `side` ("lower" or "upper") and `bound`.
    """
    seconds = math.inf if time_limit is None else as_number(time_limit, "time_limit")
    return find_conflict(with_entries(program, "conflict"), Limits(time_limit=seconds))
