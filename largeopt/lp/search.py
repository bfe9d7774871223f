"""What every way to solve a program shares: the best point so far, the log, and the ways to end."""

import math
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from largeopt.core.history import as_table
from largeopt.core.outcome import Halt, Outcome
from largeopt.linalg.arrays import Vector
from largeopt.lp.basis import Basis
from largeopt.lp.frame import Settings, answer
from largeopt.lp.model import Model, Solution, as_minimisation, largest
from largeopt.lp.program import Program
from largeopt.lp.reports.log import Record
from largeopt.lp.verdicts.certificates import EXACT, Verdict, proof_of_infeasibility, ray
from largeopt.lp.verdicts.checks import Candidate, Checker
from largeopt.typing import Fields

FEWEST_TO_PRESOLVE = 4000  # nonzeros. With fewer, presolve takes longer than it saves.


class Search:
    """Each way to end is a `Halt`. Points and proofs are judged here, on the user's model."""

    def __init__(self, program: Program, settings: Settings) -> None:
        self.program, self.settings = program, settings
        self.sign = 1.0 if program.sense == "min" else -1.0
        self.model = as_minimisation(program, settings.ranks)
        self.checker = Checker(self.model)
        self.best: Candidate | None = None
        self.unchecked: Callable[[], Solution] | None = None  # It may be better still.
        self.feasible: Vector | None = None
        self.basis: Basis | None = None
        self.certificate: Vector | None = None
        self.doubtful: Verdict | None = None
        self.records: list[Record] = []
        self.nit = self.crossover_nit = 0
        self.method, self.factorization, self.remarks = "interior-point", "none", ""
        self.choice = ""  # Why the method is not the usual one. Every message ends with it.

    @property
    def error(self) -> float:
        return math.inf if self.best is None else self.best.errors.worst

    @property
    def repays_presolve(self) -> bool:
        is_large = self.model.A.nnz > FEWEST_TO_PRESOLVE
        return self.settings.presolve and (is_large or _has_costly_fixed_column(self.model))

    def log(self, phase: str, figures: tuple[float, ...], point: Callable[[], Vector]) -> None:
        """`figures` are those of a `Record`, from `fun` to `step`."""
        self.records.append(
            Record._make((self.nit, phase, *figures, self.settings.limits.elapsed()))
        )
        self.settings.notify(self.records[-1], point)

    def offer(self, x: Vector, y: Vector) -> None:
        candidate = self.checker.checked(x, y)
        if candidate.errors.worst < self.error:
            self.best = candidate
        if candidate.errors.primal <= self.settings.aim:
            self.feasible = candidate.solution.x

    def check_pending(self) -> None:
        if self.unchecked is not None:
            x, y, _ = self.unchecked()
            self.offer(x, y)
            self.unchecked = None

    def end_optimal(self) -> NoReturn:
        where = "" if self.basis is None else " at a vertex"
        message = f"Optimal{where}: feasibility and the duality gap hold to {self.error:.1e}."
        raise Halt(Outcome.converged, message + self.remarks)

    def end_if_infeasible(self, x: Vector, y: Vector) -> None:
        if proof := proof_of_infeasibility(self.checker, y):
            self._consider(Verdict(Outcome.infeasible, proof, x))

    def end_if_unbounded(self, direction: Vector) -> None:
        if self.feasible is not None and (proof := ray(self.checker, direction)):
            self._consider(Verdict(Outcome.unbounded, proof, self.feasible))

    def _consider(self, verdict: Verdict) -> None:
        """One that is not exact waits until every search for an optimum has failed."""
        if verdict.certificate.doubt <= EXACT:
            self.end_with(verdict)
        if not self.doubtful or verdict.certificate.doubt < self.doubtful.certificate.doubt:
            self.doubtful = verdict

    def end_with(self, verdict: Verdict) -> NoReturn:
        self.certificate, self.unchecked = verdict.certificate.vector, None
        self.best = self.checker.checked(verdict.x, np.zeros(self.model.A.shape[0]))
        messages = self.model.ranks.gathered(
            (largest(self.certificate), verdict.message(self.program))
        )
        raise Halt(verdict.outcome, max(messages)[1])

    def fields(self, halt: Halt) -> Fields:
        self.check_pending()
        m, n = self.model.A.shape
        best = self.best or self.checker.checked(np.zeros(n), np.zeros(m))
        return answer(halt, self.checker, self.sign, best, self.settings.limits) | {
            "message": halt.message + self.choice,
            "certificate": self.certificate,
            "basis": self.basis,
            "method": self.method,
            "factorization": self.factorization,
            "nit": self.nit,
            "crossover_nit": self.crossover_nit,
            "history": as_table(self.records, Record),
        }


def _has_costly_fixed_column(model: Model) -> bool:
    """Left in, it would set the scale of the duals and of the gap."""
    fixed = model.lower == model.upper
    costs = model.c[fixed] * np.maximum(np.abs(model.lower[fixed]), 1.0)
    return largest(costs) > 10 * largest(model.c[~fixed])
