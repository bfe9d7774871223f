"""What `fourdvar` supplies to the stop rule."""

from collections.abc import Iterator

import numpy as np

from largeopt.core.point import Point
from largeopt.core.problem import Problem, State
from largeopt.core.stopping.model import Correction, Model
from largeopt.descent.stopping.conditions import MinimumConditions
from largeopt.linalg.arrays import Vector
from largeopt.linalg.spaces.space import Space

# Shares of the cost whose gain would be lost in the statistical error of the analysis.
SHARE_FOR_EACH, LARGEST_SHARE = 1e-16, 1e-8
LIKELY_COST = 100.0  # for each unknown, at most. An outlier must not loosen the test.


class _PriorModel(Model):
    """In the control variables the Hessian is about I or more, so the error is at most about g."""

    def __init__(self, problem: Problem, point: Point) -> None:
        super().__init__(problem, point)
        self.residual = point.g
        self.set_scales(0.0, 1.0)
        self.gain = self.space.residual_norm(point.g) ** 2 / 2

    def correction(self, residual: Vector) -> Correction:
        typical = np.sqrt(2 * self.gain / self.space.dimension)
        return Correction(-residual, np.maximum(np.abs(residual), typical))

    def why_negligible(self, correction: Correction) -> str:
        return f"The cost could fall by at most about {self.gain:.1e} more."


def share_of_cost(space: Space) -> float:
    return min(SHARE_FOR_EACH * space.dimension**2, LARGEST_SHARE)


class AnalysisConditions(MinimumConditions):
    def gain(self) -> float:
        """About the most that is left to gain."""
        return self.problem.space.residual_norm(self.progress.point.g) ** 2 / 2

    def is_close(self, share: float | None = None) -> bool:
        space = self.problem.space
        cost = min(self.progress.point.f, LIKELY_COST * space.dimension)
        return self.gain() <= (share or share_of_cost(space)) * cost

    def guessed_error(self, tolerance: float) -> float:
        return 0.0 if self.is_close() else super().guessed_error(tolerance)

    def models(self, state: State, stuck: bool) -> Iterator[Model]:
        if self.is_close():
            yield _PriorModel(self.problem, self.progress.point)
        yield from super().models(state, stuck)
