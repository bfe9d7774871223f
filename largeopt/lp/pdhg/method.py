"""Restarted, reflected Halpern PDHG (Lu and Yang 2024), with an adaptive primal weight."""

import math
from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import EPS, Vector, inner
from largeopt.lp.model import Model
from largeopt.lp.pdhg.iteration import Iteration, Point
from largeopt.lp.pdhg.weights import Moves, Weights, rebalanced
from largeopt.lp.verdicts.checks import Errors

# A restart is due once the residual has fallen by SUFFICIENT, or by NECESSARY and rises again, or
# once the anchor has stood for the share ARTIFICIAL of all iterations.
SUFFICIENT, NECESSARY, ARTIFICIAL = 0.2, 0.8, 0.2
ROUNDING = 100 * EPS
SAFETY = 1.05  # in steps that have proved too long


class State(NamedTuple):
    point: Point
    anchor: Point
    weights: Weights
    nit: int = 0
    since_restart: int = 0
    first_residual: float = math.inf  # at the anchor
    last_residual: float = math.inf


class Halpern:
    def __init__(self, iteration: Iteration, first_weight: float | None = None) -> None:
        self.iteration, self.model = iteration, iteration.model
        model, total, (columns, rows, _) = self.model, iteration.total, iteration.metric.without_q()
        b = _largest_finite(model.row_lower, model.row_upper)
        reach = _largest_finite(model.lower, model.upper)
        self.cost_norm = math.sqrt(total(inner(model.c, model.c / columns)))
        self.bound_norm = math.sqrt(inner(b, b / rows) or total(inner(reach, reach * columns)))
        self.first_weight = first_weight or self.cost_norm / (self.bound_norm or math.inf) or 1.0

    def on(self, model: Model) -> "Halpern":
        """For an LP with the same A."""
        return Halpern(Iteration(model, self.iteration.limits, self.iteration), self.first_weight)

    def image(self, state: State) -> Point:
        return self.iteration.image(state.point, state.weights)

    def start(self, x: Vector, y: Vector, weights: Weights | None = None) -> State:
        x = x.clip(self.model.lower, self.model.upper)
        point = Point(x, y, x[: self.iteration.metric.curvature.size])
        return self._anchored(point, weights or Weights(self.first_weight), 0)

    def advance(self, state: State, count: int) -> State:
        done = np.arange(state.since_restart + 1.0, state.since_restart + count + 1)
        point = self.iteration.iterated(state.point, state.anchor, state.weights, done / (done + 1))
        return state._replace(
            point=point, nit=state.nit + count, since_restart=state.since_restart + count
        )

    def reviewed(self, state: State, image: Point, errors: Errors) -> State:
        """Restarted at the image of its point, if that is due."""
        residual, coupling = self.iteration.length(image.minus(state.point), state.weights)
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

    def is_at_rounding(self, state: State) -> bool:
        """Whether the step from the anchor was lost in the rounding of that point."""
        square = sum(self.iteration.squares(state.anchor, state.weights))
        return state.first_residual <= ROUNDING * math.sqrt(square)

    def _anchored(self, point: Point, weights: Weights, nit: int) -> State:
        step = self.iteration.image(point, weights).minus(point)
        residual, _ = self.iteration.length(step, weights)
        return State(point, point, weights, nit, first_residual=residual)

    def _balanced(self, state: State, image: Point, errors: Errors) -> Weights:
        old, total, quadratic = state.weights, self.iteration.total, self.iteration.quadratic
        if self.is_at_rounding(state):  # The moves say nothing, and the weight may be to blame.
            return old._replace(primal=math.sqrt(old.primal * self.first_weight))
        d, (columns, rows, curvature) = image.minus(state.anchor), self.iteration.metric
        moves = [total(inner(d.x, columns * d.x)), inner(d.y, rows * d.y)]
        if quadratic is not None:
            moves += total((inner(d.x, curvature * d.x), inner(d.w, quadratic.times(d.w))))
        return rebalanced(old, self.first_weight, Moves(*moves), errors)


def _largest_finite(lower: Vector, upper: Vector) -> Vector:
    sizes = np.abs([lower, upper])
    return np.asarray(sizes.max(axis=0, where=sizes < np.inf, initial=0.0))
