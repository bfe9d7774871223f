"""Gradients by finite differences or complex steps."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning

from largeopt.core.limits import Limits
from largeopt.core.objective import EvaluationFailed, Objective, Point, Revisited, Trial
from largeopt.derivatives.differences import Differences, offsets, parabola_slope
from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.box import Box
from largeopt.linalg.space import Space

COSTLY_SIZE = 1000
# A central step is tried again if it is this far from the best, which is sought in a few moves.
MISMATCH, LARGEST_MOVE, MOST_MOVES = 5.0, 30.0, 4
SHORTEST, LONGEST = 1e3 * EPS, 0.03  # relative to the entry, and to its size
SLACK = 1e-4  # Newton's step along one entry, relative to its size


class Parabola(NamedTuple):
    """f along one entry. A one-sided difference shows no curvature."""

    slope: float
    curvature: float = math.nan


def typical_size(x0: Vector) -> Vector:
    """The size below which an entry's difference step stops shrinking, guessed from the start."""
    return np.where(x0 == 0, 1.0, np.clip(np.abs(x0), 1e-3, 1.0))


class DifferencedObjective(Objective):
    """f alone. Forward differences give way to central ones before any success is claimed.

    Those also show each entry's curvature, to which its step is then suited.
    """

    gradient_is_dear = is_differenced = True
    suspect = None
    saved = *Objective.saved, "typical", "scheme", "gradient_precision", "stretches", "curvatures"

    def __init__(
        self,
        fun: Callable[[Any], Any],
        settings: Differences,
        x0: Vector,
        space: Space,
        limits: Limits,
        box: Box | None,
    ) -> None:
        super().__init__(fun, None, space, limits, box)
        self.settings, self.typical = settings, typical_size(x0)
        self.stretches = np.ones(x0.size)  # of the usual central steps
        self._use(settings.scheme)
        if space.size >= COSTLY_SIZE:
            message = (
                f"No jac was given, so each gradient costs at least {space.size:,} evaluations of "
                "fun by finite differences. Pass jac to make it cost about one."
            )
            warnings.warn(message, OptimizeWarning, stacklevel=5)

    def _use(self, scheme: str) -> None:
        self.scheme = scheme
        self.gradient_precision = EPS if scheme == "cs" else EPS ** (2 / 3)

    def sharpen(self, point: Point) -> Point | None:
        if self.scheme != "2-point":
            return None
        self._use("3-point")
        try:
            return self.differentiate(Trial(point.x, point.f, None))
        except EvaluationFailed:
            return None

    def gradient_error(self, point: Point) -> float:
        return float(self._errors(point).max())

    def _errors(self, point: Point) -> Vector:
        if self.scheme == "cs":
            return np.zeros(point.x.size)
        errors = self._blur(point.f) / (self.stretches * self._steps(point.x))
        if self.box is not None:
            is_surely_held = np.abs(point.g - point.projected) > errors
            errors[is_surely_held | (self.box.lower == self.box.upper)] = 0.0
        return errors

    def has_slack_entry(self, point: Point) -> bool:
        if self.curvatures is None:
            return False
        slopes = np.maximum(np.abs(point.projected) - 3 * self._errors(point), 0.0)
        far = SLACK * self.curvatures * np.maximum(np.abs(point.x), self.typical)
        gainful = slopes * slopes > 100 * self.rounding(point.f) * self.curvatures
        return bool(((slopes > far) & gainful).any())

    def _blur(self, f: float) -> float:
        return EPS * abs(f) + self.noise(f) / 8

    def _call_fun(self, x: Any) -> tuple[float, None]:
        return self._finite_value(self._counted_fun(x)), None

    def gradient_alone(self, x: Vector) -> Vector:
        return self.evaluate(x).g

    def _gradient(self, trial: Trial) -> Vector:
        usual, gradient = self._steps(trial.x), np.zeros(trial.x.size)
        steps, curvatures = self.stretches * usual, np.full(usual.size, math.nan)
        first, second = offsets(trial.x, steps, self.box)
        asked = self.settings.absolute_step, self.settings.relative_step
        may_tune = self.scheme == "3-point" and all(step is None for step in asked)
        for i in range(steps.size) if self._focus is None else self._focus.tolist():
            if self.scheme == "cs":
                gradient[i] = self._complex_step(trial, i, float(steps[i]))
                continue
            parabola = self._difference(trial, i, float(first[i]), float(second[i]))
            if may_tune:
                parabola = self._tuned(trial, i, parabola, steps)
            gradient[i], curvatures[i] = parabola
        self.njev += 1
        gradient = self._finite_gradient(gradient, "the gradient")
        if may_tune:
            self.stretches = steps / usual
            unseen = 4 * self._blur(trial.f) / steps**2
            self.curvatures = np.where(abs(curvatures) > 0, abs(curvatures), 0.0) + unseen
        return gradient

    def _steps(self, x: Vector) -> Vector:
        return self.settings.steps(self.scheme, np.maximum(np.abs(x), self.typical))

    def _tuned(self, trial: Trial, i: int, parabola: Parabola, steps: Vector) -> Parabola:
        """From a better step if there is one, which then goes into `steps`."""
        for _ in range(MOST_MOVES):
            step = float(steps[i])
            move = self._best_step(trial, i, parabola) / step
            if not (move > MISMATCH or move < 1 / MISMATCH):
                break
            move = min(max(move, 1 / LARGEST_MOVE), LARGEST_MOVE)
            steps[i] = move * step
            first, second = offsets(trial.x, steps, self.box)
            other = self._difference(trial, i, float(first[i]), float(second[i]))
            # On a shorter step a kink looks sharper in proportion, and noise far sharper still.
            sharpening = other.curvature / (parabola.curvature or math.nan)
            if math.isnan(other.curvature) or (
                move < 1 and not 0.3 * move**2 < sharpening < 1.5 / move
            ):
                steps[i] = step
                break
            parabola = other
        return parabola

    def _best_step(self, trial: Trial, i: int, parabola: Parabola) -> float:
        """Rounding errs by blur/h, and truncation by about h²·bend/size."""
        entry, (slope, curvature) = abs(float(trial.x[i])), parabola
        if math.isnan(curvature):
            return math.nan
        size = max(entry, float(self.typical[i]))
        height = max(abs(trial.f), abs(next(iter(self.visited.values()))))
        if 0 < 100 * height < abs(curvature) * size * size:  # f changes wholly well within `size`.
            size = 10 * math.sqrt(height / abs(curvature))
        bend = max(abs(curvature), abs(slope) / size)
        balanced = (self._blur(trial.f) * size / bend) ** (1 / 3) if bend else math.inf
        return max(min(balanced, LONGEST * size), EPS ** (1 / 3) * size, SHORTEST * entry)

    def _difference(self, trial: Trial, i: int, first: float, second: float) -> Parabola:
        """One-sided where the function fails on the other side, and zero for a fixed entry."""
        if trial.x[i] + first == trial.x[i]:
            return Parabola(0.0)
        one = self._shifted(trial, i, first)
        other = self._shifted(trial, i, second) if self.scheme == "3-point" or not one else None
        if one and other and one[0] != other[0]:
            (h1, change1), (h2, change2) = one, other
            curvature = 2 * (change1 / h1 - change2 / h2) / (h1 - h2)
            return Parabola(parabola_slope(*one, *other), curvature)
        h, change = one or other or (1.0, math.nan)
        return Parabola(change / h)

    def _shifted(self, trial: Trial, i: int, h: float) -> tuple[float, float] | None:
        """The offset as it was rounded, and the change of f."""
        shifted, entry = trial.x.copy(), float(trial.x[i])
        for nudge in (1.0, 0.99, 0.97, 0.93):
            shifted[i] = entry + nudge * h
            if self.box is not None:
                shifted[i] = min(max(shifted[i], self.box.lower[i]), self.box.upper[i])
            try:
                value = self._call_fun(self._first_visit(shifted))[0]
                return float(shifted[i]) - entry, value - trial.f
            except Revisited:
                continue
            except EvaluationFailed:
                break
        return None

    def _complex_step(self, trial: Trial, i: int, h: float) -> float:
        shifted = trial.x.astype(np.complex128)
        shifted[i] += 1j * h
        value = np.asarray(self._counted_fun(shifted))
        if value.dtype.kind != "c":
            raise TypeError('with jac="cs", fun must return a complex value for a complex x')
        return float(value.item().imag) / h
