"""What a solver supplies to the stop rule."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from largeopt.core.point import Point
from largeopt.core.problem import State
from largeopt.core.stopping.divergence import Divergence
from largeopt.core.stopping.model import TOLERANCE, Model
from largeopt.core.stopping.progress import FROZEN, Progress
from largeopt.linalg.spaces.space import Survey
from largeopt.typing import Fields


@dataclass(frozen=True)
class Tolerances:
    """SciPy's tests. None means not asked for, and zero turns a test off."""

    gtol: float | None = None
    ftol: float | None = None
    xtol: float | None = None
    is_ftol_absolute: bool = False
    is_lenient: bool = False  # Whether the default rule will do where gtol is out of reach.


class Conditions:
    """Its optimality conditions, and its models of them. These are for a zero gradient."""

    saved = {"divergence": "divergence", "last_move": "last_move"}

    def __init__(self, progress: Progress, tolerances: Tolerances) -> None:
        self.progress, self.problem, self.tolerances = progress, progress.problem, tolerances
        self.divergence, self.last_move = Divergence(progress), math.inf

    def value(self, point: Point) -> float:
        """What is minimised."""
        return point.f

    def optimality(self, point: Point, survey: Survey) -> float:
        if self.tolerances.gtol is None:
            return self.problem.space.optimality(point.projected, survey)
        return survey.steepest

    def observe(self, before: Point) -> None:
        """Takes in the last step, which came from `before`."""
        if self.tolerances.xtol and self.progress.last.nit:
            space, step = self.problem.space, self.progress.point.x - before.x
            self.last_move = space.total(float(np.abs(step).sum())) / space.dimension

    def revise(self) -> None:
        """The present point has been measured again."""

    def met(self, stuck: bool) -> str | None:
        """Why the point is a solution, if that takes no estimate: by a test that was asked for."""
        gtol = self.tolerances.gtol
        if self.progress.last.optimality <= (gtol or 0.0):
            gradient = self.progress.last.optimality + self.gradient_error()
            if gradient == 0:
                return "The gradient is zero."
            if gtol is not None and gradient <= gtol:
                return f"The largest entry of the gradient is within gtol = {gtol:g}."
        return self.small_change()

    def small_change(self) -> str | None:
        ftol, xtol, history = self.tolerances.ftol, self.tolerances.xtol, self.progress.history
        if ftol and len(history) > 1:
            before, now = history[-2].fun, history[-1].fun
            size = 1.0 if self.tolerances.is_ftol_absolute else max(abs(before), abs(now), 1.0)
            if abs(before - now) <= ftol * size:
                return f"The decrease of f is within ftol = {ftol:g}, as asked."
        if xtol and self.last_move <= xtol:
            return f"The mean entry of the step is within xtol = {xtol:g}, as asked."
        return None

    def gradient_error(self) -> float:
        errors = self.problem.objective.gradient_error(self.progress.point)
        return 0.0 if errors is None else float(errors.max())

    def tolerance(self, stuck: bool) -> float | None:
        """For the estimate of the error. None if a test that was asked for takes its place."""
        is_default = self.tolerances.gtol is None or (stuck and self.tolerances.is_lenient)
        return TOLERANCE if is_default else None

    def guessed_error(self, tolerance: float) -> float:
        """It costs nothing, and only says when an estimate is worth making."""
        progress = self.progress
        shrinkage = progress.survey.largest / (progress.largest_size or math.nan)
        if progress.last.nit and progress.last.step <= FROZEN:
            return 0.0
        return min(progress.extrapolated_error(tolerance), shrinkage)

    def models(self, state: State, stuck: bool) -> Iterable[Model]:
        """The best first. Each is asked only if those before it settle nothing."""
        return ()

    def wants_polish(self) -> bool:
        """Whether a solution is worth another step of the model, while those succeed."""
        return False

    def needs_sharper_gradient(self) -> bool:
        return False

    def is_idle(self) -> bool:
        return self.progress.is_idle()

    def is_diverging(self) -> bool:
        return self.divergence.is_under_way(self.progress.survey.sensitivity)

    def check_divergence(self, stuck: bool) -> None:
        self.divergence.check(stuck)

    def why_stalled(self) -> str:
        return (
            "No step lowers f any further, though the gradient is still "
            f"{self.progress.last.optimality:.2e}. The function may be noisy, not smooth or badly "
            "scaled, or the tolerance too tight."
        )

    def best_point(self, last: Point) -> Point:
        """The last iterate, unless a clearly lower point has been seen."""
        objective = self.problem.objective
        best, alike = objective.best or last, min(objective.rounding(last.f), 1e-6 * abs(last.f))
        return best if best.f < last.f - alike else last

    def complete(self, result: Fields) -> None:
        """Adds to a result that has converged."""
