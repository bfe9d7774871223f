"""Gradients by finite differences or complex steps."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from largeopt.core.limits import Limits
from largeopt.core.objective import EvaluationFailed, Objective, Point, Revisited, Trial
from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.box import Box
from largeopt.linalg.space import Space

SCHEMES = ("2-point", "3-point", "cs")
COSTLY_SIZE = 1000
_RELATIVE_STEP = {"2-point": EPS ** (1 / 2), "3-point": EPS ** (1 / 3), "cs": 1e-20}


def typical_size(x0: Vector) -> Vector:
    """The size below which an entry's difference step stops shrinking, guessed from the start."""
    return np.where(x0 == 0, 1.0, np.clip(np.abs(x0), 1e-3, 1.0))


@dataclass(frozen=True)
class Differences:
    scheme: str = "2-point"
    absolute_step: float | Vector | None = None
    relative_step: float | Vector | None = None

    def steps(self, scheme: str, size: Vector) -> Vector:
        """For the scheme that is now in use, and entries of this size."""
        usual: Vector = _RELATIVE_STEP[scheme] * size
        if self.absolute_step is not None:
            asked: Vector = np.maximum(self.absolute_step, 4 * EPS * size)
        elif self.relative_step is not None:
            asked = np.maximum(self.relative_step, 4 * EPS) * size
        else:
            return usual
        # A step that was meant for forward differences may be too short for central ones.
        return asked if scheme == self.scheme else np.maximum(asked, usual)


def offsets(x: Vector, steps: Vector, box: Box | None) -> tuple[Vector, Vector]:
    """Two offsets of each entry within the bounds: h and −h if there is room, or else h and 2h."""
    if box is None:
        return steps, -steps
    above, below = box.upper - x, x - box.lower
    central = np.minimum(above, below) >= steps
    # Neither may land on the far bound, which a step is likely to want for itself.
    one_sided = np.minimum(steps, np.maximum(above, below) / 3) * np.where(above >= below, 1, -1)
    return np.where(central, steps, one_sided), np.where(central, -steps, 2 * one_sided)


def parabola_slope(h1: Any, change1: Any, h2: Any, change2: Any) -> Any:
    """At zero, of the parabola through the origin and two points."""
    return (change1 * (h2 / h1) - change2 * (h1 / h2)) / (h2 - h1)


class DifferencedObjective(Objective):
    """f alone. Forward differences give way to central ones before any success is claimed."""

    gradient_is_dear = is_differenced = True
    suspect = None
    saved = *Objective.saved, "typical", "scheme", "gradient_precision"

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
        if self.scheme == "cs":
            return 0.0
        errors = (EPS * abs(point.f) + self.noise(point.f) / 8) / self._steps(point.x)
        if self.box is not None:
            is_surely_held = np.abs(point.g - point.projected) > errors
            errors[is_surely_held | (self.box.lower == self.box.upper)] = 0.0
        return float(errors.max())

    def _call_fun(self, x: Any) -> tuple[float, None]:
        return self._finite_value(self._counted_fun(x)), None

    def _gradient_alone(self, x: Vector) -> Vector:
        return self.evaluate(x).g

    def _gradient(self, trial: Trial) -> Vector:
        steps, gradient = self._steps(trial.x), np.zeros(trial.x.size)
        first, second = offsets(trial.x, steps, self.box)
        for i in range(steps.size) if self._focus is None else self._focus.tolist():
            if self.scheme == "cs":
                gradient[i] = self._complex_step(trial, i, float(steps[i]))
            else:
                gradient[i] = self._difference(trial, i, float(first[i]), float(second[i]))
        self.njev += 1
        return self._finite_gradient(gradient, "the gradient")

    def _steps(self, x: Vector) -> Vector:
        return self.settings.steps(self.scheme, np.maximum(np.abs(x), self.typical))

    def _difference(self, trial: Trial, i: int, first: float, second: float) -> float:
        """One-sided where the function fails on the other side, and zero for a fixed entry."""
        if trial.x[i] + first == trial.x[i]:
            return 0.0
        one = self._shifted(trial, i, first)
        other = self._shifted(trial, i, second) if self.scheme == "3-point" or not one else None
        if one and other and one[0] != other[0]:
            return float(parabola_slope(*one, *other))
        h, change = one or other or (1.0, math.nan)
        return change / h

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
