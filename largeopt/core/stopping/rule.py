"""The stop rule of every solver: it decides when to estimate the error, and keeps the verdict."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from largeopt.core.history import Record
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem, State
from largeopt.core.stopping.conditions import Conditions
from largeopt.core.stopping.estimate import RESOLUTION, Estimate, estimated
from largeopt.core.stopping.progress import Progress
from largeopt.linalg.arrays import Vector

NOISIER = 1e4  # With this much more noise than was assumed, a model by differences is built anew.


class StopRule:
    saved = {
        "progress": "progress",
        "conditions": "conditions",
        "verdict": "verdict",
        "error": "_error",
        "gtol": "_gtol",
        "due_optimality": "_due_optimality",
        "due_iteration": "_due_iteration",
        "is_contracting": "_is_contracting",
    }

    def __init__(
        self, problem: Problem, start: Point, conditions: Callable[[Progress], Conditions]
    ) -> None:
        self.problem, self.progress = problem, Progress(problem, start)
        self.conditions = conditions(self.progress)
        self._gtol = self.conditions.tolerances.gtol  # by which the present point was measured
        # After an estimate that was too large, the next waits for either of these.
        self._due_optimality, self._due_iteration = math.inf, 0
        self.observe(start)

    def observe(self, point: Point) -> None:
        progress, before, survey = self.progress, self.progress.point, self.progress.surveyed(point)
        optimality = self.conditions.optimality(point, survey)
        progress.append(point, survey, self.conditions.value(point), optimality)
        self.conditions.observe(before)
        self._forget()

    def revise(self, point: Point) -> None:
        """Takes a more accurate gradient at the same x."""
        survey = self.progress.surveyed(point)
        self.progress.revise(point, survey, self.conditions.optimality(point, survey))
        self.conditions.revise()
        self._forget()

    def carry_on(self, history: list[Record]) -> None:
        """From a saved run, which may have had another tolerance."""
        self.progress.carry_on(history)
        if self._gtol != self.conditions.tolerances.gtol:
            self._gtol = self.conditions.tolerances.gtol
            self.revise(self.progress.point)

    def _forget(self) -> None:
        self.verdict: str | None = None
        self._error: Vector | None = None
        self._is_contracting = False

    def is_due(self) -> bool:
        """Whether an estimate is likely to be small enough, or its step to be a good one."""
        if (tolerance := self.conditions.tolerance(stuck=False)) is None:
            return False
        last = self.progress.last
        has_waited = last.optimality <= self._due_optimality or last.nit >= self._due_iteration
        return self._is_contracting or (
            has_waited and self.conditions.guessed_error(tolerance) <= tolerance
        )

    def estimate(self, state: State, stuck: bool) -> Estimate | None:
        """By the first model that finds the point a solution or leads to a better one."""
        if (tolerance := self.conditions.tolerance(stuck)) is None:
            return None
        objective, last = self.problem.objective, self.progress.last
        gradients, precision, found = objective.calls.njev, objective.precision, None
        for model in self.conditions.models(state, stuck):
            with suppress(EvaluationFailed):
                found = estimated(model, tolerance, self.conditions.wants_polish())
                if found.is_conclusive:
                    break
        if not (found and found.is_conclusive) and objective.precision > NOISIER * precision:
            return self.estimate(state, stuck)
        if found and found.reason and self.conditions.is_diverging():
            found = found._replace(reason=None)  # Far out, rounding hides any gradient.
        excess = found.relative / tolerance if found else math.inf
        self._due_optimality = last.optimality / max(excess, 10)
        cost = objective.calls.njev - gradients
        self._due_iteration = last.nit + 1 + (cost and cost + last.nit // 2)
        return found

    def accept(self, estimate: Estimate) -> None:
        """Its point is the present one by now."""
        self.verdict, self._is_contracting = estimate.reason, estimate.is_contracting
        self._error = estimate.error

    def error_of(self, point: Point) -> Vector:
        """NaN where no estimate was made."""
        progress = self.progress
        if point is progress.point and self._error is not None:
            return self._error
        if point is progress.point and progress.last.optimality == 0:
            return RESOLUTION * self.problem.objective.scales.for_probes(point.x)
        return np.broadcast_to(math.nan, point.x.shape)

    def optimality_of(self, point: Point) -> float:
        if point is self.progress.point:
            return self.progress.last.optimality
        return self.conditions.optimality(point, self.progress.surveyed(point))
