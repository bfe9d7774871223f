"""H₀, the inverse Hessian on which a quasi-Newton method builds."""

from contextlib import suppress

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import FirstMatrix, Hessian
from largeopt.core.scales import Scales
from largeopt.linalg.arrays import Vector
from largeopt.linalg.operators import DiagonalOperator, Operator, SparseOperator
from largeopt.linalg.precond.kinds import FromEntries, Preconditioning, UserSupplied
from largeopt.linalg.spaces.ranks import Ranks

FIRST_REBUILD = 4


def first_matrix(preconditioning: Preconditioning, hessian: Hessian, scales: Scales) -> FirstMatrix:
    if isinstance(preconditioning, UserSupplied):
        return _FromUser(preconditioning, scales.space.ranks)
    if isinstance(preconditioning, FromEntries):
        return _FromHessian(preconditioning, hessian)
    return _FromMetric(scales)


class _FromMetric:
    """Without a metric, a Hessian that has proved badly scaled lends its diagonal."""

    def __init__(self, scales: Scales) -> None:
        self.scales, self.latest = scales, scales.space.riesz
        self.name = "none" if self.latest is None else "metric"

    def at(self, point: Point, iteration: int) -> Operator | None:
        if self.name == "none":
            curvatures = self.scales.curvatures
            self.latest = None if curvatures is None else DiagonalOperator(1 / curvatures)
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
