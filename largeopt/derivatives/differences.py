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


class DifferencedObjective(Objective):
    """f alone. Forward differences give way to central ones before any success is claimed."""

    gradient_is_dear = True

    def __init__(
        self,
        fun: Callable[[Any], Any],
        settings: Differences,
        x0: Vector,
        space: Space,
        limits: Limits,
    ) -> None:
        super().__init__(fun, None, space, limits)
        self.settings, self.typical = settings, typical_size(x0)
        self._use(settings.scheme)
        if space.size >= COSTLY_SIZE:
            message = (
                f"No jac was given, so each gradient costs at least {space.size:,} evaluations of "
                "fun by finite differences. Pass jac to make it cost about one."
            )
            warnings.warn(message, OptimizeWarning, stacklevel=4)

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
        return (EPS * abs(point.f) + self.noise(point.f) / 8) / float(self._steps(point.x).min())

    def _call_fun(self, x: Any) -> tuple[float, None]:
        return self._finite_value(self._counted_fun(x)), None

    def _gradient_alone(self, x: Vector) -> Vector:
        return self.evaluate(x).g

    def _gradient(self, trial: Trial) -> Vector:
        partial = self._complex_step if self.scheme == "cs" else self._difference
        gradient = [partial(trial, i, h) for i, h in enumerate(self._steps(trial.x).tolist())]
        self.njev += 1
        return self._finite_gradient(gradient, "the gradient")

    def _steps(self, x: Vector) -> Vector:
        size, settings = np.maximum(np.abs(x), self.typical), self.settings
        usual: Vector = _RELATIVE_STEP[self.scheme] * size
        if settings.absolute_step is not None:
            asked: Vector = np.maximum(settings.absolute_step, 4 * EPS * size)
        elif settings.relative_step is not None:
            asked = np.maximum(settings.relative_step, 4 * EPS) * size
        else:
            return usual
        # A step that was meant for forward differences may be too short for central ones.
        return asked if self.scheme == settings.scheme else np.maximum(asked, usual)

    def _difference(self, trial: Trial, i: int, h: float) -> float:
        """One-sided where the function fails on the other side."""
        ahead = self._shifted(trial.x, i, h)
        behind = self._shifted(trial.x, i, -h) if self.scheme == "3-point" or not ahead else None
        if not (ahead or behind):
            return math.nan
        (right, f_right), (left, f_left) = (
            side or (float(trial.x[i]), trial.f) for side in (ahead, behind)
        )
        return (f_right - f_left) / (right - left)

    def _shifted(self, x: Vector, i: int, h: float) -> tuple[float, float] | None:
        """The entry as it was rounded, and f there."""
        shifted = x.copy()
        for nudge in (1.0, 1.01, 1.03, 1.07):
            shifted[i] = entry = float(x[i]) + nudge * h
            try:
                return entry, self._call_fun(self._first_visit(shifted))[0]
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
