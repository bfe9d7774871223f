"""The steps of finite differences, for gradients and Jacobians alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.box import Box

SCHEMES = ("2-point", "3-point", "cs")
_RELATIVE_STEP = {"2-point": EPS ** (1 / 2), "3-point": EPS ** (1 / 3), "cs": 1e-20}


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
