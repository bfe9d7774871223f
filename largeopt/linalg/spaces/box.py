"""Bounds on the unknowns."""

from typing import Any, NamedTuple

import numpy as np

from largeopt.linalg.arrays import Mask, Vector
from largeopt.linalg.kernels.jit import inlined
from largeopt.linalg.kernels.threads import Span, kernel, kernel_merged_by
from largeopt.linalg.kernels.vectors import sums_in_order
from largeopt.linalg.spaces.space import Space

INSET = 1e-12


class Chord(NamedTuple):
    """The straight line from a point to where a clipped step ended."""

    first_slope: float  # g·(end − start), with g at the start
    last_slope: float  # and at the end
    onward_slope: float  # g·direction at the end, over the entries that can go on
    clipped: int


class Box:
    """lower ≤ x ≤ upper. An entry is held if its gradient pushes it against a bound."""

    saved = {"inset": "inset"}

    def __init__(self, space: Space, lower: Vector, upper: Vector) -> None:
        self.space, self.lower, self.upper = space, lower, upper
        self._given = lower, upper

    @property
    def inset(self) -> tuple[Vector, Vector] | None:
        """The bounds, if they have been backed off."""
        return None if self.lower is self._given[0] else (self.lower, self.upper)

    @inset.setter
    def inset(self, bounds: tuple[Vector, Vector] | None) -> None:
        self.lower, self.upper = bounds or self._given

    def clipped(self, x: Vector) -> Vector:
        return np.clip(x, self.lower, self.upper)

    def back_off(self, failed: Vector, sound: Vector) -> bool:
        """Moves the bounds that only `failed` touches slightly inward, in case the function is
        singular on them. Returns whether there were any."""
        given = self._given
        room = np.fmin(np.abs(failed - sound), (given[1] - given[0]) / 3)
        inset = np.minimum(room, INSET * np.maximum(np.abs(failed), np.minimum(room, 1.0)))
        below, above = ((failed == side) & (inset > 0) for side in given)
        if not self.space.any(below | above):
            return False
        self.lower = np.where(below, failed + inset, self.lower)
        self.upper = np.where(above, failed - inset, self.upper)
        return True

    def insets(self, x: Vector, g: Vector) -> Vector | None:
        """From the given bounds to the entries that are held short of them, if there are any."""
        if not self.space.total(self.inset is not None, max):
            return None
        insets = np.where(self.held(x, g), x - np.where(g > 0, *self._given), 0.0)
        return insets if self.space.any(insets != 0) else None

    def allows(self, x: Vector) -> Mask:
        return (self.lower <= x) & (x <= self.upper)

    def held(self, x: Vector, g: Vector) -> Mask:
        pushed: Mask = ((x <= self.lower) & (g > 0)) | ((x >= self.upper) & (g < 0))
        return pushed | np.equal(self.lower, self.upper)

    def moved(self, x: Vector, length: float, direction: Vector) -> Vector:
        out = self.space.empty()
        _move(self.space.span, self.lower, self.upper, x, float(length), direction, out)
        return out

    def projected(self, x: Vector, g: Vector) -> Vector:
        """The gradient with zero in the entries that are held."""
        out = self.space.empty()
        _project(self.space.span, self.lower, self.upper, x, g, out)
        return out

    def trim(self, x: Vector, g: Vector, direction: Vector) -> tuple[float, float, float]:
        """Zeroes the entries that would leave the box at once, or raise f by leaving a bound.

        Returns the slope, and the steps at which the first and the last entry meet their bounds.
        """
        own = _trim(self.space.span, self.lower, self.upper, x, g, direction)
        return self.space.total(own, _trim.merge)

    def chord(self, x0: Vector, g0: Vector, x1: Vector, g1: Vector, direction: Vector) -> Chord:
        sums = _chord(self.space.span, self.lower, self.upper, x0, g0, x1, g1, direction)
        return Chord(*self.space.total(sums))


