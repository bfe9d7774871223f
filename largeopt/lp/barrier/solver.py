"""A barrier method on a `Program`: its sides as Ax ≤ b, a start inside, and the checks."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np
import scipy.sparse as sp

from largeopt.core.history import as_table
from largeopt.core.outcome import Halt, Outcome
from largeopt.linalg.arrays import Vector
from largeopt.linalg.factor import Breakdown
from largeopt.lp.barrier.function import Interior, Polyhedron
from largeopt.lp.barrier.paths import NoCentre, Stage, centring, long_step, short_step
from largeopt.lp.frame import Settings, answer, until_halted
from largeopt.lp.model import as_minimisation, largest
from largeopt.lp.program import Program, column_names, row_names
from largeopt.lp.verdicts.certificates import MOST_DOUBT, Verdict, proof_of_infeasibility
from largeopt.lp.verdicts.checks import Candidate, Checker
from largeopt.typing import Fields

USE_DEFAULT = 'Use the default method, "interior-point", which has no such limit.'
RADII = 1e2, 1e6, 1e10  # of the boxes in which a start is sought, relative to the data
THINNEST = 1e-11  # interior, relative to the data
AT_CENTRE = 1e-9  # local norm of the Newton step


class Record(NamedTuple):
    nit: int
    phase: str  # what is sought: "interior", "centre" or "optimum"
    fun: float
    optimality: float  # the local norm of the Newton step
    eta: float
    gap: float
    time: float

    def __str__(self) -> str:
        head = f"{'iter':>6} {'seeking':>9} {'objective':>18} {'norm':>9} {'eta':>9} {'gap':>9}\n"
        return head * (self.nit == 0) + "{:6d} {:>9} {:18.10e} {:9.2e} {:9.2e} {:9.2e}".format(
            *self
        )


@dataclass(frozen=True)
class Barrier:
    name: str  # "short-step", "long-step" or "analytic-center"
    growth: float = 20.0
    keep_path: bool = False


def solve_by_barrier(program: Program, method: Barrier, settings: Settings) -> Fields:
    """The fields of the result. Raises `ValueError` if the program is not of the form."""
    _require_inequalities(program, method.name)
    run = _Run(program, method, settings)
    return until_halted(run.solve, run.fields, settings.limits)


def _require_inequalities(p: Program, name: str) -> None:
    causes = ["this one is quadratic"] if p.Q is not None and p.Q.nnz else []
    causes += [
        f"row {row_names(p)[i]} is an equality"
        for i in np.flatnonzero(p.row_lower >= p.row_upper)[:1]
    ]
    causes += [
        f"column {column_names(p)[j]} is fixed" for j in np.flatnonzero(p.lower >= p.upper)[:1]
    ]
    if causes:
        raise ValueError(
            f'"{name}" takes LPs with inequalities only, and {causes[0]}. {USE_DEFAULT}'
        )


class _Run:
    def __init__(self, program: Program, method: Barrier, settings: Settings) -> None:
        self.program, self.method, self.settings = program, method, settings
        self.model = model = as_minimisation(program)
        self.checker, self.sign = Checker(model), 1.0 if program.sense == "min" else -1.0
        # Each finite side of a row or a column becomes one inequality.
        sides = np.append(self.checker.bounds[1], -self.checker.bounds[0])
        each, finite = sp.eye_array(sides.size // 2), np.isfinite(sides)
        self.picks = sp.vstack([each, -each], "csr")[finite]
        self.A = self.picks @ sp.vstack([model.A, sp.eye_array(model.c.size)], "csr")
        self.b = sides[finite]
        self.x, self.duals, self.gap = np.zeros(model.c.size), np.zeros(self.b.size), math.inf
        self.records: list[Record] = []
        self.path: list[Vector] = []
        self.certificate: Vector | None = None
        self.factorization, self.first_gap = "none", 0.0

    def solve(self) -> NoReturn:
        c, centre_only = self.model.c, self.method.name == "analytic-center"
        try:
            start = self._interior_start()
            if centre_only:
                self._walk(centring(start, c, 0.0, AT_CENTRE))
                if Interior(start.region, self.x).is_singular():  # The region holds a line.
                    raise NoCentre
                raise Halt(Outcome.converged, "The barrier's Newton step is negligible at x.")
            if not c.any():
                self.gap = 0.0
            elif self.method.name == "short-step":
                self._walk(short_step(start, c))
            else:
                self._walk(long_step(start, c, self.method.growth))
        except NoCentre:
            if centre_only:
                raise Halt(
                    Outcome.unbounded, "The region is unbounded, so it has no centre."
                ) from None
            cause = "There is no central path: the LP is unbounded, or its optima are."
            raise Halt(Outcome.stalled, f"{cause} {USE_DEFAULT}") from None
        except Breakdown as breakdown:
            if not self._is_within(self.settings.enough):
                raise Halt(
                    Outcome.numerical_error, f"It broke down: {breakdown}. {USE_DEFAULT}"
                ) from None
        if (error := self._judged()[1].worst) > self.settings.enough:
            raise Halt(Outcome.stalled, f"The checks of x hold only to {error:.1e}. {USE_DEFAULT}")
        raise Halt(Outcome.converged, f"Optimal: the objective is proven within {self.gap:.1e}.")

    def _is_within(self, tolerance: float) -> bool:
        size = min(abs(self.model.objective(self.x)), abs(float(self.model.c @ self.x)))
        return self.gap <= tolerance * (min(1.0, 1e-3 * self.first_gap) + size) < math.inf

    def _walk(self, stages: Iterator[Stage]) -> None:
        for stage in stages:
            if stage.gap < math.inf:
                self.x, self.duals, self.gap = stage.point.x, stage.duals(), stage.gap
                self.first_gap = self.first_gap or stage.gap
                self.path += [self.x] * self.method.keep_path
            elif self.gap == math.inf:
                self.x = stage.point.x
            self._record("optimum" if stage.eta else "centre", stage)
            if self._is_within(self.settings.aim):
                return
            self.settings.limits.check_iterations(len(self.records) - 1)

    def _record(self, phase: str, stage: Stage) -> None:
        x, self.factorization = stage.point.x[: self.x.size], stage.point.region.kkt.description
        fun, time = self.sign * self.model.objective(x), self.settings.limits.elapsed()
        gap = stage.gap if phase == "optimum" else math.inf
        record = Record(len(self.records), phase, fun, stage.step.decrement, stage.eta, gap, time)
        self.records.append(record)
        self.settings.notify(record, x.copy)

    def _interior_start(self) -> Interior:
        """Minimises the largest violation t by long steps, in ever larger boxes, until t < 0."""
        matrix, b, n = self.A, self.b, self.x.size
        if b.size == 0 or (self.model.c[abs(matrix).sum(axis=0) == 0] != 0).any():
            raise NoCentre
        lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
        lengths[lengths == 0] = 1.0
        size, unit = largest(b / lengths) or 1.0, sp.eye_array(n)
        lifted = sp.block_array(
            [[matrix, -lengths[:, None]], [unit, None], [-unit, None]], format="csr"
        )
        for radius in RADII:
            if (matrix @ self.x < b).all():
                break
            region = Polyhedron(lifted, np.append(b, np.full(2 * n, radius * size)))
            start = Interior(region, np.append(np.zeros(n), 2 * size))
            with suppress(Breakdown, NoCentre):
                self._lower_violation(start, THINNEST * size)
        if (matrix @ self.x < b).all():
            return Interior(Polyhedron(matrix, b), self.x)
        raise Halt(Outcome.stalled, f"No point lies strictly inside the constraints. {USE_DEFAULT}")

    def _lower_violation(self, start: Interior, thinnest: float) -> None:
        violation = np.append(0 * self.x, 1.0)
        for stage in long_step(start, violation, Barrier.growth):
            self.x, t = stage.point.x[:-1], stage.point.x[-1]
            self._record("interior", stage)
            if t < 0 or stage.gap < thinnest:
                return
            if stage.gap < t:
                self._end_if_infeasible(stage.duals()[: self.b.size])
            self.settings.limits.check_iterations(len(self.records) - 1)

    def _end_if_infeasible(self, duals: Vector) -> None:
        proof = proof_of_infeasibility(self.checker, self._row_duals(duals))
        if proof and proof.doubt <= MOST_DOUBT:
            self.certificate = proof.vector
            raise Halt(
                Outcome.infeasible, Verdict(Outcome.infeasible, proof, self.x).message(self.program)
            )

    def _row_duals(self, duals: Vector) -> Vector:
        return np.asarray(-(self.picks.T @ duals)[: self.model.A.shape[0]])

    def _judged(self) -> Candidate:
        return self.checker.checked(self.x, self._row_duals(self.duals))

    def fields(self, halt: Halt) -> Fields:
        path = {"path": np.reshape(self.path, (-1, self.x.size))} if self.method.keep_path else {}
        return answer(halt, self.checker, self.sign, self._judged(), self.settings.limits) | {
            **path,
            "certificate": self.certificate,
            "method": self.method.name,
            "factorization": self.factorization,
            "nit": max(len(self.records) - 1, 0),
            "history": as_table(self.records, Record),
            "gap": self.gap,
            "theta": self.b.size,
        }
