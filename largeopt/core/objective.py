"""The user's function, behind the promises made about it.

It gets its own copy of each point, and what it returns is copied. It is never called twice at one
point. NaN, infinity and `EvaluationFailed` all come out as `EvaluationFailed`.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from largeopt.core.limits import Limits
from largeopt.linalg.arrays import EPS, Indices, Vector, as_real, as_vector
from largeopt.linalg.box import Box
from largeopt.linalg.space import Space

ROUNDING = 16 * EPS  # of a value of f, relative to it
NEAR_ZERO = 1e-10  # An x this small says nothing of its units.
_NEARBY = (1.0, -1.0, 0.61, -0.61, 0.037, -0.037, 0.0011, -0.0011)


class EvaluationFailed(Exception):
    """Raise this from your function where it has no value. The solver takes a shorter step."""


class Revisited(EvaluationFailed):
    """The point has been evaluated before, as when a step is lost in rounding or clipped."""

    def __init__(self, f: float = math.nan) -> None:
        super().__init__()
        self.f = f  # what it gave then, if that is known


class Point(NamedTuple):
    """x with its value and gradient. Nobody writes to these arrays."""

    x: Vector
    f: float
    g: Vector
    serial: int  # Tells this gradient from every other of the run.
    projected: Vector  # g, with zero where a bound holds x
    details: Any = None  # whatever else the objective has worked out here


class Trial(NamedTuple):
    """x with its value. The gradient is there only if it came with the value."""

    x: Vector
    f: float
    g: Vector | None
    details: Any = None


class Objective:
    """f and its exact gradient. `jac` is None if `fun` returns both."""

    # Whether a gradient costs so much more than a value that it is worth putting off.
    gradient_is_dear = False
    is_differenced = False
    # What to check if the gradient disagrees with f. None if it comes from f alone.
    suspect: str | None = "the gradient for a wrong sign, factor or term"
    # The gradient's error, relative to its change when x changes by its own size.
    gradient_precision = EPS
    # The sizes of the Hessian's diagonal entries, if the last gradient showed them.
    curvatures: Vector | None = None

    saved: tuple[str, ...] = (
        "nfev", "njev", "failures", "best", "box", "_noise", "_relative_noise", "first_size",
    )  # fmt: skip

    def __init__(
        self,
        fun: Callable[[Any], Any],
        jac: Callable[[Vector], Any] | None,
        space: Space,
        limits: Limits,
        box: Box | None = None,
    ) -> None:
        self.box = box
        self.fun, self.jac, self.space, self.limits = fun, jac, space, limits
        self.nfev = self.njev = self.failures = 0
        self._noise = self._relative_noise = self.first_size = 0.0
        self.best: Point | None = None
        self._focus: Indices | None = None
        self.visited: dict[int, float] = {}  # f, by the fingerprint of x

    def evaluate(self, x: Vector) -> Point:
        return self.differentiate(self.value(x))

    def value(self, x: Vector) -> Trial:
        if not self.visited:
            self.first_size = self.space.largest(x)
        copy = self._first_visit(x)
        fingerprint = next(reversed(self.visited))
        self.visited[fingerprint] = math.inf  # in case it fails
        trial = self._trial(x, copy)
        self.visited[fingerprint] = trial.f
        return trial

    def _trial(self, x: Vector, copy: Vector) -> Trial:
        return Trial(x, *self._call_fun(copy))

    def differentiate(self, trial: Trial) -> Point:
        g = trial.g if trial.g is not None else self._gradient(trial)
        projected = g if self.box is None else self.box.projected(trial.x, g)
        point = Point(trial.x, trial.f, g, self.njev, projected, trial.details)
        if self._focus is None and (self.best is None or point.f <= self.best.f):
            self.best = point
        return point

    @contextmanager
    def focused_on(self, entries: Indices | None) -> Iterator[None]:
        """Meanwhile a differenced gradient has only these entries, and zeros for the rest."""
        self._focus = entries if self.is_differenced else None
        try:
            yield
        finally:
            self._focus = None

    def entry_sizes(self, x: Vector) -> Vector:
        """|x|, raised where it is too small to set the length of a difference step."""
        scale = next(s for s in (self.space.largest(x), self.first_size, 1.0) if s > NEAR_ZERO)
        return np.maximum(np.abs(x), min(scale, 1.0))

    def moved(self, x: Vector, length: float, direction: Vector) -> Vector:
        """x + length·direction, clipped to the bounds."""
        return (self.box or self.space).moved(x, length, direction)

    def slope_at(self, near: Trial, point: Point, direction: Vector) -> float:
        """Along the direction, at a trial that is a very short step from the point."""
        return self.space.dot(self.differentiate(near).g, direction)

    def gradient_change(self, point: Point, step: float, direction: Vector) -> tuple[float, Vector]:
        """t, and how g changes over t·direction. t is `step` unless f cannot be evaluated there."""
        for factor in _NEARBY:
            try:
                return factor * step, self._gradient_change(point, factor * step, direction)
            except EvaluationFailed:
                continue
        raise EvaluationFailed("the gradient cannot be evaluated anywhere near x")

    def _gradient_change(self, point: Point, t: float, direction: Vector) -> Vector:
        """The entries that have no room to go forward go backward, to a second point."""
        space, x = self.space, point.x
        ahead = space.moved(x, t, direction)
        if self.box is None or space.all(fits := self.box.allows(ahead)):
            return space.moved(self.gradient_alone(ahead), -1.0, point.g)
        turned = ~fits & self.box.allows(space.moved(x, -t, direction))
        ends = self.moved(x, t, direction * fits), self.moved(x, -t, direction * turned)
        front, back = (point.g if space.all(end == x) else self.gradient_alone(end) for end in ends)
        return front - back

    def rounding(self, f: float) -> float:
        """Changes of f below this mean nothing."""
        return ROUNDING * abs(f) + (self._noise and self.noise(f))

    def noise(self, f: float) -> float:
        """The noise that has been measured. It is assumed to shrink if f does."""
        return min(self._noise, self._relative_noise * abs(f))

    def note_noise(self, noise: float, f: float) -> None:
        if noise > self.noise(f) and f != 0:
            self._noise, self._relative_noise = noise, noise / abs(f)

    def gradient_error(self, point: Point) -> float:
        """How far an entry of the gradient may be off because f is rounded."""
        return 0.0

    def has_slack_entry(self, point: Point) -> bool:
        """Whether, by `curvatures`, some entry alone has far to go however small its slope."""
        return False

    def check_jacobian(self, point: Point) -> None:
        """Ends the run if the derivative of a constraint is wrong."""

    def sharpen(self, point: Point) -> Point | None:
        """Turns to a more accurate gradient, if there is one."""
        return None

    def report(self, point: Point) -> dict[str, Any]:
        """The fields of a result that describe the point."""
        fields = {"x": point.x.copy(), "fun": point.f, "jac": point.g.copy()}
        return fields | ({"bound_multipliers": point.g - point.projected} if self.box else {})

    def saved_details(self, point: Point) -> Any:
        """What a checkpoint needs of the point's details, as plain data."""
        return None

    def restored_details(self, point: Point) -> Any:
        """The reverse. The point comes with that plain data as its details."""
        return None

    def reproduces(self, point: Point, trial: Trial) -> bool:
        """Whether a new trial at a saved point gives the very same."""
        if trial.f != point.f or self.is_differenced:
            return trial.f == point.f
        return self.space.all(self.differentiate(trial).g == point.g)

    def renewed(self, point: Point, trial: Trial) -> Point:
        """What takes the place of the saved point otherwise."""
        self.best = None
        return self.differentiate(trial)

    def _gradient(self, trial: Trial) -> Vector:
        return self._call_jac(self.space.fingerprinted_copy(trial.x)[0])

    def gradient_alone(self, x: Vector) -> Vector:
        if self.jac is None:
            return self.evaluate(x).g
        return self._call_jac(self._first_visit(x))

    def _first_visit(self, x: Vector) -> Vector:
        """The copy of x for the user."""
        copy, fingerprint = self.space.fingerprinted_copy(x)
        if fingerprint is None:
            raise EvaluationFailed("x is not finite")
        if fingerprint in self.visited:
            raise Revisited(self.visited[fingerprint])
        self.visited[fingerprint] = math.nan
        return copy

    def _call_fun(self, x: Any) -> tuple[float, Vector | None]:
        answer = self._counted_fun(x)
        if self.jac is not None:
            return self._finite_value(answer), None
        self.njev += 1
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            if isinstance(answer, float) or getattr(answer, "shape", None) == ():
                self._finite_value(answer)  # A failure needs no gradient.
            raise TypeError("with jac=True, fun must return a pair: the value and the gradient")
        return self._finite_value(answer[0]), self._finite_gradient(answer[1], "the gradient")

    def _counted_fun(self, x: Any) -> Any:
        if self.nfev:
            self.limits.check_evaluations(self.nfev)
        self.nfev += 1
        return self._call(self.fun, x)

    def _call_jac(self, x: Vector) -> Vector:
        assert self.jac is not None
        self.njev += 1
        return self._finite_gradient(self._call(self.jac, x), "the gradient from jac")

    def _call(self, function: Callable[[Vector], Any], x: Vector) -> Any:
        try:
            return function(x)
        except EvaluationFailed:
            self.failures += 1
            raise

    def _finite_value(self, answer: object) -> float:
        f = float(answer) if isinstance(answer, float) else as_scalar(answer)
        if not math.isfinite(f):
            self.failures += 1
            raise EvaluationFailed(f"fun returned {f}")
        return f

    def _finite_gradient(self, answer: object, name: str) -> Vector:
        gradient = self.space.finite_copy(as_vector(answer, name, self.space.size))
        if gradient is None:
            self.failures += 1
            raise EvaluationFailed("the gradient is not finite")
        return gradient


def as_scalar(answer: object) -> float:
    if isinstance(answer, tuple) and len(answer) == 2:
        raise TypeError("fun returned a pair. If that is the value and the gradient, pass jac=True")
    value = as_real(answer, "the value of fun")
    if value.size != 1:
        raise ValueError(f"fun must return a scalar, got shape {value.shape}")
    return float(value.item())
