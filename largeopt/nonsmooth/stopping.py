"""What a problem with a penalty supplies to the stop rule. It is judged by its own conditions."""

from largeopt.core.point import Point
from largeopt.core.stopping.conditions import Conditions, Tolerances
from largeopt.core.stopping.progress import Progress
from largeopt.linalg.spaces.space import Survey
from largeopt.nonsmooth.discrepancy import BELOW_THE_NOISE, MATCHED, is_saturated, mismatch
from largeopt.nonsmooth.problem import TOLERANCE, PenalisedProblem
from largeopt.typing import Fields

CRUDE = 1e-3  # Past this error, forward differences are too crude to go on with.
PATIENCE = 6  # steps that lower neither the cost nor the error


class PenalisedConditions(Conditions):
    """With `noise`, ‖r‖ must match it too."""

    problem: PenalisedProblem

    def __init__(
        self, progress: Progress, tolerances: Tolerances, noise: float | None = None
    ) -> None:
        super().__init__(progress, tolerances)
        self.noise = noise

    def value(self, point: Point) -> float:
        return point.f + self.problem.measured(point).penalty

    def optimality(self, point: Point, survey: Survey) -> float:
        return self.problem.error(point)

    def met(self, stuck: bool) -> str | None:
        problem, point = self.problem, self.progress.point
        error = problem.error(point)  # A saved run may have had another weight.
        is_lenient = stuck and problem.gtol is None
        if error <= (TOLERANCE if is_lenient else problem.tolerance):
            reason = f"The optimality conditions hold to {error:.0e} of the penalty's size."
        elif self.noise or not self.progress.last.step or not (reason := self.small_change() or ""):
            return None
        if self.noise is None:
            return reason
        if abs(excess := mismatch(point, self.noise)) <= MATCHED:
            return f"{reason} The weight makes ‖r‖ as large as the noise."
        if excess < 0 and not is_saturated(problem, point):
            return f"{reason} {BELOW_THE_NOISE}"
        return None

    def tolerance(self, stuck: bool) -> None:
        return None

    def needs_sharper_gradient(self) -> bool:
        return self.problem.objective.is_differenced and self.progress.last.optimality < CRUDE

    def is_idle(self) -> bool:
        history, rounding = self.progress.history, self.problem.objective.rounding
        if len(history) <= PATIENCE:
            return False
        first, *later = history[-PATIENCE - 1 :]
        is_level = all(abs(each.fun - first.fun) <= rounding(first.fun) for each in later)
        return is_level and min(each.optimality for each in later) >= 0.5 * first.optimality

    def check_divergence(self, stuck: bool) -> None:
        if self.noise is None:
            super().check_divergence(stuck)

    def why_stalled(self) -> str:
        return (
            "No step lowers the cost any further, though the optimality conditions hold only to "
            f"{self.progress.last.optimality:.1e}. The function may be noisy or in single "
            "precision, or the tolerance too tight."
        )

    def best_point(self, last: Point) -> Point:
        return last

    def complete(self, result: Fields) -> None:
        result["status"] = int("cost" in result) * (5 if self.noise else 1)
