"""The tests of an answer, made on the user's own model. docs/programs.md states them."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.kernels.csr import Csr, csr_arrays
from largeopt.linalg.kernels.jit import in_place
from largeopt.lp.model import Model, Solution
from largeopt.lp.scaling import equilibration, is_wild
from largeopt.typing import SparseMatrix

# A row's terms excuse a violation by this share of what its bound does. It covers their rounding.
TERMS = 1e-6
ROUNDING = 2 * EPS  # A slack or a dual within this share of its terms adds nothing to the gap.

_Sides = tuple[Vector, Vector, Vector]  # lower and upper bounds, and the least size of an error


class Errors(NamedTuple):
    primal: float
    dual: float
    gap: float

    @property
    def worst(self) -> float:
        return max(self) if math.isfinite(sum(self)) else math.inf


class Candidate(NamedTuple):
    solution: Solution
    errors: Errors


class Checker:
    def __init__(self, model: Model) -> None:
        self.model, self._matrix = model, csr_arrays(model.A)
        m, n = model.A.shape
        # An error is relative to at least 1, unless that is large in the units of its line.
        scales = equilibration(model) if is_wild(model) else None
        rows, columns = (np.minimum(1 / s, 1.0) for s in scales) if scales else map(np.ones, (m, n))
        self._rows = model.row_lower, model.row_upper, rows
        self._columns = model.lower, model.upper, columns

    @cached_property
    def bounds(self) -> tuple[Vector, Vector]:
        """Of the rows and then the columns."""
        model = self.model
        return np.append(model.row_lower, model.lower), np.append(model.row_upper, model.upper)

    @cached_property
    def sizes(self) -> SparseMatrix:
        return abs(self.model.A)

    def allowed(self, y: Vector) -> Vector:
        return np.where(
            np.isinf(np.where(y > 0, self.model.row_lower, self.model.row_upper)), 0.0, y
        )

    def checked(self, x: Vector, y: Vector) -> Candidate:
        """x inside its bounds, y with no sign that its row forbids, and the z that fits them."""
        model = self.model
        x, y = np.minimum(np.maximum(x, model.lower), model.upper), self.allowed(y)
        curvature = model.curvature(x)
        z, terms = model.c + curvature, np.zeros(x.size)
        primal, row_gap = _check_rows(self._matrix, self._rows, x, y, z, terms)
        dual, column_gap = _check_columns(self._columns, model.c, curvature, x, z, terms)
        gap = (abs(row_gap) + abs(column_gap)) / (1 + abs(model.objective(x, curvature)))
        return Candidate(Solution(x, y, z), Errors(primal, dual, gap))


@in_place
def _check_rows(
    matrix: Csr, sides: _Sides, x: Vector, y: Vector, z: Vector, column_terms: Vector
) -> tuple[float, float]:
    """The worst violation, and the rows' share of the gap. Takes Aᵀy from z, and sums its terms."""
    (starts, columns, entries), (lower, upper, units) = matrix, sides
    worst = gap = 0.0
    for i in range(y.size):
        value = terms = 0.0
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            value, terms = value + entries[k] * x[j], terms + abs(entries[k] * x[j])
            z[j] -= entries[k] * y[i]
            column_terms[j] += abs(entries[k] * y[i])
        nearest = lower[i] if value < lower[i] else upper[i] if value > upper[i] else value
        error = abs(value - nearest) / (units[i] + abs(nearest) + TERMS * terms)
        worst = error if error > worst or error != error else worst
        slack = value - (lower[i] if y[i] > 0 else upper[i])
        if y[i] and not abs(slack) <= ROUNDING * terms:
            gap += y[i] * slack
    return worst, gap


@in_place
def _check_columns(
    sides: _Sides, c: Vector, curvature: Vector, x: Vector, z: Vector, row_terms: Vector
) -> tuple[float, float]:
    """The worst dual of the wrong sign, and the columns' share of the gap."""
    lower, upper, units = sides
    worst = gap = largest_pull = 0.0
    for j in range(x.size):
        pull = abs(c[j]) + abs(curvature[j])
        largest_pull = pull if pull > largest_pull else largest_pull
    for j in range(x.size):
        distance = x[j] - lower[j] if z[j] > 0 else upper[j] - x[j]
        terms = abs(c[j]) + abs(curvature[j]) + row_terms[j]
        if abs(z[j]) <= ROUNDING * terms < np.inf:
            continue
        # A dual whose bound is further off than zero is better counted as a residual.
        if distance > abs(x[j]) + 1:
            most = largest_pull + TERMS * terms
            error = abs(z[j]) / (units[j] + (terms if terms < most else most))
            worst, gap = error if error > worst else worst, gap + z[j] * x[j]
        else:
            gap += abs(z[j]) * distance
    return worst, gap
