"""When a system of equations is solved."""

import math
from dataclasses import dataclass

import numpy as np

from largeopt.core.objective import EvaluationFailed, Point
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.problem import Problem
from largeopt.core.stopping import RUNAWAY, STILL, VANISHED, StopRule, Tolerances
from largeopt.linalg.arrays import EPS
from largeopt.roots.residual import XTOL

# Changes of x, relative to it, that may account for a residual: beside a small error, and alone.
BALANCED, ROUNDING = 1e-6, 1e3 * EPS
# An unknown counts as zero below these shares of its start, or of the largest if it started at 0.
OF_ITS_START, OF_LARGEST = 1e-15, 1e-10
# Far along a null vector, any residual is small beside its terms. So it must also have fallen this
# much, beside a small error and alone, unless x has hardly moved.
FALL, FALL_ALONE, UNMOVED = 1e-3, 1e-5, 1e-3
PROBES, MAGNIFICATION = 4, 100.0  # A jump does not grow with the probe, and so cannot pass.


@dataclass(frozen=True)
class RootTolerances:
    """SciPy's. None means not asked for."""

    xtol: float | None = None
    xatol: float | None = None
    ftol: float | None = None
    fatol: float | None = None
    is_either_enough: bool = False  # of `ftol` and `fatol`


class RootRule(StopRule):
    """By default the method's estimate of the error is within `XTOL` of each unknown, and each
    equation is small beside its own terms. Tests that are asked for must all hold."""

    saved = *StopRule.saved, "start_sizes"

    def __init__(self, problem: Problem, start: Point, asked: RootTolerances) -> None:
        self.asked, self.start_sizes = asked, np.abs(start.x)
        super().__init__(problem, start, Tolerances())

    def convergence(self, stuck: bool = False) -> str | None:
        asked, residual = self.asked, self.last.optimality
        if residual == 0:
            return "Every equation is zero."
        relative = None if asked.ftol is None else asked.ftol * self.history[0].optimality
        bounds = [bound for bound in (asked.fatol, relative) if bound is not None]
        allowed = (max if asked.is_either_enough else min)(bounds, default=math.inf)
        if residual > allowed:
            return None
        if bounds and asked.xtol is asked.xatol is None:
            return f"The largest residual is within {allowed:g}, as asked."
        xtol = self._xtol()
        is_close = self.point.details is not None and self.point.details <= xtol
        if is_close and self._is_balanced(max(BALANCED, xtol), max(FALL, xtol), stuck):
            return f"The equations balance, and x has an estimated error within {xtol:.2g}."
        if stuck and self._is_balanced(ROUNDING, FALL_ALONE, stuck):
            return "The equations hold as closely as rounding allows."
        return None

    def _xtol(self) -> float:
        xtol, xatol = self.asked.xtol, self.asked.xatol
        relative = None if xatol is None else xatol / (max(self.survey.largest, self.unit) or 1.0)
        return min((tol for tol in (xtol, relative) if tol is not None), default=XTOL)

    def _is_balanced(self, share: float, fall: float, stuck: bool) -> bool:
        """Whether changing x by this share changes each equation by as much as its residual. It
        asks the function, since the Jacobian may be wrong."""
        point, has_moved = self.point, self._travelled[-1] > UNMOVED
        if has_moved and self.last.optimality > fall * self.history[0].optimality:
            return False
        zero = np.where(
            self.start_sizes > 0, OF_ITS_START * self.start_sizes, OF_LARGEST * self.unit
        )
        change = share * np.abs(point.x) + zero + stuck * ROUNDING * (self.unit or 1.0)
        explained = np.zeros(change.size)
        for seed in range(PROBES):
            shake = change * self.problem.space.random(self.last.nit + seed)
            try:
                taken, image = self.problem.objective.gradient_change(point, MAGNIFICATION, shake)
            except EvaluationFailed:
                return False
            explained += np.abs(image / taken)
            if (np.abs(point.g) <= explained).all():
                return True
        return False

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
