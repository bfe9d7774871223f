"""The Hessian of the Lagrangian f + y·c: the user's, or a quasi-Newton approximation."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from largeopt.constrained.metric import Metric
from largeopt.constrained.objective import constrained
from largeopt.constrained.refit import Pair, damped, refitted
from largeopt.constrained.units import Units
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.derivatives.hessians import DifferencedProducts
from largeopt.descent.quasi_newton.dense import by_exchange
from largeopt.descent.quasi_newton.secants import stretch
from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.operators import (
    DenseOperator,
    LowRank,
    Operator,
    Updated,
    has_entries,
)

MOST_REFITTED, REFITTED_PAIRS = 100, 20  # unknowns, up to which the matrix is built anew each step
SHORT = 1e-4  # step, in the units of x


@dataclass
class Curvature:
    """The approximation is the dense `matrix`, or is built from the last `most_pairs` pairs. It
    is kept for x divided by its units."""

    is_exact: bool
    scale: float
    x_units: Vector
    most_pairs: int | None
    metric: Metric | None = None
    matrix: Matrix | None = None
    pairs: list[Pair] = field(default_factory=list)
    _last: tuple[Point, Operator] | None = None

    saved = {"scale": "scale", "x_units": "x_units", "matrix": "matrix", "pairs": "pairs"}

    @classmethod
    def of(
        cls, problem: Problem, point: Point, units: Units, most_pairs: int | None
    ) -> "Curvature":
        is_exact = _has_hessians(problem, point)
        space = constrained(problem).metric
        metric = None if space is None or is_exact else Metric(space, units.x)
        most_pairs = None if point.x.size <= MOST_REFITTED else most_pairs
        return cls(is_exact, units.f, units.x, most_pairs, metric)

    def at(self, problem: Problem, point: Point) -> Operator:
        if self.is_exact and (exact := self._exact(problem, point)) is not None:
            return exact
        scaled, sizes = self._approximation(point.x.size), self.x_units
        if isinstance(scaled, LowRank) and self.metric:
            return Updated(self.scale, self.metric.unscaled, scaled.rows / sizes, scaled.signs)
        if isinstance(scaled, LowRank):
            return LowRank(self.scale / sizes**2, scaled.rows / sizes, scaled.signs)
        return DenseOperator(scaled.matrix / sizes / sizes[:, None])

    def near(self, problem: Problem, point: Point) -> Operator:
        """The last exact one will do for the checks at the end, if the step from it was short."""
        if self._last and np.abs((point.x - self._last[0].x) / self.x_units).max() <= SHORT:
            return self._last[1]
        return self.at(problem, point)

    def _exact(self, problem: Problem, point: Point) -> Operator | None:
        if self._last is None or self._last[0] is not point:
            self._last = None  # Free it before the next is built.
            with suppress(EvaluationFailed):
                own, y = problem.hessian.at(point), point.details.y
                total = constrained(problem).lagrangian_hessian(own, point.x, y)
                if not has_entries(total) or np.isfinite(total.arrays[2]).all():
                    self._last = point, total
        return self._last and self._last[1]

    def _approximation(self, n: int) -> DenseOperator | LowRank:
        if self.most_pairs is None:
            return DenseOperator(self._first_matrix(n) if self.matrix is None else self.matrix)
        rows, signs = np.empty((2 * len(self.pairs), n)), np.tile([-1.0, 1.0], len(self.pairs))
        for k, (s, y) in enumerate(self.pairs):
            image = self._updated(rows[: 2 * k], signs[: 2 * k]).times(s)
            rows[2 * k], rows[2 * k + 1] = image / np.sqrt(abs(s @ image)), y / np.sqrt(s @ y)
        return self._updated(rows, signs)

    def _first_matrix(self, n: int) -> Matrix:
        return np.asarray(self.scale * (self.metric.matrix.toarray() if self.metric else np.eye(n)))

    def _updated(self, rows: Matrix, signs: Vector) -> LowRank:
        if self.metric:
            return Updated(self.scale, self.metric.matrix, rows, signs)
        return LowRank(self.scale, rows, signs)

    def learn(self, problem: Problem, old: Point, new: Point) -> None:
        s, multipliers = new.x - old.x, new.details.y
        if self.is_exact or not s.any():
            return None
        before, after = (p.g + p.details.jacobian.transposed_times(multipliers) for p in (old, new))
        sizes, y = self.x_units, (after - before) * (s != 0)
        if s.size > MOST_REFITTED or self.metric:
            return self._update(s / sizes, y * sizes)
        rise = new.f - old.f + multipliers @ (new.details.c - old.details.c)
        terms = abs(new.f) + np.abs(new.x) @ (np.abs(new.g) + np.abs(after - new.g))
        factor = stretch(rise, before @ s, after @ s, problem.objective.rounding(terms))
        self.pairs = [*self.pairs, (s / sizes, factor * y * sizes)][-REFITTED_PAIRS:]
        self.matrix = refitted(self.pairs, np.maximum(np.abs(new.x) / sizes, 1.0), self.scale)
        return None

    def _update(self, s: Matrix, y: Matrix) -> None:
        if s @ y > 0 and (self.most_pairs or self.matrix is None):
            plain = float(np.linalg.norm(y) / np.linalg.norm(s))
            self.scale = self.metric.curvature(s, y) if self.metric else plain
        image = self._approximation(s.size).times(s)
        if not s @ image > 0:
            return
        if self.most_pairs:
            self.pairs = [*self.pairs, (s, damped(s, y, image))][-self.most_pairs :]
        else:
            self.matrix = self._first_matrix(s.size) if self.matrix is None else self.matrix
            by_exchange(self.matrix, s, damped(s, y, image))

    def forget(self) -> None:
        self.matrix, self.pairs = None, []


def _has_hessians(problem: Problem, point: Point) -> bool:
    """Those that came unasked with automatic derivatives count only if they give a matrix."""
    objective = constrained(problem)
    parts = objective.constraints.parts
    if not objective.constraints.have_hessians or isinstance(problem.hessian, DifferencedProducts):
        return False
    if not (objective.is_hessian_optional or any(part.is_hessian_optional for part in parts)):
        return True
    with suppress(EvaluationFailed):
        y = np.random.default_rng(0).uniform(1, 2, point.details.c.size)
        return has_entries(objective.lagrangian_hessian(problem.hessian.at(point), point.x, y))
    return False
