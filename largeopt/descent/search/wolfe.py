"""A line search for the strong Wolfe conditions."""

import math
from dataclasses import dataclass
from typing import ClassVar

from largeopt.core.point import EvaluationFailed, Revisited
from largeopt.core.settings import require_between
from largeopt.descent.search.interpolation import (
    cubic_minimizer,
    power_minimizer,
    quadratic_minimizer,
    secant_minimizer,
)
from largeopt.descent.search.line import Found, Line, Sample

FIRST_GROWTH = 10.0  # The most that the first extrapolation multiplies t by. Later ones dare more.
LARGEST_GROWTH = 1e4
FURTHEST = 1e25  # times the first t. Beyond it the driver will find f unbounded.
MARGIN = 1e-4  # of the bracket, kept between a trial and the better end
NARROWEST = 1e-10  # bracket, relative to t
# Where the first trial along a dear direction fails, so many more may go to meet this c₂.
FUSSY_TRIALS, ACCURATE = 8, 0.1


@dataclass(frozen=True)
class Wolfe:
    """The constants of sufficient decrease and of curvature."""

    c1: float = 1e-4
    c2: float = 0.9

    def __post_init__(self) -> None:
        require_between("c2", self.c2, 0, 1)
        require_between("c1", self.c1, 0, self.c2)


@dataclass(frozen=True)
class StrongWolfe(Wolfe):
    """A line search for φ(t) ≤ c₁tφ′(0) and `|φ′(t)| ≤ c₂|φ′(0)|`.

    Here φ(t) is f(x + td) − f(x). It brackets a minimum and zooms in as in Nocedal and Wright,
    section 3.5, with safeguards after Moré and Thuente (1994).

    Parameters
    ----------
    c1, c2 : float, optional
        Numbers with 0 < c₁ < c₂ < 1. A smaller c₂ makes the search more accurate, which
        `ConjugateGradient` and `Dfp` need.
    max_trials : int, optional
        The most steps that it tries.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import Descent, Lbfgs, StrongWolfe
    >>> method = Descent(Lbfgs(), StrongWolfe(c2=0.5))
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    max_trials: int = 40
    name: ClassVar[str] = "strong-wolfe"

    def search(self, line: Line, t: float) -> Found:
        low = line.start  # The best that decreases enough. A minimum is sought from it to `high`.
        high: Sample | None = None
        rounding = line.objective.rounding(line.origin.f)  # Within it, the slopes decide.
        widths = [math.inf, math.inf]
        growth, retreat, furthest = FIRST_GROWTH, 0.5, FURTHEST * t
        for trials in range(self.max_trials):
            wanted = self.c1 * t * line.slope
            try:
                trial = line.sample(t, wanted)
            except Revisited:
                if high is not None and math.isfinite(high.change):
                    break
                t = t * LARGEST_GROWTH if high is None else (low.t + t) / 2
                continue
            except EvaluationFailed:
                trial = Sample(t, math.inf)

            decreases = trial.change <= wanted and trial.change <= low.change + rounding
            is_fussy = line.is_dear and 0 < trials < FUSSY_TRIALS
            c2 = min(self.c2, ACCURATE) if is_fussy else self.c2
            if decreases and abs(trial.slope) <= -c2 * line.slope:
                return Found(trial, True)
            previous = low._replace(point=None)
            if not decreases:
                high = trial._replace(point=None)
            else:
                if trial.slope * (t - low.t) > 0:
                    high = previous
                low = trial
            del trial  # Its vectors can serve the next one.

            if high is None:
                if t > furthest:
                    return Found(low, True)
                t, growth = _extrapolate(previous, low, growth), min(4 * growth, LARGEST_GROWTH)
                continue
            width = abs(high.t - low.t)
            if width <= NARROWEST * low.t or width == 0:
                break
            if high.change == math.inf:
                if low.t > 0 and width <= 0.1 * low.t:
                    return Found(low, True)  # As close to the edge of the domain as is useful.
                t = _between(low, high, 0.5 if low.t else retreat)
                retreat = max(retreat / 2, MARGIN)
            elif width > 2 / 3 * widths[-2]:
                t = _between(low, high, 0.5)
            else:
                t = _interpolate(low, high)
            t = line.minding_bend(low.t, t, high.t)
            widths.append(width)
        return Found(low, False)


def _between(low: Sample, high: Sample, fraction: float) -> float:
    return low.t + fraction * (high.t - low.t)


def _extrapolate(previous: Sample, low: Sample, growth: float) -> float:
    t = cubic_minimizer(previous, low)
    if not t > low.t:
        t = secant_minimizer(previous, low)
    return min(max(t, 2 * low.t), growth * low.t) if t > low.t else growth * low.t


def _interpolate(low: Sample, high: Sample) -> float:
    t = power_minimizer(low, high)
    if math.isnan(t):
        t, cautious = cubic_minimizer(low, high), quadratic_minimizer(low, high)
        if math.isnan(t):
            t = cautious
        elif high.change > low.change and abs(cautious - low.t) < abs(t - low.t):
            t = (t + cautious) / 2
    if math.isnan(t):
        return _between(low, high, 0.5)
    # Without the slope at `high` a steep wall looks like a minimum right beside `low`.
    margin = 0.1 if math.isnan(high.slope) else MARGIN
    return _between(low, high, min(max((t - low.t) / (high.t - low.t), margin), 0.9))
