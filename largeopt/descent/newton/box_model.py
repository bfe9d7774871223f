"""A quadratic model of f, over the steps that stay within the bounds."""

from collections.abc import Callable

import numpy as np

from largeopt.core.point import Point
from largeopt.descent.descent import BEYOND
from largeopt.linalg.arrays import Mask, Vector
from largeopt.linalg.operators import Operator
from largeopt.linalg.spaces.box import Box

# Solves with the rows and columns of the free variables. None means that it could not.
Solver = Callable[[Vector, Mask], Vector | None]

FEW_ROUNDS, MANY_ROUNDS, SMALL = 8, 50, 500  # A small problem can afford many.
MOST_BACKTRACKS = 10
SUFFICIENT = 0.01


class BoxModel:
    """g·p + ½p·Hp."""

    def __init__(self, point: Point, box: Box, hessian: Operator) -> None:
        self.g, self.space, self.hessian = point.g, box.space, hessian
        self.is_unfinished = False  # Whether `descend` ran out of rounds.
        self.steps = Box(box.space, BEYOND * (box.lower - point.x), BEYOND * (box.upper - point.x))

    def gradient(self, step: Vector) -> Vector:
        return self.g + self.hessian.times(step)

    def value(self, step: Vector, gradient: Vector) -> float:
        return self.space.dot(self.g + gradient, step) / 2

    def descend(self, direction: Vector, free: Mask, solve: Solver) -> Vector:
        """Follows `direction`, bent by the bounds. Then holds what has met one, solves for the
        rest, and goes on so until no bound is met (Lin and Moré 1999)."""
        step, gradient = np.zeros_like(direction), self.g
        for _ in range(MANY_ROUNDS if self.space.dimension <= SMALL else FEW_ROUNDS):
            step, gradient, met = self._search(step, gradient, direction)
            free = free & ~met
            if not (self.space.any(met) and self.space.any(free)):
                break
            if (onward := solve(-gradient * free, free)) is None:
                break
            direction = onward * free
        else:
            self.is_unfinished = True
        return step

    def _search(
        self, step: Vector, gradient: Vector, direction: Vector
    ) -> tuple[Vector, Vector, Mask]:
        """The new step, the gradient there, and the entries that were clipped."""
        steps, t = self.steps, 1.0
        with np.errstate(all="ignore"):
            room = (np.where(direction > 0, steps.upper, steps.lower) - step) / direction
        first_bend = self.space.total(float(room.min(initial=1.0, where=room > 0)), min)
        for left in range(MOST_BACKTRACKS, -1, -1):
            trial = steps.moved(step, t, direction)
            after, move = self.gradient(trial), trial - step
            slope = self.space.dot(gradient, move)
            if (slope + self.space.dot(after, move)) / 2 <= SUFFICIENT * slope <= 0:
                return trial, after, (direction != 0) & (room <= t)
            if t <= BEYOND * first_bend:
                break
            t = max(t / 3 if left > 1 else 0.0, BEYOND * first_bend)
        return step, gradient, (direction != 0) & (room <= 0)
