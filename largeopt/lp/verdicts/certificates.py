"""Proofs that a model has no optimum, checked on the user's own model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from largeopt.core.outcome import Outcome
from largeopt.linalg.arrays import Vector
from largeopt.linalg.operators import as_operator, row_sizes
from largeopt.linalg.spaces.ranks import ALONE, Ranks
from largeopt.lp.model import largest
from largeopt.lp.program import Program, column_names, row_names
from largeopt.lp.verdicts.checks import Checker

LEAKAGE = 1e-7  # The share of a certificate's sum that may meet an infinite bound.
SIGNIFICANT = 1e-12  # A certificate's sum, relative to its terms.
EXACT = 1e-14  # A doubt this small is rounding.
MOST_DOUBT = 1e-9  # in a certificate that is accepted for want of anything better


class Certificate(NamedTuple):
    """It would be exact if the entries of A and Q changed by the share `doubt`.

    One that leaks at all rules out only the solutions up to some size, and a model of compound
    growth has its solution beyond that. There the doubt is 1.
    """

    vector: Vector
    doubt: float


class Verdict(NamedTuple):
    outcome: Outcome
    certificate: Certificate
    x: Vector

    def message(self, program: Program) -> str:
        weights, doubt = np.abs(self.certificate.vector), self.certificate.doubt
        caveat = f" The proof holds to a relative {doubt:.0e} in A." if doubt > EXACT else ""
        if not weights.size:  # This rank has no columns.
            return ""
        if self.outcome == Outcome.unbounded:
            return (
                "The model is unbounded: from the feasible x, the objective improves for ever "
                f"along `certificate`. Column {column_names(program)[int(weights.argmax())]} moves "
                f"most, and may lack a bound.{caveat}"
            )
        names, heaviest = row_names(program), np.argsort(-weights, kind="stable")[:3]
        return (
            "The model is infeasible. `certificate` weights rows that cannot all hold; the "
            f"heaviest: {', '.join(names[i] for i in heaviest if weights[i] > 1e-6)}.{caveat}"
        )


def proof_of_infeasibility(checker: Checker, y: Vector) -> Certificate | None:
    """Farkas: with z = −Aᵀy, every x has y·Ax + z·x = 0, yet the bounds make that positive."""
    model, ranks = checker.model, checker.model.ranks

    def checked(y: Vector) -> Certificate | None:
        z = -model.transposed_times(y)
        bounds = np.where(z > 0, model.lower, model.upper)
        leaks, by_row = z * np.isinf(bounds), np.where(y > 0, model.row_lower, model.row_upper)
        total, terms = _finite_sum(y, by_row) + ranks.merged(_finite_sum(z, bounds))
        if not (total > SIGNIFICANT * terms and _largest(leaks, ranks) <= LEAKAGE * total):
            return None
        return Certificate(y, _share(leaks, row_sizes(as_operator(model.A.T, "A"), y), ranks))

    return _surest(checked, checker.allowed(y), ALONE)


def ray(checker: Checker, d: Vector) -> Certificate | None:
    """A direction that no bound stops, along which Q is flat and the cost falls."""
    model, ranks = checker.model, checker.model.ranks

    def checked(d: Vector) -> Certificate | None:
        rise, terms = ranks.merged(_finite_sum(d, model.c))
        if not -rise > SIGNIFICANT * terms:
            return None
        rows, bend = model.times(d), model.curvature(d)
        blocked = rows * np.isfinite(np.where(rows > 0, model.row_upper, model.row_lower))
        if not max(largest(blocked), _largest(bend, ranks)) <= -LEAKAGE * rise:
            return None
        doubt = _share(blocked, ranks.summed(row_sizes(as_operator(model.A, "A"), d)), ALONE)
        if model.Q is not None:
            doubt = max(doubt, _share(bend, row_sizes(as_operator(model.Q, "Q"), d), ranks))
        return Certificate(d, doubt)

    is_open = np.isinf(np.where(d > 0, model.upper, model.lower))
    return _surest(checked, np.where(is_open, d, 0.0), ranks)


def _surest(
    checked: Callable[[Vector], Certificate | None], v: Vector, ranks: Ranks
) -> Certificate | None:
    """A runaway iterate is a certificate plus small entries that belong to none."""
    v = v / (_largest(v, ranks) or 1.0)
    best = checked(v)
    for digits in range(14, 3, -1):
        if best is None or best.doubt <= EXACT:
            break
        trimmed = checked(v * (np.abs(v) > 10.0**-digits))
        best = trimmed if trimmed and trimmed.doubt < best.doubt else best
    return best


def _finite_sum(weights: Vector, values: Vector) -> Vector:
    """The weighted sum of the values that are finite, and the total size of its terms."""
    terms = weights * np.where(np.isfinite(values), values, 0.0)
    return np.array([terms.sum(), np.abs(terms).sum()])


def _largest(v: Vector, ranks: Ranks) -> float:
    return ranks.merged(largest(v), np.maximum)


def _share(part: Vector, terms: Vector, ranks: Ranks) -> float:
    return _largest(part / np.where(terms > 0, terms, 1.0), ranks)
