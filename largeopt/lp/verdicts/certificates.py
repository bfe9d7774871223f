"""Proofs that a model has no optimum, checked on the user's own model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from largeopt.core.outcome import Outcome
from largeopt.linalg.arrays import Vector, inner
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

    def checked(y: Vector) -> Certificate | None:
        duals = np.append(y, -(y @ checker.model.A))
        bounds = np.where(duals > 0, *checker.bounds)
        finite = np.isfinite(bounds)
        terms = duals[finite] * bounds[finite]
        total, leaks = float(terms.sum()), (duals * ~finite)[y.size :]
        if not (total > SIGNIFICANT * np.abs(terms).sum() and largest(leaks) <= LEAKAGE * total):
            return None
        return Certificate(y, _share(leaks, np.abs(y) @ checker.sizes))

    return _surest(checked, checker.allowed(y))


def ray(checker: Checker, d: Vector) -> Certificate | None:
    """A direction that no bound stops, along which Q is flat and the cost falls."""
    model = checker.model

    def checked(d: Vector) -> Certificate | None:
        rows, bend, fall = model.A @ d, model.curvature(d), -inner(model.c, d)
        blocked = rows * np.isfinite(np.where(rows > 0, model.row_upper, model.row_lower))
        tight = max(largest(blocked), largest(bend)) <= LEAKAGE * fall
        if not (fall > SIGNIFICANT * inner(np.abs(model.c), np.abs(d)) and tight):
            return None
        in_q = 0.0 if model.Q is None else _share(bend, abs(model.Q) @ np.abs(d))
        return Certificate(d, max(_share(blocked, checker.sizes @ np.abs(d)), in_q))

    return _surest(checked, np.where(np.isinf(np.where(d > 0, model.upper, model.lower)), d, 0.0))


def _surest(checked: Callable[[Vector], Certificate | None], v: Vector) -> Certificate | None:
    """A runaway iterate is a certificate plus small entries that belong to none."""
    v = v / (largest(v) or 1.0)
    best = checked(v)
    for digits in range(14, 3, -1):
        if best is None or best.doubt <= EXACT:
            break
        trimmed = checked(v * (np.abs(v) > 10.0**-digits))
        best = trimmed if trimmed and trimmed.doubt < best.doubt else best
    return best


def _share(part: Vector, terms: Vector) -> float:
    return largest(part / np.where(terms > 0, terms, 1.0))
