"""The function that a run works on, and its gradient."""

import math
from collections.abc import Callable
from typing import Any

from largeopt.core.calls import Calls
from largeopt.core.limits import Limits
from largeopt.core.noise import ROUNDING, Noise
from largeopt.core.point import Point, Trial
from largeopt.core.scales import Scales
from largeopt.linalg.arrays import EPS, Indices, Vector
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.spaces.space import Space
from largeopt.typing import Fields, Unchecked


class Objective:
    """f and its exact gradient. `jac` is None if `fun` returns both."""

    # Whether a gradient costs so much more than a value that it is worth putting off.
    gradient_is_dear = False
    is_differenced = False
    # What to check if the gradient disagrees with f. None if it comes from f alone.
    suspect: str | None = "the gradient for a wrong sign, factor or term"
    # The sizes of the Hessian's diagonal entries, if the last gradient showed them.
    curvatures: Vector | None = None

    saved = {
        "calls": "calls",
        "noise": "noise",
        "scales": "scales",
        "precision": "precision",
        "best": "best",
        "bounds": "box",
    }

    def __init__(
        self,
        fun: Callable[[Any], Unchecked],
        jac: Callable[[Vector], Unchecked] | None,
        space: Space,
        limits: Limits,
        box: Box | None = None,
    ) -> None:
        self.fun, self.jac, self.space, self.box = fun, jac, space, box
        self.calls, self.noise, self.scales = Calls(space, limits), Noise(), Scales(space, box)
        self.precision = EPS  # of the gradient, relative to its change when x changes by its size
        self.best: Point | None = None
        self.focus: Indices | None = None  # the only entries of a differenced gradient, if not all

    def take_x_scale(self, x_scale: Vector | None) -> None:
        self.scales.given = self.scales.typical = x_scale

    def evaluate(self, x: Vector) -> Point:
        return self.differentiate(self.value(x))

    def value(self, x: Vector) -> Trial:
        visited, copy = self.calls.visited, self.calls.first_visit(x)
        fingerprint = next(reversed(visited))
        visited[fingerprint] = math.inf  # in case it fails
        trial = self._trial(x, copy)
        visited[fingerprint] = trial.f
        return trial

    def differentiate(self, trial: Trial) -> Point:
        g = trial.g if trial.g is not None else self._gradient(trial)
        projected = g if self.box is None else self.box.projected(trial.x, g)
        point = Point(trial.x, trial.f, g, self.calls.njev, projected, trial.details)
        if self.focus is None and (self.best is None or point.f <= self.best.f):
            self.best = point
        return point

    def gradient_alone(self, x: Vector) -> Vector:
        if self.jac is None:
            return self.evaluate(x).g
        return self._call_jac(self.calls.first_visit(x))

    def moved(self, x: Vector, length: float, direction: Vector) -> Vector:
        """x + length·direction, clipped to the bounds."""
        return (self.box or self.space).moved(x, length, direction)

    def slope_at(self, near: Trial, point: Point, direction: Vector) -> float:
        """Along the direction, at a trial that is a very short step from the point."""
        return self.space.dot(self.differentiate(near).g, direction)

    def rounding(self, f: float) -> float:
        """Changes of f below this mean nothing."""
        return ROUNDING * abs(f) + self.noise.at(f)

    def gradient_error(self, point: Point) -> Vector | None:
        """How far each entry may be off, if it comes from differences of f."""
        return None

    def hessian_steps(self, point: Point) -> Vector:
        """How far each entry of x may move in a difference of gradients."""
        return math.sqrt(self.precision) * self.scales.for_probes(point.x)

    def sharpen(self, point: Point) -> Point | None:
        """Turns to a more accurate gradient, if there is one."""
        return None

    def check_jacobian(self, point: Point) -> None:
        """Ends the run if the derivative of a constraint or an equation is wrong."""

    def report(self, point: Point) -> Fields:
        """The fields of a result that describe the point."""
        fields = {"x": point.x.copy(), "fun": point.f, "jac": point.g.copy()}
        return fields | ({"bound_multipliers": point.g - point.projected} if self.box else {})

    def saved_details(self, point: Point) -> Any:
        """What a checkpoint needs of the point's details, as plain data."""
        return None

    def restored_details(self, point: Point) -> Any:
        """The reverse. The point comes with that plain data as its details."""
        return None

    def renewed(self, point: Point, trial: Trial) -> Point:
        """What takes the place of a saved point, if the function gives another value there."""
        return self.differentiate(trial)

    def _trial(self, x: Vector, copy: Vector) -> Trial:
        calls = self.calls
        answer = calls.counted(self.fun, copy)
        if self.jac is not None:
            return Trial(x, calls.finite_value(answer), None)
        calls.njev += 1
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            if isinstance(answer, float) or getattr(answer, "shape", None) == ():
                calls.finite_value(answer)  # A failure needs no gradient.
            raise TypeError("with jac=True, fun must return a pair: the value and the gradient")
        f = calls.finite_value(answer[0])
        return Trial(x, f, calls.finite_gradient(answer[1], "the gradient"))

    def _gradient(self, trial: Trial) -> Vector:
        return self._call_jac(self.space.fingerprinted_copy(trial.x)[0])

    def _call_jac(self, x: Vector) -> Vector:
        assert self.jac is not None
        self.calls.njev += 1
        answer = self.calls.uncounted(self.jac, x)
        return self.calls.finite_gradient(answer, "the gradient from jac")
