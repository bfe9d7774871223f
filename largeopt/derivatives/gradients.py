"""An objective whose gradient comes from differences of f, or from complex steps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from largeopt.core.limits import Limits
from largeopt.core.objective import Objective
from largeopt.core.point import EvaluationFailed, Point, Trial
from largeopt.core.scales import TINY
from largeopt.core.warn import warn
from largeopt.derivatives.differences import DifferencedJacobian, Differences
from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.spaces.space import Space
from largeopt.typing import Unchecked

COSTLY_SIZE = 1000
HESSIAN_STEP = 10.0  # central steps. A second difference needs a longer one than a first.


class DifferencedObjective(Objective):
    gradient_is_dear = is_differenced = True
    suspect = None
    saved = Objective.saved | {
        "differences": "differences",
        "curvatures": "curvatures",
        "truncation": "_truncation",
        "is_felt": "_is_felt",
    }

    def __init__(
        self,
        fun: Callable[[Any], Unchecked],
        settings: Differences,
        x0: Vector,
        space: Space,
        limits: Limits,
        box: Box | None,
    ) -> None:
        super().__init__(fun, None, space, limits, box)
        self.differences = DifferencedJacobian(settings, None, x0, box)
        self.differences.must_feel_each = True
        self.precision = EPS if settings.scheme == "cs" else EPS ** (2 / 3)
        self._truncation, self._is_felt = np.zeros(x0.size), np.ones(x0.size, bool)
        if space.size >= COSTLY_SIZE:
            message = (
                f"No jac was given, so each gradient costs at least {space.size:,} evaluations of "
                "fun by finite differences. Pass jac to make it cost about one."
            )
            warn(message)

    def take_x_scale(self, x_scale: Vector | None) -> None:
        super().take_x_scale(x_scale)
        self.differences.typical = self.differences.typical if x_scale is None else x_scale

    def sharpen(self, point: Point) -> Point | None:
        if not self.differences.sharpen(point.x):
            return None
        try:
            return self.differentiate(Trial(point.x, point.f, None))
        except EvaluationFailed:
            return None

    def gradient_error(self, point: Point) -> Vector | None:
        if self.differences.scheme == "cs":
            return None
        errors = self._noise_in(point.f) / self.differences.steps(point.x) + self._truncation
        errors[(point.x == 0) & (errors < TINY)] = 0.0
        if self._is_felt.any():  # Otherwise a huge constant may be all that shows.
            errors *= self._is_felt | (point.g != 0)
        if self.box is not None:
            is_surely_held = np.abs(point.g - point.projected) > errors
            errors[is_surely_held | (self.box.lower == self.box.upper)] = 0.0
        return errors

    def hessian_steps(self, point: Point) -> Vector:
        if self.differences.scheme == "cs":
            return super().hessian_steps(point)
        return HESSIAN_STEP * self.differences.steps(point.x, "3-point")

    def _noise_in(self, f: float) -> float:
        return EPS * abs(f) + self.noise.at(f) / 8

    def _trial(self, x: Vector, copy: Vector) -> Trial:
        value = self.calls.counted(self.fun, copy)
        if self.calls.nfev == 1 and type(value).__module__.startswith("jax"):
            warn('fun is written with JAX, but is being differenced. Pass jac="jax".')
        return Trial(x, self.calls.finite_value(value), None)

    def _nearby(self, x: Any) -> Any:
        """f, as a vector, at a point of a difference."""
        calls = self.calls
        if x.dtype.kind != "c":
            return np.array([calls.finite_value(calls.counted(self.fun, calls.first_visit(x)))])
        value = np.ravel(calls.counted(self.fun, x))
        if value.dtype.kind != "c":
            raise TypeError('with jac="cs", fun must return a complex value for a complex x')
        return value

    def _gradient(self, trial: Trial) -> Vector:
        differences = self.differences
        slopes = differences.at(self._nearby, trial.x, np.array([trial.f]), self.focus)[0]
        slopes[(trial.x == 0) & (np.abs(slopes) < TINY)] = (
            0.0  # A power of x has no scale to go by.
        )
        self.calls.njev += 1
        gradient = self.calls.finite_gradient(slopes, "the gradient")
        if (tuning := differences.tuning) is not None:
            self.noise.level = 0.0  # What was measured elsewhere may have come from a steep slope.
            self.noise.note(4 * tuning.noise.item(), trial.f)
            self._truncation, self._is_felt = tuning.truncation[0], ~tuning.is_flat
        if differences.curvatures is not None and differences.settings.may_tune:
            unseen = 4 * self._noise_in(trial.f) / differences.steps(trial.x, "3-point") ** 2
            self.curvatures = np.nan_to_num(np.abs(differences.curvatures[0])) + unseen
        return gradient
