"""The search for an optimum of a program, or for a proof that it has none."""

import math
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from largeopt.core.history import as_table
from largeopt.core.outcome import Halt, Outcome
from largeopt.linalg.arrays import Vector
from largeopt.lp.frame import Candidate, Settings, answer, checked, until_halted
from largeopt.lp.interior.path import Attempt, Iterate, follow_path
from largeopt.lp.interior.start import Scales
from largeopt.lp.model import Model, Solution, as_minimisation, largest
from largeopt.lp.program import Program, column_names, row_names
from largeopt.lp.reports.log import Record
from largeopt.lp.verdicts import auxiliary
from largeopt.lp.verdicts.certificates import (
    EXACT,
    MOST_DOUBT,
    Verdict,
    proof_of_infeasibility,
    ray,
)
from largeopt.lp.verdicts.checks import Checker, Errors
from largeopt.lp.verdicts.convexity import DOUBLE, SIX_DIGITS, is_semidefinite
from largeopt.typing import Fields

LAST_TRIES = 3  # iterations that may fail to improve on an answer that is good enough
NEARLY_SOLVED = 1e-4
FEWEST_TO_PRESOLVE = 4000  # nonzeros. With fewer, presolve takes longer than it saves.
EXHAUSTED = 1e-13  # An auxiliary LP solved this well has no more to give.


def solve_program(program: Program, settings: Settings) -> Fields:
    """The fields of the result. Raises `ValueError` if the objective is not convex."""
    search = _Search(program, settings)
    return until_halted(search.run, search.fields)


def _has_costly_fixed_column(model: Model) -> bool:
    """Left in, it would set the scale of the duals and of the gap."""
    fixed = model.lower == model.upper
    costs = model.c[fixed] * np.maximum(np.abs(model.lower[fixed]), 1.0)
    return largest(costs) > 10 * largest(model.c[~fixed])


