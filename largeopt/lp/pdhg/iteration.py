"""The step T of PDHG, Halpern's iteration on its reflection, and the norm that suits them.

T seeks the saddle point of c·x + x·Qw − ½w·Qw − y·Ax + the rows' support function. Since Q enters
through the dual variable w, as in HPR-QP (Chen, Sun, Yuan, Zhang and Zhao 2025), T is firmly
nonexpansive for a QP too, and can be reflected in full.
"""

import math
from functools import reduce
from operator import iadd
from typing import NamedTuple

import numpy as np

from largeopt.core.limits import Limits
from largeopt.linalg.arrays import Vector, inner
from largeopt.linalg.kernels.threads import Span, on_each_block
from largeopt.linalg.operators import SparseOperator, as_operator
from largeopt.lp.model import Model
from largeopt.lp.pdhg import kernels
from largeopt.lp.pdhg.metric import Metric, metric_of
from largeopt.lp.pdhg.products import Products
from largeopt.lp.pdhg.weights import Weights

NOISE = 1e-8  # A part of a squared length that is this far below the other may be rounding.
_HALF = np.array([0.5])


class Point(NamedTuple):
    x: Vector
    y: Vector
    w: Vector  # It tends to x. An LP's is empty.

    def minus(self, other: "Point") -> "Point":
        return Point(self.x - other.x, self.y - other.y, self.w - other.w)


class Iteration:
    products: Products
    metric: Metric

    def __init__(self, model: Model, limits: Limits, like: "Iteration | None" = None) -> None:
        """An LP may borrow what has been worked out for a model `like` it, with the same A."""
        self.model, self.limits, (m, n) = model, limits, model.A.shape
        self.quadratic = q = None if model.Q is None else as_operator(model.Q, "Q")
        if like is None:
            self.products = Products(model)
            self.metric = metric_of(self.products, q)
        else:
            self.products, self.metric = like.products, like.metric.without_q()
        self.total, self._weights = self.products.space.total, Weights(math.nan)
        self._scratch = np.empty(n), np.empty(m), model.c if q is None else np.empty(n)
        self._q_entries = q.arrays if isinstance(q, SparseOperator) else kernels.NO_ENTRIES
        is_small = len(self.products.row_blocks) == len(self.products.column_blocks) == 1
        self._runs_compiled = is_small and model.is_whole

    def image(self, point: Point, weights: Weights) -> Point:
        """T of a point, which lies midway between it and its reflection."""
        return self.iterated(point, point, weights, _HALF)

    def squares(self, d: Point, weights: Weights) -> tuple[float, float]:
        """Of x and of y, each over its steps."""
        primal_steps, dual_steps = self._steps(weights)
        return self.total(inner(d.x, d.x / primal_steps)), inner(d.y, d.y / dual_steps)

    def length(self, d: Point, weights: Weights) -> tuple[float, float]:
        """In the norm in which T is nonexpansive. Also the cosine between the primal and the dual
        part, which passes 1 only if the steps are too long for that to be a norm."""
        (primal, dual), cross = self.squares(d, weights), inner(d.y, self.products.times(d.x))
        if self.quadratic is not None:
            bend = self.quadratic.times(d.w)
            dual += max(self.total(inner(d.w, bend)), 0.0) / weights.quadratic
            cross -= self.total(inner(d.x, bend))
        most = math.sqrt(primal + NOISE * dual) * math.sqrt(dual + NOISE * primal)
        return math.sqrt(max(primal + dual + 2 * cross, 0.0)), abs(cross) / (most or math.inf)

    def iterated(self, point: Point, anchor: Point, weights: Weights, shares: Vector) -> Point:
        """On a copy, so that a run that is stopped midway still has its last state."""
        model, products = self.model, self.products
        primal_steps, dual_steps = self._steps(weights)
        new = Point(products.space.copy(point.x), point.y.copy(), point.w.copy())
        columns = model.lower, model.upper, primal_steps, anchor.x, new.x
        rows = model.row_lower, model.row_upper, dual_steps, anchor.y, new.y
        quadratic = weights.quadratic, anchor.w, new.w
        if self._runs_compiled:
            matrices = products.by_row, products.by_column, self._q_entries
            kernels.iterate(matrices, model.c, columns, rows, quadratic, shares, self._scratch)
            return new
        for k, share in enumerate(shares):
            if k:
                self.limits.check_time()
            self._iterate(columns, rows, quadratic, share)
        return new

    def _steps(self, weights: Weights) -> tuple[Vector, Vector]:
        if weights != self._weights:
            stiffness = weights.primal * self.metric.columns
            stiffness[: self.metric.curvature.size] += weights.quadratic * self.metric.curvature
            self._step_sizes = 1 / weights.shrink / stiffness, weights.primal / self.metric.rows
            self._weights = weights
        return self._step_sizes

    def _iterate(
        self,
        columns: kernels.Block,
        rows: kernels.Block,
        quadratic: tuple[float, Vector, Vector],
        share: float,
    ) -> None:
        """The loop of `kernels.iterate`, for threads, operators and ranks."""
        p, (reflected, ax, cost), y = self.products, self._scratch, rows[4]
        if self.quadratic is not None:
            self.quadratic.apply(quadratic[2], cost)
            cost += self.model.c
        if not p.has_entries:
            reflected = p.transposed_times(y)

        def primal_step(block: Span) -> Vector:
            own = np.zeros(ax.size * p.sums_by_column)
            kernels.primal_step.over((block,), p.by_column, y, cost, columns, share, reflected, own)
            return own

        parts, by_row = on_each_block(primal_step, p.column_blocks), kernels.NO_ENTRIES
        if self.quadratic is not None:
            kernels.quadratic_step(p.space.span, reflected, *quadratic, share)
        if p.sums_by_column:
            ax = self.model.ranks.summed(reduce(iadd, parts))
        elif p.has_entries and not self.model.ranks.is_shared:
            by_row = p.by_row
        else:
            ax = p.times(reflected, is_spare=True)
        kernels.dual_step.over(p.row_blocks, by_row, reflected, rows, share, ax)
