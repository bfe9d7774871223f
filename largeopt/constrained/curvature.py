"""The Hessian of the Lagrangian f + y·c: the user's, or a damped BFGS approximation."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from largeopt.constrained.objective import Units, constrained
from largeopt.core.objective import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.derivatives.hessians import DifferencedProducts
from largeopt.descent.quasi_newton import by_exchange
from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.operators import DenseOperator, Operator, SparseOperator, summed
from largeopt.linalg.saddle import LowRank

DAMPED = 0.2  # Powell: s·y is raised to this share of s·Bs.


@dataclass
class Curvature:
    """The approximation is the dense `matrix`, or is built from the last `most_pairs` pairs."""

    is_exact: bool
    scale: float
    most_pairs: int | None
    matrix: Matrix | None = None
    pairs: list[tuple[Vector, Vector]] = field(default_factory=list)

    saved = "scale", "matrix", "pairs"

    @classmethod
    def of(
        cls, problem: Problem, point: Point, units: Units, most_pairs: int | None
    ) -> "Curvature":
        is_exact = constrained(problem).constraints.have_hessians
        is_exact &= not isinstance(problem.hessian, DifferencedProducts)
        return cls(is_exact, units.f, most_pairs)

    def at(self, problem: Problem, point: Point) -> Operator:
        if self.is_exact:
            with suppress(EvaluationFailed):
                terms = constrained(problem).constraints.hessians(point.x, point.details.y)
                total = summed([problem.hessian.at(point), *terms])
                if not isinstance(total, SparseOperator) or np.isfinite(total.matrix.data).all():
                    return total
        return self._approximation(point.x.size)

    def _approximation(self, n: int) -> Operator:
        if self.most_pairs is None:
            return summed(
                [DenseOperator(self.scale * np.eye(n) if self.matrix is None else self.matrix)]
            )
        rows, signs = np.empty((2 * len(self.pairs), n)), np.tile([-1.0, 1.0], len(self.pairs))
        for k, (s, y) in enumerate(self.pairs):
            image = LowRank(self.scale, rows[: 2 * k], signs[: 2 * k]).times(s)
            rows[2 * k], rows[2 * k + 1] = image / np.sqrt(abs(s @ image)), y / np.sqrt(s @ y)
        return LowRank(self.scale, rows, signs)

    def learn(self, old: Point, new: Point) -> None:
        if self.is_exact:
            return
        s, multipliers = new.x - old.x, new.details.y
        after, before = (p.g + p.details.jacobian.transposed_times(multipliers) for p in (new, old))
        y = (after - before) * (s != 0)
        if s @ y > 0 and (self.most_pairs or self.matrix is None):
            self.scale = float(np.linalg.norm(y) / np.linalg.norm(s))
        image = self._approximation(s.size).times(s)
        if not (square := s @ image) > 0:
            return
        if s @ y < DAMPED * square:
            y = image + (1 - DAMPED) * square / (square - s @ y) * (y - image)
        if self.most_pairs:
            self.pairs = [*self.pairs, (s, y)][-self.most_pairs :]
        else:
            self.matrix = self.scale * np.eye(s.size) if self.matrix is None else self.matrix
            by_exchange(self.matrix, s, y)

    def forget(self) -> None:
        self.matrix, self.pairs = None, []
