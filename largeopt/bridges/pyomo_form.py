"""A Pyomo model as a `Program`."""

from itertools import chain
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo import core
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.repn.quadratic import QuadraticRepn, QuadraticRepnVisitor
from pyomo.repn.util import OrderedVarRecorder, categorize_valid_components

from largeopt.bridges.modelling import numbered
from largeopt.lp.frame import ENOUGH
from largeopt.lp.program import SEVERAL_OBJECTIVES, Program, refusal_of
from largeopt.typing import Foreign

_NUMBERS = {int, float, np.float64, np.int64}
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
    if not (isinstance(model, BlockData) and model.parent_component().is_constructed()):
        hint = "Use create_instance() on an AbstractModel. pyomo.kernel is not supported"
        raise TypeError(
            f"model must be a ConcreteModel or a Block, got {type(model).__name__}. {hint}"
        )
    _require_known_components(model, relax)
    objectives, constraints = _active(model, core.Objective), _active(model, core.Constraint)
    if len(objectives) > 1:
        raise ValueError(SEVERAL_OBJECTIVES)
    reader = _Reader()
    cost = objectives[0].expr if objectives else 0.0
    goal = QuadraticRepn() if reader.add_plain(cost) else reader.add_general(cost)
    if goal.nonlinear is not None:
        raise ValueError(f"the objective {objectives[0].name!r} is neither linear nor quadratic")
    sides = np.array([reader.add_constraint(row) for row in constraints], float).reshape(-1, 2)

    pairs, size = goal.quadratic or {}, len(reader.variables)
    in_pairs = map(reader.visitor.var_map.__getitem__, chain.from_iterable(pairs))
    variables, places = numbered([*reader.variables, *in_pairs])
    n, entries = len(variables), (np.array(reader.values, float), places[:size], reader.starts)
    matrix = sp.csr_array(entries, (len(constraints) + 1, n))
    half = sp.csr_array((list(pairs.values()), places[size:].reshape(-1, 2).T), (n, n), float)
    for variable in () if relax else variables:
        if not variable.is_continuous():
            raise ValueError(refusal_of(f"the integer variable {variable.name!r}", HOW_TO_RELAX))
    ends = list(chain.from_iterable(map(attrgetter("bounds"), variables)))
    bounds = np.array(ends, float).reshape(-1, 2)  # None becomes NaN.
    program = Program(
        matrix[:1].toarray()[0],
        matrix[1:],
        sides[:, 0],
        sides[:, 1],
        np.fmax(bounds[:, 0], -np.inf),
        np.fmin(bounds[:, 1], np.inf),
        Q=half + half.T,
        offset=goal.constant,
        sense="max" if objectives and objectives[0].sense == core.maximize else "min",
    )
    return Form(program, variables, constraints)


class _Reader:
    """Gathers a matrix by rows."""

    def __init__(self) -> None:
        self.visitor = QuadraticRepnVisitor({}, var_recorder=OrderedVarRecorder({}, {}, None))
        self.starts, self.values, self.variables = [0], list[float](), list[Foreign]()

    def add_constraint(self, constraint: Foreign) -> tuple[float, float]:
        """Returns its floor and its ceiling."""
        lower, body, upper = constraint.to_bounded_expression(True)
        floor, ceiling = -np.inf if lower is None else lower, np.inf if upper is None else upper
        if self.add_plain(body):
            return floor, ceiling
        row = self.add_general(body)
        if row.nonlinear is not None or row.quadratic:
            raise ValueError(f"the constraint {constraint.name!r} is not linear")
        # If its variables were all fixed at an earlier answer, it holds only as well as that did.
        allowance = ENOUGH * (1 + abs(row.constant))
        if not row.linear and floor - allowance <= row.constant <= ceiling + allowance:
            return -np.inf, np.inf
        return floor - row.constant, ceiling - row.constant

    def add_general(self, expression: Foreign) -> Foreign:
        """Adds the linear part, and returns all parts."""
        parts = self.visitor.walk_expression(expression)
        self.values += parts.linear.values()
        self.variables += map(self.visitor.var_map.__getitem__, parts.linear)
        self.starts.append(len(self.values))
        return parts

    def add_plain(self, expression: Foreign) -> bool:
        """If it is a sum of numbers times unfixed variables, in a third of the visitor's time."""
        if type(expression) is not LinearExpression:
            return False
        values, variables = self.values, self.variables
        for term in expression.args:
            value, variable = term.args if type(term) is MonomialTermExpression else (1, term)
            if type(value) not in _NUMBERS or type(variable) is not VarData or variable.fixed:
                del values[self.starts[-1] :], variables[self.starts[-1] :]
                return False
            values.append(value)
            variables.append(variable)
        self.starts.append(len(values))
        return True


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
