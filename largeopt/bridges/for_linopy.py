"""Our LP and QP solver, for linopy."""

from functools import partial

import numpy as np

from largeopt.bridges.modelling import name_culprits, solve_with
from largeopt.core.extras import optional
from largeopt.core.outcome import Outcome
from largeopt.core.result import Result
from largeopt.linalg.arrays import Indices, Vector
from largeopt.lp.program import Program, refusal_of
from largeopt.typing import Foreign, Unchecked

_CONDITIONS = {
    Outcome.converged: "optimal",
    Outcome.infeasible: "infeasible",
    Outcome.unbounded: "unbounded",
    Outcome.time_limit: "time_limit",
    Outcome.iteration_limit: "iteration_limit",
    Outcome.interrupted: "user_interrupt",
}


class Solved(tuple[str, str]):
    """The status and the termination condition, as `model.solve` returns them."""

    result: Result
    reduced_costs: dict[str, Foreign]  # a `DataArray` for each variable, if the status is "ok"


def solve_linopy(model: Foreign, *, relax: bool = False, **keywords: Unchecked) -> Solved:
    """Solves a linopy model, in place of `model.solve()`. It needs the extra `linopy`.

    Parameters
    ----------
    model : linopy.Model
        An LP or a convex QP. Its solution, duals and objective value are filled in.
    relax : bool, optional
        Whether to solve an integer model's relaxation. Otherwise it is refused.
    **keywords
        `method`, `progress` and the options of `solve`.

    Returns
    -------
    tuple
        The status and the termination condition. As in linopy, a run that reaches a limit is "ok"
        too, so look at the second. The pair also has our own `result`, and the `reduced_costs` by
        variable.

    Examples
    --------
    >>> import largeopt as lo
    >>> import linopy
    >>> model = linopy.Model()
    >>> chairs = model.add_variables(0, name="chairs")
    >>> wood = model.add_constraints(2 * chairs <= 12)
    >>> model.add_objective(3 * chairs, sense="max")
    >>> print(*lo.solve_linopy(model), float(chairs.solution))
    ok optimal 6.0
    """
    linopy = optional("linopy", "linopy")
    if not isinstance(model, linopy.Model):
        hint = " For a PyPSA network, pass network.optimize.create_model()."
        raise TypeError(f"model must be a linopy Model, got {type(model).__name__}.{hint}")
    _require_continuous(model, relax)
    model.constraints.sanitize_infinities()
    matrices, parts = model.matrices, linopy.constants
    result = solve_with(_as_program(matrices, model.objective.sense), keywords)

    status = parts.Status.from_termination_condition(_CONDITIONS.get(result.outcome, "error"))
    columns, rows = matrices.vlabels, matrices.clabels
    name_culprits(
        result, partial(_name, model.constraints, rows), partial(_name, model.variables, columns)
    )
    status.legacy_status = result.message
    x, z = (_by_label(v, columns, model.variables) for v in (result.x, result.column_dual))
    y = _by_label(result.row_dual, rows, model.constraints)
    solution = parts.Solution(x, y, result.fun) if status.is_ok else parts.Solution()
    model.reset_solution()
    model.solver = None
    solved = Solved(model.assign_result(parts.Result(status, solution, solver_name="largeopt")))
    solved.result, solved.reduced_costs = result, {}
    for name, v in model.variables.items() if status.is_ok else ():
        scaled = v.labels.copy(data=z[slice(*v.range)].reshape(v.shape))
        solved.reduced_costs[name] = (scaled * v.solver_scaling / model.objective.scaling).rename(
            name
        )
    return solved


def _require_continuous(model: Foreign, relax: bool) -> None:
    if any(constraint.is_indicator for _, constraint in model.constraints.items()):
        raise ValueError("the model has indicator constraints, which are not supported")
    for kind in () if relax else ("binaries", "integers", "semi_continuous", "sos"):
        for name in getattr(model.variables, kind):
            words = {"binaries": "binary", "integers": "integer", "sos": "SOS"}
            what = f"the {words.get(kind, 'semi-continuous')} variable {name!r}"
            raise ValueError(refusal_of(what, "pass relax=True"))


def _as_program(m: Foreign, sense: Foreign) -> Program:
    may_vanish = m.vtypes == "S"
    return Program(
        m.c,
        m.A,
        np.where(m.sense == "<", -np.inf, m.b),
        np.where(m.sense == ">", np.inf, m.b),
        np.where(may_vanish, np.minimum(m.lb, 0), m.lb),
        np.where(may_vanish, np.maximum(m.ub, 0), m.ub),
        Q=m.Q,
        sense=sense,
    )


def _name(container: Foreign, labels: Indices, number: int) -> str:
    name, coordinates = container.get_label_position(int(labels[number]))
    return f"{name}[{', '.join(map(str, coordinates.values()))}]".removesuffix("[]")


def _by_label(values: Vector, labels: Indices, container: Foreign) -> Vector:
    """A masked entry has a label too, and gets NaN."""
    spread = np.full(max((item.range[1] for _, item in container.items()), default=0), np.nan)
    spread[labels] = values
    return spread
