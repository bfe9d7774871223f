"""A linear model of the optimality conditions, from which the rule estimates the error."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from largeopt.core.point import Point
from largeopt.core.problem import Problem
from largeopt.linalg.arrays import Matrix, Vector

TOLERANCE = 1e-6  # the error allowed in each unknown, relative to its scale
CONTRACTION = 0.5  # A model holds if it foresees at least this share of a change.


class Correction(NamedTuple):
    step: Vector  # Newton's
    error: Vector  # its sizes, raised where the model is too nearly singular to tell


class Model:
    """R(x + d) ≈ R(x) + Ad at one point. Unless a solver says otherwise, R is the gradient."""

    residual: Vector
    uncertainty: Vector | None = None  # of the residual, if that is known without measuring
    may_be_singular = True  # Whether that would show that the solution is not unique.

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point
        self.space, self.objective = problem.space, problem.objective

    def set_scales(self, induced: Vector | float, share: float) -> None:
        """An unknown's scale is at least this share of the size that the others induce in it."""
        self.induced = induced
        self.scales = self.objective.scales.of(self.point.x, share * induced)

    def correction(self, residual: Vector) -> Correction:
        """The d with Ad = −residual."""
        raise NotImplementedError

    def terms(self, sizes: Vector) -> Vector:
        """About |A|·sizes: how far R would change if each unknown did by its size."""
        raise NotImplementedError

    def unfelt(self) -> Vector | float:
        """Residuals so small that f would not notice if their unknowns changed by their scales."""
        return 0.0

    def change_at(self, x: Vector) -> Vector:
        """R(x) less its value at the point."""
        return self.objective.gradient_alone(x) - self.point.g

    @cached_property
    def units(self) -> Vector:
        """Of the residuals."""
        return self.terms(self.scales)

    def size(self, residual: Vector) -> float:
        """A norm that is free of units."""
        return self.space.residual_norm(ratios(residual, self.units))

    def contracts_at(self, new: Point) -> bool:
        return self.size(new.projected) <= CONTRACTION * self.size(self.residual)

    def is_borne_out(self) -> bool:
        """Whether it has foreseen the step that led to this point."""
        return False

    def after(self, step: Vector) -> Point | None:
        """The point at the end of a short step, if the model holds over it."""
        new = self.objective.evaluate(self.objective.moved(self.point.x, 1.0, step))
        return new if self.contracts_at(new) else None

    def holds_along(self, step: Vector, length: float) -> bool:
        """Whether it does over a multiple of the step, which noise disturbs less."""
        change = self.change_at(self.objective.moved(self.point.x, length, step))
        return self.size(change / length + self.residual) <= CONTRACTION * self.size(self.residual)

    def known_noise(self) -> Matrix | None:
        """Samples of the residual's noise that take no evaluation, in rows."""
        if self.uncertainty is None:
            return None
        sizes = np.abs(self.uncertainty)
        return np.array([sizes, np.copysign(sizes, np.resize(self.space.random(0), sizes.size))])

    def search(self, correction: Correction) -> Point | None:
        """A better point along a long step, or the same one to leave that to the method. None
        means that there is none."""
        return self.point

    def why_negligible(self, correction: Correction) -> str | None:
        """A reason why this error does not matter, such as the noise in a fit's data."""
        return None


def ratios(top: Vector, bottom: Vector) -> Vector:
    """Zero wherever `top` is."""
    with np.errstate(all="ignore"):
        return np.asarray(np.divide(top, bottom, out=np.zeros(top.size), where=top != 0))
