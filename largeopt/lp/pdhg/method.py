"""Restarted, reflected Halpern PDHG (Lu and Yang 2024), with an adaptive primal weight.

It seeks the saddle point of c·x + x·Qw − ½w·Qw − y·Ax + the rows' support function. Since Q enters
through the dual variable w, as in HPR-QP (Chen, Sun, Yuan, Zhang and Zhao 2025), a step is firmly
nonexpansive for a QP too, and can be reflected in full.
"""

import math
from functools import reduce
from operator import iadd
from typing import NamedTuple

import numpy as np

from largeopt.core.limits import Limits
from largeopt.linalg.arrays import EPS, Vector, inner
from largeopt.linalg.kernels.threads import Span, on_each_block
from largeopt.linalg.operators import SparseOperator, as_operator
from largeopt.lp.model import Model
from largeopt.lp.pdhg import kernels
from largeopt.lp.pdhg.metric import Metric, metric_of
from largeopt.lp.pdhg.products import Products
from largeopt.lp.verdicts.checks import Errors

# A restart is due once the residual has fallen by SUFFICIENT, or by NECESSARY and rises again, or
# once the anchor has stood for the share ARTIFICIAL of all iterations.
SUFFICIENT, NECESSARY, ARTIFICIAL = 0.2, 0.8, 0.2
SMOOTHING = 0.7  # the share of the way that a weight moves at a restart, in its logarithm
FURTHEST = 1e12  # from the first weight. Where there is no optimum, it would run to overflow.
IMBALANCE, STRONGEST_PULL = 30.0, 1e3
SAFETY = 1.05  # in steps that have proved too long
_HALF = np.array([0.5])


class Point(NamedTuple):
    x: Vector
    y: Vector
    w: Vector  # It tends to x. An LP's is empty.

    def minus(self, other: "Point") -> "Point":
        return Point(self.x - other.x, self.y - other.y, self.w - other.w)


class Weights(NamedTuple):
    """With the metric's D, R and G, the steps are 1/(primal·D + quadratic·G) for x, primal/R for y,
    and `quadratic` for w. `shrink` shortens the first, if D or G has proved too small."""

    primal: float
    quadratic: float = 1.0
    shrink: float = 1.0


class State(NamedTuple):
    point: Point
    anchor: Point
    weights: Weights
    nit: int = 0
    since_restart: int = 0
    first_residual: float = math.inf  # at the anchor
    last_residual: float = math.inf


