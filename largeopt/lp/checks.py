"""The tests of an answer, made on the user's own model. docs/programs.md states them."""

import math
from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.lp.model import Model, Solution, inner, largest

# A row's terms excuse a violation by this share of what its bound does. It covers their rounding.
TERMS = 1e-6
LEAKAGE = 1e-7  # The share of a certificate that may meet an infinite bound.
SIGNIFICANT = 1e-12  # A certificate's sum, relative to its terms.


class Errors(NamedTuple):
    primal: float
    dual: float
    gap: float

    @property
    def worst(self) -> float:
        return max(self) if math.isfinite(sum(self)) else math.inf


class Judge:
    def __init__(self, model: Model) -> None:
        self.model, self.sizes = model, abs(model.A)
        self.transposed, self.transposed_sizes = model.A.T, self.sizes.T
        self.lower = np.append(model.row_lower, model.lower)
        self.upper = np.append(model.row_upper, model.upper)

    def completed(self, x: Vector, y: Vector) -> Solution:
        """x inside its bounds, y with no sign that its row forbids, and the z that fits them."""
        model = self.model
        x, y = np.clip(x, model.lower, model.upper), self._allowed(y)
        return Solution(x, y, model.c + model.curvature(x) - self.transposed @ y)

    def _allowed(self, y: Vector) -> Vector:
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

    def proof_of_infeasibility(self, y: Vector) -> Vector | None:
        """Farkas: with z = −Aᵀy, every x has y·Ax + z·x = 0, yet the bounds make that positive."""
        y = self._allowed(y / (largest(y) or 1.0))
        duals = np.append(y, -(self.transposed @ y))
        bounds = np.where(duals > 0, self.lower, self.upper)
        finite = np.isfinite(bounds)
        terms = duals[finite] * bounds[finite]
        total = float(terms.sum())
        # A leak must also be small beside the terms that made it, or a large x could use it.
        leaks, sizes = np.abs(duals[~finite]), np.append(y, self.transposed_sizes @ np.abs(y))
        tight = largest(leaks) <= LEAKAGE * min(total, largest(sizes))
        return y if total > SIGNIFICANT * np.abs(terms).sum() and tight else None

    def ray(self, d: Vector) -> Vector | None:
        """A direction that no bound stops, along which Q is flat and the cost falls."""
        model = self.model
        d = np.where(np.isfinite(np.where(d > 0, model.upper, model.lower)), 0.0, d)
        d = d / (largest(d) or 1.0)
        rows, fall = model.A @ d, -inner(model.c, d)
        blocked = rows * np.isfinite(np.where(rows > 0, model.row_upper, model.row_lower))
        leak = max(largest(blocked), largest(model.curvature(d)))
        tight = (
            leak <= LEAKAGE * fall and (np.abs(blocked) <= LEAKAGE * self.sizes.sum(axis=1)).all()
        )
        return d if fall > SIGNIFICANT * inner(np.abs(model.c), np.abs(d)) and tight else None
