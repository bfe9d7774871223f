"""A Pyomo model as a `Program`."""

from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo import core
from pyomo.repn.quadratic import QuadraticRepnVisitor
from pyomo.repn.util import OrderedVarRecorder, categorize_valid_components

from largeopt.lp.program import SEVERAL_OBJECTIVES, Program, refusal_of
from largeopt.typing import Foreign

HOW_TO_RELAX = "pass relax=True to solve"
_HARMLESS = {
    core.Block,
    core.Var,
    core.Param,
    core.Set,
    core.RangeSet,
    core.Suffix,
    core.Expression,
}


class Form(NamedTuple):
    program: Program
    variables: list[Foreign]
    constraints: list[Foreign]


def form_of(model: Foreign, relax: bool) -> Form:
    _require_known_components(model, relax)
    objectives, constraints = _active(model, core.Objective), _active(model, core.Constraint)
    if len(objectives) > 1:
        raise ValueError(SEVERAL_OBJECTIVES)
    visitor = QuadraticRepnVisitor({}, var_recorder=OrderedVarRecorder({}, {}, None))
    goal = visitor.walk_expression(objectives[0].expr if objectives else 0.0)
    if goal.nonlinear is not None:
        raise ValueError(f"the objective {objectives[0].name!r} is neither linear nor quadratic")
    rows, floors, ceilings = [goal.linear], [], []
    for constraint in constraints:
        lower, body, upper = constraint.to_bounded_expression(True)
        row = visitor.walk_expression(body)
        if row.nonlinear is not None or row.quadratic:
            raise ValueError(f"the constraint {constraint.name!r} is not linear")
        rows.append(row.linear)
        floors.append(-np.inf if lower is None else lower - row.constant)
        ceilings.append(np.inf if upper is None else upper - row.constant)

    # The visitor knows a variable by its id.
    pairs, size = goal.quadratic or {}, sum(map(len, rows))
    ids = np.fromiter(chain(*rows, *pairs), np.uint64, size + 2 * len(pairs))
    used, places = _numbered(ids)
    variables, n = [visitor.var_map[key] for key in used], len(used)
    values = np.fromiter(chain.from_iterable(map(dict.values, rows)), float, size)
    starts = np.append(0, np.cumsum(list(map(len, rows))))
    matrix = sp.csr_array((values, places[:size], starts), (len(rows), n))
    half = sp.csr_array((list(pairs.values()), places[size:].reshape(-1, 2).T), (n, n), float)
    for variable in () if relax else variables:
        if not variable.is_continuous():
            raise ValueError(refusal_of(f"the integer variable {variable.name!r}", HOW_TO_RELAX))
    bounds = [variable.bounds for variable in variables]
    program = Program(
        matrix[:1].toarray()[0],
        matrix[1:],
        np.array(floors, float),
        np.array(ceilings, float),
        [lower for lower, _ in bounds],
        [upper for _, upper in bounds],
        Q=half + half.T,
        offset=goal.constant,
        sense="max" if objectives and objectives[0].sense == core.maximize else "min",
    )
    return Form(program, variables, constraints)


def _numbered(ids: Foreign) -> tuple[list[int], Foreign]:
    """The distinct ids in the order in which they first come, and the place of each among them."""
    distinct, firsts, places = np.unique(ids, return_index=True, return_inverse=True)
    order = firsts.argsort()
    return distinct[order].tolist(), order.argsort()[places]


def _active(model: Foreign, kind: type) -> list[Foreign]:
    return list(model.component_data_objects(kind, active=True))


def _require_known_components(model: Foreign, relax: bool) -> None:
    """Such as a disjunction, which would otherwise be left out unnoticed."""
    wanted = {core.Objective, core.Constraint}
    _, others = categorize_valid_components(model, active=True, valid=_HARMLESS, targets=wanted)
    for kind, components in others.items():
        if kind is core.SOSConstraint and not relax:
            raise ValueError(refusal_of(f"the SOS set {components[0].name!r}", HOW_TO_RELAX))
        if kind is not core.SOSConstraint and kind.__name__ not in ("Port", "ExternalFunction"):
            raise ValueError(f"{components[0].name!r} is a {kind.__name__}, which is not supported")