class Halpern:
    def __init__(self, model: Model, limits: Limits, like: "Halpern | None" = None) -> None:
        """`like` has the same A, and lends what it has worked out."""
        self.model, self.limits = model, limits
        self.products: Products = like.products if like else Products(model)
        self.quadratic = None if model.Q is None else as_operator(model.Q, "Q")
        self.metric: Metric = (
            like.metric._replace(curvature=np.zeros(0))
            if like
            else metric_of(self.products, self.quadratic)
        )
        (m, n), q, self._weights = model.A.shape, self.quadratic, Weights(math.nan)
        self._scratch = np.empty(n), np.empty(m), model.c if q is None else np.empty(n)
        self._q_entries = q.arrays if isinstance(q, SparseOperator) else kernels.NO_ENTRIES
        is_small = len(self.products.row_blocks) == len(self.products.column_blocks) == 1
        self._runs_compiled = is_small and model.has_entries and not model.ranks.is_shared

        self.total, (columns, rows, _) = self.products.space.total, self.metric
        b, reach = (
            _largest_finite(model.row_lower, model.row_upper),
            _largest_finite(model.lower, model.upper),
        )
        self.cost_norm = math.sqrt(self.total(inner(model.c, model.c / columns)))
        self.bound_norm = math.sqrt(inner(b, b / rows) or self.total(inner(reach, reach * columns)))
        has_both = self.cost_norm and self.bound_norm
        self.first_weight: float = (
            like.first_weight if like else self.cost_norm / self.bound_norm if has_both else 1.0
        )

    def start(self, x: Vector, y: Vector, weights: Weights | None = None) -> State:
        x = x.clip(self.model.lower, self.model.upper)
        point = Point(x, y, x[: self.metric.curvature.size])
        return self._anchored(point, weights or Weights(self.first_weight), 0)

    def advance(self, state: State, count: int) -> State:
        done = np.arange(state.since_restart + 1.0, state.since_restart + count + 1)
        point = self._iterated(state.point, state.anchor, state.weights, done / (done + 1))
        return state._replace(
            point=point, nit=state.nit + count, since_restart=state.since_restart + count
        )

    def image(self, point: Point, weights: Weights) -> Point:
        """One plain step, which lies midway between a point and its reflection."""
        return self._iterated(point, point, weights, _HALF)

    def reviewed(self, state: State, image: Point, errors: Errors) -> State:
        """Restarted at the image of its point, if that is due."""
        residual, coupling = self._residual(image.minus(state.point), state.weights)
        if coupling > 1:
            shrink = state.weights.shrink * SAFETY * coupling**2
            return self._anchored(state.anchor, state.weights._replace(shrink=shrink), state.nit)
        if (
            residual <= SUFFICIENT * state.first_residual
            or state.last_residual < residual <= NECESSARY * state.first_residual
            or state.since_restart >= ARTIFICIAL * state.nit
        ):
            return self._anchored(image, self._balanced(state, image, errors), state.nit)
        return state._replace(last_residual=residual)

    def length(self, state: State) -> float:
        """Of the point, in nearly the norm of the residuals."""
        (x, y, _), (primal_steps, dual_steps) = state.point, self._steps(state.weights)
        return math.sqrt(self.total(inner(x, x / primal_steps)) + inner(y, y / dual_steps))

    def _anchored(self, point: Point, weights: Weights, nit: int) -> State:
        residual, _ = self._residual(self.image(point, weights).minus(point), weights)
        return State(point, point, weights, nit, first_residual=residual)

    def _residual(self, d: Point, weights: Weights) -> tuple[float, float]:
        """A step's length in the norm in which T is nonexpansive. Also the cosine between its
        primal and dual parts, which passes 1 only if the steps are too long for that."""
        primal_steps, dual_steps = self._steps(weights)
        primal, dual = self.total(inner(d.x, d.x / primal_steps)), inner(d.y, d.y / dual_steps)
        cross = inner(d.y, self.products.times(d.x))
        if self.quadratic is not None:
            bend = self.quadratic.times(d.w)
            dual += max(self.total(inner(d.w, bend)), 0.0) / weights.quadratic
            cross -= self.total(inner(d.x, bend))
        cosine = abs(cross) / (math.sqrt(primal) * math.sqrt(dual) or math.inf)
        return math.sqrt(max(primal + dual + 2 * cross, 0.0)), cosine

    def _balanced(self, state: State, image: Point, errors: Errors) -> Weights:
        """Towards the weights in whose norm the way from the anchor is shortest.

        Where x or y is not unique it drifts, and its weight would follow without end. So the primal
        weight is also pulled back once it has made one kind of error far less than the other.
        """
        d, old, (columns, rows, curvature) = image.minus(state.anchor), state.weights, self.metric
        imbalance = (errors.primal + EPS) / (max(errors.dual, errors.gap) + EPS)
        pull = _within(imbalance / _within(imbalance, 1.0, IMBALANCE), 1.0, STRONGEST_PULL)
        moves = pull**2 * inner(d.y, rows * d.y), self.total(inner(d.x, columns * d.x))
        primal = _within(_smoothed(old.primal, *moves), self.first_weight, FURTHEST)
        if self.quadratic is None:
            return old._replace(primal=primal)
        moves = inner(d.w, self.quadratic.times(d.w)), inner(d.x, curvature * d.x)
        return old._replace(primal=primal, quadratic=_smoothed(old.quadratic, *self.total(moves)))

    def _steps(self, weights: Weights) -> tuple[Vector, Vector]:
        if weights != self._weights:
            stiffness = weights.primal * self.metric.columns
            stiffness[: self.metric.curvature.size] += weights.quadratic * self.metric.curvature
            self._step_sizes = 1 / weights.shrink / stiffness, weights.primal / self.metric.rows
            self._weights = weights
        return self._step_sizes

    def _iterated(self, point: Point, anchor: Point, weights: Weights, shares: Vector) -> Point:
        """On a copy, so that a run that is stopped midway still has its last state."""
        model, products, (primal_steps, dual_steps) = (
            self.model,
            self.products,
            self._steps(weights),
        )
        new = Point(products.space.copy(point.x), point.y.copy(), point.w.copy())
        columns = model.lower, model.upper, primal_steps, anchor.x, new.x
        rows = model.row_lower, model.row_upper, dual_steps, anchor.y, new.y
        quadratic = weights.quadratic, anchor.w, new.w
        if self._runs_compiled:
            matrices = products.by_row, products.by_column, self._q_entries
            kernels.iterate(matrices, model.c, columns, rows, quadratic, shares, self._scratch)
            return new
        for share in shares:
            self._iterate(columns, rows, quadratic, share)
            if shares is not _HALF:
                self.limits.check_time()
        return new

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
        if p.sums_by_column:
            ax = self.model.ranks.summed(reduce(iadd, parts))
        elif p.has_entries and not self.model.ranks.is_shared:
            by_row = p.by_row
        else:
            ax = p.times(reflected)
        kernels.dual_step.over(p.row_blocks, by_row, reflected, rows, share, ax)
        if self.quadratic is not None:
            kernels.quadratic_step(p.space.span, reflected, *quadratic, share)


def _largest_finite(lower: Vector, upper: Vector) -> Vector:
    sizes = np.abs([lower, upper])
    return np.asarray(sizes.max(axis=0, where=sizes < np.inf, initial=0.0))


def _within(value: float, centre: float, factor: float) -> float:
    return min(max(value, centre / factor), centre * factor)


def _smoothed(weight: float, dual_square: float, primal_square: float) -> float:
    if not (0 < dual_square < math.inf and 0 < primal_square < math.inf):
        return weight
    return float(weight ** (1 - SMOOTHING) * (dual_square / primal_square) ** (SMOOTHING / 2))
