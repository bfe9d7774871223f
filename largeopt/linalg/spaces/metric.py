"""A vector space with the inner product ⟨x, y⟩ = x·My."""

import math

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.operators import (
    DiagonalOperator,
    Operator,
    SparseOperator,
    as_operator,
    opaque,
)
from largeopt.linalg.precond.inverse import IterativeInverse, not_definite
from largeopt.linalg.spaces.ranks import ALONE, Ranks
from largeopt.linalg.spaces.space import Space, Survey

SOLVE_TOLERANCE = 1e-10


class MetricSpace(Space):
    metric: Operator
    riesz: Operator

    def __init__(self, size: int, metric: object, ranks: Ranks = ALONE) -> None:
        super().__init__(size, ranks)
        self.metric = as_operator(metric, "metric", (size, size))
        self._require_symmetric()
        self.riesz = _inverse(Space(size, ranks), self.metric)

    def gram(self, x: Vector, y: Vector) -> tuple[float, float, float]:
        mx, my = self.metric.times(x), self.metric.times(y)
        return self.dot(mx, x), self.dot(mx, y), self.dot(my, y)

    def norm(self, step: Vector) -> float:
        return _root(self.dot(self.metric.times(step), step))

    def optimality(self, gradient: Vector, survey: Survey) -> float:
        """The dual norm √(g·M⁻¹g)."""
        return _root(self.dot(gradient, self.riesz.times(gradient)))

    def _require_symmetric(self) -> None:
        u, v = self.random(0), self.random(1)
        uu, uv, vv = self.gram(u, v)
        vu = self.dot(self.metric.times(v), u)
        if not (uu > 0 and vv > 0 and abs(uv - vu) <= 1e-6 * math.sqrt(uu * vv / self.dimension)):
            raise not_definite("metric")


def _root(square: float) -> float:
    if square < 0:
        raise not_definite("metric")
    return math.sqrt(square)


def _inverse(plain: Space, metric: Operator) -> Operator:
    diagonal = metric.diagonal()
    if diagonal is not None and not (diagonal > 0).all():
        index = int(np.argmin(diagonal > 0))
        raise not_definite("metric", f", but metric[{index}, {index}] is {diagonal[index]}")
    entries = np.count_nonzero(metric.arrays[2]) if isinstance(metric, SparseOperator) else -1
    if plain.total(entries == plain.size, min) and diagonal is not None:
        return DiagonalOperator(1 / diagonal)
    whole = opaque(metric, "metric") if plain.ranks.is_shared else metric
    return IterativeInverse(whole, "metric", SOLVE_TOLERANCE, plain)
