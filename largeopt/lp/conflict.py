"""An irreducible set of rows and bounds that cannot all hold.

Such sets are the supports of the vertices among the proofs of infeasibility (Gleeson and Ryan
1990). So one LP finds one: at a vertex, the duals of the least worst violation are such a proof.
"""

from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from largeopt.core.limits import Limits
from largeopt.core.outcome import Outcome
from largeopt.linalg.arrays import Vector, inner
from largeopt.lp.frame import ENOUGH, Route, Settings
from largeopt.lp.model import Model, as_minimisation, largest
from largeopt.lp.program import Program, column_names, row_names
from largeopt.lp.scaling import equilibration
from largeopt.lp.solver import solve_program
from largeopt.lp.verdicts.auxiliary import least_worst_violation
from largeopt.lp.verdicts.certificates import MOST_DOUBT, proof_of_infeasibility
from largeopt.lp.verdicts.checks import Checker
from largeopt.typing import Fields

ROUNDING = 1e-13  # a multiplier, beside the largest or beside its terms
WEAK = 1e-6  # Without such a member the rest can hold, but only at a huge x.
MOST_TRIES = 5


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
    (lower, upper), m = Checker(model).bounds, model.A.shape[0]
    if (crossed := np.flatnonzero(lower > upper)[:1]).size:
        places, is_lower = crossed.repeat(2), np.array([True, False])
    else:
        multipliers = _firmest_proof(model, limits)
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


def _firmest_proof(model: Model, limits: Limits) -> Vector:
    """Looks for another proof, without the weak members, for as long as there are any."""
    (rows, columns), m = equilibration(model), model.A.shape[0]
    units, bounds = np.append(1 / rows, columns), Checker(model).bounds

    def strengths(multipliers: Vector) -> Vector:
        sizes = np.abs(multipliers) * units
        return np.where(sizes > 0, sizes / (largest(sizes) or 1.0), 1.0)

    def firmness(multipliers: Vector) -> float:
        """The least of the strengths, and of how far some member must be missed."""
        used = multipliers != 0
        margin = inner(multipliers[used], np.where(multipliers > 0, *bounds)[used])
        return min(strengths(multipliers).min(), margin / (np.abs(multipliers).sum() or 1.0))

    best = last = _elementary_proof(model, units[:m], limits)
    with suppress(ArithmeticError, TimeoutError):
        for _ in range(MOST_TRIES):
            if not (is_weak := strengths(last) < WEAK).any():
                break
            lower, upper = Checker(model).bounds
            lower[is_weak & (last > 0)], upper[is_weak & (last < 0)] = -np.inf, np.inf
            model = Model(model.c, model.A, lower[:m], upper[:m], lower[m:], upper[m:])
            last = _elementary_proof(model, units[:m], limits)
            if firmness(last) > firmness(best):
                best = last
    return best


def _elementary_proof(model: Model, weights: Vector, limits: Limits) -> Vector:
    """The multipliers of the rows and then the columns, or zeros if the model is feasible."""
    (m, n), checker = model.A.shape, Checker(model)
    relaxed, rows = least_worst_violation(model, weights)
    found = _solved(relaxed, Route.quickest, limits)
    if found["basis"] is not None:
        duals = np.bincount(rows, found["row_dual"], m).astype(np.float64)
        is_significant = np.abs(duals) * weights > ROUNDING * largest(duals * weights)
        for y in duals * is_significant, duals:
            if (proof := proof_of_infeasibility(checker, y)) and proof.doubt <= MOST_DOUBT:
                return _multipliers(checker, proof.vector)
    if found["success"] and checker.checked(found["x"][:n], np.zeros(m)).errors.primal <= ENOUGH:
        return np.zeros(m + n)
    # Optimal duals may have tiny entries of the wrong sign. The row that stops the dual simplex
    # method has none, and is a vertex too.
    found = _solved(model._replace(c=np.zeros(n)), Route.simplex, limits)
    if found["outcome"] == Outcome.infeasible and found["method"] == "simplex":
        return _multipliers(checker, found["certificate"])
    raise ArithmeticError("the model is too badly scaled to tell which rows conflict")


def _solved(model: Model, route: Route, limits: Limits) -> Fields:
    found = solve_program(Program(*model[:6]), Settings(limits=limits, route=route))
    if found["outcome"] == Outcome.interrupted:
        raise KeyboardInterrupt
    is_late = found["outcome"] == Outcome.time_limit or limits.elapsed() >= limits.time_limit
    if is_late and found["basis"] is None:
        raise TimeoutError(f"the time limit of {limits.time_limit:g} s was too short")
    return found


def _multipliers(checker: Checker, y: Vector) -> Vector:
    z = -(y @ checker.model.A)
    z[np.abs(z) < ROUNDING * (np.abs(y) @ abs(checker.model.A))] = 0.0
    both = np.append(y, z)
    return np.where(np.isfinite(np.where(both > 0, *checker.bounds)), both, 0.0)
