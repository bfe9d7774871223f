"""4D-Var within bounds, by the method of multipliers (Hestenes 1969, Powell 1969)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from largeopt.adjoint.bounds import AnalysisBounds
from largeopt.adjoint.stopping import LARGEST_SHARE, AnalysisConditions, share_of_cost
from largeopt.adjoint.window import Window
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem, Stall
from largeopt.core.stopping.conditions import Tolerances
from largeopt.core.stopping.progress import Progress
from largeopt.descent.descent import Descent, DescentState
from largeopt.typing import Fields

FORCING = 3.0  # The gradient is brought down to this multiple of √ρ‖e‖ between two updates.
SLOW, STIFFENING = 0.8, 2.0  # An excess that keeps this share of itself raises the penalty so much.
LARGEST_PENALTY = 1e13
LEAST_EXCESS, HARMLESS_EXCESS = 1e-7, 1e-10  # in standard deviations


def _excess(window: Window, point: Point) -> tuple[float, float]:
    """Its norm and its largest entry, in standard deviations."""
    run, bounds = window.run(point.x), window.bounds
    assert bounds is not None
    assert run.excess is not None
    excess = bounds.relative(run.state, run.excess)
    return bounds.box.space.residual_norm(excess), bounds.box.space.largest(excess)


def _is_feasible(window: Window, point: Point) -> bool:
    allowed = max(math.sqrt(share_of_cost(window.space)), LEAST_EXCESS)
    return _excess(window, point)[1] <= allowed


@dataclass(frozen=True)
class MethodOfMultipliers:
    """Each step is one of the `descent`, or an update of the multipliers."""

    descent: Descent[Any]
    window: Window
    bounds: AnalysisBounds

    @property
    def name(self) -> str:
        return self.descent.name

    def start(self, problem: Problem, point: Point) -> DescentState[Any]:
        return self.descent.start(problem, point)

    def step(self, problem: Problem, state: DescentState[Any]) -> None:
        point, bounds = state.point, self.bounds
        (excess, largest) = _excess(self.window, point)
        gradient = problem.space.residual_norm(point.g)
        is_too_soft = excess > SLOW * bounds.last_excess
        if gradient > FORCING * math.sqrt(bounds.penalty) * excess:
            try:
                self.descent.step(problem, state)
                return
            except (Stall, Halt) as stop:
                # The gradient leaves out the curvature over the excess, so that may be the cause.
                is_limit = isinstance(stop, Halt) and stop.outcome != Outcome.bad_derivative
                is_last = bounds.penalty > LARGEST_PENALTY and _is_feasible(self.window, point)
                if is_limit or is_last or largest <= HARMLESS_EXCESS:
                    raise
                is_too_soft = True
        self._update(problem, state, STIFFENING if is_too_soft else 1.0)
        bounds.last_excess = excess

    def _update(self, problem: Problem, state: DescentState[Any], stiffening: float) -> None:
        bounds, run = self.bounds, self.window.run(state.point.x)
        if bounds.penalty > LARGEST_PENALTY and not _is_feasible(self.window, state.point):
            message = "No change of the background that sqrt_b allows brings it within the bounds."
            raise Halt(Outcome.infeasible, message)
        assert run.excess is not None
        before = bounds.multipliers, bounds.penalty
        bounds.multipliers = bounds.force(run.excess) * bounds.is_held(run.state)
        bounds.penalty *= stiffening
        del run
        self.window.forget()
        problem.objective.calls.visited.clear()  # The cost is another function now.
        try:
            state.point = problem.objective.evaluate(state.point.x)
        except BaseException as stop:
            bounds.multipliers, bounds.penalty = before
            self.window.forget()
            if isinstance(stop, EvaluationFailed):
                message = f"The model fails on a bound: {stop}."
                raise Halt(Outcome.evaluation_failed, message) from None
            raise

    def escape(self, problem: Problem, state: DescentState[Any]) -> bool:
        return False

    def report(self, problem: Problem, state: DescentState[Any]) -> Fields:
        return self.descent.report(problem, state)


class BoundedConditions(AnalysisConditions):
    """The gradient is the Lagrangian's, and counts only once the excess is negligible."""

    def __init__(self, progress: Progress, tolerances: Tolerances, window: Window) -> None:
        super().__init__(progress, tolerances)
        self.window = window

    def met(self, stuck: bool) -> str | None:
        progress = self.progress
        if not _is_feasible(self.window, progress.point):
            return None
        if progress.last.step and (reason := super().met(stuck)):
            return reason
        if self.tolerances.gtol is not None:
            return super().met(stuck) if progress.last.optimality <= self.tolerances.gtol else None
        if self.is_close(LARGEST_SHARE if stuck else None):
            return f"The bounds hold, and the cost could fall by about {self.gain():.1e} at most."
        return None

    def tolerance(self, stuck: bool) -> None:
        return None

    def is_idle(self) -> bool:
        return super().is_idle() and _is_feasible(self.window, self.progress.point)

    def check_divergence(self, stuck: bool) -> None:
        """The cost has a minimum, though its updates raise it."""

    def best_point(self, last: Point) -> Point:
        return last

    def complete(self, result: Fields) -> None:
        typical = math.sqrt(2 * self.gain() / self.problem.space.dimension)
        result["error"] = np.maximum(np.abs(self.progress.point.g), typical)
