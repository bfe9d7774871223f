"""The classical line searches. φ(t) is f(x + td) − f(x)."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, Literal

from largeopt.core.point import EvaluationFailed, Revisited
from largeopt.core.settings import require_between, require_one_of
from largeopt.descent.search.interpolation import cubic_through_values, quadratic_minimizer
from largeopt.descent.search.line import Found, Line, Sample
from largeopt.descent.search.wolfe import FURTHEST, LARGEST_GROWTH, NARROWEST, StrongWolfe, Wolfe

MOST_TRIALS = 100
SHORTEST = 1e-30  # times the first t


@dataclass(frozen=True)
class FixedStep:
    """A step of one length, even if f rises. It is halved only where f cannot be evaluated.

    Parameters
    ----------
    step : float, optional
        The length t. With `Newton`, 1 gives the pure method, and less damps it.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import Descent, FixedStep, Newton
    >>> method = Descent(Newton(), FixedStep(1.0))
    >>> lo.minimize(lambda x: x[0] ** 2 + 2 * (x[1] - x[0] - 1) ** 2, [3, 2], method=method).success
    True
    """

    step: float = 1.0
    name: ClassVar[str] = "fixed"

    def __post_init__(self) -> None:
        require_between("step", self.step, 0, math.inf)

    def search(self, line: Line, t: float) -> Found:
        t = self.step * line.unit
        for _ in range(MOST_TRIALS):
            try:
                sample = line.sample(t, math.inf)
            except Revisited:
                break
            except EvaluationFailed:
                t /= 2
            else:
                return Found(sample, sample.point is not None)
        return Found(line.start, False)


@dataclass(frozen=True)
class Exact:
    """A line search that minimises f along the line.

    Given a Hessian, it first tries −g·d / d·Hd, which is the answer on a quadratic.

    Parameters
    ----------
    tolerance : float, optional
        It ends once the slope has fallen to this share of the first, or rounding stops it.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import ConjugateGradient, Descent, Exact
    >>> method = Descent(ConjugateGradient(), Exact())
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    tolerance: float = 1e-8
    name: ClassVar[str] = "exact"

    def __post_init__(self) -> None:
        require_between("tolerance", self.tolerance, 0, 1)

    def search(self, line: Line, t: float) -> Found:
        if line.problem.hessian.is_given:
            with suppress(EvaluationFailed), line.space.ranks.together():
                hessian, space = line.problem.hessian.at(line.origin), line.space
                curvature = space.total(hessian.quadratic_form(line.direction, space.empty()))
                t = -line.slope / curvature if 0 < curvature < math.inf else t
        sample, accepted = StrongWolfe(self.tolerance / 2, self.tolerance).search(line, t)
        return Found(sample, accepted or abs(sample.slope) <= -line.slope / 2)


@dataclass(frozen=True)
class Armijo:
    """A line search that backtracks until φ(t) ≤ c₁tφ′(0).

    Here φ(t) is f(x + td) − f(x). See Nocedal and Wright, section 3.5.

    Parameters
    ----------
    c1 : float, optional
        The share of the predicted decrease that a step must gain.
    shrink : float, optional
        The factor by which a rejected step is shortened.
    interpolation : {"quadratic", "cubic"}, optional
        In place of that, go to the minimum of such a curve through the last values.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import Armijo, Descent, Newton
    >>> method = Descent(Newton(), Armijo(shrink=0.3))
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    c1: float = 1e-4
    shrink: float = 0.5
    interpolation: Literal["quadratic", "cubic"] | None = None

    def __post_init__(self) -> None:
        require_between("c1", self.c1, 0, 1)
        require_between("shrink", self.shrink, 0, 1)
        require_one_of("interpolation", self.interpolation, (None, "quadratic", "cubic"))

    @property
    def name(self) -> str:
        return f"armijo-{self.interpolation}" if self.interpolation else "armijo"

    def search(self, line: Line, t: float) -> Found:
        previous: Sample | None = None
        shortest, furthest = SHORTEST * t, FURTHEST * t
        while shortest < t < furthest:
            wanted = self.c1 * t * line.slope
            if (trial := _tried(line, t, wanted)) is None:
                if previous is not None:
                    break
                t *= LARGEST_GROWTH
            elif trial.change <= wanted:
                return Found(trial, True)
            else:
                t = line.minding_bend(0.0, self._shorter(line.start, trial, previous), t)
                previous = trial._replace(point=None)
        return Found(line.start, False)

    def _shorter(self, start: Sample, trial: Sample, previous: Sample | None) -> float:
        if self.interpolation is None or trial.change == math.inf:
            return self.shrink * trial.t
        t = quadratic_minimizer(start, trial)
        if self.interpolation == "cubic" and previous and previous.change < math.inf:
            t = cubic_through_values(start, trial, previous)
        return min(t, trial.t / 2) if t > trial.t / 10 else trial.t / 10


@dataclass(frozen=True)
class Goldstein:
    """The line search of Goldstein and Price, for (1 − c)tφ′(0) ≤ φ(t) ≤ ctφ′(0).

    Here φ(t) is f(x + td) − f(x).

    Parameters
    ----------
    c : float, optional
        A number between 0 and ½.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import Descent, Goldstein, Newton
    >>> method = Descent(Newton(), Goldstein())
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    c: float = 0.25
    name: ClassVar[str] = "goldstein"

    def __post_init__(self) -> None:
        require_between("c", self.c, 0, 0.5)

    def search(self, line: Line, t: float) -> Found:
        return _bisect(line, t, self.c, lambda at: at.change < (1 - self.c) * at.t * line.slope)


@dataclass(frozen=True)
class WeakWolfe(Wolfe):
    """A line search for φ(t) ≤ c₁tφ′(0) and φ′(t) ≥ c₂φ′(0).

    Here φ(t) is f(x + td) − f(x).

    Parameters
    ----------
    c1, c2 : float, optional
        Numbers with 0 < c₁ < c₂ < 1. A smaller c₂ makes the search more accurate, which
        `ConjugateGradient` and `Dfp` need.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import Bfgs, Descent, WeakWolfe
    >>> method = Descent(Bfgs(), WeakWolfe())
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    name: ClassVar[str] = "weak-wolfe"

    def search(self, line: Line, t: float) -> Found:
        return _bisect(line, t, self.c1, lambda at: at.slope < self.c2 * line.slope)


def _bisect(line: Line, t: float, c: float, is_too_short: Callable[[Sample], bool]) -> Found:
    """Between a step that is too short and one that fails φ(t) ≤ ctφ′(0)."""
    low, high, factor, furthest = line.start, Sample(math.inf, math.inf), 2.0, FURTHEST * t
    for _ in range(MOST_TRIALS):
        trial = _tried(line, t, c * t * line.slope)
        if trial is None:
            if high.t < math.inf:
                break
        elif not trial.change <= c * t * line.slope:
            high = trial._replace(point=None)
        elif is_too_short(trial) and t <= furthest:
            low = trial
        else:
            return Found(trial, True)
        if high.t - low.t <= (0.1 if high.change == math.inf else NARROWEST) * low.t:
            return Found(low, high.change == math.inf)
        if high.t == math.inf:
            t *= factor
        else:
            t = line.minding_bend(low.t, (low.t + high.t) / 2 if low.t else t / factor, high.t)
        factor = min(1.5 * factor, LARGEST_GROWTH)
    return Found(low, False)


def _tried(line: Line, t: float, wanted: float) -> Sample | None:
    """None if the step is lost in rounding."""
    try:
        return line.sample(t, wanted, thrifty=True)
    except Revisited:
        return None
    except EvaluationFailed:
        return Sample(t, math.inf)
