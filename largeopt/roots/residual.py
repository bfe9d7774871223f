"""F(x) as an objective, and its Jacobian. A point's `f` is ‖F‖ and its `g` is F itself."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from largeopt.core.limits import Limits
from largeopt.core.objective import Objective
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed, Point, Trial
from largeopt.derivatives.differences import DifferencedJacobian
from largeopt.derivatives.hessians import DifferencedProducts, OncePerPoint, centrally
from largeopt.linalg.arrays import Vector, as_real, as_vector, inner
from largeopt.linalg.operators import DenseOperator, Operator, row_sizes
from largeopt.linalg.spaces.space import Space
from largeopt.typing import Fields, Unchecked

WRONG = 1e-2  # error of a Jacobian's row, relative to its size


class Residual(Objective):
    suspect = None
    jacobian: OncePerPoint
    differences: DifferencedJacobian | None = None  # if the Jacobian is dense and comes from them
    saved = Objective.saved | {"differences": "differences"}

    def __init__(self, fun: Callable[[Vector], Unchecked], space: Space, limits: Limits) -> None:
        super().__init__(fun, None, space, limits)

    def _trial(self, x: Vector, copy: Vector) -> Trial:
        with self.calls.failing_as_one():
            residual = self._finite(x, self.calls.counted(self.fun, copy))
            size = norm(self.space, residual)
        self.calls.njev += 1  # It numbers the points.
        return Trial(x, size, residual)

    def _finite(self, x: Vector, answer: object) -> Vector:
        values = as_real(answer, "the value of fun")
        if values.size != x.size and (values.size != 1 or np.isfinite(values).all()):
            raise ValueError(
                f"fun must return as many values as x has, {x.size}, but returned {values.size}. "
                "For more equations than unknowns, use least_squares"
            )
        residual = None
        if values.size == x.size:
            residual = self.space.finite_copy(as_vector(values, "the value of fun", x.size))
        if residual is None:
            raise self.calls.failure("an equation is not finite")
        return residual

    def sharpen(self, point: Point) -> Point | None:
        jacobian = self.jacobian
        return point if isinstance(jacobian, DenseDifferences) and jacobian.sharpen(point) else None

    def check_jacobian(self, point: Point) -> None:
        if not self.jacobian.is_given:
            return
        with suppress(EvaluationFailed):
            given, sizes = self.jacobian.at(point), self.scales.for_probes(point.x)
            if not self.space.all(np.isfinite(given.times(sizes))):
                raise Halt(
                    Outcome.evaluation_failed,
                    "The Jacobian is not finite at x. Check it, or start where it is defined.",
                )
            measured = centrally(DifferencedProducts(self).at(point))
            errors = []
            for seed in range(2):
                p = sizes * self.space.random(seed)
                image = measured.times(p)
                allowed = WRONG * (row_sizes(given, sizes) + np.abs(image)) + 1e-6 * np.abs(point.g)
                errors.append(np.abs(given.times(p) - image) > allowed)
            wrong = np.flatnonzero(errors[0] & errors[1])[:1] + self.space.offset
            if rows := self.space.total(wrong.tolist()):
                raise Halt(
                    Outcome.bad_derivative,
                    f"The Jacobian disagrees with differences of the function in row "
                    f"{rows[0]}. Check it for a wrong sign, factor or term.",
                )

    def report(self, point: Point) -> Fields:
        return {"x": point.x.copy(), "fun": point.g.copy(), "residual": point.f}


def norm(space: Space, vector: Vector) -> float:
    """It neither overflows nor underflows."""
    largest = float(space.total(np.abs(vector).max(initial=0.0), np.maximum))
    if not 0 < largest < math.inf:
        return largest
    return largest * math.sqrt(space.squares(vector / largest))


def mean_eigenvalue(space: Space, jacobian: Operator, probe: Vector) -> float:
    return space.total(inner(probe, jacobian.times(probe))) / space.squares(probe)


def row_weights(space: Space, terms: Vector) -> Vector:
    """They give each equation the same size, from the sizes of their terms."""
    if not space.all(np.isfinite(terms)):
        raise EvaluationFailed("the Jacobian is not finite")
    return 1 / np.where(terms > 1e-300, terms, space.largest(terms) or 1.0)


class DenseDifferences(OncePerPoint):
    """The whole Jacobian of a small system."""

    is_given = False

    def __init__(self, residual: Residual, differences: DifferencedJacobian) -> None:
        self.residual, self.differences, self.evaluations = residual, differences, 0
        residual.differences = differences

    def sharpen(self, point: Point) -> bool:
        if is_sharper := self.differences.sharpen(point.x):
            self._last = None
        return is_sharper

    def _built(self, point: Point) -> Operator:
        self.evaluations += 1
        return DenseOperator(self.differences.at(self.residual.gradient_alone, point.x, point.g))
