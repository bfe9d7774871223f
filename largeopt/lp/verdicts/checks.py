"""The tests of an answer, made on the user's own model. docs/topics/success.md has them."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import EPS, Matrix, Vector
from largeopt.linalg.kernels.csr import Csr, csr_arrays
from largeopt.linalg.kernels.jit import in_place
from largeopt.lp.model import Model, Solution
from largeopt.lp.scaling import equilibration, is_wild

# A row's terms excuse a violation by this share of what its bound does. It covers their rounding.
TERMS = 1e-6
ROUNDING = 2 * EPS  # A slack or a dual within this share of its terms adds nothing to the gap.

_Sides = tuple[Vector, Vector, Vector, Vector]  # two bounds, the least size of an error, a weight
_Sums = tuple[Vector, Vector]  # the entries of a product, and the total size of each one's terms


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


class Norms(NamedTuple):
    """Further tests, in the units of the data: the 2-norms of the rows' and the columns' residuals
    with these weights, and the gap relative to this objective in place of 1."""

    rows: Vector
    columns: Vector
    objective: float = 1.0


class Checker:
    def __init__(self, model: Model, norms: Norms | None = None) -> None:
        self.model, self._matrix = model, csr_arrays(model.A) if sp.issparse(model.A) else None
        m, n = model.A.shape
        # An error is relative to at least 1, unless that is large in the units of its line.
        scales = equilibration(model) if model.is_whole and is_wild(model) else None
        rows, columns = (np.minimum(1 / s, 1.0) for s in scales) if scales else map(np.ones, (m, n))
        self.norms = norms or Norms(np.zeros(m), np.zeros(n))
        self._rows = model.row_lower, model.row_upper, rows, self.norms.rows
        self._columns = model.lower, model.upper, columns, self.norms.columns

    @cached_property
    def bounds(self) -> tuple[Vector, Vector]:
        """Of the rows and then the columns."""
        model = self.model
        return np.append(model.row_lower, model.lower), np.append(model.row_upper, model.upper)

    def allowed(self, y: Vector) -> Vector:
        return np.where(
            np.isinf(np.where(y > 0, self.model.row_lower, self.model.row_upper)), 0.0, y
        )

    def checked(self, x: Vector, y: Vector) -> Candidate:
        """x inside its bounds, y with no sign that its row forbids, and the z that fits them."""
        model = self.model
        x, y = np.minimum(np.maximum(x, model.lower), model.upper), self.allowed(y)
        curvature = model.curvature(x)
        rows, columns = self.products(x, y)
        z = model.c + curvature - columns[0]
        primal, row_gap = _check_rows(self._rows, y, *rows)
        own = _check_columns(self._columns, model.c, curvature, x, z, columns[1])
        dual, squares, column_gap = model.ranks.merged(own, _over_columns)
        dual = max(dual, math.sqrt(squares))
        size = self.norms.objective + abs(model.objective(x, curvature))
        gap = (abs(row_gap) + abs(column_gap)) / size
        return Candidate(Solution(x, y, z), Errors(primal, dual, gap))

    def products(self, x: Vector, y: Vector) -> tuple[_Sums, _Sums]:
        """Ax and Aᵀy. An operator's terms are known only to be as large as their sum, so its
        checks are the stricter."""
        if self._matrix is None:
            ax, aty = self.model.times(x), self.model.transposed_times(y)
            return (ax, np.abs(ax)), (aty, np.abs(aty))
        rows, columns = np.empty((2, y.size)), np.zeros((2, x.size))
        _multiply_both_ways(self._matrix, x, y, rows, columns)
        self.model.ranks.summed(rows)
        return (rows[0], rows[1]), (columns[0], columns[1])


def _over_columns(a: tuple[float, ...], b: tuple[float, ...]) -> tuple[float, ...]:
    return max(a[0], b[0]), a[1] + b[1], a[2] + b[2]


@in_place
def _multiply_both_ways(matrix: Csr, x: Vector, y: Vector, rows: Matrix, columns: Matrix) -> None:
    starts, places, entries = matrix
    for i in range(y.size):
        value = terms = 0.0
        for k in range(starts[i], starts[i + 1]):
            j = places[k]
            value, terms = value + entries[k] * x[j], terms + abs(entries[k] * x[j])
            columns[0, j] += entries[k] * y[i]
            columns[1, j] += abs(entries[k] * y[i])
        rows[0, i], rows[1, i] = value, terms


@in_place
def _check_rows(sides: _Sides, y: Vector, values: Vector, sizes: Vector) -> tuple[float, float]:
    """The worst violation, and the rows' share of the gap."""
    lower, upper, units, weights = sides
    worst = squares = gap = 0.0
    for i in range(y.size):
        value, terms = values[i], sizes[i]
        nearest = lower[i] if value < lower[i] else upper[i] if value > upper[i] else value
        error = abs(value - nearest) / (units[i] + abs(nearest) + TERMS * terms)
        worst = error if error > worst or error != error else worst
        squares += (weights[i] * (value - nearest)) ** 2
        slack = value - (lower[i] if y[i] > 0 else upper[i])
        if y[i] and not abs(slack) <= ROUNDING * terms:
            gap += y[i] * slack
    return math.sqrt(squares) if squares > worst**2 else worst, gap


@in_place
def _check_columns(
    sides: _Sides, c: Vector, curvature: Vector, x: Vector, z: Vector, row_terms: Vector
) -> tuple[float, float, float]:
    """The worst dual of the wrong sign, their weighted squares, and their share of the gap."""
    lower, upper, units, weights = sides
    worst = squares = gap = largest_pull = 0.0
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
            squares += (weights[j] * z[j]) ** 2
        else:
            gap += abs(z[j]) * distance
    return worst, squares, gap
