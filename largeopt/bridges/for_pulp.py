"""Our LP solver, for PuLP."""

from copy import deepcopy
from itertools import chain

import numpy as np
import scipy.sparse as sp

from largeopt.bridges.modelling import STOPPED, name_culprits, numbered, solve_with
from largeopt.core.extras import optional
from largeopt.core.outcome import Outcome
from largeopt.core.result import Result
from largeopt.lp.program import Program, refusal_of
from largeopt.typing import Fields, Foreign, Unchecked

_STATUS = {
    Outcome.converged: ("LpStatusOptimal", "LpSolutionOptimal"),
    Outcome.infeasible: ("LpStatusInfeasible", "LpSolutionInfeasible"),
    Outcome.unbounded: ("LpStatusUnbounded", "LpSolutionUnbounded"),
}
_WITHOUT_EFFECT = "threads", "gapRel", "gapAbs", "warmStart", "keepFiles", "logPath"
_UNSOLVED = "LpStatusNotSolved", "LpSolutionNoSolutionFound"


def pulp_solver(*, relax: bool = False, **keywords: Unchecked) -> Foreign:
    """Makes a solver for PuLP's `LpProblem.solve`. It needs the extra `pulp`.

    Parameters
    ----------
    relax : bool, optional
        Whether to solve an integer model's relaxation. Otherwise it is refused.
    **keywords
        `method`, `progress` and the options of `solve`, or PuLP's `msg`, `timeLimit` and `mip`.

    Returns
    -------
    pulp.LpSolver
        After a solve, our own result is `problem.solverModel`. The signs of `pi`, `dj` and `slack`
        are those of PuLP's default solver, CBC. A run that is cut short is "Not Solved", and the
        variables hold its best point.

    Examples
    --------
    >>> import largeopt as lo
    >>> import pulp
    >>> problem = pulp.LpProblem("shop", pulp.LpMaximize)
    >>> chairs = problem.add_variable("chairs", 0)
    >>> problem += 3 * chairs
    >>> problem += 2 * chairs <= 12
    >>> print(pulp.LpStatus[problem.solve(lo.pulp_solver())], chairs.value())
    Optimal 6.0
    """
    base = optional("pulp", "pulp").LpSolver
    mip, msg = keywords.pop("mip", True) and not relax, keywords.pop("msg", False)
    keywords = {key: value for key, value in keywords.items() if key not in _WITHOUT_EFFECT}
    kind = type("LargeOpt", (_Interface, base), {})
    return kind(mip=mip, msg=msg, timeLimit=keywords.pop("timeLimit", None), **keywords)


class _Interface:
    """What PuLP asks of a solver."""

    name = "LARGEOPT"
    mip: bool
    msg: bool
    timeLimit: float | None
    optionsDict: Fields

    def __reduce__(self) -> tuple[Foreign, tuple[()], Fields]:
        return pulp_solver, (), vars(self)

    def copy(self) -> Foreign:
        return deepcopy(self)

    def available(self) -> bool:
        return True

    def actualSolve(self, problem: Foreign) -> int:
        import pulp

        constraints = problem.constraints()
        variables, program = _as_program(problem, constraints)
        integers = (
            f"the integer variable {v.name!r}" for v in variables if v.cat == pulp.LpInteger
        )
        sets = (f"the SOS set {name!r}" for name in (*problem.sos1, *problem.sos2))
        if self.mip and (discrete := next(chain(integers, sets), None)):
            raise ValueError(refusal_of(discrete, "use pulp_solver(relax=True)"))
        given = {"disp": self.msg, "time_limit": self.timeLimit} | self.optionsDict
        problem.solverModel = result = solve_with(program, given)
        name_culprits(result, lambda i: constraints[i].name, lambda j: variables[j].name)
        _fill_in(variables, constraints, program, result)
        problem.assignStatus(*(getattr(pulp, s) for s in _STATUS.get(result.outcome, _UNSOLVED)))
        return int(problem.status)


def _as_program(problem: Foreign, constraints: list[Foreign]) -> tuple[list[Foreign], Program]:
    """The variables in their order, and the program. Its first row is the objective for a while."""
    rows = [problem.objective, *(constraint.expr for constraint in constraints)]
    variables, places = numbered([*chain.from_iterable(rows), *problem._variables])
    values = np.fromiter(chain.from_iterable(row.values() for row in rows), float)
    starts = np.append(0, np.cumsum(list(map(len, rows))))
    matrix = sp.csr_array((values, places[: values.size], starts), (len(rows), len(variables)))

    senses = np.array([constraint.sense for constraint in constraints])
    sides = -np.array([constraint.constant for constraint in constraints], float)
    return variables, Program(
        matrix[:1].toarray()[0],
        matrix[1:],
        np.where(senses < 0, -np.inf, sides),
        np.where(senses > 0, np.inf, sides),
        [variable.lowBound for variable in variables],
        [variable.upBound for variable in variables],
        offset=problem.objective.constant,
        sense="max" if problem.sense < 0 else "min",
    )


def _fill_in(
    variables: list[Foreign], constraints: list[Foreign], program: Program, result: Result
) -> None:
    """Without a point, the values of an earlier solve are cleared."""
    sides = np.where(program.row_lower > -np.inf, program.row_lower, program.row_upper)
    x, z, y, slack = (
        part.tolist() if result.success or result.outcome in STOPPED else [None] * part.size
        for part in (result.x, result.column_dual, result.row_dual, sides - program.A @ result.x)
    )
    for variable, value, cost in zip(variables, x, z, strict=True):
        variable.varValue, variable.dj = value, cost
    for constraint, price, room in zip(constraints, y, slack, strict=True):
        constraint.pi, constraint.slack = price, room
