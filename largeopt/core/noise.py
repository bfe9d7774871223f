"""The noise in a computed function, measured by a table of differences (Moré and Wild 2011)."""

from functools import cache

import numpy as np

from largeopt.linalg.arrays import EPS, Matrix, Vector
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.spaces.space import Space

ROUNDING = 16 * EPS  # of a value of f, relative to it: a sum of many terms errs by several places


class Noise:
    """That of f, once it has been measured. It is assumed to shrink if f does."""

    saved = {"level": "level", "relative": "relative"}

    def __init__(self) -> None:
        self.level = self.relative = 0.0

    def at(self, f: float) -> float:
        return self.level and min(self.level, self.relative * abs(f))

    def note(self, level: float, f: float) -> None:
        if level > self.at(f) and f != 0:
            self.level, self.relative = level, level / abs(f)


def _nodes(count: int) -> Vector:
    """Unevenly spaced, since at even spacings a rounded straight line is often still straight."""
    k = np.arange(count)
    return np.asarray(k + np.sin(k * k) / 4)


@cache
def _beyond_polynomials(count: int, order: int) -> Matrix:
    """Orthonormal rows that annihilate a polynomial of a lower order."""
    powers = np.vander(2 * _nodes(count) / count - 1, order)
    return np.asarray(np.linalg.qr(powers, "complete").Q[:, order:].T)


def noise_samples(table: Matrix, order: int) -> Matrix:
    """The rows of `table` are values along `line_within`. Differences of a high order remove the
    smooth part, and each is as large as the noise."""
    return np.asarray(_beyond_polynomials(len(table), order) @ (table - table[0]))


def line_within(box: Box | None, x: Vector, spacing: Vector, count: int) -> list[Vector]:
    """Points that start at x. Each entry that a bound would stop goes to its wider side."""
    if box is not None:
        above, below = (box.upper - x) / count, (x - box.lower) / count
        turned = np.minimum(np.abs(spacing), np.maximum(above, below))
        turned[above < below] *= -1
        spacing = np.where((-below <= spacing) & (spacing <= above), spacing, turned)
    return [x + t * spacing for t in _nodes(count)]


def probing_direction(space: Space, seed: int) -> Vector:
    """Random, with no entry so small that its unknown could escape notice."""
    direction = space.random(seed)
    return np.asarray((direction + np.sign(direction)) / 2)
