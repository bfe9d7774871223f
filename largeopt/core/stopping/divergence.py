"""Iterates that go off to infinity."""

import math

import numpy as np

from largeopt.core.outcome import Halt, Outcome
from largeopt.core.stopping.progress import CREEPING, Progress

# Growth of x that no choice of units explains. At its root, rounding may already stop the iterates.
DIVERGED = 1e20
LONG_GONE = 200  # iterations beyond that root
VANISHED = 1e-100  # fall of a gradient that is on its way to underflow
LEVEL = 1e-9  # share of the whole fall of f, for a step as long as x


class Divergence:
    saved = {"last_near": "_last_near"}

    def __init__(self, progress: Progress) -> None:
        self.progress, self.scales, self._last_near = progress, progress.problem.objective.scales, 0

    @property
    def growth(self) -> float:
        """Of x. A start near zero does not count, as the first step tried has a length of 1."""
        return self.progress.survey.largest / max(self.scales.first_size, 1.0)

    def is_under_way(self, sensitivity: float) -> bool:
        """x has grown, and the gradient promises about as much again as f has fallen."""
        progress, f = self.progress, self.progress.last.fun
        fall = abs(progress.history[0].fun - f) + progress.problem.objective.rounding(f)
        if progress.survey.largest <= 100 * self.scales.first_size:
            return False
        if (errors := progress.problem.objective.gradient_error(progress.point)) is not None:
            sensitivity += float(errors @ np.abs(progress.point.x))
        return sensitivity > fall / 10

    def check(self, stuck: bool) -> None:
        first, last, growth = self.progress.history[0], self.progress.last, self.growth
        is_far, fall = growth > math.sqrt(DIVERGED), first.fun - last.fun
        if is_far and fall < 0:
            message = "The iterates diverged while f rose. Shorten the step, or check the gradient."
            raise Halt(Outcome.stalled, message)
        if growth > 1 and last.step > CREEPING and self._levels_off(is_far):
            raise Halt(
                Outcome.stalled,
                "The gradient has all but vanished, yet x keeps moving. f seems to level off with "
                "no minimum at any finite x: a small penalty on x would give it one.",
            )
        is_leaving = is_far and self.is_under_way(self.progress.survey.sensitivity)
        self._last_near = self._last_near if is_leaving else last.nit
        is_gone = is_leaving and (stuck or last.nit - self._last_near > LONG_GONE)
        first_fall = max(abs(first.fun), first.optimality * max(self.scales.first_size, 1.0))
        if growth > DIVERGED or is_gone or fall > DIVERGED**3 * first_fall > 0:
            raise Halt(
                Outcome.unbounded,
                f"f kept falling while entries of x grew to {self.progress.survey.largest:.3g}, "
                "and seems to have no minimum. Look for a wrong sign or a missing constraint.",
            )

    def _levels_off(self, is_far: bool) -> bool:
        """The gradient has vanished, or far out the last steps added nothing to the fall of f."""
        progress = self.progress
        first, last = progress.history[0], progress.last
        if not is_far:
            return 0 < last.optimality < VANISHED * min(first.optimality, 1.0)
        earlier = progress.history[max(last.nit - 3, 0)]
        allowed = LEVEL * (first.fun - last.fun) * progress.distance_since(earlier.nit)
        return abs(earlier.fun - last.fun) < allowed
