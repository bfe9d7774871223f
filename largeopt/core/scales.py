"""The size of each unknown, as the problem shows it."""

import numpy as np
from numpy.typing import NDArray

from largeopt.linalg.arrays import Vector
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.spaces.space import Space

TINY = 1e-100  # stands for zero, and can still be squared
NEAR_ZERO = 1e-10  # An x this small says nothing of its units.
# Share of |x| below which no scale falls, since the tolerance would then be lost in rounding.
LEAST_SHARE = 1e-9
UNMOVED = 1e-6  # share of |x|, within which an unknown counts as still at its start
MOST_IN_DOUBLE = 100_000  # unknowns. A longer start is kept in half the memory.
# Curvatures that differ by more than this defeat a method that takes the unknowns to be alike.
BADLY_SCALED = 1e8


class Scales:
    saved = {
        "start": "start",
        "first_size": "first_size",
        "curvatures": "curvatures",
        "typical": "typical",
    }

    def __init__(self, space: Space, box: Box | None) -> None:
        self.space, self.box = space, box
        self.given: Vector | None = None  # by the user, as `x_scale`
        self.typical: Vector | None = None  # the same, or what the constraints suggest
        self.is_warm = (
            False  # Whether an earlier run has brought x here, from zero for all one knows.
        )
        self.start: NDArray[np.floating] = np.zeros(0)
        self.first_size = 0.0
        self.curvatures: Vector | None = None  # the Hessian's diagonal, if it is badly scaled

    def start_at(self, x0: Vector) -> None:
        self.first_size = self.space.largest(x0)
        kind = np.float32 if self.space.dimension > MOST_IN_DOUBLE else np.float64
        with np.errstate(all="ignore"):
            self.start = np.zeros(x0.size, kind) if self.is_warm else x0.astype(kind)

    def note_curvatures(self, diagonal: Vector) -> None:
        lowest = self.space.total(float(diagonal.min(initial=np.inf)), min)
        is_bad = 0 < BADLY_SCALED * lowest < self.space.largest(diagonal) < np.inf
        self.curvatures = diagonal if is_bad else None

    def travelled(self, x: Vector) -> Vector:
        return np.abs(x - self.start)

    def own(self, x: Vector) -> Vector:
        """How far each unknown has travelled, or its size if that is less. So neither a far origin
        nor a far start makes an error look small."""
        sizes = np.abs(x)
        return np.asarray(np.minimum(np.maximum(self.travelled(x), LEAST_SHARE * sizes), sizes))

    def of(self, x: Vector, induced: Vector | float) -> Vector:
        """What an error is measured against. An unknown near zero has little size of its own, but
        the others induce one in it."""
        scales = np.maximum(self.own(x), induced)
        if self.box is not None:
            scales = np.minimum(scales, self.box.upper - self.box.lower)
        if self.given is not None:
            scales = np.minimum(scales, np.maximum(self.given, LEAST_SHARE * np.abs(x)))
        return np.maximum(scales, TINY)

    def for_probes(self, x: Vector) -> Vector:
        """|x|, raised where it is too small to set the length of a difference step."""
        sizes = np.abs(x)
        if self.curvatures is not None:
            roots = np.sqrt(self.curvatures)
            if heaviest := self.space.largest(self.own(x) * roots):
                return np.maximum(sizes, heaviest / roots)
        if self.typical is not None:
            return np.maximum(sizes, self.typical)
        largest = next(s for s in (self.space.largest(x), self.first_size, 1.0) if s > NEAR_ZERO)
        return np.maximum(sizes, min(largest, 1.0))
