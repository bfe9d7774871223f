"""An irreducible set of rows and bounds that cannot all hold.

Such sets are the supports of the vertices among the proofs of infeasibility (Gleeson and Ryan
1990). So one LP finds one: at a vertex, the duals of the least worst violation are such a proof.
"""

from typing import Literal, NamedTuple

import numpy as np

from largeopt.core.limits import Limits
from largeopt.core.outcome import Outcome
from largeopt.linalg.arrays import Vector
from largeopt.lp.frame import ENOUGH, Route, Settings
from largeopt.lp.model import Model, as_minimisation, largest
from largeopt.lp.program import Program, column_names, row_names
from largeopt.lp.scaling import equilibration
from largeopt.lp.solver import solve_program
from largeopt.lp.verdicts.auxiliary import least_worst_violation
from largeopt.lp.verdicts.certificates import MOST_DOUBT, proof_of_infeasibility
from largeopt.lp.verdicts.checks import Checker

ROUNDING = 1e-11  # a multiplier, beside the largest or beside its terms


class Member(NamedTuple):
    kind: Literal["row", "column"]
    number: int
    name: str
    side: Literal["lower", "upper"]
    bound: float

    def __str__(self) -> str:
        relation = ">=" if self.side == "lower" else "<="
        return f"{self.kind} {self.name} {relation} {self.bound + 0.0:.12g}"


class Conflict(tuple[Member, ...]):
    """Its members cannot all hold, but without any one the rest can. It is empty if all is well."""

    def __repr__(self) -> str:
        if not self:
            return "No conflict: the rows and bounds can all hold."
        heading = "These cannot all hold, though without any one of them the rest can:"
        return "\n  ".join([heading if len(self) > 1 else "This cannot hold:", *map(str, self)])


def find_conflict(program: Program, limits: Limits) -> Conflict:
    model = as_minimisation(program)._replace(Q=None)
    checker, m = Checker(model), model.A.shape[0]
    lower, upper = checker.bounds
    if (crossed := np.flatnonzero(lower > upper)[:1]).size:
        places, is_lower = crossed.repeat(2), np.array([True, False])
    else:
        multipliers = _elementary_proof(model, checker, limits)
        places = np.flatnonzero(multipliers)
        is_lower = multipliers[places] > 0
    names = row_names(program) + column_names(program)
    return Conflict(
        Member(
            "row" if k < m else "column",
            k if k < m else k - m,
            names[k],
            "lower" if from_below else "upper",
            float((lower if from_below else upper)[k]),
        )
        for k, from_below in zip(places.tolist(), is_lower, strict=True)
    )


def _elementary_proof(model: Model, checker: Checker, limits: Limits) -> Vector:
    """The multipliers of the rows and then the columns, or zeros if the model is feasible."""
    (m, n), weights = model.A.shape, 1 / equilibration(model)[0]
    relaxed, rows = least_worst_violation(model, weights)
    found = solve_program(Program(*relaxed[:6]), Settings(limits=limits, route=Route.quickest))
    if found["outcome"] == Outcome.interrupted:
        raise KeyboardInterrupt
    if found["basis"] is not None:
        y = np.bincount(rows, found["row_dual"], m).astype(np.float64)
        y[np.abs(y) * weights < ROUNDING * largest(y * weights)] = 0.0
        proof = proof_of_infeasibility(checker, y)
        if proof and proof.doubt <= MOST_DOUBT:
            y = proof.vector
            z = -(y @ model.A)
            is_rounding = np.abs(z) < ROUNDING * (np.abs(y) @ checker.sizes)
            z[is_rounding | (found["basis"].columns[:n] == "basic")] = 0.0
            multipliers = np.append(y, z)
            return multipliers * np.isfinite(np.where(multipliers > 0, *checker.bounds))
    if found["success"] and checker.checked(found["x"][:n], np.zeros(m)).errors.primal <= ENOUGH:
        return np.zeros(m + n)
    if limits.elapsed() >= limits.time_limit or found["outcome"] == Outcome.time_limit:
        raise TimeoutError(f"the time limit of {limits.time_limit:g} s was too short")
    raise ArithmeticError("the model is too badly scaled to tell which rows conflict")
