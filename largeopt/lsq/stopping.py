"""When a fit has converged. See docs/least_squares.md."""

import math
from typing import Any

import numpy as np

from largeopt.core.objective import Point
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.problem import Problem
from largeopt.core.stopping import StopRule, Tolerances
from largeopt.lsq.objective import scaled_norm

# Cosines of the angle between the residuals and the columns of the Jacobian.
ORTHOGONAL, NEARLY_ORTHOGONAL, ORTHOGONAL_WHEN_STUCK = 1e-9, 1e-5, 1e-4
# The gradient's own rounding, relative to the terms that make up the residuals.
FLOOR, FLOOR_WHEN_STUCK = 1e-14, 1e-11
SETTLED = 1e-12  # relative decrease of the cost, for each hundred unknowns
LEAST_SETTLED = 1e-9
FADED = 1e-3  # A column that vanishes is still measured against this share of its former length.

# SciPy's codes, and one of our own.
BY_GRADIENT, BY_FTOL, BY_XTOL, BY_BOTH, BY_DISCREPANCY = 1, 2, 3, 4, 5


class FitRule(StopRule):
    """`discrepancy` is τδ, the size of the residuals at which a fit is as good as its data."""

    saved = *StopRule.saved, "longest", "_step", "_slope", "_slope_before"

    def __init__(
        self,
        problem: Problem,
        start: Point,
        tolerances: Tolerances,
        discrepancy: float | None,
        is_gtol_a_cosine: bool = False,
    ) -> None:
        self.is_gtol_a_cosine = is_gtol_a_cosine  # as well as a size, as in MINPACK
        self.discrepancy, self.status = discrepancy, BY_GRADIENT
        self.longest, self._slope = np.zeros(start.x.size), 0.0  # Lengths are relative to ‖r‖.
        super().__init__(problem, start, tolerances)

    def observe(self, point: Point) -> None:
        self.longest = np.maximum(
            self.longest, point.details.lengths / (point.details.size or math.inf)
        )
        self._step = self.problem.space.residual_norm(point.x - self.point.x)
        self._slope_before, self._slope = self._slope, self._slope_at(point)
        super().observe(point)

    def revise(self, point: Point) -> None:
        self._slope = self._slope_at(point)
        super().revise(point)

    def _slope_at(self, point: Point) -> float:
        lengths = np.maximum(point.details.lengths, FADED * self.longest * point.details.size)
        return scaled_norm(point.projected, lengths)

    def convergence(self, stuck: bool = False) -> str | None:
        if self.discrepancy is None:
            return self._convergence(stuck)
        misfit = float(np.linalg.norm(self.point.details.residuals.values))
        if misfit <= self.discrepancy:
            self.status = BY_DISCREPANCY
            message = f"‖r‖ = {misfit:.4g} is within τδ = {self.discrepancy:.4g}, as asked."
            raise Halt(Outcome.converged, message)
        reason = self._convergence(stuck)
        return reason and f"{reason} ‖r‖ = {misfit:.4g} cannot reach τδ = {self.discrepancy:.4g}."

    def _convergence(self, stuck: bool) -> str | None:
        self.status, asked = BY_GRADIENT, self.tolerances
        is_slanted = (
            self.is_gtol_a_cosine
            and asked.gtol
            and self._slope > asked.gtol * self.point.details.size
        )
        if is_slanted and not self._default_test(stuck):
            return self._small_change()
        reason = super().convergence(stuck)
        if reason is None and stuck and (asked.ftol or asked.xtol) and self._default_test(stuck):
            self.status = BY_XTOL if asked.xtol else BY_FTOL
            return "The step and the decrease are lost in rounding, so within the tolerances."
        return reason

    def _default_test(self, stuck: bool) -> str | None:
        slope, size, terms = self._slope, self.point.details.size, self.point.details.terms_size
        if slope <= ORTHOGONAL * size or (slope <= NEARLY_ORTHOGONAL * size and self._is_settled()):
            return (
                f"The residuals are orthogonal to the Jacobian's columns within {slope / size:.0e}."
            )
        floor = ORTHOGONAL_WHEN_STUCK * size + FLOOR_WHEN_STUCK * terms if stuck else FLOOR * terms
        if slope <= floor:
            return "The gradient is as small as rounding allows."
        if size <= 1e-14 * math.sqrt(2 * self.history[0].fun) and self.last.step <= 1e-8:
            return "The residuals have vanished, and x has settled."
        return None

    def _is_settled(self) -> bool:
        """By a secant model, the next step would gain next to nothing."""
        allowed = min(SETTLED * self.problem.space.size / 100, LEAST_SETTLED)
        if not self.last.nit:
            return False
        fall = min(self._slope / (self._slope_before or 1.0), 1.0)
        return (self.history[-2].fun - self.last.fun) * fall * fall <= allowed * self.last.fun

    def _small_change(self) -> str | None:
        ftol, xtol = self.tolerances.ftol, self.tolerances.xtol
        if not self.last.nit:
            return None
        before, size = self.history[-2].fun, self.problem.space.residual_norm(self.point.x)
        flat = ftol and abs(before - self.last.fun) < ftol * before
        short = xtol and self._step < xtol * (xtol + size)
        if not (flat or short):
            return None
        self.status = BY_BOTH if flat and short else BY_FTOL if flat else BY_XTOL
        if flat:
            return f"The relative decrease of the cost is within ftol = {ftol:g}, as asked."
        return f"The relative step is within xtol = {xtol:g}, as asked."

    def check_runaway(self, stuck: bool = False) -> None:
        """A sum of squares is never unbounded, and x may be in any units."""

    def report(self) -> dict[str, Any]:
        return {"status": self.status}
