"""f along a line, as line searches and trust regions see it."""

import math
from typing import NamedTuple

from largeopt.core.objective import Point
from largeopt.core.problem import Problem
from largeopt.linalg.arrays import EPS, Vector

# On a step this short, relative to x, a mismatch of values and slopes is more likely rounding in a
# long sum than a lack of smoothness.
SHORT_STEP = 1e-4
SUM_ROUNDING = 1e-10
CANCELLATION = 1e3 * EPS


class Sample(NamedTuple):
    """φ(t) = f(x + td) − f(x) and φ′(t). A failed evaluation has an infinite `change`."""

    t: float
    change: float
    slope: float = math.nan
    point: Point | None = None


class Found(NamedTuple):
    """The best sample of a line search, which has no point if none was lower than the origin."""

    sample: Sample
    accepted: bool  # False if the search failed.


class Line:
    def __init__(self, problem: Problem, origin: Point, direction: Vector, slope: float) -> None:
        self.space, self.objective = problem.space, problem.objective
        self.origin, self.direction, self.slope = origin, direction, slope

    def sample(self, t: float, wanted: float) -> Sample:
        """φ(t), which the caller hopes is below `wanted`. Raises `EvaluationFailed`."""
        objective, origin = self.objective, self.origin
        trial = objective.value(self.space.moved(origin.x, t, self.direction))
        change, rounding = trial.f - origin.f, objective.rounding(origin.f)
        if objective.gradient_is_dear and change > wanted + rounding:
            return Sample(t, change)
        point = objective.differentiate(trial)
        slope = self.space.dot(point.g, self.direction)
        if not math.isfinite(slope):
            return Sample(t, math.inf)

        # Where rounding hides the change, the trapezoid rule on the slopes knows it better.
        by_slopes = t * (self.slope + slope) / 2
        mismatch = abs(change - by_slopes)
        if mismatch <= rounding or (change > wanted and mismatch <= self._noise(t, slope, point)):
            change = by_slopes
        return Sample(t, change, slope, point)

    def _noise(self, t: float, slope: float, point: Point) -> float:
        """A generous bound on the rounding in f, whose terms may be far larger than f itself."""
        x = self.origin.x
        step = self.space.survey(x, point.x, point.g, self.space.largest(x)).change
        if not 0 < step <= SHORT_STEP:
            return 0.0
        quadratic_terms = abs(t * (slope - self.slope)) / step / step
        return SUM_ROUNDING * abs(point.f) + CANCELLATION * quadratic_terms
