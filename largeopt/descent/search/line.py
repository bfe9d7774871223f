"""f along a line, as line searches and trust regions see it."""

import math
from typing import NamedTuple

from largeopt.core.point import EvaluationFailed, Point, Revisited, Trial
from largeopt.core.problem import Problem
from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.spaces.box import Chord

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
    def __init__(
        self,
        problem: Problem,
        origin: Point,
        direction: Vector,
        slope: float,
        bend: float = math.inf,
        unit: float = 1.0,
        is_dear: bool = False,
    ) -> None:
        """`bend` is the t at which the first entry meets its bound. The rest are the proposal's."""
        self.problem, self.bend, self.unit, self.is_dear = problem, bend, unit, is_dear
        self.space, self.objective = problem.space, problem.objective
        self.origin, self.direction, self.slope = origin, direction, slope

    @property
    def start(self) -> Sample:
        return Sample(0.0, 0.0, self.slope)

    def minding_bend(self, low: float, t: float, high: float) -> float:
        """t, unless the minimum may be at the first bend: a kink, which interpolation misses."""
        return self.bend if low < self.bend < high and (low > 0 or t < self.bend) else t

    def sample(self, t: float, wanted: float, thrifty: bool = False) -> Sample:
        """φ(t), which the caller hopes is below `wanted`. Raises `EvaluationFailed`.

        A `thrifty` caller has no use for the slope at a point that is too high.
        """
        x = self.objective.moved(self.origin.x, t, self.direction)
        try:
            return self.measure(t, self.objective.value(x), wanted, thrifty)
        except Revisited as earlier:
            change = earlier.f - self.origin.f
            if change > self.objective.rounding(self.origin.f):
                return Sample(t, change)
            if t >= self.bend:  # Going further may only lead to the same corner.
                return Sample(t, math.inf)
            raise
        except EvaluationFailed:
            if self.objective.box is not None:
                self.objective.box.back_off(x, self.origin.x)
            raise

    def measure(self, t: float, trial: Trial, wanted: float, thrifty: bool = False) -> Sample:
        """As `sample`, for a point that has been evaluated."""
        objective, origin = self.objective, self.origin
        change, rounding = trial.f - origin.f, objective.rounding(origin.f)
        highest = (max(wanted, 0.0) if objective.box else wanted) + rounding
        if thrifty and not objective.gradient_is_dear:
            highest += SUM_ROUNDING * abs(origin.f)
        if (objective.gradient_is_dear or (thrifty and trial.g is None)) and change > highest:
            return Sample(t, change)
        point = objective.differentiate(trial)
        chord = self._chord(t, point)
        slope = chord.onward_slope
        if not math.isfinite(slope):
            return Sample(t, math.inf)

        # Where rounding hides the change, the trapezoid rule on the slopes knows it better.
        by_slopes = (chord.first_slope + chord.last_slope) / 2
        mismatch = abs(change - by_slopes)
        if mismatch <= rounding or (change > wanted and mismatch <= self._noise(chord, point)):
            change = by_slopes
        if (
            chord.clipped
            and change <= max(wanted, wanted * chord.first_slope / (t * self.slope)) < 0
        ):
            # A path that the bounds have bent has kinks, so only the decrease is asked of it.
            return Sample(t, min(change, wanted), min(slope, 0.0), point)
        return Sample(t, change, slope, point)

    def _chord(self, t: float, point: Point) -> Chord:
        origin, box = self.origin, self.objective.box
        if box is not None:
            chord = box.chord(origin.x, origin.g, point.x, point.g, self.direction)
            if chord.clipped:
                return chord
            slope = chord.onward_slope
        else:
            slope = self.space.dot(point.g, self.direction)
        return Chord(t * self.slope, t * slope, slope, 0)

    def _noise(self, chord: Chord, point: Point) -> float:
        """A generous bound on the rounding in f, whose terms may be far larger than f itself."""
        x = self.origin.x
        step = self.space.survey(x, point.x, point.g, self.space.largest(x)).change
        if not 0 < step <= SHORT_STEP:
            return 0.0
        quadratic_terms = abs(chord.last_slope - chord.first_slope) / step / step
        return SUM_ROUNDING * abs(point.f) + CANCELLATION * quadratic_terms
