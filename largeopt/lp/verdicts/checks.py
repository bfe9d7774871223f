"""The tests of an answer, made on the user's own model. docs/programs.md states them."""

import math
from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.lp.model import Model, Solution, largest

# A row's terms excuse a violation by this share of what its bound does. It covers their rounding.
TERMS = 1e-6


class Errors(NamedTuple):
    primal: float
    dual: float
    gap: float

    @property
    def worst(self) -> float:
        return max(self) if math.isfinite(sum(self)) else math.inf


class Checker:
    def __init__(self, model: Model) -> None:
        self.model, self.sizes = model, abs(model.A)
        self.transposed, self.transposed_sizes = model.A.T, self.sizes.T
        self.lower = np.append(model.row_lower, model.lower)
        self.upper = np.append(model.row_upper, model.upper)

    def completed(self, x: Vector, y: Vector) -> Solution:
        """x inside its bounds, y with no sign that its row forbids, and the z that fits them."""
        model = self.model
        x, y = np.clip(x, model.lower, model.upper), self.allowed(y)
        return Solution(x, y, model.c + model.curvature(x) - self.transposed @ y)

    def allowed(self, y: Vector) -> Vector:
        return np.where(
            np.isinf(np.where(y > 0, self.model.row_lower, self.model.row_upper)), 0.0, y
        )

    def violation(self, x: Vector) -> float:
        model, rows = self.model, self.model.A @ x
        nearest = np.clip(rows, model.row_lower, model.row_upper)
        return largest((rows - nearest) / (1 + np.abs(nearest) + TERMS * (self.sizes @ np.abs(x))))

    def errors(self, solution: Solution) -> Errors:
        model, (x, y, z) = self.model, solution
        rows = model.A @ x
        row_gaps = y * (
            rows - np.where(y > 0, model.row_lower, np.where(y < 0, model.row_upper, rows))
        )
        distance = np.where(z > 0, x - model.lower, model.upper - x)
        # A dual whose bound is further off than zero is better counted as a residual.
        residual = distance > np.abs(x) + 1
        column_gaps = z * np.where(residual, x, np.copysign(distance, z))
        pulls = np.abs(model.c) + np.abs(model.curvature(x))
        terms = pulls + self.transposed_sizes @ np.abs(y)
        dual = largest(z * residual / (1 + np.minimum(terms, largest(pulls) + TERMS * terms)))
        gap = abs(float(row_gaps.sum())) + abs(float(column_gaps.sum()))
        return Errors(self.violation(x), dual, gap / (1 + abs(model.objective(x))))