@inlined
def _is_blocked(lower: Any, upper: Any, x: Any, move: Any) -> Any:
    """Of numbers or of arrays."""
    return ((x <= lower) & (move < 0)) | ((x >= upper) & (move > 0))


@kernel
def _move(
    span: Span, lower: Vector, upper: Vector, x: Vector, t: float, d: Vector, out: Vector
) -> None:
    for i in range(*span):
        value = x[i] + t * d[i]
        value = lower[i] if value < lower[i] else value
        out[i] = upper[i] if value > upper[i] else value


@kernel
def _project(span: Span, lower: Vector, upper: Vector, x: Vector, g: Vector, out: Vector) -> None:
    for i in range(*span):
        out[i] = 0.0 if _is_blocked(lower[i], upper[i], x[i], -g[i]) else g[i]


@kernel_merged_by(lambda a, b: (a[0] + b[0], min(a[1], b[1]), max(a[2], b[2])))
def _trim(
    span: Span, lower: Vector, upper: Vector, x: Vector, g: Vector, d: Vector
) -> tuple[float, float, float]:
    # The extremes are of the bits, so that they can be vectorised.
    slope, first, last = 0.0, np.float64(np.inf).view(np.int64), np.int64(0)
    for i in range(*span):
        low, high, at = lower[i], upper[i], x[i]
        stopped = _is_blocked(low, high, at, d[i]) | _is_blocked(low, high, at, -g[i])
        d[i] = move = 0.0 if stopped else d[i]
        slope += g[i] * move
        reach = abs(((high if move > 0 else low) - at) / move)
        bits = np.float64(reach).view(np.int64)
        first = bits if (move != 0) & (bits < first) else first
        last = bits if (move != 0) & (bits > last) else last
    return slope, np.int64(first).view(np.float64), np.int64(last).view(np.float64)


@kernel
def _chord(
    span: Span,
    lower: Vector,
    upper: Vector,
    x0: Vector,
    g0: Vector,
    x1: Vector,
    g1: Vector,
    d: Vector,
) -> tuple[float, float, float, int]:
    first = last = onward = 0.0
    clipped = 0
    for i in range(*span):
        blocked = _is_blocked(lower[i], upper[i], x1[i], d[i])
        first += g0[i] * (x1[i] - x0[i])
        last += g1[i] * (x1[i] - x0[i])
        onward += 0.0 if blocked else g1[i] * d[i]
        clipped += blocked
    return first, last, onward, clipped


# The longest in NumPy, for use until they are compiled.


@_project.in_numpy
def _project_in_numpy(
    span: Span, lower: Vector, upper: Vector, x: Vector, g: Vector, out: Vector
) -> None:
    out[:] = np.where(_is_blocked(lower, upper, x, -g), 0.0, g)


@_trim.in_numpy
def _trim_in_numpy(
    span: Span, lower: Vector, upper: Vector, x: Vector, g: Vector, d: Vector
) -> tuple[float, float, float]:
    d[_is_blocked(lower, upper, x, d) | _is_blocked(lower, upper, x, -g)] = 0.0
    reach = np.abs((np.where(d > 0, upper, lower) - x) / d)[d != 0]
    return float(sums_in_order(g * d)), np.fmin.reduce(reach, initial=np.inf), reach.max(initial=0)


@_chord.in_numpy
def _chord_in_numpy(
    span: Span,
    lower: Vector,
    upper: Vector,
    x0: Vector,
    g0: Vector,
    x1: Vector,
    g1: Vector,
    d: Vector,
) -> tuple[float, float, float, int]:
    blocked, step = _is_blocked(lower, upper, x1, d), x1 - x0
    terms = np.array([g0 * step, g1 * step, np.where(blocked, 0.0, g1 * d)])
    first, last, onward = sums_in_order(terms).tolist()
    return first, last, onward, int(np.count_nonzero(blocked))
