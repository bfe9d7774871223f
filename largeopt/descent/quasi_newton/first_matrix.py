"""H₀, the inverse Hessian on which a quasi-Newton method builds."""

from contextlib import suppress

from largeopt.core.objective import EvaluationFailed, Point
from largeopt.core.problem import FirstMatrix, Hessian
from largeopt.linalg.arrays import Vector
from largeopt.linalg.operators import Operator, SparseOperator
from largeopt.linalg.precond.kinds import FromEntries, Preconditioning, UserSupplied
from largeopt.linalg.ranks import Ranks
from largeopt.linalg.space import Space

FIRST_REBUILD = 4


def first_matrix(preconditioning: Preconditioning, hessian: Hessian, space: Space) -> FirstMatrix:
    if isinstance(preconditioning, UserSupplied):
        return _FromUser(preconditioning, space.ranks)
    if isinstance(preconditioning, FromEntries):
        return _FromHessian(preconditioning, hessian)
    return _FromMetric(space.riesz)


class _FromMetric:
    def __init__(self, riesz: Operator | None) -> None:
        self.latest, self.name = riesz, "none" if riesz is None else "metric"

    def at(self, point: Point, iteration: int) -> Operator | None:
        return self.latest


class _FromUser:
    def __init__(self, source: UserSupplied, ranks: Ranks) -> None:
        self.source, self.name, self.ranks = source, source.name, ranks
        self.latest: Operator | None = None
        self._x: Vector | None = None

    def at(self, point: Point, iteration: int) -> Operator | None:
        if point.x is not self._x:
            self._x = point.x
            with suppress(EvaluationFailed):
                with self.ranks.together():
                    built = self.source.at(point.x)
                self.latest = built
        return self.latest


class _FromHessian:
    """Rebuilt only when the iteration count has doubled: the pairs correct it in between."""

    def __init__(self, source: FromEntries, hessian: Hessian) -> None:
        self.source, self.hessian, self.name = source, hessian, "none"
        self.latest: Operator | None = None
        self._due = 0

    def at(self, point: Point, iteration: int) -> Operator | None:
        if iteration >= self._due:
            self._due = max(2 * iteration, FIRST_REBUILD)
            try:
                matrix = self.hessian.at(point)
            except EvaluationFailed:
                return self.latest
            if isinstance(matrix, SparseOperator):  # The user may write to it while we keep it.
                matrix = SparseOperator(matrix.matrix.copy())
            self.latest, self.name = self.source.build(matrix), self.source.name
        return self.latest