class _Search:
    """Each way to end is a `Halt`."""

    def __init__(self, program: Program, settings: Settings) -> None:
        self.program, self.settings = program, settings
        self.sign = 1.0 if program.sense == "min" else -1.0
        self.model = as_minimisation(program)
        self.checker = Checker(self.model)
        self.best: Candidate | None = None
        self.unchecked: Iterate | None = None
        self.feasible: Vector | None = None
        self.certificate: Vector | None = None
        self.doubtful: Verdict | None = None
        self.least_scaled_error, self.caveat = math.inf, ""
        self.records: list[Record] = []
        self.nit, self.factorization = 0, "none"

    def run(self) -> NoReturn:
        self._require_ordered_bounds()
        self._require_convex()
        presolve = self.settings.presolve
        worthwhile = self.model.A.nnz > FEWEST_TO_PRESOLVE or _has_costly_fixed_column(self.model)
        attempts = [
            Attempt(presolve and worthwhile),
            Attempt(presolve, 1e-12, 1e6),
            Attempt(presolve, reach=Scales(1e10, 1e3)),
            Attempt(False, 1e-8, 1e2),
            Attempt(presolve, reach=Scales(1e8, 1e8)),
        ]
        diagnosed = False
        for attempt in attempts:
            self._optimise(attempt)
            if not diagnosed and (self._error > NEARLY_SOLVED or attempt is attempts[-1]):
                self._diagnose()
                diagnosed = True
        if self.doubtful and self.doubtful.certificate.doubt <= MOST_DOUBT:
            self._end_with(self.doubtful)
        error = max(self._error, self.least_scaled_error)
        raise Halt(
            Outcome.stalled if error < NEARLY_SOLVED else Outcome.numerical_error,
            f"The errors, as given or once scaled, would not fall below {error:.1e}, and nothing "
            "proves that there is no optimum. The model may be nearly infeasible or badly scaled: "
            "check its largest and smallest numbers.",
        )

    def _require_ordered_bounds(self) -> None:
        p = self.program
        for kind, names, lower, upper in (
            ("row", row_names, p.row_lower, p.row_upper),
            ("column", column_names, p.lower, p.upper),
        ):
            for k in np.flatnonzero(lower > upper)[:1]:
                m, n = self.model.A.shape
                excess = Errors(float((lower[k] - upper[k]) / (1 + abs(upper[k]))), 0.0, 0.0)
                self.best = checked(self.checker, np.zeros(n), np.zeros(m))._replace(errors=excess)
                raise Halt(
                    Outcome.infeasible,
                    f"The model is infeasible: {kind} {k} ({names(p)[k]}) has the lower bound "
                    f"{lower[k]:g}, which is above its upper bound {upper[k]:g}.",
                )

    def _require_convex(self) -> None:
        model = self.model
        free = model.lower < model.upper
        if model.Q is None or is_semidefinite(quadratic := model.Q[free][:, free], DOUBLE):
            return
        self.caveat = " Q is convex only to six digits, so a distant point may be better."
        if not is_semidefinite(quadratic, SIX_DIGITS):
            kind = "positive" if self.sign > 0 else "negative"
            raise ValueError(
                f"The program is not convex: to {self.program.sense}imise, Q must be {kind} "
                "semidefinite, and it is not."
            )

    def _iterates(self, phase: str, model: Model, attempt: Attempt) -> Iterator[Iterate]:
        """The path, with the log and the limits kept."""
        limits, sign = self.settings.limits, self.sign if model is self.model else 1.0
        for count, iterate in enumerate(follow_path(model, attempt, limits)):
            self.nit += count > 0
            if model is self.model or self.factorization == "none":
                self.factorization = iterate.factorization
            now = iterate.progress
            errors = now.error, now.primal, now.dual, now.gap
            fun, time = sign * now.objective, limits.elapsed()
            self.records.append(Record(self.nit, phase, fun, *errors, iterate.step, time))
            self.settings.notify(self.records[-1], iterate.x)
            yield iterate
            limits.check_iterations(self.nit)

    def _optimise(self, attempt: Attempt) -> None:
        aim, enough = self.settings.aim, self.settings.enough
        least, tries, acceptable = math.inf, 0, False
        inside: Iterate | None = None  # the first that looked feasible
        for iterate in self._iterates("optimum", self.model, attempt):
            error = iterate.progress.error
            if error < least:
                least, self.unchecked = error, iterate
            before = self._error
            if error <= 10 * aim or (error <= enough and error > least):
                self._check_pending()
                acceptable = self._error <= enough
            tries += acceptable and not self._error < before / 2
            if acceptable and ((self._error <= 10 * aim and error <= aim) or tries >= LAST_TRIES):
                break
            if iterate.progress.diverging:
                self._try_as_certificate(iterate.solution(), inside)
                inside = None
            elif iterate.progress.primal <= aim and inside is None:
                inside = iterate
        self._check_pending()
        self.least_scaled_error = min(self.least_scaled_error, least)
        if max(least, self._error) <= enough:
            if solution := iterate.polished():
                self._offer(solution.x, solution.y)
            message = f"Optimal: feasibility and the duality gap hold to {self._error:.1e}."
            raise Halt(Outcome.converged, message + self.caveat)

    @property
    def _error(self) -> float:
        return math.inf if self.best is None else self.best.errors.worst

    def _check_pending(self) -> None:
        if self.unchecked is not None:
            x, y, _ = self.unchecked.solution()
            self._offer(x, y)
            self.unchecked = None

    def _offer(self, x: Vector, y: Vector) -> None:
        candidate = checked(self.checker, x, y)
        if candidate.errors.worst < self._error:
            self.best = candidate
        if candidate.errors.primal <= self.settings.aim:
            self.feasible = candidate.solution.x

    def _try_as_certificate(self, solution: Solution, inside: Iterate | None) -> None:
        """Iterates that run away do so along a certificate."""
        if inside is not None:
            self._offer(*inside.solution()[:2])
        self._end_if_infeasible(solution)
        self._end_if_unbounded(solution.x)

    def _diagnose(self) -> None:
        attempts = [Attempt(self.settings.presolve), Attempt(False, 1e-12, 1e2)]
        for attempt in attempts:
            if self.feasible is None:
                self._seek_feasibility(attempt)
        for attempt in attempts:
            if self.feasible is not None:
                self._seek_ray(attempt)

    def _seek_feasibility(self, attempt: Attempt) -> None:
        model, n = auxiliary.least_violation(self.model), self.model.c.size
        for iterate in self._iterates("feasibility", model, attempt):
            if min(iterate.progress.primal, iterate.progress.dual) < NEARLY_SOLVED:
                x, y, z = iterate.solution()
                if iterate.progress.error < NEARLY_SOLVED:
                    self._end_if_infeasible(Solution(x[:n], y, z[:n]))
                self._offer(x[:n], np.zeros_like(y))
            if self.feasible is not None or iterate.progress.error < EXHAUSTED:
                return

    def _seek_ray(self, attempt: Attempt) -> None:
        for iterate in self._iterates("ray", auxiliary.steepest_ray(self.model), attempt):
            if iterate.progress.primal < NEARLY_SOLVED:
                self._end_if_unbounded(iterate.solution().x)
            if iterate.progress.error < EXHAUSTED:
                return

    def _end_if_infeasible(self, solution: Solution) -> None:
        if proof := proof_of_infeasibility(self.checker, solution.y):
            self._consider(Verdict(Outcome.infeasible, proof, solution.x))

    def _end_if_unbounded(self, direction: Vector) -> None:
        if self.feasible is not None and (proof := ray(self.checker, direction)):
            self._consider(Verdict(Outcome.unbounded, proof, self.feasible))

    def _consider(self, verdict: Verdict) -> None:
        """One that is not exact waits until every search for an optimum has failed."""
        if verdict.certificate.doubt <= EXACT:
            self._end_with(verdict)
        if not self.doubtful or verdict.certificate.doubt < self.doubtful.certificate.doubt:
            self.doubtful = verdict

    def _end_with(self, verdict: Verdict) -> None:
        self.certificate = verdict.certificate.vector
        self.best, self.unchecked = (
            checked(self.checker, verdict.x, np.zeros(self.model.A.shape[0])),
            None,
        )
        raise Halt(verdict.outcome, verdict.message(self.program))

    def fields(self, halt: Halt) -> Fields:
        self._check_pending()
        m, n = self.model.A.shape
        best = self.best or checked(self.checker, np.zeros(n), np.zeros(m))
        return answer(halt, self.checker, self.sign, best, self.settings.limits) | {
            "certificate": self.certificate,
            "method": "interior-point",
            "factorization": self.factorization,
            "nit": self.nit,
            "history": as_table(self.records, Record),
        }
