"""When a system of equations is solved."""

from dataclasses import dataclass

import numpy as np

from largeopt.core.objective import EvaluationFailed, Point
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.problem import Problem
from largeopt.core.stopping import RUNAWAY, STILL, VANISHED, StopRule, Tolerances
from largeopt.derivatives.hessians import OncePerPoint
from largeopt.linalg.arrays import EPS
from largeopt.linalg.operators import row_sizes
from largeopt.roots.residual import XTOL

BALANCED = 1e-6  # An equation's residual must be below this share of its terms.
ROUNDING = 1e3 * EPS
# An unknown counts as no smaller than these shares of the largest, and of the largest so far.
BESIDE_LARGEST, BESIDE_REACH = 1e-4, 1e-9


@dataclass(frozen=True)
class RootTolerances:
    """SciPy's. None means not asked for."""

    xtol: float | None = None
    xatol: float | None = None
    ftol: float | None = None
    fatol: float | None = None


class RootRule(StopRule):
    """By default the method's estimate of the error is within `XTOL` of each unknown, and each
    equation is small beside its own terms. Tests that are asked for must all hold."""

    def __init__(self, problem: Problem, start: Point, asked: RootTolerances) -> None:
        assert isinstance(problem.hessian, OncePerPoint)
        self.asked, self.jacobian = asked, problem.hessian
        super().__init__(problem, start, Tolerances())

    def convergence(self, stuck: bool = False) -> str | None:
        asked, residual = self.asked, self.last.optimality
        if residual == 0:
            return "Every equation is zero."
        relative = None if asked.ftol is None else asked.ftol * self.history[0].optimality
        bounds = [bound for bound in (asked.fatol, relative) if bound is not None]
        if bounds and residual > min(bounds):
            return None
        if bounds and asked.xtol is asked.xatol is None:
            return f"The largest residual is within {min(bounds):g}, as asked."
        if stuck and self._is_balanced(ROUNDING):
            return "The equations hold as closely as rounding allows."
        xtol = self._xtol()
        is_close = self.point.details is not None and self.point.details <= xtol
        if is_close and self._is_balanced(max(BALANCED, xtol)):
            return (
                f"The equations balance, and the error of x is estimated to be within {xtol:.2g}."
            )
        return None

    def _xtol(self) -> float:
        xtol, xatol = self.asked.xtol, self.asked.xatol
        relative = None if xatol is None else xatol / (max(self.survey.largest, self.unit) or 1.0)
        return min((tol for tol in (xtol, relative) if tol is not None), default=XTOL)

    def _is_balanced(self, share: float) -> bool:
        """Whether changing x by this share could account for each residual."""
        point = self.point
        least = BESIDE_LARGEST * self.survey.largest + BESIDE_REACH * self.unit
        try:
            terms = row_sizes(self.jacobian.near(point), np.abs(point.x) + least)
        except EvaluationFailed:
            return False
        return bool((np.abs(point.g) <= share * terms).all())

    def check_runaway(self, stuck: bool = False) -> None:
        if self.survey.largest > RUNAWAY * max(self.first_size, 1.0) and self.last.step > STILL:
            self.problem.objective.check_jacobian(self.best_point(self.point))
            raise Halt(Outcome.stalled, "The iterates diverged. Try a start nearer to a root.")
        has_vanished = self.last.optimality < VANISHED * min(self.history[0].optimality, 1.0)
        if has_vanished and self.last.step > STILL and self.survey.largest > self.first_size:
            raise Halt(
                Outcome.stalled,
                "The residual has all but vanished, yet x keeps moving. There seems to be no root "
                "at any finite x.",
            )

    def why_stalled(self) -> str:
        return (
            f"No step lowers the residual, whose largest entry is {self.last.optimality:.2e}. "
            "There may be no root near here, or the function may be noisy or not smooth. Try "
            "another start, or a looser tol."
        )
